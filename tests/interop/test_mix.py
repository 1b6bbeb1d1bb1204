"""The built-in mix of text, from a loopback Hub; and weights for sources."""

import json
import re
import shutil

import pytest
from loopback_hub import LoopbackHub, Reply, cut_after, status, with_body
from mix_data import SETS, code_row, mix_files, parquet, publish_mix, reasoning_row, tool_row, web_rows, words

CHATML = "{% for m in messages %}<s>{{ m.role }}\n{{ m.content }}</s>\n{% endfor %}"
CHATML += "{% if add_generation_prompt %}<s>assistant\n{% endif %}"
STRICT = "{% for m in messages %}{% if m.role != ['user', 'assistant'][loop.index0 % 2] %}"
STRICT += "{{ raise_exception('Roles must alternate') }}{% endif %}{% endfor %}" + CHATML
WITH_FIELDS = CHATML.replace(
    "{{ m.content }}",
    "{{ m.reasoning_content }}|{{ m.content }}"
    "{% for c in m.tool_calls or [] %}{{ c.function.arguments.city }}{% endfor %}",
)
MATH = "finemath-4plus/train-00000-of-00064.parquet"


@pytest.fixture(scope="module")
def files():
    return mix_files()


@pytest.fixture
def hub(files, tmp_path):
    with LoopbackHub(tmp_path / "hf") as hub:
        publish_mix(hub, files)
        yield hub


@pytest.fixture
def model(own_model):
    folder = own_model(max_position_embeddings=2048)
    (folder / "chat_template.jinja").write_text(CHATML)
    return folder


@pytest.fixture
def run(model, tmp_path):
    """The words of a run that names no text."""
    sizes = ["--samples", 40, "--seqlen", 32, "--steps", 0, "--set", "init.gradient_windows=0"]
    return ["quantize", "--model", model, *sizes, "--out", tmp_path / "out", "--work-dir", tmp_path / "work", "--force"]


def shares(log):
    return {name.rsplit("/")[-1]: int(count) for name, count in re.findall(r"'([^']+)' \((\d+)\)", log)}


def test_a_ladders_card_has_the_kl_on_each_kind(vqround, hub, run, tmp_path):
    vqround.succeed(*run, "--type", "Q4_0,Q8_0", env=hub.environment())
    card = (tmp_path / "out" / "README.md").read_text()
    for name, record in json.loads((tmp_path / "out" / "vqround-ladder.json").read_text())["types"].items():
        assert [score["data"] for score in record["eval"]] == [f"mix:{kind}" for kind in SETS]
        (row,) = [line for line in card.splitlines() if line.startswith(f"| `{name}`")]
        assert row.count("±") == len(SETS) and "nan" not in row


def test_the_default_draws_each_kind_and_fetches_only_what_it_reads(vqround, hub, files, run):
    done = vqround.succeed(*run, "--json", env=hub.environment())
    assert json.loads(done.stdout)["recipe"]["calibration"]["data"] == "mix"
    assert shares(done.stderr) == dict(zip((f"mix:{kind}" for kind in SETS), (10, 6, 4, 2, 6, 4, 6, 2), strict=True))
    assert not any("/main/" in request.path or request.is_listing for request in hub.requests)
    for kind in ("prose", "code"):
        ((name, content),) = files[kind].items()
        ranges = [r.headers["range"] for r in hub.requests if r.host == "storage" and r.name == name.split("/")[-1]]
        fetched = sum(int(last) - int(first) for first, last in (re.findall(r"\d+", asked) for asked in ranges))
        assert 0 < fetched < len(content) / 2


@pytest.mark.parametrize("preset", ["paper", "gptq", "quarot-vqround"])
def test_the_papers_presets_keep_c4(vqround, run, preset):
    assert vqround.json(*run, "--preset", preset, "--dry-run")["recipe"]["calibration"]["data"] == "c4"


