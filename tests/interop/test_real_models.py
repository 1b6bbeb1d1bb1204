"""Trained models: two from the Hub, two from packages, and stories260K from llama2.c where that is at hand."""

import math
import subprocess
import sys

import pytest
import torch
import transformers
from nearest_rounding import is_quantized
from program import ROOT
from tiny_models import load_model, model_class, token_ids

DISTILGPT2 = "distilbert/distilgpt2"


@pytest.fixture(scope="module")
def licence_ids(real_model):
    return lambda name, count: torch.tensor(token_ids(real_model(name), (ROOT / "LICENSE").read_text())[:count])


@pytest.mark.parametrize(
    ("name", "alias"),
    [("openai-community/gpt2", "gpt2"), (DISTILGPT2, "distilgpt2"), ("SmolLM2-135M", None), ("gemma-3-270m", None)],
)
def test_perplexity_is_that_of_transformers(vqround, real_model, licence_ids, name, alias):
    # Longer than Gemma's sliding window.
    length = 600 if name.startswith("gemma") else 200
    flags = ["--data", ROOT / "LICENSE", "--seqlen", length, "--max-tokens", length]
    result = vqround.json("eval", "--model", alias or real_model(name), *flags)
    ids = licence_ids(name, length)[None]
    with torch.no_grad():
        expected = math.exp(load_model(real_model(name))(ids, labels=ids).loss.item())
    assert result["perplexity"] == pytest.approx(expected, rel=1e-4) and expected < 100


def test_short_windows_serve_every_position_of_distilgpt2(vqround, real_model, prose_file, licence_ids, tmp_path):
    flags = ["--model", "distilgpt2", "--bits", 3, "--calib", prose_file, "--seqlen", 128, "--samples", 27]
    vqround.succeed("quantize", *flags, "--steps", 0, "--set", "calibration.tune_share=0", "--out", tmp_path / "out")
    ids = licence_ids(DISTILGPT2, 2048).view(2, 1024)
    with torch.no_grad():
        exact, rounded = (load_model(f)(ids).logits.log_softmax(-1) for f in (real_model(DISTILGPT2), tmp_path / "out"))
    kl = (exact.exp() * (exact - rounded)).sum(-1)
    assert kl.mean() < 0.5 and kl[:, 512:].mean() < 1.5 * kl[:, :128].mean()

    # The output's tokenizer loads as the model does, although that is an OPT now.
    text = "Hello, world.<|endoftext|>"
    assert transformers.AutoTokenizer.from_pretrained(tmp_path / "out")(text).input_ids == [15496, 11, 995, 13, 50256]


def test_dry_run_counts_the_weights_of_real_configs_as_transformers_does(vqround, outside_data, tmp_path):
    for folder in sorted((outside_data / "configs").iterdir()):
        flags = ["quantize", "--model", folder, "--preset", "adaround", "--dry-run", "--out", tmp_path / "out"]
        config = transformers.AutoConfig.from_pretrained(folder, trust_remote_code=False)
        with torch.device("meta"):
            model = model_class(config).from_config(config, trust_remote_code=False)
        expected = sum(tensor.numel() for name, tensor in model.named_parameters() if is_quantized(name, tensor))
        assert vqround.json(*flags)["trainable_parameters"] == expected, folder.name


@pytest.fixture(scope="module")
def stories(outside_data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stories") / "model"
    script = ROOT / "scripts" / "models" / "stories260k.py"
    subprocess.run([sys.executable, script, outside_data / "models" / "stories260K", folder], check=True)
    return folder


@pytest.mark.parametrize("preset", ["paper", "default"])
def test_tuning_lowers_the_hard_models_divergence_on_unseen_text(vqround, stories, tmp_path, preset):
    flags = ["--calib", "self", "--samples", 200, "--seqlen", 128, "--steps", 300, "-k", 64, "-d", 4, "--bits", 3]
    flags += ["--preset", preset, "--set", "calibration.validation_share=0.1"]
    scores = vqround.json("quantize", "--model", stories, *flags, "--out", tmp_path / "out")["validation"]
    assert scores["kl_after"] < 0.99 * scores["kl_before"]
