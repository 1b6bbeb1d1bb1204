"""Bad input ends with status 2 and one line that names the cause, and nothing is written."""

import json
import os
import resource
import shutil
import signal

import pytest
from program import ROOT
from safetensors.torch import load_file, save_file


@pytest.fixture
def model(tiny_model, tmp_path):
    return shutil.copytree(tiny_model(), tmp_path / "model")


@pytest.fixture
def refusal(vqround, model, quick, tmp_path):
    """So many steps that a refusal which came after tuning would never come."""

    def run(*flags, **options):
        before = sorted(tmp_path.rglob("*"))
        message = vqround.refusal(
            "quantize", "--model", model, *quick, "--steps", 10**7, *flags, cwd=tmp_path, **options
        )
        assert sorted(tmp_path.rglob("*")) == before
        return message

    return run


def change_config(model, **fields):
    (model / "config.json").write_text(json.dumps(json.loads((model / "config.json").read_text()) | fields))


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--bits", 5], "2, 3, 4 or 8"),
        (["--bit", 3], "did you mean --bits"),
        (["stray"], "follows no flag"),
        (["--bits"], "--bits"),
        (["--out", "--dry-run"], "--out lacks its value"),
        (["-k", "--bits=3"], "-k lacks its value"),
        (["--sym", "false"], "--sym takes no value"),
        (["--wbits", 3], "did you mean --bits"),
        (["--groupsize", 32], "did you mean --group-size"),
        (["--batch_size", 4], "tune.batch"),
        (["--asym"], "asymmetric unless"),
        (["--verbose"], "see vqround quantize --help"),
        (["--config", "model/config.json"], "a model's config"),
        (["--calib", "slef"], "also takes self"),
        (["--eval", "piqa"], "eval --task"),
        (["--eval", "wikitext2,c4"], "repeat the flag"),
        (["--model", "models/mine"], "there is no folder 'models/mine'"),
        (["--group-size", 48], "does not divide the 64 inputs"),
        (["--preset", "quick"], "best, default, fast"),
        (["--set", "tune.stpes=3"], "did you mean tune.steps"),
        (["--set", "tune.steps"], "KEY=VALUE"),
        (["--preset", "paper", "--set", "init.drift=1"], "init.inputs=quantized"),
        (["--bits", 4.5], "between 2 and 4"),
        (["--bits", 3.5, "--format", "gptq"], "one width"),
        (["--bits", 3.5, "--widen"], "--widen"),
        (["--set", "grid.layer_bits=donw_proj=4"], "names no layer"),
        (["--set", "clipping.epochs=2"], "init.compensate=false"),
        (["--max-memory", 16], "such as 16GB"),
        (["--max-memory", "16 GiBs"], "such as 16GB"),
        (["--max-memory", "0.1GiB"], "--max-memory is 107.4 MB"),
        (["--work-dir", "model/config.json"], "not a folder"),
        (["--out", "new", "--work-dir", "new/work"], "lies within --out"),
        (["--eval-soft"], "add --eval"),
        (["--config", "none.json"], "none.json"),
        (["--calib", "none.txt"], "none.txt"),
        (["--eval", "none.txt"], "none.txt"),
        (["--format", "awq"], "compressed-tensors, gptq, gguf, dequantized"),
        (["--out", "x.gguf"], "--format gguf"),
        (["--out", "model", "--force"], "input model"),
        (["--out", ".", "--force"], "input model"),
        (["--out", "model/config.json/x"], "config.json"),
        (["--device", "tpu"], "auto, cpu, cuda"),
        (["--device", "cuda"], "--device cuda"),
        (["--threads", "two"], "whole number"),
        (["--model", "lama-7b"], "nearest alias is llama-7b"),
        (["--model", "./nowhere"], "no model folder"),
        (["--model", "model/model.safetensors"], "give the folder"),
        (["--model", "llama-7b"], "HF_HUB_OFFLINE"),
    ],
    ids=str,
)
def test_flags(refusal, tmp_path_factory, flags, cause):
    assert cause in refusal(*flags, env={"CUDA_VISIBLE_DEVICES": "", "HF_HUB_CACHE": tmp_path_factory.mktemp("hub")})


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"model_type": "bloom"}, "the nearest by name are olmo3, llama, opt"),
        ({"quantization_config": {"quant_method": "awq"}}, "quantized already"),
        ({"intermediate_size": 1 << 24}, "config.json makes it"),
        ({"num_hidden_layers": 3}, "model.layers.2"),
        ({"num_hidden_layers": 1}, "model.layers.1"),
    ],
    ids=str,
)
def test_configs(refusal, model, fields, cause):
    change_config(model, **fields)
    assert cause in refusal()


def test_a_weight_that_is_not_finite(refusal, model, tiny_model):
    tensors = load_file(tiny_model() / "model.safetensors")
    tensors["model.layers.1.mlp.down_proj.weight"][3, 4] = float("nan")
    save_file(tensors, model / "model.safetensors")
    assert "model.layers.1.mlp.down_proj.weight" in refusal()


