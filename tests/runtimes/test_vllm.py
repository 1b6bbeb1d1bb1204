"""vLLM's CPU build loads what vqround says it does, and fails on what vqround leaves out."""

import environments
import pytest
from loader import LoaderError, loader
from nearest_rounding import Grid

# The 4-bit CPU kernels compute in half precision.
TOLERANCE = 0.005
CT = "compressed-tensors"


@pytest.fixture(scope="module")
def vllm(tmp_path_factory):
    with loader(environments.vllm(), "in_vllm.py", tmp_path_factory.mktemp("vllm")) as call:
        yield call


@pytest.mark.parametrize(
    ("family", "grid", "format", "flags"),
    [
        ("llama", Grid(4), CT, []),
        ("llama3", Grid(4, 32), CT, []),
        ("qwen2", Grid(4, 128, True), CT, []),
        ("qwen3", Grid(3, 64), CT, ["--widen"]),
        ("opt350m", Grid(4, 64), CT, []),
        ("llama", Grid(4, 0, True), "gptq", []),
        ("opt", Grid(2, 32), "gptq", ["--widen"]),
        ("llama", Grid(3), "dequantized", []),
    ],
    ids=str,
)
def test_logits(vllm, export, family, grid, format, flags):
    out = export(family, grid, format, *flags)
    assert out.error_in(vllm) < TOLERANCE
    assert "vLLM" in out.commands


@pytest.mark.parametrize(
    ("grid", "format"),
    [(Grid(3, 64, True), CT), (Grid(8, 0, True), CT), (Grid(4, 64), "gptq"), (Grid(8, 64, True), "gptq")],
    ids=str,
)
def test_what_it_cannot_load_is_not_offered(vllm, export, grid, format):
    out = export("llama", grid, format)
    with pytest.raises(LoaderError, match="ValueError|ValidationError"):
        out.error_in(vllm)
    assert "vLLM" not in out.commands
