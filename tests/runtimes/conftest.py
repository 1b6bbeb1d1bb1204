"""Fixtures for scripts/test-runtimes, which adds them to those of tests/interop."""

import pytest
import torch
from exported import WIDE, Export
from nearest_rounding import logits, rounded_model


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
