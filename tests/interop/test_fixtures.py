"""What earlier releases stored still opens. The fixtures are never made again: see their README."""

import json
import shutil

import pytest
from program import ROOT, weights_in

FIXTURES = ROOT / "tests" / "fixtures" / "v1"


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(FIXTURES, tmp_path / "v1")


@pytest.mark.parametrize("release", ["0.1", "0.2"])
def test_an_output_is_scored_exported_and_reported(vqround, stored, release):
    out = stored / f"output-{release}"
    recorded = json.loads((out / "vqround.json").read_text())["eval"][0]
    vqround.succeed("export", "--model", out, "--format", "dequantized", "--out", stored / "plain")
    for folder in (out, stored / "plain"):
        score = vqround.json("eval", "--model", folder, "--data", stored / "text.txt", "--seqlen", recorded["seqlen"])
        assert score["perplexity"] == pytest.approx(recorded["perplexity"], rel=1e-4)
    vqround.succeed("report", out, "--out", stored / "report.html")
    assert f"{recorded['perplexity']:.4g}" in (stored / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("release", ["0.1", "0.2"])
def test_a_recorded_recipe_keeps_its_values_and_its_outputs_name(vqround, stored, release):
    record = json.loads((stored / f"output-{release}" / "vqround.json").read_text())
    flags = ["--model", "model", "--config", f"output-{release}/vqround.json", "--dry-run"]
    plan = vqround.json("quantize", *flags, cwd=stored)
    assert plan["out"] == record["out"]
    for section, values in record["recipe"].items():
        assert plan["recipe"][section] == (plan["recipe"][section] | values if isinstance(values, dict) else values)


def test_a_work_directory_gives_its_result_and_resumes_its_checkpoint(vqround, stored):
    command = ["quantize", "--model", "model", "--config", "output-0.2/vqround.json", "--work-dir", "work"]
    result = vqround.json(*command, "--out", "again", cwd=stored)
    assert result["reused"] == ["transform", "initialize", "cluster", "teacher", "tune"]
    assert weights_in(stored / "again") == weights_in(stored / "output-0.2")

    done = vqround.succeed(*command, "--steps", 200, "--out", "resumed", "--json", cwd=stored)
    assert "tuning resumes after step" in done.stderr
    scores = json.loads(done.stdout)["validation"]
    assert scores["kl_after"] < scores["kl_before"]
