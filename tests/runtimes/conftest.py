"""Fixtures for scripts/test-runtimes, which adds them to those of tests/interop."""

from dataclasses import dataclass
from pathlib import Path

import pytest
import torch
from nearest_rounding import TOKENS, logits, rounded_model

# Wide enough for llama.cpp's largest blocks and for vLLM's attention kernels.
WIDE = {"hidden_size": 256, "dtype": "float16"}


@dataclass(frozen=True)
class Export:
    path: Path
    commands: dict[str, str]  # By the name of each runtime that vqround says will load it.
    expected: torch.Tensor

    def error_in(self, call, function="logits"):
        """The relative L2 error of a runtime's logits. NaN, which is below no bound, if any of them is."""
        found = torch.tensor(call(function, self.path, TOKENS[0].tolist()))
        found, expected = (values - values.mean(1, keepdim=True) for values in (found, self.expected))
        error = ((found - expected).norm() / expected.norm()).item()
        print(f"relative error {error:.4f}")
        return error


@pytest.fixture
def export(vqround, tiny_model, tmp_path):
    """Quantizes a tiny model and exports it to a path that a shell would misread."""

    def run(family, grid, format, *flags, **settings):
        mlp = {{"opt": "ffn_dim", "gpt": "n_inner"}.get(family[:3], "intermediate_size"): 512}
        model = tiny_model(family, **(WIDE | mlp | settings))
        source, out = tmp_path / "source", tmp_path / ("it's out.gguf" if format == "gguf" else "it's out")
        vqround.succeed("quantize", "--model", model, *grid.flags(), "--out", source)
        result = vqround.json("export", "--model", source, "--format", format, *flags, "--out", out)
        commands = {runtime["name"]: runtime["command"] for runtime in result["runtimes"]}
        dtype = getattr(torch, (WIDE | settings)["dtype"])
        return Export(out, commands, logits(rounded_model(model, grid, [dtype])))

    return run
