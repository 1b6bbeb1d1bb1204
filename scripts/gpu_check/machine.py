"""Runs the archive's programs on the device under test, and keeps the report of one part."""

import copy
import json
import os
import subprocess
import time
from pathlib import Path
from typing import Any

from vqround.installed_torch import find_torch
from vqround.launcher import PACKAGE, Launch, environment_for, loader_complaint

ARCHIVE = PACKAGE.parent
Json = dict[str, Any]


class Fault(Exception):
    """A check has failed. The message says how."""


class Report:
    """The file is written again after each entry, so a part that is killed leaves all that it had found."""

    def __init__(self, file: Path) -> None:
        self.file = file
        self.fields: Json = {"version": 1, "ok": False, "finished": False, "faults": {}}
        self.add()

    def add(self, **fields: Any) -> None:
        self.fields |= fields
        partial = self.file.with_suffix(".partial")
        partial.write_text(json.dumps(self.fields, indent=1) + "\n")
        partial.replace(self.file)

    def add_fault(self, name: str, fault: object) -> None:
        print(f"FAILED {name}: {fault}", flush=True)
        self.add(faults=self.fields["faults"] | {name: str(fault)})


class Machine:
    """Without a GPU, the device under test is the CPU, on which the CUDA kernels' own code runs in plain loops."""

    def __init__(self, scratch: Path, seconds: float) -> None:
        self.scratch = scratch
        self.deadline = time.monotonic() + seconds
        self.build: Json = json.loads((PACKAGE / "torch.json").read_text())
        torch = find_torch()
        if torch is None or torch.release != self.build["release"]:
            found = f"torch {torch.release}" if torch else "no torch"
            raise Fault(f"this archive needs torch {self.build['release']}, and this Python has {found}")
        self.environment = environment_for(torch) | {"HF_HUB_OFFLINE": "1"}
        self.environment.pop("VQROUND_KERNELS", None)
        if complaint := loader_complaint(Launch(PACKAGE / "bin" / "vqround", self.environment)):
            raise Fault(f"the program does not load with the torch in {torch.folder}, because {complaint}")
        survey = json.loads(self.run("doctor", "--json", on_cpu=True).stdout)
        # A GPU that vqround cannot use is a fault, which the first run on it reports.
        self.has_gpu = bool(survey["gpus"])
        self.device = "cuda" if self.has_gpu else "cpu"
        self.most_processes = len(os.sched_getaffinity(0))
        if self.has_gpu:
            # A process spends most of its time starting on one core, and takes about 1 GB on the GPU.
            self.most_processes = min(self.most_processes, max(survey["gpus"][0]["memory_bytes"] >> 31, 1))

    def without_tf32(self) -> "Machine":
        exact = copy.copy(self)
        exact.environment = self.environment | {"NVIDIA_TF32_OVERRIDE": "0"}
        return exact

    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()

    def start(self, program: str, words: list[str], variables: dict[str, str]) -> subprocess.CompletedProcess[str]:
        try:
            return subprocess.run(
                [PACKAGE / "bin" / program, *words],
                env=self.environment | variables,
                cwd=self.scratch,
                capture_output=True,
                text=True,
                errors="replace",
                timeout=max(self.seconds_left(), 0),
                check=False,
            )
        except subprocess.TimeoutExpired as late:
            said = (late.stderr or b"").decode(errors="replace")[-1000:]
            raise Fault(f"the time ran out in {program} {words[0]}, which --minutes can lengthen. {said}") from None

    def run(self, *words: object, on_cpu: bool = False) -> subprocess.CompletedProcess[str]:
        """Runs vqround on the device under test, or else on the CPU with the CPU's own kernels."""
        variables = {} if on_cpu or self.has_gpu else {"VQROUND_KERNELS": "cuda"}
        done = self.start("vqround", [*map(str, words), "--device", "cpu" if on_cpu else self.device], variables)
        # doctor ends with status 1 if a check fails, and still prints its report.
        if words[0] != "doctor" or not done.stdout:
            check_status(done)
        return done

    def result(self, *words: object, on_cpu: bool = False) -> Json:
        done = self.run(*words, "--json", on_cpu=on_cpu)
        # After this warning a run goes on with other kernels, and its result says nothing about the faulty ones.
        for line in done.stderr.splitlines():
            if "failed their self-check" in line:
                raise Fault(line)
        result: Json = json.loads(done.stdout)
        return result

    def benchmark(self, *words: object) -> str:
        done = self.start("vqround-bench", list(map(str, words)), {"VQROUND_BENCH_DEVICE": self.device})
        check_status(done)
        return done.stdout


def check_status(done: subprocess.CompletedProcess[str]) -> None:
    if done.returncode != 0:
        raise Fault(
            f"{Path(done.args[0]).name} {done.args[1]} ended with status {done.returncode}: {done.stderr[-2000:]}"
        )
