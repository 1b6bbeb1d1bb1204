"""Usage: python -m comparison.llama_cpp.calibration MODEL CORPUS SEQLEN SAMPLES OUT

Writes windows of the corpus as the plain text that llama-imatrix reads. Like vqround's, they come from as many
documents as possible; the head of the corpus would give the importance matrix only a few.
"""

import sys
from pathlib import Path

from transformers import AutoTokenizer

from comparison.texts import calibration_windows

if __name__ == "__main__":
    model, corpus, seqlen, samples, out = sys.argv[1:]
    # The text is tokenized again, and may then be a few tokens shorter. One more window makes up for that.
    windows = calibration_windows(Path(model), Path(corpus), int(seqlen), int(samples) + 1)
    texts = AutoTokenizer.from_pretrained(model).batch_decode(windows, skip_special_tokens=True)
    Path(out).write_text("".join(texts), encoding="utf-8")
