"""Corpora as pyarrow and Python write them. Equal perplexities show that equal tokens were scored."""

import gzip
import json

import pyarrow
import pytest
from pyarrow import parquet
from tiny_models import corpus_text

DOCUMENTS = corpus_text(1500).split("\n")
WIKITEXT_ROWS = ["", " = Title = \n", "", *(f" {document} \n" for document in DOCUMENTS), ""]


@pytest.fixture(scope="module")
def arguments(tiny_model):
    return ["eval", "--model", tiny_model(), "--seqlen", 32]


@pytest.fixture
def scores_as(vqround, arguments, tmp_path):
    """Asserts that each of `data` gives the result of the plain `text`."""

    def check(text, *data, **options):
        plain = tmp_path / "plain.txt"
        plain.write_text(text, encoding="utf-8")
        flags = [word for item in [plain, *data] for word in ["--data", item]]
        lines = vqround.succeed(*arguments, *flags, "--json", **options).stdout.splitlines()
        expected, *results = [(result["tokens"], result["perplexity"]) for result in map(json.loads, lines)]
        assert results == [expected] * len(data)

    return check


def write_parquet(path, columns, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    parquet.write_table(pyarrow.table(columns), path, **options)
    return path


def json_lines(documents):
    return "".join(json.dumps({"text": text, "score": float("nan")}) + "\n" for text in documents).encode()


def test_every_form_of_parquet_gives_the_same_text(scores_as, tmp_path):
    large = pyarrow.array(DOCUMENTS, pyarrow.large_string())
    forms = {
        "snappy.parquet": ({"url": ["u"] * len(DOCUMENTS), "text": DOCUMENTS}, {}),
        "ZSTD.PARQUET": ({"Text": large}, {"compression": "zstd", "data_page_version": "2.0"}),
        "no extension": ({"content": DOCUMENTS}, {"compression": "gzip", "use_dictionary": False}),
        "groups.parquet": ({"text": [None, *DOCUMENTS, None]}, {"row_group_size": 7, "data_page_size": 64}),
        "only.parquet": ({"id": range(len(DOCUMENTS)), "page": pyarrow.array(DOCUMENTS).dictionary_encode()}, {}),
    }
    files = [write_parquet(tmp_path / name, columns, **options) for name, (columns, options) in forms.items()]
    scores_as("\n\n".join(DOCUMENTS), *files)


def test_without_a_template_chats_give_their_turns(vqround, own_model, tmp_path):
    model = own_model()
    (model / "chat_template.jinja").unlink()
    pairs = list(zip(DOCUMENTS[::2], DOCUMENTS[1::2], strict=False))
    chats = [[{"role": "user", "content": ask}, {"role": "assistant", "content": reply}] for ask, reply in pairs]
    table = write_parquet(tmp_path / "chats.parquet", {"id": ["a"] * len(chats), "messages": chats})
    (tmp_path / "plain").write_text("\n\n".join(turn for pair in pairs for turn in pair), encoding="utf-8")
    found, expected = (
        vqround.json("eval", "--model", model, "--seqlen", 32, "--data", data) for data in (table, tmp_path / "plain")
    )
    assert found["perplexity"] == expected["perplexity"]
    (model / "chat_template.jinja").write_text("{{ raise_exception('never run') }}")
    assert vqround.json("eval", "--model", model, "--seqlen", 32, "--data", table, "--no-chat-template") == found


def test_wikitext2_is_the_same_from_its_parquet_and_its_raw_file(scores_as, tmp_path):
    table = write_parquet(tmp_path / "test.parquet", {"text": WIKITEXT_ROWS})
    raw = tmp_path / "wiki.test.raw"
    raw.write_text("".join(row or " \n" for row in WIKITEXT_ROWS), encoding="utf-8")
    scores_as("\n\n".join(WIKITEXT_ROWS), f"wikitext2={table}", f"wikitext2={raw}")


def cached_snapshot(cache, repository):
    folder = cache / f"datasets--{repository.replace('/', '--')}"
    (folder / "refs").mkdir(parents=True)
    (folder / "refs/main").write_text("a" * 40)
    return folder / "snapshots" / ("a" * 40)


def test_the_named_sets_are_found_in_the_hub_cache(scores_as, tmp_path):
    cache = tmp_path / "hub"
    wikitext = cached_snapshot(cache, "Salesforce/wikitext") / "wikitext-2-raw-v1/test-00000-of-00001.parquet"
    write_parquet(wikitext, {"text": WIKITEXT_ROWS})
    c4 = cached_snapshot(cache, "allenai/c4") / "en/c4-validation.00000-of-00008.json.gz"
    c4.parent.mkdir(parents=True)
    c4.write_bytes(gzip.compress(json_lines(DOCUMENTS)))
    scores_as("\n\n".join(WIKITEXT_ROWS), "wikitext2", env={"HF_HUB_CACHE": cache})
    scores_as(" ".join(DOCUMENTS), "c4", env={"HF_HUB_CACHE": cache})


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"question": DOCUMENTS, "answer": DOCUMENTS}, "several possible text columns: 'question', 'answer'"),
        ({"key": ["a1", "b2"], "sizes": [[1, 2], [3]]}, "no column of text"),
        ({"text": pyarrow.array([], pyarrow.string())}, "0 tokens"),
        ({"text": [b"caf\xe9"]}, "not valid UTF-8"),
    ],
)
def test_a_table_without_usable_text_is_refused(vqround, arguments, tmp_path, columns, cause):
    message = vqround.refusal(*arguments, "--data", write_parquet(tmp_path / "table.parquet", columns))
    assert "table.parquet" in message
    assert cause in message


def test_a_cut_off_parquet_file_is_refused(vqround, arguments, tmp_path):
    file = write_parquet(tmp_path / "cut.parquet", {"text": DOCUMENTS})
    file.write_bytes(file.read_bytes()[:-100])
    assert "cut.parquet' is not a readable Parquet file" in vqround.refusal(*arguments, "--data", file)
