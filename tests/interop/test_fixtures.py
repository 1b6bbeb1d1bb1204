"""What earlier releases stored still opens. The fixtures are never made again: see their README."""

import json
import shutil

import pytest
from gguf_contents import contents_of
from program import ROOT, weights_in

FIXTURES = ROOT / "tests" / "fixtures"
VERSIONS = {"0.1": "v1", "0.2": "v1", "0.3": "v2"}


@pytest.fixture
def stored(tmp_path, release):
    return shutil.copytree(FIXTURES / VERSIONS[release], tmp_path / "stored")


@pytest.mark.parametrize("release", VERSIONS)
def test_an_output_is_scored_exported_and_reported(vqround, stored, release):
    out = stored / f"output-{release}"
    recorded = json.loads((out / "vqround.json").read_text())["eval"][0]
    vqround.succeed("export", "--model", out, "--format", "dequantized", "--out", stored / "plain")
    for folder in (out, stored / "plain"):
        score = vqround.json("eval", "--model", folder, "--data", stored / "text.txt", "--seqlen", recorded["seqlen"])
        assert score["perplexity"] == pytest.approx(recorded["perplexity"], rel=1e-4)
    vqround.succeed("report", out, "--out", stored / "report.html")
    assert f"{recorded['perplexity']:.4g}" in (stored / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("release", VERSIONS)
def test_a_recorded_recipe_keeps_its_values_and_its_outputs_name(vqround, stored, release):
    record = json.loads((stored / f"output-{release}" / "vqround.json").read_text())
    flags = ["--model", "model", "--config", f"output-{release}/vqround.json", "--dry-run"]
    plan = vqround.json("quantize", *flags, cwd=stored)
    assert plan["out"] == record["out"]
    for section, values in record["recipe"].items():
        assert plan["recipe"][section] == (plan["recipe"][section] | values if isinstance(values, dict) else values)


@pytest.mark.parametrize(("release", "rotated"), [("0.2", ["transform"]), ("0.3", [])])
def test_a_work_directory_gives_its_result_and_resumes_its_checkpoint(vqround, stored, release, rotated):
    command = ["quantize", "--model", "model", "--config", f"output-{release}/vqround.json", "--work-dir", "work"]
    result = vqround.json(*command, "--out", "again", cwd=stored)
    assert result["reused"] == [*rotated, "initialize", "cluster", "teacher", "tune"]
    assert weights_in(stored / "again") == weights_in(stored / f"output-{release}")

    done = vqround.succeed(*command, "--steps", 200, "--out", "resumed", "--json", cwd=stored)
    assert "tuning resumes after step" in done.stderr
    scores = json.loads(done.stdout)["validation"]
    assert scores["kl_after"] < scores["kl_before"]


@pytest.mark.parametrize("release", ["0.3"])
def test_a_stored_snapshot_and_output_hessians_give_what_a_new_run_does(vqround, stored, release):
    command = ["quantize", "--model", "model", "--config", f"output-{release}/vqround.json", "--bits", 4, "--json"]
    (hessians,) = stored.glob("work/*/gradients-*/*.safetensors")
    written = hessians.stat().st_mtime_ns
    done = vqround.succeed(*command, "--work-dir", "work", "--out", "resumed", cwd=stored)
    assert "initialize resumes after 1 of 2 blocks" in done.stderr and "damaged" not in done.stderr
    assert hessians.stat().st_mtime_ns == written
    new = json.loads(vqround.succeed(*command, "--work-dir", "empty", "--out", "new", cwd=stored).stdout)
    # Another CPU may round a few weights the other way.
    assert json.loads(done.stdout)["validation"]["kl_before"] == pytest.approx(new["validation"]["kl_before"], rel=0.3)


@pytest.fixture
def of_0_4(tmp_path):
    """Release 0.4's files, beside the model and the text that they were made from."""
    for name in ("model", "text.txt"):
        (tmp_path / name).symlink_to(FIXTURES / "v2-gguf" / name)
    return shutil.copytree(FIXTURES / "v3", tmp_path, dirs_exist_ok=True)


def test_work_files_of_version_3_give_their_result_and_resume(vqround, of_0_4):
    assert list(of_0_4.glob("work/*/initialize-*/*.v3.safetensors"))
    command = ["quantize", "--model", "model", "--config", "output-0.4/vqround.json", "--work-dir", "work"]
    result = vqround.json(*command, "--out", "again", "--save-codebooks", "again.safetensors", cwd=of_0_4)
    assert result["reused"] == ["transform", "initialize", "cluster", "teacher", "tune"]
    assert weights_in(of_0_4 / "again") == weights_in(of_0_4 / "output-0.4")
    assert (of_0_4 / "again.safetensors").read_bytes() == (of_0_4 / "codebooks.safetensors").read_bytes()
    assert "tuning resumes after step" in vqround.succeed(*command, "--steps", 200, "--out", "b", cwd=of_0_4).stderr


def test_a_ladder_takes_a_further_type(vqround, of_0_4):
    before = json.loads((of_0_4 / "ladder-0.4" / "vqround-ladder.json").read_text())["types"]
    flags = ["--model", "model", "--preset", "rtn", "--eval", "text.txt", "--seqlen", 32, "--out", "ladder-0.4"]
    vqround.succeed("quantize", *flags, "--type", "Q5_0,", cwd=of_0_4)
    after = json.loads((of_0_4 / "ladder-0.4" / "vqround-ladder.json").read_text())["types"]
    assert after.pop("Q5_0") and after == before
    card = (of_0_4 / "ladder-0.4" / "README.md").read_text(encoding="utf-8")
    assert "Q4_0" in card and "Q5_0" in card


def test_an_mlx_output_is_scored(vqround, of_0_4):
    recorded = json.loads((of_0_4 / "mlx-0.4" / "vqround.json").read_text())["eval"][0]
    score = vqround.json("eval", "--model", "mlx-0.4", "--data", "text.txt", "--seqlen", recorded["seqlen"], cwd=of_0_4)
    assert score["perplexity"] == pytest.approx(recorded["perplexity"], rel=1e-4)


def test_the_work_directory_of_a_named_mix_gives_its_tensors(vqround, tmp_path):
    stored = shutil.copytree(FIXTURES / "v2-gguf", tmp_path / "stored")
    files = {file: file.stat().st_mtime_ns for file in stored.glob("work/*/*/*.safetensors")}
    command = ["quantize", "--model", "model", "--config", "output-0.3/vqround.json", "--work-dir", "work"]
    assert vqround.json(*command, "--out", "again", cwd=stored)["reused"] == [
        "initialize",
        "cluster",
        "teacher",
        "tune",
    ]
    assert {file: file.stat().st_mtime_ns for file in stored.glob("work/*/*/*.safetensors")} == files
    ours, theirs = (contents_of(stored / name / "model.gguf")[1] for name in ("again", "output-0.3"))
    assert {name: t.data.tobytes() for name, t in ours.items()} == {
        name: t.data.tobytes() for name, t in theirs.items()
    }
