"""Runs the programs in the build folder, which VQROUND_BUILD may name."""

import json
import os
import subprocess
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
BUILD = ROOT / os.environ.get("VQROUND_BUILD", "build")


class Program:
    def __init__(self, path):
        self.path = BUILD / path

    def run(self, *arguments, env=None, **options):
        """`env` adds to the environment; a value of None removes a variable."""
        # Tiny models run fastest on one thread, and spinning threads starve others on a busy machine.
        merged = {**os.environ, "OMP_NUM_THREADS": "1", "OMP_WAIT_POLICY": "passive", **(env or {})}
        return subprocess.run(
            [self.path, *map(str, arguments)],
            env={name: str(value) for name, value in merged.items() if value is not None},
            capture_output=True,
            text=True,
            errors="replace",
            timeout=600,
            **options,
        )

    def succeed(self, *arguments, **options):
        done = self.run(*arguments, **options)
        assert done.returncode == 0, done.stderr
        return done

    def json(self, *arguments, **options):
        """The one result of a successful run with --json."""
        return json.loads(self.succeed(*arguments, "--json", **options).stdout)

    def refusal(self, *arguments, **options):
        """The message of a run that must end with status 2, one line and no result."""
        done = self.run(*arguments, "--quiet", **options)
        assert done.returncode == 2, (done.returncode, done.stderr)
        assert done.stdout == ""
        assert len(done.stderr.splitlines()) == 1, done.stderr
        return done.stderr
