"""Carries out runs and keeps their results.

The folder of a benchmark holds benchmark.json, the float model's hidden states, `float/scores.json`, and a folder for
each run with run.json, record.json, scores.json, the log and the checkpoint. A step whose file is there is skipped.
"""

import json
import platform
import shutil
import subprocess
import sys
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path

from comparison.benchmark import CALIBRATION_SEQLEN, Benchmark
from comparison.environment import python_with
from comparison.process import Cost, exclusive, execute
from comparison.records import Record, Run, Scores, write_json

RELEASES = {"auto-round": "0.16.1", "gptqmodel": "7.7.0"}


def describe_machine() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return f"{next(names, platform.machine())}, torch {version('torch')}, transformers {version('transformers')}"


def vqround_release(program: Path) -> str:
    return subprocess.check_output([program, "--version"], text=True).removeprefix("vqround").strip()


class Runner:
    """The results of one benchmark. Several processes may add to them at once."""

    def __init__(self, benchmark: Benchmark, results: Path, cache: Path, vqround: Path) -> None:
        self._benchmark = benchmark
        self._cache = cache
        self._vqround = vqround
        self._folder = results / benchmark.name()
        self._description = self._folder / "benchmark.json"
        self._folder.mkdir(parents=True, exist_ok=True)
        benchmark.save(self._description)

    def complete(self, run: Run, redo: bool) -> None:
        """Quantizes and scores, as far as that has not been done."""
        folder = self._folder / run.name()
        with exclusive(folder):
            if redo or not (folder / "record.json").exists():
                print(f"quantizing: {folder / 'log'}", file=sys.stderr)
                clear(folder)
                write_json(folder / "run.json", asdict(run))
                release, cost = self._quantize(run, folder)
                write_json(folder / "record.json", asdict(Record(run, release, describe_machine(), cost)))
            if not (folder / "scores.json").exists():
                self._score(self._loadable_checkpoint(run, folder), folder, run.threads)

    def float_scores(self, threads: int) -> Scores:
        folder = self._folder / "float"
        with exclusive(folder):
            if not (folder / "scores.json").exists():
                self._score(self._benchmark.model, folder, threads)
        return _read_scores(folder)

    def finished(self) -> list[tuple[Record, Scores]]:
        """Every scored run, those of earlier calls included."""
        folders = sorted(path.parent for path in self._folder.glob("*/record.json"))
        scored = [folder for folder in folders if (folder / "scores.json").exists()]
        return [(Record.load(folder / "record.json"), _read_scores(folder)) for folder in scored]

    def _quantize(self, run: Run, folder: Path) -> tuple[str, Cost]:
        """Writes `folder`/checkpoint. Returns the tool's version, and its cost from start-up to the saved model."""
        out = folder / "checkpoint"
        if run.tool == "vqround":
            release = vqround_release(self._vqround)
            command = self._vqround_command(run, out)
        else:
            release = RELEASES[run.tool]
            module = f"comparison.run_{run.tool.replace('-', '_')}"
            command = [self._python(run.tool), "-m", module, self._description, folder / "run.json", out]
        return release, execute(command, folder / "log", run.threads)

    def _vqround_command(self, run: Run, out: Path) -> list[object]:
        flags = [
            ("--model", self._benchmark.model),
            ("--bits", run.bits),
            ("--group-size", run.group_size),
            ("--preset", run.options["preset"]),
            ("--calib", self._benchmark.calib),
            ("--seqlen", CALIBRATION_SEQLEN),
            ("--samples", run.samples),
            ("--steps", run.options["steps"]),
            ("--threads", run.threads),
            ("--out", out),
            *(("--set", setting) for setting in run.options["set"]),
        ]
        return [self._vqround, "quantize", *(word for flag in flags for word in flag), "--json"]

    def _loadable_checkpoint(self, run: Run, folder: Path) -> Path:
        """The run's model in a form that transformers computes with in fp32."""
        checkpoint = folder / "checkpoint"
        if run.tool != "gptqmodel":
            return checkpoint
        unpacked = folder / "unpacked"
        module = "comparison.unpack_gptqmodel"
        command = [self._python(run.tool), "-m", module, self._benchmark.model, checkpoint, unpacked]
        execute(command, folder / "log", run.threads)
        return unpacked

    def _score(self, checkpoint: Path, folder: Path, threads: int) -> None:
        print(f"scoring: {folder / 'log'}", file=sys.stderr)
        command = [sys.executable, "-m", "comparison.score", self._description, checkpoint, folder / "scores.json"]
        execute(command, folder / "log", threads)

    def _python(self, tool: str) -> Path:
        return python_with(tool, RELEASES[tool], self._cache)


def _read_scores(folder: Path) -> Scores:
    scores: Scores = json.loads((folder / "scores.json").read_text())
    return scores


def clear(folder: Path) -> None:
    """Removes what an earlier attempt left, so that no tool resumes from it and looks faster than it is."""
    for path in folder.iterdir():
        if path.is_dir():
            shutil.rmtree(path)
        elif path.name != ".lock":
            path.unlink()
