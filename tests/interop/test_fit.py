"""--fit, against the memory that llama.cpp reports."""

import re

import pytest
from llama_cpp import server
from long_cases import long_if
from test_size import WIDE

# Wide enough for the weights, the cache and the buffers each to be more than the tolerance.
SIZES = {"hidden_size": 256, "intermediate_size": 512, "max_position_embeddings": 32768}
HEADS = {"num_attention_heads": 8, "num_key_value_heads": 4, "head_dim": 64}
DELTA = {
    "linear_num_key_heads": 8,
    "linear_num_value_heads": 16,
    "linear_key_head_dim": 128,
    "linear_value_head_dim": 128,
}


def reported_bytes(file, context):
    """From the log of a server that is still running, as a program that ends may drop its last lines."""
    with server(file, "-c", str(context), "-v", "--no-repack", "--fit", "off") as ask:
        log = ask.log_until("compute buffer size")
    buffers = re.findall(r"(model|output|KV|RS|compute) buffer size = +([\d.]+) MiB", log)
    assert {"model", "KV", "compute"} <= {kind for kind, _ in buffers}
    return sum(float(size) for _, size in buffers) * 2**20


@pytest.mark.parametrize(
    ("family", "changes"),
    [
        ("llama1", HEADS),
        ("gemma3", HEADS | {"sliding_window": 1024}),
        ("mixtral", HEADS),
        ("qwen3.5-vision", {"num_attention_heads": 8, "num_key_value_heads": 4} | DELTA),
        long_if(True, "gemma4-small", {"sliding_window": 512}),
        ("gpt-oss", HEADS | {"sliding_window": 128}),
        ("glm4-lite", {"kv_lora_rank": 256, "qk_rope_head_dim": 64}),
        ("nemotron", HEADS | {"mamba_num_heads": 16, "ssm_state_size": 128}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_prediction_is_a_little_above_what_llama_cpp_reports(vqround, source_of, tmp_path, family, changes):
    folder = source_of(family, tmp_path / "model", **SIZES, **changes).folder
    words = ["quantize", "--model", folder, "--preset", "rtn", "--type", "Q4_0", "--out", tmp_path / "ours.gguf"]
    vqround.succeed(*words)
    for context in (300, 8192, 32768):
        predicted = vqround.json(*words, "--context", context, "--dry-run")["runtime_memory_bytes"]
        assert 1 <= predicted / reported_bytes(tmp_path / "ours.gguf", context) <= 1.05, context


@pytest.fixture
def words(tiny_model, quick, tmp_path):
    model = tiny_model(**WIDE, max_position_embeddings=8192)
    return ["quantize", "--model", model, *quick, "--out", tmp_path / "out"]


def test_the_least_memory_and_the_context_that_a_refusal_names_do_fit(vqround, words):
    least, context = re.search(r"is --fit (\S+), or --context (\d+)", vqround.refusal(*words, "--fit", "20MB")).groups()
    assert vqround.json(*words, "--fit", least, "--dry-run")["recipe"]["grid"]["type"] != "int"
    assert "no file" in vqround.refusal(*words, "--fit", "20MB", "--context", int(context) + 256)
    result = vqround.json(*words, "--fit", "20MB", "--context", context)
    assert 0.95 * 20e6 < result["runtime_memory_bytes"] <= 20e6


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--size", "1MB"], "leave out --bits, --size and --type"),
        (["--type", "Q4_K_M"], "leave out --bits, --size and --type"),
        (["--format", "mlx"], "it writes GGUF"),
        (["--context", 0], "must be 1 or more"),
    ],
    ids=str,
)
def test_what_contradicts_it_is_refused(vqround, words, flags, cause):
    assert cause in vqround.refusal(*words, "--fit", "1GB", *flags)
