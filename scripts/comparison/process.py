"""Runs a child process on a set number of threads and measures what it cost."""

import fcntl
import os
import shlex
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "TORCHINDUCTOR_COMPILE_THREADS")


class ProcessError(Exception):
    """A child process could not start or did not succeed."""


@dataclass(frozen=True)
class Cost:
    wall_seconds: float
    cpu_seconds: float  # User plus system time, with that of the children it waited for.
    peak_memory_bytes: int  # Resident, of the largest single process.


def execute(command: Sequence[object], log: Path, threads: int = 1) -> Cost:
    """Runs `command` on the CPU, with both of its output streams appended to `log`.

    Linux counts the parent's peak memory towards a child's, so the caller must not have loaded torch.
    """
    words = [str(word) for word in command]
    environment = {
        **os.environ,
        **dict.fromkeys(THREAD_VARIABLES, str(threads)),
        "TOKENIZERS_PARALLELISM": "false",
        "GPTQMODEL_CPU_WORKERS": "2",  # The fewest it accepts; its default is below that on two cores.
        "CUDA_VISIBLE_DEVICES": "",
    }
    with log.open("a") as output:
        print("$", shlex.join(words), file=output, flush=True)
        start = time.monotonic()
        # Some tools leave log folders in the working directory.
        with subprocess.Popen(
            words, stdin=subprocess.DEVNULL, stdout=output, stderr=output, env=environment, cwd=log.parent
        ) as child:
            _, status, usage = os.wait4(child.pid, 0)
            child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode != 0:
        raise ProcessError(f"{shlex.join(words[:3])} ended with status {child.returncode}; see {log}")
    return Cost(time.monotonic() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024)


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Creates `folder` and keeps other calls of scripts/compare waiting until this one is done with it."""
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / ".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield
