"""Tuning on a trained model: stories260K, from llama2.c."""

import subprocess
import sys

import pytest
from program import ROOT


@pytest.fixture(scope="module")
def stories(outside_data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stories") / "model"
    script = ROOT / "scripts" / "models" / "stories260k.py"
    subprocess.run([sys.executable, script, outside_data / "models" / "stories260K", folder], check=True)
    return folder


@pytest.mark.parametrize("preset", ["paper", "default"])
def test_tuning_lowers_the_hard_models_divergence_on_unseen_text(vqround, stories, tmp_path, preset):
    flags = ["--calib", "self", "--samples", 200, "--seqlen", 128, "--steps", 300, "-k", 64, "-d", 4, "--bits", 3]
    flags += ["--preset", preset, "--set", "calibration.validation_share=0.1"]
    scores = vqround.json("quantize", "--model", stories, *flags, "--out", tmp_path / "out")["validation"]
    assert scores["kl_after"] < 0.99 * scores["kl_before"]
