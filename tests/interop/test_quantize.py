"""The quantize command: recipes, results, and runs on awkward numbers."""

import json
import math
import os
import pty
import shutil
import signal
import subprocess

import pytest
import torch
from program import ROOT, Program, weights_in
from safetensors.torch import load_file, save_file


@pytest.fixture
def quantize(vqround, command):
    """Each output has a work directory of its own, so that no run reuses another's results."""

    def run(*flags, out="out", model=None, **options):
        return vqround.succeed(*command(*flags, out=out, work=f"{out}.work", model=model), "--json", **options)

    return run


@pytest.mark.parametrize("flags", [[], ["--preset", "paper"], ["--calib", "self"]])
def test_a_seed_and_a_thread_count_fix_the_bytes(quantize, tmp_path, flags):
    for out, seed in [("a", 1), ("b", 1), ("c", 2)]:
        quantize(*flags, "--threads", 2, "--seed", seed, out=out)
    assert weights_in(tmp_path / "a") == weights_in(tmp_path / "b") != weights_in(tmp_path / "c")


def test_result_and_record(quantize, vqround, tiny_model, text_file, tmp_path):
    name = 'a "b" <script> é'
    result = json.loads(quantize("--eval", text_file, out=name).stdout)
    record = json.loads((tmp_path / name / "vqround.json").read_text(encoding="utf-8"))
    assert record == {"version": 1, "format": "compressed-tensors", "widened": False} | result
    assert result["out"] == str(tmp_path / name)
    assert list(result["seconds"]) == ["transform", "initialize", "cluster", "teacher", "tune", "export"]
    assert result["trainable_parameters"] == 14 * 64 * 4
    assert result["reused"] == [] and result["peak_memory_bytes"] > 0 and 3 < result["bits_per_weight"] < 4
    scores = result["validation"]
    assert (
        0
        < scores["kl_after"]
        == (scores["kl_before"] if scores["tuning_dropped"] else min(scores["kl_after"], scores["kl_last"]))
    )
    # Other windows of the same text give about the same.
    assert scores["kl_after"] == pytest.approx(result["eval"][0]["kl"], rel=0.7)
    scoring = ["--data", text_file, "--seqlen", 32, "--reference", tiny_model()]
    assert result["eval"] == [vqround.scores("--model", tmp_path / name, *scoring)]
    for companion in ["generation_config.json", "chat_template.jinja", "tokenizer.json", "tokenizer_config.json"]:
        assert (tmp_path / name / companion).read_bytes() == (tiny_model() / companion).read_bytes()

    again = ["--config", tmp_path / name / "vqround.json", "--out", tmp_path / "again"]
    vqround.succeed("quantize", "--model", tiny_model(), *again)
    assert weights_in(tmp_path / "again") == weights_in(tmp_path / name)


def test_flags_beat_set_beats_config_beats_preset(vqround, tiny_model, tmp_path):
    (tmp_path / "r.json").write_text('{"grid": {"bits": 2}, "seed": 5, "tune": {"rate": 0.5}}')
    flags = [
        "--bits",
        8,
        "--set",
        "grid.bits=3",
        "--set",
        "seed=6",
        "--config",
        tmp_path / "r.json",
        "--preset",
        "paper",
    ]
    recipe = vqround.json("quantize", "--model", tiny_model(), *flags, "--group-size", -1, "--dry-run")["recipe"]
    assert (recipe["grid"]["bits"], recipe["seed"], recipe["tune"]["rate"], recipe["tune"]["steps"]) == (
        8,
        6,
        0.5,
        5000,
    )
    assert (recipe["grid"]["group_size"], recipe["calibration"]["seqlen"]) == (0, 128)


def test_dry_run_needs_only_the_config_and_names_each_run_apart(vqround, tiny_model, tmp_path):
    (tmp_path / "m").mkdir()
    shutil.copy(tiny_model() / "config.json", tmp_path / "m")
    variants = [[], ["-k", 16], ["-d", 4], ["--set", "tune.rate=1"], ["--format", "gptq"], ["--bits", 3]]
    plans = [vqround.json("quantize", "--model", "m", "--dry-run", *flags, cwd=tmp_path) for flags in variants]
    assert len({plan["out"] for plan in plans}) == len(variants)
    assert plans[0]["out"].startswith("m-w4-default-k4096-d8-") and plans[0]["memory_bytes"] > 0
    assert os.listdir(tmp_path) == ["m"]


def test_dry_run_predicts_the_file(quantize, tmp_path):
    plan = json.loads(quantize("--dry-run").stdout)
    quantize()
    assert plan["disk_bytes"] == pytest.approx(len(weights_in(tmp_path / "out")), rel=0.05)


@pytest.mark.parametrize("grid", [["--bits", 2, "--group-size", 32], ["--sym"], ["--sym", "--group-size", 32]])
def test_default_beats_gptq_beats_rtn(quantize, vqround, tiny_model, text_file, tmp_path, grid):
    divergences = []
    for preset in ["default", "gptq", "rtn"]:
        quantize(*grid, "--preset", preset, "--samples", 60, "--seqlen", 64, "--steps", 20, out=preset)
        flags = ["--reference", tiny_model(), "--data", text_file, "--seqlen", 64, "--max-tokens", 2000]
        divergences.append(vqround.json("eval", "--model", tmp_path / preset, *flags)["kl"])
    assert divergences[0] < divergences[1] < divergences[2]


