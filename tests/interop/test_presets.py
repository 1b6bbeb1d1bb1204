"""Every method on each layout, held against transformers."""

import json
import math
import subprocess
import sys

import pytest
import torch
from long_cases import cross_product
from program import ROOT
from safetensors.torch import load_file
from tiny_models import load_model, token_ids

PRESETS = sorted(path.stem for path in (ROOT / "configs" / "presets").glob("*.json"))
LAYOUTS = ["opt", "llama", "gpt2", "phi4", "gemma3-vision", "gemma4-small"]


@pytest.fixture(scope="module")
def short_text(text_file, tmp_path_factory):
    path = tmp_path_factory.mktemp("short") / "short.txt"
    path.write_text(text_file.read_text(encoding="utf-8")[:800], encoding="utf-8")
    return path


@pytest.fixture
def quantize(vqround, tiny_model, quick, short_text, tmp_path):
    def run(family, *flags, out="out"):
        places = ["--model", tiny_model(family), "--out", tmp_path / out, "--eval", short_text]
        places += ["--eval-protocol", "paper"]
        return vqround.json("quantize", *places, "--bits", 3, *quick, *flags)

    return run


def perplexity_in_transformers(folder, text):
    ids = torch.tensor(token_ids(folder, text.read_text(encoding="utf-8")))
    windows = ids[: len(ids) // 32 * 32].view(-1, 32)
    with torch.no_grad():
        logits = load_model(folder)(windows).logits[:, :-1]
    return math.exp(torch.nn.functional.cross_entropy(logits.flatten(0, 1), windows[:, 1:].flatten()).item())


@pytest.mark.parametrize(("preset", "layout"), cross_product(PRESETS, LAYOUTS))
def test_every_preset_loads_in_transformers(quantize, short_text, tmp_path, preset, layout):
    epochs = ["--set", "clipping.epochs=2"] if preset.startswith("omniquant") else []
    result = quantize(layout, "--preset", preset, *epochs)
    expected = perplexity_in_transformers(tmp_path / "out", short_text)
    assert result["eval"][0]["perplexity"] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("form", ["adaround", "lora", "kronecker"])
@pytest.mark.parametrize("objective", ["model", "block"])
def test_each_form_learns_with_either_objective(quantize, tmp_path, form, objective):
    keys = [f"tune.objective={objective}", "codebook.start=kaiming", "tune.regularizer=0", "tune.rate=0.1"]
    quantize("qwen2", "--preset", form, "--samples", 1, "--steps", 12, *(w for key in keys for w in ("--set", key)))
    losses = json.loads((tmp_path / "out" / "vqround-trace.json").read_text())["history"]["loss"]
    assert losses[11] < 0.9 * losses[0]


def test_rotation_keeps_the_logits_in_transformers(vqround, tiny_model, family, tmp_path):
    command = ["quantize", "--model", tiny_model(family), "--preset", "quarot", "--bits", 8, "--group-size", 2]
    done = vqround.succeed(*command, "--format", "dequantized", "--out", tmp_path / "out")
    turns_stream = not (family in ("opt350m", "olmo3") or family.startswith("gemma") or family.endswith("vision"))
    assert ("stream is not rotated" in done.stderr) != turns_stream
    rotated = load_model(tmp_path / "out")
    # The float weights from before they were rounded. The work directory has only those that the rotation changed.
    stored = {
        k: v for file in tmp_path.glob(".vqround-work/*/transform-*/*.safetensors") for k, v in load_file(file).items()
    }
    assert any(name.endswith("v_proj.weight") for name in stored)
    if family == "qwen2.5-vision":  # It is published with its text model at the top.
        stored = {name.replace("model.", "model.language_model."): tensor for name, tensor in stored.items()}
    if not turns_stream:
        rotated.load_state_dict(load_model(tiny_model(family)).state_dict())
    assert rotated.load_state_dict(stored, strict=False).unexpected_keys == ["~checksum"]
    assert not (turns_stream and rotated.config.tie_word_embeddings)
    ids = torch.arange(60)[None]
    with torch.no_grad():
        torch.testing.assert_close(rotated(ids).logits, load_model(tiny_model(family))(ids).logits, atol=1e-4, rtol=0)


def test_soft_rounding_starts_at_the_float_model_and_hard_rounding_at_nearest(quantize, tiny_model, short_text):
    nearest = quantize("llama", "--preset", "rtn", "--bits", 8, out="rtn")["eval"][0]["perplexity"]
    result = quantize("llama", "--preset", "paper-rtn", "--bits", 8, "--eval-soft")
    start, clustered, tuned = result["soft_eval"]
    assert [start["after"], clustered["after"], tuned["after"]] == ["initialize", "cluster", "tune"]
    assert start["hard"] == nearest and tuned["hard"] == result["eval"][0]["perplexity"]
    exact = perplexity_in_transformers(tiny_model(), short_text)
    assert abs(start["soft"] - exact) < 0.5 * abs(nearest - exact)
    assert len({start["soft"], clustered["soft"], tuned["soft"]}) == 3

    untuned = quantize("llama", "--preset", "paper-rtn", "--bits", 8, "--eval-soft", "--steps", 0, out="untuned")
    assert untuned["soft_eval"] == [start, clustered]


@pytest.mark.parametrize("layout", ["opt", "llama"])
def test_mixed_widths_load_in_transformers_and_export_again(quantize, vqround, short_text, tmp_path, layout):
    result = quantize(layout, "--bits", 3.5, "--set", "grid.layer_bits=layers.0.*.k_proj=8")
    layers = json.loads((tmp_path / "out" / "vqround-trace.json").read_text())["layers"]
    assert [layer["bits"] for layer in layers[:3]] == [8, 8, 8]
    assert {layer["bits"] for layer in layers[3:]} == {3, 4}
    expected = pytest.approx(result["eval"][0]["perplexity"], rel=1e-4)
    assert perplexity_in_transformers(tmp_path / "out", short_text) == expected
    vqround.succeed("export", "--model", tmp_path / "out", "--format", "dequantized", "--out", tmp_path / "plain")
    assert perplexity_in_transformers(tmp_path / "plain", short_text) == expected
    assert "one width" in vqround.refusal(
        "export", "--model", tmp_path / "out", "--format", "gptq", "--out", tmp_path / "g"
    )


def test_the_reproduce_script_prints_the_papers_figure_beside_ours(vqround, tiny_model, quick, short_text, tmp_path):
    words = ["quarot", "--model", tiny_model(), "--paper", "llama-7b", "--wikitext2", short_text, "--out", tmp_path]
    words += ["--vqround", vqround.path, "--", *quick, "--threads", 1]
    table = subprocess.check_output([sys.executable, ROOT / "scripts" / "reproduce", *map(str, words)], text=True)
    rows = {cells[1].strip(): cells[2:-1] for cells in (line.split("|") for line in table.splitlines() if "|" in line)}
    measured, paper = map(float, rows["QuaRot+VQRound, 4 bits"])
    assert paper == 5.98
    scoring = ["--data", f"wikitext2={short_text}", "--seqlen", 32]
    expected = vqround.json("eval", "--model", tmp_path / "quarot-vqround-4-bits", *scoring)["perplexity"]
    assert measured == pytest.approx(expected, abs=0.01)


def test_coarse_products_add_no_error_to_an_8_bit_grid(quantize, tiny_model, tmp_path):
    """On a CPU with VNNI, sums of 8-bit products would make the corrected matrices half as wrong again."""
    wide = ["--model", tiny_model(hidden_size=256, intermediate_size=256, num_hidden_layers=1), "--type", "Q8_0"]

    def errors(precision):
        quantize(
            "llama", *wide, "--bits", 8, "--format", "dequantized", f"--set=tune.precision={precision}", out=precision
        )
        trace = json.loads((tmp_path / precision / "vqround-trace.json").read_text())
        return [layer["error"] for layer in trace["layers"]]

    assert errors("auto") == pytest.approx(errors("fp32"), rel=0.1)
