"""--format mlx, against mlx-lm."""

import json
import shutil

import mlx.core as mx
import mlx_lm
import numpy
import pytest
import torch
from checkpoints import IDS, our_logits, update_json
from long_cases import long_if
from test_mlx_sources import GEMMA3, QWEN35
from test_size import kl_of, whole_size
from tiny_models import load_model

NO_WINDOW = {"sliding_window": None}
FAMILIES = {
    **dict.fromkeys(["llama", "llama1", "llama3", "ministral3", "mistral3-vision", "mixtral"], {}),
    "gpt2": {"n_inner": None},
    **dict.fromkeys(["qwen2", "qwen3", "qwen3-yarn", "qwen3-vision", "qwen3-moe"], {}),
    **dict.fromkeys(["gemma4", "gemma4-small", "gemma4-vision", "gemma4-moe", "gemma4-moe-vision"], {}),
    **dict.fromkeys(["mistral", "phi3"], NO_WINDOW),
    **dict.fromkeys(["gemma3", "gemma3-vision"], {key: GEMMA3[key] for key in GEMMA3 if key != "rope_parameters"}),
    **dict.fromkeys(["qwen3.5", "qwen3.5-vision", "qwen3.5-moe", "qwen3.5-moe-vision"], QWEN35),
    **dict.fromkeys(["gemma4-unified-vision", "smollm3", "granite", "olmo3", "qwen2.5-vision", "gpt-oss"], {}),
    **dict.fromkeys(
        ["kimi", "glm4", "glm4-lite", "deepseek2", "deepseek3", "nemotron", "nemotron-latent", "nemotron-dense"], {}
    ),
    "gemma2": {"sliding_window": 128},
    "glm5": {"indexer_types": ["full"] * 3},
}


@pytest.fixture
def words(tiny_model, quick, tmp_path):
    def of(*flags, out="out", model=None):
        places = ["--out", tmp_path / out, "--work-dir", tmp_path / "work"]
        return ["quantize", "--model", model or tiny_model(), *quick, "--format", "mlx", *places, *flags]

    return of


def mlx_logits(folder):
    model, _ = mlx_lm.utils.load_model(folder)
    return torch.tensor(numpy.array(model(mx.array([IDS.tolist()])).astype(mx.float32)))[0]


def assert_mlx_runs_what_vqround_reads(folder):
    torch.testing.assert_close(mlx_logits(folder), our_logits(folder, folder.parent), atol=2e-3, rtol=0)


def widths_in(folder):
    quantization = json.loads((folder / "config.json").read_text())["quantization"]
    return {quantization["bits"], *(own["bits"] for own in quantization.values() if isinstance(own, dict))}


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_has_the_same_logits_in_mlx_lm_here_and_in_transformers(
    vqround, words, tiny_model, tmp_path, family
):
    model = tiny_model(family, **FAMILIES[family])
    flags = ["--preset", "rtn", "--type", "affine", "--bits", 6]
    vqround.succeed(*words(*flags, model=model))
    assert_mlx_runs_what_vqround_reads(tmp_path / "out")
    vqround.succeed(*words(*flags, "--format", "dequantized", out="plain", model=model))
    with torch.no_grad():
        expected = load_model(tmp_path / "plain")(IDS[None]).logits[0]
    torch.testing.assert_close(mlx_logits(tmp_path / "out"), expected, atol=2e-3, rtol=0)


@pytest.mark.parametrize(("bits", "group_size"), [(2, 32), (3, 64), (4, 128), (5, 64), long_if(True, 6, 32), (8, 64)])
def test_the_folder_holds_what_was_tuned_at_each_width(
    vqround, words, tiny_model, text_file, tmp_path, bits, group_size
):
    model = tiny_model(hidden_size=128, dtype="bfloat16")
    flags = ["--bits", bits, "--group-size", group_size, "--preset", "best", "--set", "transform.rotate=false"]
    result = vqround.json(*words(*flags, "--eval", text_file, model=model))
    assert min(widths_in(tmp_path / "out")) == bits
    written = vqround.json("eval", "--model", tmp_path / "out", "--data", text_file, "--seqlen", 32)
    assert written["perplexity"] == pytest.approx(result["eval"][0]["perplexity"], rel=1e-5)
    # mlx-lm computes in bf16 here.
    assert (mlx_logits(tmp_path / "out") - our_logits(tmp_path / "out", tmp_path)).abs().mean() < 0.03


