"""Several types in one folder."""

import json
import signal
from xml.etree import ElementTree

import gguf
import pytest
from gguf_contents import contents_of
from program import wait_for
from test_size import WIDE

THREE = ["IQ2_M", "Q4_K_M", "Q8_0"]


@pytest.fixture
def words(tiny_model, quick, tmp_path):
    def of(types, *flags, out="my-GGUF", work="work", model=None):
        places = ["--out", tmp_path / out, "--work-dir", tmp_path / work]
        return ["quantize", "--model", model or tiny_model(**WIDE), *quick, "--type", types, *places, *flags]

    return of


def files_by_type(folder):
    return {file.stem.split("-")[-1]: file for file in folder.glob("*.gguf")}


def stages_in(work):
    return sorted(folder.name.split("-")[0] for folder in (work / "vqround-v1").iterdir() if any(folder.iterdir()))


def test_a_ladder_is_a_folder_that_can_be_uploaded(vqround, words, text_file, tmp_path):
    done = vqround.succeed(*words("iq2_m, Q4_K,Q8_0,IQ2_M", "--eval", text_file))
    folder, files = tmp_path / "my-GGUF", files_by_type(tmp_path / "my-GGUF")
    assert sorted(files) == THREE
    others = {file.name for file in folder.iterdir()} - {file.name for file in files.values()}
    assert others == {"README.md", "kl-against-size.svg", "vqround-ladder.json"}
    assert done.stdout.endswith(f"hf upload OWNER/my-GGUF {folder}\n")
    record = json.loads((folder / "vqround-ladder.json").read_text())["types"]
    card = (folder / "README.md").read_text()
    for name, file in files.items():
        assert contents_of(file)[0]["general.file_type"] == gguf.LlamaFileType["MOSTLY_" + name]
        (row,) = [line for line in card.splitlines() if line.startswith(f"| `{name}`")]
        assert "{kl:.4f} ± {kl_stderr:.4f}".format(**record[name]["eval"][0]) in row
    assert record["IQ2_M"]["eval"][0]["kl"] > record["Q4_K_M"]["eval"][0]["kl"] > record["Q8_0"]["eval"][0]["kl"]
    assert "ollama run hf.co/OWNER/my-GGUF:Q4_K_M" in card and str(tmp_path.parent) not in card
    assert len(ElementTree.parse(folder / "kl-against-size.svg").findall(".//{*}polyline")) == 1

    stages = stages_in(tmp_path / "work")
    assert not {"initialize", "cluster", "tune", "ladders"} & set(stages)
    assert stages.count("teacher") == 1
    vqround.succeed(*words("Q4_K_M", out="alone.gguf", work="own"))
    assert (tmp_path / "alone.gguf").read_bytes() == files["Q4_K_M"].read_bytes()


def test_a_later_run_adds_a_type_and_keeps_an_edited_card(vqround, words, tmp_path):
    first = [json.loads(line) for line in vqround.succeed(*words("Q2_K,Q3_K_M", "--json")).stdout.splitlines()]
    assert [(line["type"], "teacher" in line["reused"]) for line in first] == [("Q2_K", False), ("Q3_K_M", True)]
    folder = tmp_path / "my-GGUF"
    stamp = files_by_type(folder)["Q2_K"].stat().st_mtime_ns
    vqround.succeed(*words("Q5_0"))
    assert all(f"| `{name}`" in (folder / "README.md").read_text() for name in ("Q2_K", "Q3_K_M", "Q5_0"))
    (folder / "README.md").write_text("mine")
    files_by_type(folder)["Q3_K_M"].unlink()
    assert "was edited" in vqround.succeed(*words("Q2_K,Q3_K_M")).stderr
    assert (folder / "README.md").read_text() == "mine"
    assert len(files_by_type(folder)) == 3 and files_by_type(folder)["Q2_K"].stat().st_mtime_ns == stamp