def test_download_only_is_enough_to_run_offline(vqround, hub, run):
    offline = hub.environment(HF_HUB_OFFLINE="1")
    message = vqround.refusal(*run, env=offline)
    assert all(part in message for part in ("allenai/c4", "mix:prose", "--download-only"))
    assert "the run would stop" in vqround.succeed(*run, "--dry-run", env=offline).stderr
    assert hub.requests == []

    vqround.succeed(*run, "--eval", "mix:math", "--download-only", env=hub.environment())
    hub.requests.clear()
    assert "the run would stop" not in vqround.succeed(*run, "--dry-run", env=offline).stderr
    vqround.succeed(*run, "--eval", "mix:math", env=offline)
    vqround.succeed(*run, "--samples", 20, env=hub.environment())
    assert hub.requests == []


@pytest.mark.parametrize(
    ("fault", "method", "cause"),
    [
        (status(401, X_Error_Code="RepoNotFound"), "HEAD", "is not on the Hub"),
        (status(404, X_Error_Code="EntryNotFound"), "HEAD", "has no file"),
        (status(403), "GET", "forbidden"),
        (with_body(lambda body: bytes(len(body))), "GET", "not a readable Parquet file"),
    ],
)
def test_a_source_that_cannot_be_had_stops_the_run(vqround, hub, run, tmp_path, fault, method, cause):
    hub.inject(fault, name=MATH.split("/")[1], method=method)
    message = vqround.refusal(*run, env=hub.environment())
    assert all(part in message for part in ("finemath", "mix:math", cause))
    assert not (tmp_path / "out").exists()
    hub.heal()
    vqround.succeed(*run, env=hub.environment())


def test_other_columns_stop_the_run(vqround, hub, run):
    publish_mix(hub, {"math": {MATH: parquet([{"body": "Some words"}] * 9)}})
    assert "mix:math" in vqround.refusal(*run, env=hub.environment())


def test_pieces_give_the_same_text_as_whole_files(vqround, hub, files, run):
    flags = ["--calib", "mix:prose,mix:code"]
    hub.inject(cut_after(1000), times=1, host="storage")
    expected = vqround.json(*run, *flags, env=hub.environment())["text_digest"]
    shutil.rmtree(hub.cache)
    for kind in ("prose", "code"):
        ((name, content),) = files[kind].items()
        hub.inject(lambda *_, whole=content: Reply(200, {}, whole), host="storage", name=name.split("/")[-1])
    done = vqround.succeed(*run, *flags, "--json", env=hub.environment())
    assert "does not send parts" in done.stderr and json.loads(done.stdout)["text_digest"] == expected


def test_calibration_reads_neither_held_out_rows_nor_copyleft_code(vqround, hub, run):
    def digests(math, code):
        shutil.rmtree(hub.cache, ignore_errors=True)
        publish_mix(hub, {"math": {MATH: parquet(math)}, "code": {"data/train-00000-of-00880.parquet": parquet(code)}})
        result = vqround.json(*run, "--calib", "mix:math,mix:code", "--eval", "mix:math", env=hub.environment())
        return result["text_digest"], result["eval"][0]["text_digest"]

    math, code = web_rows(0, 40), list(map(code_row, range(40)))
    calibration, scored = digests(math, code)
    held_out = [{**row, "text": words(i, 100)} if i % 8 == 7 else row for i, row in enumerate(math)]
    others = [{**row, "text": words(i, 100)} if i % 8 != 7 else row for i, row in enumerate(math)]
    recoded = [{**row, "code": row["code"].replace("COPYLEFT", "Other words")} for row in code]
    assert [a == b for a, b in zip(digests(held_out, recoded), (calibration, scored), strict=True)] == [True, False]
    assert [a == b for a, b in zip(digests(others, code), (calibration, scored), strict=True)] == [False, True]


def test_weights_set_the_shares(vqround, hub, run, text_file, tmp_path):
    def drawn(data):
        return shares(vqround.succeed(*run, "--calib", data, env=hub.environment(), cwd=tmp_path).stderr)

    shutil.copy(text_file, tmp_path / "a.txt")
    shutil.copy(text_file, tmp_path / "b=3")
    assert drawn("a.txt=3,mix:code") == {"a.txt": 30, "mix:code": 10}
    assert drawn("a.txt=0.25,b=3") == {"a.txt": 8, "b=3": 32}
    assert drawn("mix,a.txt").items() >= {"a.txt": 20, "mix:prose": 5}.items()
    assert drawn("mix=4,a.txt").items() >= {"a.txt": 8, "mix:prose": 8}.items()
    for data, cause in [("a.txt=0", "weight"), ("a.txt=nan", "weight"), ("mix:poems", "prose, chat")]:
        assert cause in vqround.refusal(*run, "--calib", data, cwd=tmp_path)