@pytest.mark.parametrize("family", ["llama", "qwen3-moe", long_if(True, "gpt2")])
def test_a_size_mixes_widths(vqround, words, tiny_model, tmp_path, family):
    model = tiny_model(family, hidden_size=256, **(FAMILIES["gpt2"] if family == "gpt2" else {}))
    size = vqround.json(*words("--bits", 4, "--dry-run", model=model))["disk_bytes"] + 100_000
    vqround.succeed(*words("--size", size, model=model))
    assert 0.85 * size < whole_size(tmp_path / "out") <= size
    assert len(widths_in(tmp_path / "out")) > 1
    assert_mlx_runs_what_vqround_reads(tmp_path / "out")


def test_patterns_and_a_float_head(vqround, words, tmp_path):
    flags = ["--bits", 3, "--set", "grid.layer_bits=down_proj=5,layers.0.self_attn=float", "--set", "grid.head=float"]
    vqround.succeed(*words(*flags))
    assert widths_in(tmp_path / "out") == {3, 5}
    assert_mlx_runs_what_vqround_reads(tmp_path / "out")
    assert vqround.succeed("generate", "--model", tmp_path / "out", "--prompt", "ba", "--max-tokens", 4).stdout


def test_mlx_lms_own_conversion_is_read_and_beaten(vqround, words, tiny_model, text_file, tmp_path):
    model = tiny_model("qwen3", hidden_size=128)
    mlx_lm.convert(str(model), str(tmp_path / "theirs"), quantize=True, q_bits=3)
    assert_mlx_runs_what_vqround_reads(tmp_path / "theirs")
    vqround.succeed(*words("--bits", 3, "--samples", 64, "--seqlen", 64, model=model))
    ours, theirs = (kl_of(vqround, tmp_path / name, model, text_file) for name in ("out", "theirs"))
    assert ours < 0.6 * theirs


@pytest.mark.parametrize(
    ("family", "flags", "cause"),
    [
        ("opt", [], "mlx-lm has no opt"),
        ("llama-biased", [], "usual activation"),
        ("llama-yarn", [], "YaRN"),
        ("gpt2", [], "four times as wide"),
        ("gemma3", [], "would not cap its logits"),
        ("llama", ["--group-size", 16], "32, 64 or 128"),
        ("llama", ["--sym"], "leave out --sym"),
        ("llama", ["--widen"], "leave out --widen"),
        ("llama", ["--type", "int"], "a grid of its own"),
        ("llama", ["--type", "Q4_0"], "use --format gguf"),
        ("llama", ["--type", "affine", "--format", "gguf"], "use --format mlx"),
        ("llama", ["--bits", 5, "--format", "compressed-tensors"], "use --format gguf or mlx"),
    ],
    ids=str,
)
def test_what_mlx_cannot_hold_is_refused(vqround, words, tiny_model, family, flags, cause):
    assert cause in vqround.refusal(*words(*flags, model=tiny_model(family)))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"intermediate_size": 96}, "does not fit config.json"),
        ({"num_hidden_layers": 3}, "which config.json calls for"),
        ({"quantization": {"mode": "mxfp4"}}, "affine"),
    ],
    ids=str,
)
def test_a_folder_that_does_not_fit_its_config_is_refused(vqround, words, text_file, tmp_path, change, cause):
    vqround.succeed(*words("--preset", "rtn"))
    folder = shutil.copytree(tmp_path / "out", tmp_path / "changed")
    update_json(folder / "config.json", **change)
    assert cause in vqround.refusal("eval", "--model", folder, "--data", text_file, "--seqlen", 32)
    assert "not converted" in vqround.refusal(
        "export", "--model", tmp_path / "out", "--format", "gguf", "--out", tmp_path / "o"
    )
