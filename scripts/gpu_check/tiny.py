"""The second part: every preset, grid type and kind of mixer on tiny models, against the CPU.

One weight that rounds the other way changes all that follows, so whole runs on two devices never agree closely. Each
case therefore compares steady quantities: the mean error of the two starts, one tuning step from the same start, and
the scores of the same weights.
"""

import json
import math
import statistics
import struct
from array import array
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path

from .machine import ARCHIVE, Fault, Json, Machine, Report

TEXT = ARCHIVE / "models" / "text.txt"
HELD_OUT = ARCHIVE / "models" / "held-out.txt"
SMALL = ["--calib", TEXT, "--samples", 12, "--seqlen", 32, "-k", 64, "-d", 4, "--format", "dequantized"]
SMALL += ["--eval", HELD_OUT, "--threads", 1]

# The most by which the device may differ from the CPU, as a share of the CPU's value.
BOUNDS = {
    # Rounding without the solver changes this mean by a fifth or more.
    "start_error": 0.02,
    # The same weights are scored in fp32 on both.
    "perplexity": 0.001,
    "kl": 0.01,
    # A loss is a small difference of two models' results, whose products a GPU rounds to TF32 or bf16.
    "first_loss": 0.05,
    # Adam's first step has the signs of the gradient, which differ only where that is near zero.
    "opposite_moves": 0.05,
}


def relative_gap(value: float | None, reference: float | None) -> float:
    """vqround writes null for a number that is not finite."""
    return math.nan if value is None or not reference else abs(value / reference - 1)


def mean_error(out: Path) -> float:
    layers = json.loads((out / "vqround-trace.json").read_text())["layers"]
    return statistics.fmean(math.nan if layer["error"] is None else layer["error"] for layer in layers)


def first_loss(log: Path) -> float | None:
    return next((line["loss"] for line in map(json.loads, log.read_text().splitlines()) if "loss" in line), None)


def codebook_moves(file: Path) -> list[float]:
    """How far tuning has moved each entry of each codebook."""
    content = file.read_bytes()
    start = 8 + struct.unpack_from("<Q", content)[0]
    header = json.loads(content[8:start])

    def values(name: str) -> "array[float]":
        begin, end = header[name]["data_offsets"]
        return array("f", content[start + begin : start + end])

    layers = sorted(name.removesuffix(".codebook") for name in header if name.endswith(".codebook"))
    return [
        tuned - initial
        for layer in layers
        for tuned, initial in zip(values(f"{layer}.codebook"), values(f"{layer}.initial_codebook"), strict=True)
    ]


def opposite_share(moves: list[float], reference: list[float]) -> float:
    """Among the entries that either run has moved, the share that the two have not moved the same way."""
    moved = [ours * theirs > 0 for ours, theirs in zip(moves, reference, strict=True) if ours != 0 or theirs != 0]
    return 1 - statistics.fmean(moved) if moved else math.nan


def compare_starts(machine: Machine, command: list[object], folder: Path) -> Json:
    """Each device makes its own start."""
    for name in ("cpu", "device"):
        places = ["--out", folder / name, "--work-dir", folder / f"{name}-work"]
        machine.result(*command, *places, "--steps", 0, on_cpu=name == "cpu")
    return {"start_error": relative_gap(mean_error(folder / "device"), mean_error(folder / "cpu"))}


def compare_first_steps(machine: Machine, command: list[object], folder: Path, has_codebooks: bool) -> Json:
    """Both devices take one step from the CPU's start and clusters, which its work directory holds."""
    # On a fine grid, the rounding of bf16 or TF32 products would be much of the loss. So only one case has those.
    is_halved = "tune.precision=bf16" in command
    if not is_halved:
        machine = machine.without_tf32()
    for name in ("cpu", "device"):
        flags = ["--out", folder / f"{name}-step", "--work-dir", folder / "cpu-work", "--log", folder / f"{name}.jsonl"]
        flags += ["--steps", 1, "--set", "calibration.validation_share=0"]
        flags += [] if is_halved else ["--set", "tune.precision=fp32"]
        flags += ["--save-codebooks", folder / f"{name}.safetensors"] if has_codebooks else []
        reused = machine.result(*command, *flags, on_cpu=name == "cpu")["reused"]
        machine.run("work", "--work-dir", folder / "cpu-work", "--only", "tune", "--only", "teacher", "--clear")
    if "initialize" not in reused or "tune" in reused:
        raise Fault(f"the device should tune from the CPU's start, but it reused the stages {reused}")
    gaps = {"first_loss": relative_gap(first_loss(folder / "device.jsonl"), first_loss(folder / "cpu.jsonl"))}
    if has_codebooks:
        moves = [codebook_moves(folder / f"{name}.safetensors") for name in ("device", "cpu")]
        gaps["opposite_moves"] = opposite_share(*moves)
    return gaps


def run_case(machine: Machine, name: str, case: Json, gaps: Json) -> None:
    """Adds to `gaps` each quantity of BOUNDS that the case has, as soon as it is known."""
    folder = machine.scratch / name
    model = ARCHIVE / "models" / case["model"]
    command = ["quantize", "--model", model, *SMALL, *case["flags"]]
    gaps |= compare_starts(machine, command, folder)

    whole = machine.result(*command, "--steps", 6, "--out", folder / "whole", "--work-dir", folder / "device-work")
    scoring = ["eval", "--model", folder / "whole", "--reference", model, "--data", HELD_OUT, "--seqlen", 32]
    scores = machine.result(*scoring, "--threads", 1, on_cpu=True)
    gaps |= {score: relative_gap(whole["eval"][0][score], scores[score]) for score in ("perplexity", "kl")}

    learned = whole["recipe"]["tune"]["rounding"]
    if learned != "none":
        gaps |= compare_first_steps(machine, command, folder, learned == "codebook")


def check_tiny_models(machine: Machine, report: Report, only: list[str]) -> None:
    cases: Json = json.loads((ARCHIVE / "models" / "cases.json").read_text())
    if unknown := set(only) - set(cases):
        raise Fault(f"there is no case {min(unknown)!r}: choose from {', '.join(cases)}")
    report.add(bounds=BOUNDS, cases={})
    with ThreadPoolExecutor(machine.most_processes) as pool:
        found: dict[str, Json] = {name: {} for name in only or cases}
        running = {pool.submit(run_case, machine, name, cases[name], gaps): name for name, gaps in found.items()}
        for done in as_completed(running):
            name = running[done]
            gaps = found[name]
            try:
                done.result()
            except Fault as fault:
                report.add_fault(name, fault)
            print(f"{name}: " + ", ".join(f"{quantity} {gap:.2g}" for quantity, gap in gaps.items()), flush=True)
            finite = {quantity: gap if math.isfinite(gap) else None for quantity, gap in gaps.items()}
            report.add(cases=report.fields["cases"] | {name: finite})
            for quantity, gap in gaps.items():
                if not gap <= BOUNDS[quantity]:
                    report.add_fault(f"{name}, {quantity}", f"{gap:.3g} is not within {BOUNDS[quantity]}")
