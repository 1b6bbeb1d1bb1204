"""Scores a checkpoint with transformers in fp32: python -m comparison.score BENCHMARK CHECKPOINT OUT."""

import json
import math
import sys
from pathlib import Path
from typing import Any

import torch
from transformers import AutoModelForCausalLM, CompressedTensorsConfig

from comparison.benchmark import SCORING_SEQLEN, SCORING_TOKENS, Benchmark
from comparison.process import exclusive
from comparison.records import Score, write_json
from comparison.texts import c4_text, load_encoder, scoring_windows

# For each text: its windows [W, T] and the float model's last hidden states on them [W, T - 1, hidden].
Reference = dict[str, tuple[torch.Tensor, torch.Tensor]]


def load_model(folder: Path) -> Any:
    """Loads a float or compressed-tensors checkpoint, and refuses one that leaves a weight at its random start."""
    options = {}
    if "quantization_config" in json.loads((folder / "config.json").read_text()):
        options["quantization_config"] = CompressedTensorsConfig(dequantize=True)
    model, report = AutoModelForCausalLM.from_pretrained(
        folder, dtype=torch.float32, output_loading_info=True, **options
    )
    if report["missing_keys"]:
        raise ValueError(f"{folder} lacks {sorted(report['missing_keys'])}")
    return model


def hidden_states(model: Any, windows: torch.Tensor) -> torch.Tensor:
    """The head's input at every position that has a next token."""
    decoder = model.base_model
    return torch.cat([decoder(window[None], use_cache=False).last_hidden_state[:, :-1] for window in windows])


def load_reference(benchmark: Benchmark, model: Any, folder: Path) -> Reference:
    """Runs the float model once for all scorings. Its hidden states are kept because its logits take gigabytes."""
    path = folder / "reference.pt"
    with exclusive(folder):
        if not path.exists():
            encode = load_encoder(benchmark.model)
            texts = {"wikitext2": benchmark.wikitext2.read_bytes().decode(), "c4": c4_text(benchmark.c4)}
            computed = {}
            for name, text in texts.items():
                windows = torch.tensor(scoring_windows(encode(text), SCORING_SEQLEN, SCORING_TOKENS))
                computed[name] = (windows, hidden_states(model, windows))
            torch.save(computed, path.with_suffix(".partial"))
            path.with_suffix(".partial").replace(path)
    reference: Reference = torch.load(path)
    return reference


def score_text(model: Any, float_model: Any, windows: torch.Tensor, float_states: torch.Tensor) -> Score:
    is_float = model is float_model
    states = float_states if is_float else hidden_states(model, windows)
    loss = kl = 0.0
    for window, state, float_state in zip(windows, states, float_states, strict=True):
        log_q = model.get_output_embeddings()(state).log_softmax(-1)
        loss -= log_q.gather(1, window[1:, None]).mean().item()
        if not is_float:
            log_p = float_model.get_output_embeddings()(float_state).log_softmax(-1)
            difference = torch.sub(log_p, log_q, out=log_q)
            kl += difference.mul_(log_p.exp_()).sum(-1).mean().item()
    return Score(perplexity=math.exp(loss / len(windows)), kl=kl / len(windows), tokens=windows.numel())


def main(description: Path, checkpoint: Path, out: Path) -> None:
    benchmark = Benchmark.load(description)
    float_model = load_model(benchmark.model)
    model = float_model if checkpoint == benchmark.model else load_model(checkpoint)
    with torch.no_grad():
        reference = load_reference(benchmark, float_model, description.parent)
        scores = {name: score_text(model, float_model, *text) for name, text in reference.items()}
    write_json(out, scores)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
