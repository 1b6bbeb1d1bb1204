"""Trained models: two from the Hub, two from packages, and stories260K from llama2.c where that is at hand."""

import math
import shutil
import subprocess
import sys

import pytest
import torch
import transformers
from checkpoints import change_tensors, update_json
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


@pytest.mark.long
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


def test_gemma_3_is_calibrated_with_its_bos(vqround, real_model, prose_file, tmp_path):
    """Its first three blocks alone already need BOS, and take a sixth of the time."""
    config = transformers.AutoConfig.from_pretrained(real_model("gemma-3-270m"))
    model = shutil.copytree(real_model("gemma-3-270m"), tmp_path / "model")
    update_json(model / "config.json", num_hidden_layers=3, layer_types=config.layer_types[:3])
    is_kept = lambda name: ".layers." not in name or int(name.split(".")[2]) < 3  # noqa: E731
    change_tensors(model / "model.safetensors", lambda all: {name: t for name, t in all.items() if is_kept(name)})
    (tmp_path / "licence.txt").write_text((ROOT / "LICENSE").read_text()[:2500])
    flags = ["--model", model, "--preset", "gptq", "--bits", 3, "--group-size", 64, "--calib", prose_file]
    flags += ["--samples", 32, "--seqlen", 64, "--eval", tmp_path / "licence.txt", "--eval-protocol", "bos"]
    usual = vqround.json("quantize", *flags, "--out", tmp_path / "usual")["eval"][0]["kl"]
    without = vqround.json("quantize", *flags, "--set", "calibration.bos=false", "--out", tmp_path / "b")["eval"][0][
        "kl"
    ]
    assert usual < 0.95 * without


def test_tuning_helps_distilgpt2_on_other_text_than_chose_the_best_state(vqround, prose_file, tmp_path):
    (tmp_path / "licence.txt").write_text((ROOT / "LICENSE").read_text()[:5000])
    flags = ["--model", "distilgpt2", "--bits", 3, "--calib", prose_file, "--samples", 50, "--seqlen", 64]
    # Nearest rounding is quick. Its remainders reach up to the ties, so it takes a lower rate than the solver's start.
    flags += ["--set", "init.compensate=false", "--set", "tune.rate=1", "--set", "calibration.spread=false"]
    flags += ["--set", "calibration.tune_share=0.9", "--eval", tmp_path / "licence.txt"]
    kls = [vqround.json("quantize", *flags, "--steps", n, "--out", tmp_path / str(n))["eval"][0]["kl"] for n in (0, 32)]
    # Tuning that is dropped, or does nothing, gives exactly the first figure.
    assert kls[1] < 0.98 * kls[0]


def test_dry_run_counts_the_weights_of_real_configs_as_transformers_does(vqround, outside_data, tmp_path):
    for folder in sorted(outside_data.glob("configs*/*/")):
        flags = ["quantize", "--model", folder, "--dry-run", "--out", tmp_path / "out"]
        flags += ["--preset", "adaround", "--format", "dequantized"]
        config = transformers.AutoConfig.from_pretrained(folder, trust_remote_code=False)
        with torch.device("meta"):
            model = model_class(config).from_config(config, trust_remote_code=False)
        expected = sum(tensor.numel() for name, tensor in model.named_parameters() if is_quantized(name, tensor))
        text = [model.get_decoder(), model.get_output_embeddings()]
        weights = {tensor for module in text for tensor in module.parameters()}
        plan = vqround.json(*flags)
        assert plan["trainable_parameters"] == expected, folder.name
        assert plan["parameters"] == sum(tensor.numel() for tensor in weights), folder.name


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
