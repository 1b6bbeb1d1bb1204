"""Token windows for calibration and for scoring."""

import json
import random
from collections.abc import Callable
from pathlib import Path

from tokenizers import Tokenizer
from transformers import AutoTokenizer

Encoder = Callable[[str], list[int]]
Windows = list[list[int]]

C4_DOCUMENTS = 1100


def load_encoder(model: Path) -> Encoder:
    """Tokenizes as vqround does: with special tokens, and by tokenizer.json alone where there is one."""
    if (model / "tokenizer.json").exists():
        tokenizer = Tokenizer.from_file(str(model / "tokenizer.json"))
        return lambda text: list(tokenizer.encode(text).ids)
    converted = AutoTokenizer.from_pretrained(model)
    return lambda text: list(converted(text)["input_ids"])


def read_documents(path: Path) -> list[str]:
    """The `text` of each row of a JSON Lines file."""
    with path.open(encoding="utf-8") as rows:
        return [json.loads(row)["text"] for row in rows if row.strip()]


def c4_text(path: Path) -> str:
    return " ".join(read_documents(path)[:C4_DOCUMENTS])


def scoring_windows(ids: list[int], seqlen: int, max_tokens: int) -> Windows:
    """Cuts the first `max_tokens` tokens into whole windows."""
    kept = ids[:max_tokens]
    if len(kept) < seqlen:
        raise ValueError(f"the text has {len(kept)} tokens, fewer than one window of {seqlen}")
    return [kept[start : start + seqlen] for start in range(0, len(kept) - seqlen + 1, seqlen)]


def calibration_windows(model: Path, corpus: Path, seqlen: int, samples: int) -> Windows:
    """Draws each window from within one document, using every long enough document before any is used again."""
    encode = load_encoder(model)
    documents = [ids for ids in map(encode, read_documents(corpus)) if len(ids) >= seqlen]
    if not documents:
        raise ValueError(f"no document of {corpus} has {seqlen} tokens")
    generator = random.Random(0)
    generator.shuffle(documents)
    windows = []
    for index in range(samples):
        ids = documents[index % len(documents)]
        start = generator.randint(0, len(ids) - seqlen)
        windows.append(ids[start : start + seqlen])
    return windows