@pytest.mark.parametrize(
    "flags",
    [
        ["--preset", "paper-rtn"],
        ["-k", 65536],
        ["-k", 3, "-d", 7],
        ["--bits", 8],
        ["--preset", "paper", "--bits", 8],
        ["--steps", 0],
        ["--set", "init.drift=0"],
        ["--set", "codebook.keep_remainder=false"],
        ["--set", "tune.harden=false", "--set", "tune.precision=bf16"],
        ["--set", "calibration.tune_share=0"],
    ],
    ids=str,
)
def test_awkward_weights_and_settings_give_a_finite_model(quantize, tiny_model, text_file, tmp_path, flags):
    model = shutil.copytree(tiny_model(dtype="float16"), tmp_path / "model")
    tensors = load_file(tiny_model(dtype="float16") / "model.safetensors")
    tensors["model.layers.0.input_layernorm.weight"][3] = 0
    tensors["model.layers.0.mlp.up_proj.weight"][5] = 0
    tensors["model.layers.0.mlp.gate_proj.weight"][6] = 0.25
    tensors["model.layers.1.self_attn.o_proj.weight"] *= 1e-5
    save_file(tensors, model / "model.safetensors")
    result = json.loads(quantize(*flags, "--eval", text_file, model=model).stdout)
    assert math.isfinite(result["eval"][0]["perplexity"])
    assert all(torch.isfinite(t).all() for t in load_file(tmp_path / "out" / "model.safetensors").values())


def test_one_window_of_five_tokens_finishes_with_a_warning(quantize):
    assert "thin: 5 tokens" in quantize("--samples", 1, "--seqlen", 5).stderr


def test_a_rate_far_too_high_keeps_the_start_and_says_so(quantize, tmp_path):
    done = quantize("--bits", 2, "--set", "tune.rate=50", "--set", "tune.soft_share=1", "--samples", 80)
    assert "tuning did not help" in done.stderr
    quantize("--bits", 2, "--steps", 0, "--samples", 80, "--set", "calibration.reclaim=false", out="start")
    assert weights_in(tmp_path / "out") == weights_in(tmp_path / "start")


@pytest.mark.parametrize(("stop", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 130), (signal.SIGKILL, -9)])
def test_a_stopped_run_showed_a_bar_and_leaves_only_its_work(vqround, tiny_model, quick, tmp_path, stop, status):
    terminal, child_end = pty.openpty()
    command = [vqround.path, "quantize", "--model", tiny_model(), *quick, "--steps", 10**7, "--threads", 1]
    with subprocess.Popen(map(str, command), cwd=tmp_path, stderr=child_end, env=os.environ | {"TERM": "xterm"}) as run:
        os.close(child_end)
        try:
            shown = b""
            while b"tune [" not in shown or b" left" not in shown:
                shown += os.read(terminal, 4096)
            run.send_signal(stop)
            assert run.wait(60) == status
        finally:
            run.kill()
    os.close(terminal)
    assert os.listdir(tmp_path) == [".vqround-work"]


def test_the_cuda_build_runs_on_the_cpu_and_says_when_there_is_no_gpu(quantize, tiny_model, quick, tmp_path):
    program = Program(ROOT / "build-cuda" / "vqround")
    if not program.path.exists():
        pytest.skip("needs the CUDA build: scripts/test makes it")
    hidden = {"CUDA_VISIBLE_DEVICES": ""}
    command = ["quantize", "--model", tiny_model(), "--bits", 3, *quick, "--out", tmp_path / "cuda"]
    assert "no GPU was found" in program.refusal(*command, "--device", "cuda", env=hidden)
    program.succeed(*command, env=hidden)
    quantize("--device", "cpu")
    assert weights_in(tmp_path / "cuda") == weights_in(tmp_path / "out")


def test_the_cuda_build_holds_every_kernel_for_sm_80_and_newer():
    program = ROOT / "build-cuda" / "vqround"
    if not program.exists() or shutil.which("nvcc") is None:
        pytest.skip("needs the CUDA build and the CUDA Toolkit")
    content = program.read_bytes()
    for kernel in ["Decode", "RoundToCodes", "SumGradient", "Harden", "CountLevels", "TryGrids", "ImproveFactors"]:
        assert f"run_threadsINS0_{len(kernel)}{kernel}".encode() in content
    for kernel in ["RoundColumns", "RoundVectors"]:
        assert f"run_warpsINS0_{len(kernel)}{kernel}".encode() in content
    commands = json.loads((program.parent / "compile_commands.json").read_text())
    (command,) = (entry["command"] for entry in commands if entry["file"].endswith("launch.cu"))
    assert "code=[sm_80]" in command and "code=[compute_90,sm_90]" in command
    assert b"ProcessGroupNCCL" in content


def test_a_run_of_days_on_a_cpu_says_so_before_it_starts(vqround, tiny_model, quick, tmp_path):
    command = ["quantize", "--model", tiny_model(), *quick, "--device", "cpu", "--out", tmp_path / "out"]
    brief = vqround.succeed(*command, "--dry-run", "--json")
    assert "without a GPU" not in brief.stderr
    days = [*command, "--steps", 10**7, "--set", "tune.batch=1000"]
    assert vqround.json(*days, "--dry-run")["estimated_seconds"] > 1000 * json.loads(brief.stdout)["estimated_seconds"]
    with vqround.start(*days) as run:
        warning = next(line for line in run.stderr if "without a GPU" in line or "running on" in line)
    assert "days" in warning and "--steps" in warning
