"""What is compared and what comes of it, as stored in the results folder."""

import json
import math
import re
from dataclasses import dataclass
from pathlib import Path

from comparison.process import Cost

PEER = "llama.cpp"


@dataclass(frozen=True)
class Point:
    """One of llama-quantize's files, and the share of its bytes that vqround gets."""

    type: str
    head: str | None  # If given, the head and the embedding have this type, and all other matrices have `type`.
    share: float

    @staticmethod
    def parse(text: str) -> "Point":
        """Reads TYPE[+HEAD][@SHARE]."""
        match = re.fullmatch(r"(\w+)(?:\+(\w+))?(?:@(\d*\.?\d+))?", text.upper())
        if match is None:
            raise ValueError(text)
        return Point(match[1], match[2], float(match[3] or 1))

    def label(self, tool: str) -> str:
        mix = f"{self.type}+{self.head}" if self.head else self.type
        return mix if tool == PEER or self.share == 1 else f"{mix}@{self.share:g}"

    def has_float_head(self) -> bool:
        return self.head in ("F16", "BF16", "F32")

    def quantize_name(self) -> str:
        """llama-quantize's IQ2_S is a mix of mostly IQ2_XS, so the type IQ2_S alone goes by the name IQ2_M."""
        return "IQ2_M" if self.head and self.type == "IQ2_S" else self.type

    def quantize_options(self) -> list[str]:
        if self.head is None:
            return []
        return ["--pure", "--token-embedding-type", self.head, "--output-tensor-type", self.head]


@dataclass(frozen=True)
class Verdict:
    """What llama-perplexity says of one file."""

    kl: float  # Mean per scored token, float model || this model.
    kl_error: float  # Its standard error.
    perplexity: float
    float_perplexity: float


@dataclass(frozen=True)
class Result:
    tool: str
    label: str
    version: str
    machine: str
    bytes: int
    cost: Cost
    verdict: Verdict  # All NaN if llama-perplexity has not judged the file.

    @staticmethod
    def load(folder: Path) -> "Result":
        fields = json.loads((folder / "record.json").read_text())
        judged = folder / "verdict.json"
        verdict = Verdict(**json.loads(judged.read_text())) if judged.exists() else Verdict(*[math.nan] * 4)
        return Result(**{**fields, "cost": Cost(**fields["cost"])}, verdict=verdict)
