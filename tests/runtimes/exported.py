"""An output of vqround, and the logits that a runtime should compute from it."""

from dataclasses import dataclass
from pathlib import Path

import torch
from nearest_rounding import TOKENS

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