@pytest.mark.parametrize("name", ["model.safetensors", "config.json", "tokenizer.json"])
def test_a_file_that_is_cut_off_or_missing(refusal, model, name):
    (model / name).write_bytes((model / name).read_bytes()[:-9])
    assert name in refusal()
    (model / name).unlink()
    assert name in refusal()


def test_a_tokenizer_of_another_model(refusal, tiny_model):
    assert "the model has 100 tokens" in refusal("--model", tiny_model(vocab_size=100))


def test_too_little_text_to_evaluate(refusal, tmp_path):
    (tmp_path / "short.txt").write_text("kora")
    assert "short.txt" in refusal("--eval", "short.txt")


def test_too_little_memory(refusal, model):
    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))

    (model / "model.safetensors").unlink()
    change_config(model, intermediate_size=1 << 15)
    assert "of memory" in refusal(preexec_fn=cap)


def test_too_little_disk(refusal, model):
    (model / "model.safetensors").unlink()
    change_config(model, hidden_size=1 << 13, intermediate_size=1 << 14, num_hidden_layers=4096)
    assert "its disk has" in refusal("--preset", "rtn", "--bits", 8)


def test_force_replaces_only_what_vqround_wrote(refusal, vqround, model, tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "thesis.tex").write_text("years of work")
    (tmp_path / "mine.gguf").write_text("GGUF from elsewhere")
    assert "did not write it" in refusal("--out", "mine", "--force")
    assert "did not write it" in refusal("--out", "mine.gguf", "--format", "gguf", "--force")
    for out in (["--out", "out"], ["--out", "out.gguf", "--format", "gguf"]):
        command = ["quantize", "--model", model, "--preset", "rtn", *out]
        vqround.succeed(*command, cwd=tmp_path)
        assert "--force" in refusal(*out)
        vqround.succeed(*command, "--force", cwd=tmp_path)


def test_a_write_that_fails_keeps_the_earlier_output(vqround, model, tmp_path):
    def cap():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (20000, 20000))

    command = ["quantize", "--model", model, "--preset", "rtn", "--out", tmp_path / "out", "--force"]
    vqround.succeed(*command)
    earlier = (tmp_path / "out" / "model.safetensors").read_bytes()
    done = vqround.run(*command, "--format", "dequantized", preexec_fn=cap)
    assert done.returncode == 1 and "model.safetensors" in done.stderr
    assert (tmp_path / "out" / "model.safetensors").read_bytes() == earlier
    assert sorted(os.listdir(tmp_path)) == [".vqround-work", "model", "out"]


def test_the_other_commands(vqround, model, tiny_model, text_file):
    assert "give a command" in vqround.run().stderr
    assert "did you mean quantize" in vqround.refusal("quantise")
    assert "each of which has --help" in vqround.refusal("help")
    assert "needs a command before it" in vqround.refusal("--model", model)
    assert "--model" in vqround.refusal("eval")
    assert "write --model" in vqround.refusal("eval", model)
    assert "put quotes around" in vqround.refusal("generate", "--model", model, "--prompt", "two", "words")
    vqround.succeed("generate", "--model", model, "--prompt", "--json", "--max-tokens", 1)
    other = tiny_model(vocab_size=300)
    assert "one vocabulary" in vqround.refusal("eval", "--model", model, "--data", text_file, "--reference", other)
    assert "--seqlen" in vqround.refusal("eval", "--model", model, "--data", text_file, "--seqlen", 1)
    assert "shorten it" in vqround.refusal("generate", "--model", model, "--prompt", "x" * 200)
    assert "no integer weights" in vqround.refusal("export", "--model", model, "--format", "gptq", "--out", model / "o")


@pytest.mark.parametrize("name", ["out.gguf", "out"])
def test_gguf_is_not_quantized_or_exported_again(vqround, model, text_file, tmp_path, name):
    out = tmp_path / name
    vqround.succeed("quantize", "--model", model, "--preset", "rtn", "--format", "gguf", "--out", out)
    assert "quantized already" in vqround.refusal(
        "quantize", "--model", out, "--calib", text_file, "--out", tmp_path / "other"
    )
    assert "is GGUF" in vqround.refusal("export", "--model", out, "--format", "gptq", "--out", tmp_path / "other")


def test_what_is_allowed_but_likely_a_mistake_is_pointed_out(vqround, model, quick, tmp_path):
    assert "no use for" not in vqround.succeed("quantize", "--model", model, *quick, "--dry-run", cwd=tmp_path).stderr
    (model / "tokenizer.json").unlink()
    said = vqround.succeed("quantize", "--model", model, "--preset", "rtn", *quick, cwd=tmp_path).stderr
    assert "rtn has no use for --calib, --samples, -k, -d, --steps" in said and "--seqlen" not in said
    assert "has no tokenizer" in said


def test_the_help_describes_every_preset(vqround):
    listed = vqround.succeed("quantize", "--help").stdout.splitlines()
    for preset in (ROOT / "configs" / "presets").glob("*.json"):
        comment = preset.read_text().splitlines()[0].removeprefix("// ")
        assert [preset.stem, comment] in (line.split(maxsplit=1) for line in listed)