def test_a_path_named_mix_is_read_only_if_it_is_asked_for(vqround, hub, run, text_file, tmp_path):
    shutil.copy(text_file, tmp_path / "mix")
    assert "mix:all" in vqround.succeed(*run, "--calib", "mix", env=hub.environment(), cwd=tmp_path).stderr
    assert hub.requests == []
    assert len(shares(vqround.succeed(*run, env=hub.environment(), cwd=tmp_path).stderr)) == len(SETS)


def test_eval_and_the_card_show_each_kind(vqround, hub, model, run, tmp_path):
    vqround.succeed(*run, "--calib", "mix:math", env=hub.environment())
    scoring = ["eval", "--model", tmp_path / "out", "--reference", model, "--data", "mix", "--seqlen", 64, "--json"]
    lines = vqround.succeed(*scoring, "--max-tokens", 256, "--record", env=hub.environment()).stdout.splitlines()
    results = list(map(json.loads, lines))
    assert [result["data"] for result in results] == [f"mix:{kind}" for kind in SETS]
    card = (tmp_path / "out" / "README.md").read_text()
    for result in results:
        assert re.search(rf"`{result['data']}` .* {result['kl']:.4f} ± {result['kl_stderr']:.4f} ", card)
    assert "repeat the flag" in vqround.refusal("eval", "--model", model, "--data", "mix:code,mix:math")


def turn(role, content, **fields):
    return {"role": role, "content": content, **fields}


def expected_chat(kind, index, template):
    if kind == "reasoning":
        question, reply = (message["content"] for message in reasoning_row(index)["messages"][:2])
        if template == STRICT:
            return [turn("user", f"Be brief.\n\n{question}"), turn("assistant", reply)]
        last = turn("assistant", words(-index, 8), reasoning_content=f"I ponder {words(index, 8)}")
        return [turn("system", "Be brief."), turn("user", question), last]
    system, question, call, result, answer = (said["value"] for said in tool_row(index)["conversations"])
    if template == STRICT:
        turns = [f"{system}\n\n{question}", call, result, answer]
        return [turn(("user", "assistant")[place % 2], said) for place, said in enumerate(turns)]
    calls = [{"function": {"arguments": {"city": words(index, 1)}}}] * (1 + (index % 5 == 0))
    results = [turn("tool", '{"sky":"overcast"}')] * len(calls)
    return [turn("user", question), turn("assistant", "", tool_calls=calls), *results, turn("assistant", answer)]


@pytest.mark.parametrize("template", [STRICT, WITH_FIELDS], ids=["strict", "with-fields"])
@pytest.mark.parametrize(("kind", "rows"), [("reasoning", 200), ("tools", 80)])
def test_chats_take_the_form_that_the_template_reads(vqround, hub, model, tmp_path, template, kind, rows):
    (model / "chat_template.jinja").write_text(template)
    chats = [expected_chat(kind, i, template) for i in range(7, rows, 8) if kind != "tools" or i % 7]
    (own := tmp_path / "chats.jsonl").write_text("".join(json.dumps({"messages": chat}) + "\n" for chat in chats))
    scoring = ["eval", "--model", model, "--replies", "--data"]
    result = vqround.json(*scoring, f"mix:{kind}", env=hub.environment())
    assert result["text_digest"] == vqround.json(*scoring, own)["text_digest"]


@pytest.mark.parametrize("name", [None, "Llama-3.1", "Qwen3.5-think", "gemma-3", "gemma-4-31B"])
def test_no_chat_is_left_out_by_a_real_template_or_without_one(vqround, hub, model, run, request, name):
    (model / "chat_template.jinja").unlink()
    if name:
        templates = request.getfixturevalue("outside_data") / "chat-templates"
        shutil.copy(templates / f"{name}.jinja", model / "chat_template.jinja")
    log = vqround.succeed(
        *run, "--calib", "mix:chat,mix:reasoning,mix:tools,mix:multilingual-chat", env=hub.environment()
    ).stderr
    assert list(shares(log).values()) == [10] * 4 and "left out" not in log
