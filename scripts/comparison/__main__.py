"""Quantizes one model with vqround, auto-round and GPTQModel, scores each result, and prints a Markdown table.

The table holds every run stored for this model and these texts, and a stored run is not repeated: build it up
over several calls. The other tools are installed from PyPI into the dependency cache on first use.
For GGUF files, see `scripts/compare llama.cpp --help`.
"""

import argparse
import os
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

from comparison.arguments import absolute, checkpoint, file, positive
from comparison.benchmark import Benchmark
from comparison.process import ProcessError
from comparison.records import Run
from comparison.runner import RELEASES, Runner
from comparison.table import render

TOOLS = ["vqround", *RELEASES]
EXAMPLES = """examples, where INPUTS is --model DIR --calib FILE --wikitext2 FILE --c4 FILE:
  scripts/compare INPUTS --bits 3
  scripts/compare INPUTS --bits 2 --group-size 64 --tools vqround --presets rtn gptq default
  scripts/compare INPUTS --tools vqround --label "seed 1" --set seed=1
  scripts/compare INPUTS --tools        # only print the table
"""


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "scripts/compare", description=__doc__, epilog=EXAMPLES, formatter_class=argparse.RawDescriptionHelpFormatter
    )

    def option(group: argparse._ArgumentGroup, flag: str, default: object, meaning: str, **details: Any) -> None:
        shown = " ".join(default) if isinstance(default, list) else default
        group.add_argument(flag, default=default, help=f"{meaning} (default: {shown})", **details)

    inputs = parser.add_argument_group("inputs")
    inputs.add_argument("--model", type=checkpoint, required=True, metavar="DIR", help="a float Hugging Face folder")
    inputs.add_argument("--calib", type=file, required=True, metavar="FILE", help="C4 training rows, JSON Lines")
    inputs.add_argument("--wikitext2", type=file, required=True, metavar="FILE", help="WikiText2 as plain text")
    inputs.add_argument("--c4", type=file, required=True, metavar="FILE", help="C4 validation rows, JSON Lines")

    runs = parser.add_argument_group("all tools")
    option(runs, "--tools", TOOLS, "which to run", nargs="*", choices=TOOLS, metavar="TOOL")
    option(runs, "--bits", 3, "bits a weight", type=int, choices=[2, 3, 4, 8])
    option(runs, "--group-size", 0, "weights that share a scale; 0 or -1 is per channel", type=int, metavar="N")
    option(runs, "--threads", 1, "threads of each run", type=positive, metavar="N")
    runs.add_argument("--results", type=absolute, metavar="DIR", help="where runs are kept (default: CACHE/compare)")
    runs.add_argument("--redo", action="store_true", help="repeat the chosen runs even if they are stored")
    runs.add_argument("--cache", type=absolute, required=True, help=argparse.SUPPRESS)

    ours = parser.add_argument_group("vqround")
    option(ours, "--presets", ["default"], "one run for each", nargs="+", metavar="PRESET")
    option(ours, "--samples", 320, "calibration windows", type=positive, metavar="N")
    option(ours, "--steps", 128, "tuning steps", type=int, metavar="N")
    ours.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="a recipe key; repeatable")
    ours.add_argument("--label", help="the row's name (default: the preset)")
    ours.add_argument("--vqround", type=absolute, metavar="FILE", help="the program (default: build/vqround)")

    others = parser.add_argument_group("other tools")
    option(others, "--auto-round-steps", 320, "steps a block, of one window each", type=positive, metavar="N")
    option(others, "--auto-round-samples", 128, "calibration windows", type=positive, metavar="N")
    option(others, "--gptqmodel-samples", 128, "calibration windows", type=positive, metavar="N")
    option(others, "--gptqmodel-mse", 2.4, "the exponent of its range search; 0 is off", type=float, metavar="X")

    args = parser.parse_args()
    if args.group_size < -1:
        parser.error(f"--group-size is {args.group_size}; give a positive size, or 0 for one scale per channel")
    if "vqround" in args.tools and not os.access(args.vqround, os.X_OK):
        parser.error(f"no program at {args.vqround}; build it, or leave vqround out of --tools")
    return args


def plan(args: argparse.Namespace) -> Iterator[Run]:
    def run(tool: str, label: str, samples: int, **options: object) -> Run:
        return Run(tool, label, args.bits, max(args.group_size, 0), samples, args.threads, options)

    if "vqround" in args.tools:
        for preset in args.presets:
            yield run("vqround", args.label or preset, args.samples, preset=preset, steps=args.steps, set=args.set)
    if "gptqmodel" in args.tools:
        # desc_act orders the columns; mse turns the range search on, with the exponent that its README gives.
        yield run("gptqmodel", "", args.gptqmodel_samples, desc_act=True, mse=args.gptqmodel_mse)
    if "auto-round" in args.tools:
        # enable_alg_ext, which its README recommends at 2 bits, only applies to symmetric grids.
        yield run("auto-round", "", args.auto_round_samples, iters=args.auto_round_steps, batch_size=1)


def main() -> int:
    args = parse_arguments()
    benchmark = Benchmark(args.model, args.calib, args.wikitext2, args.c4)
    try:
        runner = Runner(benchmark, args.results or args.cache / "compare", args.cache, args.vqround)
        for run in plan(args):
            runner.complete(run, args.redo)
        print(render(benchmark, runner.float_scores(args.threads), runner.finished()))
    except (OSError, ProcessError, subprocess.CalledProcessError) as error:
        print(f"compare: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
