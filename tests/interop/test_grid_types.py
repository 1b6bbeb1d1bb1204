"""--type: the grids of llama.cpp and NVFP4, from the flags to the libraries that read the files."""

import shutil
import signal

import gguf
import pytest
import torch
from nearest_rounding import TOKENS, logits
from program import ROOT, Program, wait_for
from safetensors.torch import load_file, save_file
from test_formats import assert_same, decode_gguf, gguf_keys
from test_processes import torchrun
from tiny_models import load_model

# Only the rows of down_proj are a multiple of 256.
MIXED_ROWS = {"intermediate_size": 256}
WIDE_ROWS = {"hidden_size": 256, "intermediate_size": 256, "num_hidden_layers": 1}


@pytest.fixture
def words(words_for):
    return words_for(**MIXED_ROWS)


def block_types(file):
    return {tensor.tensor_type.name for tensor in gguf.GGUFReader(file).tensors if "blk." in tensor.name} - {"F32"}


@pytest.mark.parametrize(
    ("name", "fallback", "file_type"),
    [
        ("Q2_K", "Q4_0", "Q2_K"),
        ("Q3_K", "Q4_0", "Q3_K_S"),
        ("Q4_K", "Q5_0", "Q4_K_S"),
        ("Q5_K", "Q5_1", "Q5_K_S"),
        ("Q6_K", "Q8_0", "Q6_K"),
        ("IQ4_XS", "IQ4_NL", "IQ4_XS"),
        ("MXFP4", "MXFP4", "MXFP4_MOE"),
        *[(name, "IQ4_NL", name) for name in ("IQ1_S", "IQ1_M", "IQ2_XXS", "IQ2_XS", "IQ2_S", "IQ3_XXS", "IQ3_S")],
        *[(name, name, name) for name in ("Q4_0", "Q5_0", "Q5_1", "Q8_0", "IQ4_NL")],
    ],
)
def test_a_gguf_file_holds_exactly_what_was_tuned(vqround, words, tmp_path, name, fallback, file_type):
    tuned = ["--type", name.lower(), "--set", "tune.scale_rate=0.01", "--set", "calibration.validation_share=0"]
    tuned += ["--set", f"grid.head={fallback}", "--set", f"init.compact={str(name != 'Q8_0').lower()}"]
    done = vqround.succeed(*words(*tuned, out="out.gguf"))
    assert (f"take {fallback} in place of {name}" in done.stderr) == (fallback != name)
    assert "tune" in vqround.json(*words(*tuned, "--format", "dequantized"))["reused"]
    expected = load_model(tmp_path / "out")
    tensors, types = decode_gguf(tmp_path / "out.gguf", expected)
    assert types == {name, fallback}
    assert_same(tensors, dict(expected.named_parameters()))
    assert gguf_keys(tmp_path / "out.gguf")["general.file_type"] == gguf.LlamaFileType["MOSTLY_" + file_type]


@pytest.mark.parametrize("name", ["Q2_K", "IQ4_XS", "NVFP4"])
def test_tuning_lowers_the_validation_kl(vqround, tiny_model, text_file, tmp_path, name):
    flags = ["--calib", text_file, "--samples", 64, "--seqlen", 64, "--steps", 40, "--set", "init.compensate=false"]
    flags += ["--set", "calibration.validation_share=0.2", "--type", name, "--out", tmp_path / "out"]
    scores = vqround.json("quantize", "--model", tiny_model(**WIDE_ROWS), *flags)["validation"]
    assert scores["kl_after"] < scores["kl_before"]


@pytest.mark.parametrize("preset", ["rtn", "gptq", "paper", "best", "paper-blockwise", "adaround", "lora"])
def test_every_kind_of_preset_runs_on_uneven_levels(vqround, words, tiny_model, text_file, tmp_path, preset):
    vqround.succeed(*words("--type", "IQ4_XS", "--preset", preset, "--format", "dequantized"))
    scored = ["--data", text_file, "--seqlen", 32, "--max-tokens", 512, "--reference", tiny_model(**MIXED_ROWS)]
    assert vqround.json("eval", "--model", tmp_path / "out", *scored)["kl"] < 0.3


