"""The families of the largest models, from gpt-oss to Nemotron: each format, and the whole method."""

import re
import shlex

import pytest
import torch
from checkpoints import IDS, our_logits
from gguf_contents import write_decoded
from llama_cpp import server
from long_cases import long_if
from nearest_rounding import rounded_model
from safetensors.torch import save_file
from test_experts import GRID, assert_near, their_logits
from test_llama_cpp_judge import ALMOST_FLOAT, FLOAT_CACHE, assert_predicts
from test_size import kl_of, whole_size
from tiny_configs import LARGE_FAMILIES
from tiny_models import load_model

USUAL = [family for family in LARGE_FAMILIES if not family.endswith("odd")]
# One family for each kind of mixer.
MIXERS = ["gpt-oss", "glm5", "glm5-next-vision", "deepseek4", "qwen3.8-next-vision", "nemotron-latent"]


def usual_format(family):
    return ["--format", "dequantized"] * family.startswith("gpt-oss")


def logits_as_advised(vqround, result, folder):
    """Those of transformers, after the export that the run prints for the families that need one."""
    command = next(each["command"] for each in result["runtimes"] if each["name"].startswith("transformers"))
    if not command.startswith("vqround export"):
        return their_logits(folder)
    vqround.succeed(*shlex.split(command.split(" && ")[0])[1:])
    return their_logits(folder.with_name(folder.name + "-float"))


@pytest.mark.parametrize("family", LARGE_FAMILIES)
def test_every_output_has_the_rounded_models_logits(vqround, tiny_model, family, tmp_path):
    source = tiny_model(family)
    with torch.no_grad():
        expected = rounded_model(source, GRID)(IDS[None]).logits[0]
        with_half_scales = rounded_model(source, GRID, [torch.float32, torch.float16])(IDS[None]).logits[0]
    words = ["quantize", "--model", source, *GRID.flags()]
    vqround.succeed(*words, "--format", "dequantized", "--out", tmp_path / "plain")
    assert_near(their_logits(tmp_path / "plain"), expected)

    if usual_format(family):
        assert "only as floats" in vqround.run(*words, "--out", tmp_path / "unpacked").stderr
        assert (tmp_path / "unpacked" / "model.gguf").exists() == (family in USUAL)
    else:
        result = vqround.json(*words, "--out", tmp_path / "packed")
        assert_near(our_logits(tmp_path / "packed", tmp_path), expected)
        assert_near(logits_as_advised(vqround, result, tmp_path / "packed"), expected)

    words += ["--format", "gguf", "--out", tmp_path / "out.gguf"]
    if family in USUAL:
        vqround.succeed(*words)
        assert_near(our_logits(tmp_path / "out.gguf", tmp_path), with_half_scales, 2e-4)
    else:
        assert "gguf cannot hold this model" in vqround.refusal(*words)


@pytest.mark.parametrize("family", ["gpt-oss", "deepseek3", "deepseek4", "qwen3.8-next-vision", "nemotron"])
def test_weights_are_read_under_the_names_that_transformers_has_in_memory(own_model, tiny_model, family, tmp_path):
    saved, renamed = tiny_model(family), own_model(family)
    tensors = {name: tensor.contiguous() for name, tensor in load_model(saved).state_dict().items()}
    save_file(tensors, renamed / "model.safetensors", {"format": "pt"})
    assert torch.equal(our_logits(renamed, tmp_path), our_logits(saved, tmp_path))


@pytest.mark.parametrize("family", [long_if(family not in MIXERS, family) for family in LARGE_FAMILIES])
def test_the_whole_method_beats_nearest_rounding(vqround, command, tiny_model, text_file, family, tmp_path):
    model = tiny_model(family)
    flags = [*usual_format(family), "--samples", 48, "--seqlen", 64, "--eval", text_file]
    nearest = vqround.json(*command(*flags, "--preset", "rtn", out="nearest", model=model))["eval"][0]
    result = vqround.json(*command(*flags, "--preset", "best", model=model))
    tuned = result["eval"][0]
    assert tuned["kl"] < 0.8 * nearest["kl"]
    written = vqround.json("eval", "--model", tmp_path / "out", "--data", text_file, "--seqlen", 64)
    assert written["perplexity"] == pytest.approx(tuned["perplexity"], rel=1e-4)
    assert_near(logits_as_advised(vqround, result, tmp_path / "out"), our_logits(tmp_path / "out", tmp_path))


@pytest.mark.parametrize(
    ("family", "saved", "published"),
    [
        ("nemotron", r'\{\s*"__float__": "Infinity"\s*\}', "Infinity"),
        ("glm5-next-vision", "indexed_attention", "deepseek_sparse_attention"),
        ("qwen4-odd", "indexed_attention", "qwen_sparse_attention"),
        ("kimi", '"deepseek_v3"', '"kimi_k2"'),
    ],
    ids=["infinity", "glm", "qwen", "kimi"],
)
def test_a_config_as_it_is_published_gives_the_same_model(vqround, own_model, tmp_path, family, saved, published):
    model = own_model(family)
    expected = our_logits(model, tmp_path)
    text, count = re.subn(saved, published, (model / "config.json").read_text())
    (model / "config.json").write_text(text)
    assert count > 0 and torch.equal(our_logits(model, tmp_path), expected)
    vqround.succeed("quantize", "--model", model, *GRID.flags(), "--format", "dequantized", "--out", tmp_path / "out")
    if family != "kimi":  # transformers has no class of that name.
        assert_near(their_logits(tmp_path / "out"), our_logits(tmp_path / "out", tmp_path))


def test_kimis_file_runs_with_the_flags_that_the_run_names(vqround, source_of, tmp_path):
    folder, file = source_of("deepseek3", tmp_path / "model", **LARGE_FAMILIES["kimi"][1]).folder, tmp_path / "k.gguf"
    remark = vqround.json("quantize", "--model", folder, *ALMOST_FLOAT, "--out", file)["runtimes"][0]["remark"]
    expected = our_logits(file, tmp_path)[-1].log_softmax(0)
    flags = re.search(r"--yarn.* \d+", remark)[0].split()
    with server(write_decoded(file, tmp_path / "decoded.gguf"), *FLOAT_CACHE, *flags) as ask:
        assert_predicts(ask, IDS.tolist(), expected)


@pytest.mark.parametrize("family", MIXERS)
def test_a_size_is_met_in_gguf(vqround, tiny_model, quick, text_file, family, tmp_path):
    model = tiny_model(family)
    words = ["quantize", "--model", model, *quick, "--format", "gguf"]
    vqround.succeed(*words, "--type", "Q5_0", "--preset", "rtn", "--out", tmp_path / "nearest.gguf")
    size = whole_size(tmp_path / "nearest.gguf")
    vqround.succeed(*words, "--size", size, "--samples", 48, "--out", tmp_path / "sized.gguf")
    assert 0.95 * size < whole_size(tmp_path / "sized.gguf") <= size
    sized, nearest = (kl_of(vqround, tmp_path / f"{name}.gguf", model, text_file) for name in ("sized", "nearest"))
    assert sized < nearest