def test_a_killed_ladder_resumes_to_the_same_bytes(vqround, words, tmp_path):
    vqround.succeed(*words("IQ3_M,Q4_K_S", out="whole", work="own"))
    kills = 0
    for folder, moment in [
        ("work/vqround-v1", "initialize-*/block-0*"),
        ("my-GGUF", "*.json"),
        ("my-GGUF", "README.md"),
    ]:
        with vqround.start(*words("IQ3_M,Q4_K_S")) as run:
            wait_for(run, tmp_path / folder, moment)
            run.kill()
            kills += run.wait() == -signal.SIGKILL
    assert kills > 0
    vqround.succeed(*words("IQ3_M,Q4_K_S"))
    resumed, whole = ({file.name: file for file in (tmp_path / name).iterdir()} for name in ("my-GGUF", "whole"))
    assert resumed.keys() == whole.keys()
    assert all(resumed[name].read_bytes() == whole[name].read_bytes() for name in whole if name.endswith(".gguf"))


def test_a_folder_keeps_to_one_model(vqround, words, tiny_model, tmp_path):
    vqround.succeed(*words("Q4_0,Q8_0", "--preset", "rtn"))
    other = tiny_model("qwen3", **WIDE)
    assert "another model" in vqround.refusal(*words("Q5_0", "--preset", "rtn", model=other))
    assert "holds a run with" in vqround.refusal(*words("Q4_0", "--preset", "gptq"))
    vqround.succeed(*words("Q5_0", "--preset", "rtn", "--force", model=other))
    assert list(files_by_type(tmp_path / "my-GGUF")) == ["Q5_0"]


def test_large_files_are_split(vqround, words, tmp_path):
    vqround.succeed(*words("Q2_K,Q8_0", "--preset", "rtn", "--split-size", "600kB"))
    record = json.loads((tmp_path / "my-GGUF/vqround-ladder.json").read_text())["types"]
    assert len(record["Q2_K"]["files"]) == 1 and len(record["Q8_0"]["files"]) > 1
    assert (
        sorted(file.name for file in (tmp_path / "my-GGUF").glob("*.gguf"))
        == record["Q2_K"]["files"] + record["Q8_0"]["files"]
    )


def test_a_dry_run_plans_every_type_and_writes_nothing(vqround, words, tmp_path):
    plans = [json.loads(line) for line in vqround.succeed(*words("all", "--dry-run", "--json")).stdout.splitlines()]
    assert len(plans) == 12 and plans[0]["disk_bytes"] < plans[5]["disk_bytes"] < plans[-1]["disk_bytes"]
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("types", "flags", "out", "cause"),
    [
        ("Q4_K_M,IQ2_MM", [], "out", "did you mean IQ2_M?"),
        ("Q4_K_M,int", [], "out", "none of llama.cpp's types"),
        (",", [], "out", "lists no type"),
        ("Q4_K_M,Q8_0", [], "out.gguf", "need a folder"),
        ("Q4_K_M,Q8_0", [], "taken", "other files than a ladder's"),
        ("Q4_K_M,Q8_0", [], "later", "upgrade vqround"),
        ("Q4_K_M,Q8_0", ["--format", "gptq"], "out", "leave out --format"),
        ("Q4_K_M,Q8_0", ["--size", "1MB"], "out", "leave out --bits and --size"),
        ("Q4_K_M,Q8_0", ["--fit", "1GB"], "out", "leave out --size and --fit"),
    ],
    ids=str,
)
def test_a_mistake_is_refused_before_any_work(vqround, words, tmp_path, types, flags, out, cause):
    for name, file in (("taken", "notes.json"), ("later", "vqround-ladder.json")):
        (tmp_path / name).mkdir()
        (tmp_path / name / file).write_text('{"version": 2, "types": {}}')
    assert cause in vqround.refusal(*words(types, *flags, out=out))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["later", "taken"]