@pytest.mark.parametrize(
    ("flags", "recorded", "types"),
    [
        (["--bits", 3], "Q3_K", {"Q3_K"}),
        ([], "Q4_K", {"Q4_K"}),
        (["--bits", 8], "Q8_0", {"Q8_0"}),
        (["--bits", 2.5], "Q2_K", {"Q2_K", "Q3_K"}),
        (["--type", "Q5_K", "--set", "grid.layer_bits=down_proj=2"], "Q5_K", {"Q5_K", "Q2_K"}),
        (["--bits", 3, "--group-size", 0], "int", {"Q4_0"}),
        (["--bits", 3, "--type", "int"], "int", {"Q4_0"}),
        (["--bits", 4, "--sym"], "int", {"Q4_0"}),
        (["--bits", 3, "--widen"], "int", {"Q4_0"}),
    ],
    ids=lambda value: str(sorted(value) if isinstance(value, set) else value),
)
def test_gguf_takes_the_k_type_of_a_bare_width(vqround, words, tiny_model, tmp_path, flags, recorded, types):
    model = tiny_model(**WIDE_ROWS)
    result = vqround.json(*words("--preset", "rtn", "--format", "gguf", *flags, model=model))
    assert result["recipe"]["grid"]["type"] == recorded
    assert block_types(tmp_path / "out/model.gguf") == types
    record = tmp_path / "out/vqround.json"
    vqround.succeed(*words("--config", record, "--format", "gguf", out="again", work="own", model=model))
    assert block_types(tmp_path / "again/model.gguf") == types


def test_a_recipe_stored_without_a_type_keeps_the_integer_grid(vqround, words):
    record = ROOT / "tests/fixtures/v1/output-0.2/vqround.json"
    plain = ["--set", "grid.symmetric=false", "--format", "gguf", "--dry-run"]
    assert vqround.json(*words("--config", record, *plain))["recipe"]["grid"]["type"] == "int"


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--type", "Q7_K"], "Q6_K, Q4_0"),
        (["--type", "Q4_K", "--bits", 3], "Q4_K has 4 bits"),
        (["--type", "Q4_0", "--set", "grid.bits=4", "--sym"], "its own groups"),
        (["--type", "Q4_K", "--group-size", 32], "its own groups"),
        (["--type", "Q4_K", "--format", "compressed-tensors"], "use --format gguf"),
        (["--type", "IQ2_XXS", "--format", "gptq"], "use --format gguf or dequantized"),
        (["--type", "IQ2_M", "--format", "compressed-tensors"], "use --format gguf or dequantized"),
        (["--type", "IQ2_XXS", "--bits", 3], "IQ2_XXS has 2 bits"),
        (["--size", "IQ2_M", "--set", "grid.types=NVFP4"], "a list of llama.cpp's types"),
        (["--type", "NVFP4", "--format", "gptq"], "use --format compressed-tensors"),
        (["--type", "NVFP4", "--set", "grid.layer_bits=down_proj=8"], "one width"),
        (["--type", "Q2_K", "--widen"], "--widen is for integer grids"),
        (["--type", "Q2_K", "--preset", "omniquant"], "clipping.epochs"),
    ],
    ids=str,
)
def test_what_contradicts_a_type_is_refused(vqround, words, flags, cause):
    assert cause in vqround.refusal(*words(*flags))


@pytest.mark.parametrize(("name", "multiple"), [("Q4_K", 32), ("NVFP4", 16)])
def test_rows_that_no_block_divides_are_refused(vqround, words, tiny_model, name, multiple):
    message = vqround.refusal(*words("--type", name, model=tiny_model(intermediate_size=43)))
    assert f"down_proj, whose 43 inputs are not a multiple of {multiple}" in message


def test_killed_in_every_stage_a_k_type_run_resumes_to_the_same_bytes(vqround, words, tmp_path):
    flags = ["--type", "Q2_K", "--preset", "best", "--set", "tune.checkpoint_seconds=0"]
    vqround.succeed(*words(*flags, out="whole/model.gguf", work="own"))
    kills = 0
    for moment in ["initialize-*/block-0*", "cluster-*/block-0*", "tune-*/model.*", "tune-*/*checkpoint*"]:
        with vqround.start(*words(*flags, "--force", out="model.gguf")) as run:
            wait_for(run, tmp_path / "work" / "vqround-v1", moment)
            run.kill()
            kills += run.wait() == -signal.SIGKILL
    assert kills > 0
    vqround.succeed(*words(*flags, "--force", out="model.gguf"))
    assert (tmp_path / "model.gguf").read_bytes() == (tmp_path / "whole/model.gguf").read_bytes()


