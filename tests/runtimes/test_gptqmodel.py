"""The gptq format in GPTQModel, and the commands that vqround prints for transformers."""

import subprocess

import environments
import pytest
from loader import loader
from nearest_rounding import Grid

# The 4-bit CPU kernel computes in bf16.
TOLERANCE = 0.03


@pytest.fixture(scope="module")
def gptqmodel(tmp_path_factory):
    with loader(environments.gptqmodel(), "in_gptqmodel.py", tmp_path_factory.mktemp("gptqmodel")) as call:
        yield call


@pytest.mark.parametrize(
    ("family", "grid", "flags"),
    [("llama", Grid(bits, size, sym), []) for bits in (2, 3, 4, 8) for size in (0, 64) for sym in (False, True)]
    + [("llama", Grid(4, size), []) for size in (32, 256)]
    + [("llama3", Grid(3), ["--widen"]), ("qwen2", Grid(2, 128), ["--widen"]), ("qwen3", Grid(3, 32), [])]
    + [("opt", Grid(4, 128, True), []), ("opt350m", Grid(3, 64), [])],
    ids=str,
)
def test_logits(gptqmodel, export, family, grid, flags):
    # GPTQModel pads with a token that transformers adds to a Qwen2 tokenizer, so the embedding needs a row for it.
    out = export(family, grid, "gptq", *flags, vocab_size=352 if family == "qwen2" else 320)
    assert out.error_in(gptqmodel, "transformers_logits") < TOLERANCE
    assert out.error_in(gptqmodel, "own_logits") < TOLERANCE


@pytest.mark.parametrize("format", ["compressed-tensors", "gptq"])
def test_the_printed_command_generates_text(export, tmp_path, format):
    commands = export("llama", Grid(4), format, max_position_embeddings=512).commands
    (command,) = (command for name, command in commands.items() if name.startswith("transformers"))
    variables = environments.gptqmodel().variables()
    done = subprocess.run(command, shell=True, env=variables, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Once upon a time" in done.stdout
