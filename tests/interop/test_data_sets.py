"""The same rows in every container that datasets, pandas and pyarrow write."""

import json

import datasets
import pyarrow
import pyarrow.feather
import pytest
from loopback_hub import LoopbackHub
from program import weights_in
from tiny_models import corpus_text

datasets.disable_progress_bars()

LINES = [f'{line}; "so", it\tis\nhere' for line in corpus_text(1500).split("\n")]
ROWS = {
    "text": [{"id": f"doc-{number}", "body": line} for number, line in enumerate(LINES)],
    "alpaca": [{"instruction": line, "input": "" if len(line) % 2 else "More", "output": line[::-1]} for line in LINES],
    "chats": [
        {"messages": [{"role": "user", "content": line}, {"role": "assistant", "content": "Yes", "name": "x"}]}
        for line in LINES
    ],
    "ids": [
        {"input_ids": [*line.encode(), 0, 0], "attention_mask": [1] * len(line.encode()) + [0, 0]} for line in LINES
    ],
}


def json_lines(rows):
    return "".join(json.dumps(row) + "\n" for row in rows).encode()


def containers_of(rows, folder):
    """Each as the words that follow --calib."""
    table = datasets.Dataset.from_list(rows)
    cells = [
        {name: json.dumps(value) if isinstance(value, list) else value for name, value in row.items()} for row in rows
    ]
    frame = datasets.Dataset.from_list(cells).to_pandas()
    (folder / "parts").mkdir(parents=True)
    parts = [folder / "parts" / name for name in ("part-2.jsonl", "part-10.parquet")]
    parts[0].write_bytes(json_lines(rows[:20]))
    table.skip(20).to_parquet(parts[1])
    with pyarrow.CompressedOutputStream(folder / "a.jsonl.zst", "zstd") as packed:
        packed.write(json_lines(rows))
    table.to_parquet(folder / "a.parquet")
    pyarrow.feather.write_feather(table.data.table, folder / "a.arrow", compression="zstd", chunksize=7)
    frame.to_csv(folder / "a.csv")
    frame.to_csv(folder / "excel.CSV", sep=";", index=False, encoding="utf-8-sig", lineterminator="\r\n")
    frame.to_csv(folder / "a.tsv.gz", sep="\t", index=False)
    table.save_to_disk(folder / "saved", num_shards=3)
    datasets.DatasetDict(test=table.take(1), train=table).save_to_disk(folder / "splits")
    return [
        *([path] for path in sorted(folder.iterdir())),
        parts,
        [",".join(map(str, parts))],
        [folder / "parts/part-*"],
    ]


@pytest.mark.parametrize("shape", ROWS)
def test_every_container_gives_the_same_bytes(vqround, command, tmp_path, shape):
    (tmp_path / "clean.jsonl").write_bytes(json_lines(ROWS[shape]))
    vqround.succeed(*command("--calib", tmp_path / "clean.jsonl", out="clean"))
    for words in containers_of(ROWS[shape], tmp_path / "data"):
        assert "from the column" in vqround.succeed(*command("--calib", *words, "--force")).stderr
        assert weights_in(tmp_path / "out") == weights_in(tmp_path / "clean"), words


@pytest.fixture
def scoring(tiny_model):
    return ["eval", "--model", tiny_model(), "--seqlen", 32, "--max-tokens", 128, "--data"]


@pytest.fixture
def perplexity(vqround, scoring):
    return lambda data, **options: vqround.json(*scoring, data, **options)["perplexity"]


@pytest.fixture
def hub(tmp_path):
    with LoopbackHub(tmp_path / "home") as hub:
        yield hub