def test_two_processes_share_the_rows_of_a_k_type(vqround, words, tmp_path):
    flags = ["--type", "Q4_K", "--preset", "rtn", "--set", "grid.search=true", "--format", "dequantized"]
    vqround.succeed(*words(*flags, out="one", work="own"))
    done = torchrun(vqround, words(*flags))
    assert done.returncode == 0, done.stderr
    assert_same(load_file(tmp_path / "out/model.safetensors"), load_file(tmp_path / "one/model.safetensors"))


@pytest.mark.parametrize(("family", "dtype"), [("llama", "float32"), ("qwen3", "bfloat16"), ("gpt2", "float32")])
def test_nvfp4_has_the_tuned_logits_in_transformers_and_here(vqround, words, tiny_model, tmp_path, family, dtype):
    model = tiny_model(family, dtype=dtype)
    flags = ["--type", "nvfp4", "--set", "tune.scale_rate=0.01", "--set", "calibration.validation_share=0"]
    assert 'dtype="bfloat16"' in vqround.json(*words(*flags, model=model))["runtimes"][-1]["command"]
    vqround.succeed(*words(*flags, "--format", "dequantized", out="plain", model=model))
    # compressed-tensors decodes NVFP4 to bf16 whatever the model's type, so it runs in that type alone.
    assert torch.equal(*(logits(load_model(tmp_path / name, torch.bfloat16)) for name in ("out", "plain")))
    expected = logits(load_model(tmp_path / "plain"))
    Program("tests/probe/probe").succeed("logits", tmp_path / "out", tmp_path / "logits", *TOKENS[0].tolist())
    assert_same(load_file(tmp_path / "logits")["logits"], expected, 5e-5)

    for format, first in [("dequantized", "plain"), ("compressed-tensors", "out")]:
        vqround.succeed("export", "--model", tmp_path / "out", "--format", format, "--out", tmp_path / format)
        found, wanted = ((tmp_path / name / "model.safetensors").read_bytes() for name in (format, first))
        assert found == wanted
    again = ["export", "--model", tmp_path / "out", "--format", "gptq", "--out", tmp_path / "gptq"]
    assert "cannot hold NVFP4" in vqround.refusal(*again)


def test_fused_nvfp4_matrices_share_their_global_scale(vqround, words, tiny_model, tmp_path):
    model = shutil.copytree(tiny_model(), tmp_path / "model")
    tensors = load_file(model / "model.safetensors")
    tensors["model.layers.0.self_attn.k_proj.weight"] *= 16
    save_file(tensors, model / "model.safetensors")
    vqround.succeed(*words("--type", "NVFP4", "--preset", "rtn", model=model))
    written = load_file(tmp_path / "out/model.safetensors")
    query, key, value, output = (written[f"model.layers.0.self_attn.{x}_proj.weight_global_scale"] for x in "qkvo")
    assert query == key == value < output


@pytest.mark.parametrize(
    ("part", "damage", "cause"),
    [
        ("weight_global_scale", lambda tensor: tensor * 0, "not finite and positive"),
        ("weight_scale", lambda tensor: (tensor.float() * torch.nan).to(tensor.dtype), "not a number"),
        ("weight_scale", lambda tensor: tensor.float(), "is not FP8"),
        ("weight_packed", lambda tensor: tensor.view(torch.int8), "is not uint8"),
    ],
)
def test_damaged_nvfp4_is_refused(vqround, words, text_file, tmp_path, part, damage, cause):
    vqround.succeed(*words("--type", "NVFP4", "--preset", "rtn"))
    tensors = load_file(tmp_path / "out/model.safetensors")
    name = f"model.layers.1.mlp.up_proj.{part}"
    save_file(tensors | {name: damage(tensors[name])}, tmp_path / "out/model.safetensors")
    message = vqround.refusal("eval", "--model", tmp_path / "out", "--data", text_file, "--seqlen", 32)
    assert name in message and cause in message
