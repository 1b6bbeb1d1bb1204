"""Quantizes with GPTQModel, in its environment: python -m comparison.run_gptqmodel BENCHMARK RUN OUT."""

import json
import sys
from pathlib import Path

import torch
from gptqmodel import BACKEND, GPTQModel, QuantizeConfig
from gptqmodel.quantization import FORMAT

from comparison.benchmark import CALIBRATION_SEQLEN, Benchmark
from comparison.records import Run
from comparison.texts import calibration_windows


def quantize(benchmark: Benchmark, run: Run, out: Path) -> None:
    windows = calibration_windows(benchmark.model, benchmark.calib, CALIBRATION_SEQLEN, run.samples)
    config = QuantizeConfig(
        bits=run.bits,
        group_size=run.group_size or -1,
        sym=False,
        format=FORMAT.GPTQ_V2,  # The first version cannot store a zero point of 0.
        device="cpu",
        offload_to_disk=False,
        **run.options,
    )
    # Left to itself it computes in bf16, which many CPUs only emulate.
    model = GPTQModel.load(str(benchmark.model), config, dtype=torch.float32)
    calibration = [{"input_ids": window, "attention_mask": [1] * len(window)} for window in windows]
    model.quantize(calibration, backend=BACKEND.GPTQ_TORCH)
    model.save(str(out))


if __name__ == "__main__":
    benchmark_file, run_file, folder = map(Path, sys.argv[1:])
    quantize(Benchmark.load(benchmark_file), Run(**json.loads(run_file.read_text())), folder)
