"""What all rows of one table share: the model, the texts and the window lengths."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path

from comparison.records import write_json

CALIBRATION_SEQLEN = 256
SCORING_SEQLEN = 512
SCORING_TOKENS = 8192


def fingerprint(settings: str, model: Path, *texts: Path) -> str:
    """A short digest of `settings`, the weights in the folder `model`, and the content of `texts`."""
    digest = hashlib.sha256(settings.encode())
    weights = sorted(model.glob("*.safetensors")) or sorted(model.glob("*.bin"))
    for path in (*weights, *texts):
        with path.open("rb") as file:
            while chunk := file.read(1 << 20):
                digest.update(chunk)
    return digest.hexdigest()[:8]


@dataclass(frozen=True)
class Benchmark:
    model: Path
    calib: Path
    wikitext2: Path
    c4: Path

    def name(self) -> str:
        """Follows the content of the weights and the texts, so that results for different inputs never mix."""
        settings = f"{CALIBRATION_SEQLEN} {SCORING_SEQLEN} {SCORING_TOKENS}"
        return f"{self.model.name}-{fingerprint(settings, self.model, self.calib, self.wikitext2, self.c4)}"

    def save(self, path: Path) -> None:
        write_json(path, {key: str(value) for key, value in vars(self).items()})

    @staticmethod
    def load(path: Path) -> "Benchmark":
        return Benchmark(**{key: Path(value) for key, value in json.loads(path.read_text()).items()})
