"""Quantizes with auto-round, in its environment: python -m comparison.run_auto_round BENCHMARK RUN OUT."""

import json
import sys
from pathlib import Path

import torch
from auto_round import AutoRound
from transformers import AutoModelForCausalLM, AutoTokenizer

from comparison.benchmark import CALIBRATION_SEQLEN, Benchmark
from comparison.records import Run
from comparison.texts import calibration_windows


def quantize(benchmark: Benchmark, run: Run, out: Path) -> None:
    windows = calibration_windows(benchmark.model, benchmark.calib, CALIBRATION_SEQLEN, run.samples)
    quantizer = AutoRound(
        AutoModelForCausalLM.from_pretrained(benchmark.model, dtype=torch.float32),
        AutoTokenizer.from_pretrained(benchmark.model),
        bits=run.bits,
        group_size=run.group_size or -1,
        sym=False,
        dataset=[torch.tensor([window]) for window in windows],
        nsamples=run.samples,
        seqlen=CALIBRATION_SEQLEN,
        device_map="cpu",
        amp=False,  # Otherwise it computes in bf16, which many CPUs only emulate.
        low_cpu_mem_usage=False,
        **run.options,
    )
    # The `fake` format is a float checkpoint whose weights lie on the integer grid.
    _, saved = quantizer.quantize_and_save(str(out.with_name("saved")), format="fake")
    Path(saved).rename(out)  # It saves to a subfolder that it names itself.


if __name__ == "__main__":
    benchmark_file, run_file, folder = map(Path, sys.argv[1:])
    quantize(Benchmark.load(benchmark_file), Run(**json.loads(run_file.read_text())), folder)
