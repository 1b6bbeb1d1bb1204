"""Calls into a runtime that lives in another Python environment."""

import json
import os
import subprocess
from contextlib import contextmanager
from pathlib import Path


class LoaderError(Exception):
    """The runtime raised an exception or died."""


@contextmanager
def loader(environment, script, folder):
    """Starts loaders/`script` once, as imports are slow, and gives `call(function, *arguments)`."""
    log = folder / "log"
    reading, writing = os.pipe()
    with (
        log.open("w") as output,
        open(reading) as replies,
        subprocess.Popen(
            [environment.python, Path(__file__).with_name("loaders") / script, str(writing)],
            env=environment.variables(),
            cwd=folder,
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=output,
            pass_fds=[writing],
            text=True,
        ) as process,
    ):
        os.close(writing)

        def call(function, *arguments):
            print(json.dumps([function, arguments], default=str), file=process.stdin, flush=True)
            reply = json.loads(replies.readline() or '{"error": "the runtime died"}')
            if "error" in reply:
                raise LoaderError(f"{reply['error']}\nSee {log}")
            return reply["result"]

        yield call
