"""What is run and what comes of it, as stored in the results folder."""

import hashlib
import json
import os
import re
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, TypedDict

from comparison.process import Cost


class Score(TypedDict):
    perplexity: float
    kl: float  # Mean per predicted token, float model || this model.
    tokens: int


Scores = dict[str, Score]


@dataclass(frozen=True)
class Run:
    """One tool at one set of settings."""

    tool: str
    label: str
    bits: int
    group_size: int  # 0 is per channel.
    samples: int
    threads: int
    options: dict[str, Any]  # Under the tool's own names.

    def name(self) -> str:
        """A folder name that differs between any two runs."""
        digest = hashlib.sha256(json.dumps(asdict(self), sort_keys=True).encode()).hexdigest()[:8]
        words = f"{self.tool} {self.label} w{self.bits} g{self.group_size} {digest}"
        return re.sub(r"\W+", "-", words)


@dataclass(frozen=True)
class Record:
    """A finished quantization."""

    run: Run
    version: str
    machine: str
    cost: Cost

    @staticmethod
    def load(path: Path) -> "Record":
        fields = json.loads(path.read_text())
        return Record(Run(**fields["run"]), fields["version"], fields["machine"], Cost(**fields["cost"]))


def write_json(path: Path, value: object) -> None:
    """Writes atomically: the presence of a file marks its step as done."""
    partial = path.with_suffix(f".{os.getpid()}.partial")
    partial.write_text(json.dumps(value, indent=2) + "\n")
    partial.replace(path)