def test_a_hub_data_set_by_its_card_and_offline(vqround, scoring, perplexity, hub, tmp_path):
    files = {
        name: json_lines(ROWS["text"][number * 10 :])
        for number, name in enumerate(["a/1.jsonl", "a/2.jsonl", "b/1.jsonl"])
    }
    splits = [{"split": "train_sft", "path": "a/1*"}, {"split": "test_sft", "path": ["a/2*"]}]
    card = {"configs": [{"config_name": "en", "data_files": splits}, {"config_name": "de", "data_files": "b/**"}]}
    hub.publish("datasets/owner/set", files, card=card)
    assert "has the configs 'en', 'de'" in vqround.refusal(*scoring, "owner/set", env=hub.environment())
    assert "has the splits 'train_sft', 'test_sft'" in vqround.refusal(
        *scoring, "owner/set:en:dev", env=hub.environment()
    )
    assert not hub.downloads()
    for data, name in {
        "owner/set:en": "a/2.jsonl",
        "owner/set:en:train_sft": "a/1.jsonl",
        "owner/set@main:de#body": "b/1.jsonl",
    }.items():
        (tmp_path / "local.jsonl").write_bytes(files[name])
        found = [perplexity(data, env=hub.environment(HF_HUB_OFFLINE=offline)) for offline in (None, 1)]
        assert found == [perplexity(tmp_path / "local.jsonl")] * 2


def test_a_hub_data_set_by_its_names_fetches_only_the_shards_that_it_reads(vqround, command, hub):
    large = json_lines([{"text": corpus_text(2000)}] * 1100)
    names = [
        "data/train-00000-of-00002.jsonl",
        "data/train-00001-of-00002.jsonl",
        "data/test-00000-of-00001.jsonl",
        "README.md",
    ]
    hub.publish("datasets/owner/set", dict.fromkeys(names, large))
    vqround.succeed(*command("--calib", "owner/set"), env=hub.environment())
    assert hub.downloads() == {"train-00000-of-00002.jsonl"}
    assert "no file or folder 'owner/other'" in vqround.refusal(
        *command("--calib", "owner/other", "--force"), env=hub.environment()
    )


@pytest.mark.parametrize("name", ["a.jsonl.zst", "a.arrow"])
def test_a_cut_off_file_is_refused(vqround, scoring, tmp_path, name):
    containers_of(ROWS["text"], tmp_path / "data")
    file = tmp_path / "data" / name
    file.write_bytes(file.read_bytes()[:-40])
    assert "download it again" in vqround.refusal(*scoring, file)


def test_token_ids_that_the_model_lacks_are_refused(vqround, scoring, tmp_path):
    (tmp_path / "ids.jsonl").write_bytes(json_lines([{"input_ids": [5000] * 200}]))
    assert "token id 5000, but the model has 320" in vqround.refusal(*scoring, tmp_path / "ids.jsonl")


@pytest.mark.parametrize("spelling", [float, str])
def test_token_ids_may_be_spelt_as_floats_or_strings(vqround, scoring, perplexity, tmp_path, spelling):
    rows = [{name: [spelling(value) for value in values] for name, values in row.items()} for row in ROWS["ids"]]
    (tmp_path / "plain.jsonl").write_bytes(json_lines(ROWS["ids"]))
    (tmp_path / "spelt.jsonl").write_bytes(json_lines(rows))
    assert perplexity(tmp_path / "spelt.jsonl") == perplexity(tmp_path / "plain.jsonl")
    rows[0]["input_ids"][1] = spelling(2.5)
    (tmp_path / "spelt.jsonl").write_bytes(json_lines(rows))
    assert "among its token ids" in vqround.refusal(*scoring, tmp_path / "spelt.jsonl")


def test_spaces_around_a_role_are_not_part_of_it(vqround, own_model, tmp_path):
    model = own_model()
    (model / "chat_template.jinja").write_text("{% for m in messages %}<{{ m.role }}>{{ m.content }}{% endfor %}")
    (tmp_path / "chat.json").write_text('[{"from": " human ", "value": "a "}, {"from": "GPT ", "value": "b"}]')
    chat = vqround.json("tokenize", "--model", model, "--chat", "--file", tmp_path / "chat.json")
    assert chat["text"] == "<user>a <assistant>b"
