"""The tokenizer as transformers puts it together from all its files, in folders and in GGUF."""

import base64
import json

import gguf
import pytest
import tiktoken
import tokenizers
import torch
import transformers
from checkpoints import RTN, gguf_keys, update_json, write_files
from gguf_contents import contents_of
from llama_cpp import SOURCE, server
from real_tokenizers import vocabulary_of
from tiny_models import corpus_text, load_model
from tokenizers import pre_tokenizers
from transformers.integrations.mistral.tokenizer import MistralConverter

TEXT = "ba <one> ra<two>  <three><pad> <s>x <image> 12 Naïve 你好\n\n" + corpus_text(60)
FLAGS = {"lstrip": False, "rstrip": False, "normalized": False, "single_word": False, "special": True}
TEMPLATES = {"default": "{{ messages[0].content }}", "tool_use": "tools", "rag": "documents"}
NUMBERED = {"321": FLAGS | {"content": "<two>", "special": False}, "320": FLAGS | {"content": "<one>"}}


UPPER, LOWER = (rf"[\p{{{first}}}\p{{Lm}}\p{{Lo}}\p{{M}}&&[^\p{{Han}}]]" for first in (r"Lu}\p{Lt", "Ll"))
KIMI_WORDS = "|".join(
    [
        r"[\p{Han}]+",
        *(rf"[^\r\n\p{{L}}\p{{N}}]?{UPPER}{a}{LOWER}{b}(?i:'s|'t|'re|'ve|'m|'ll|'d)?" for a, b in ("*+", "+*")),
        r"\p{N}{1,3}| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+",
    ]
)


def llama_cpps_splits(kind, count):
    """The first patterns that llama.cpp's source lists for a pre-tokenizer, which it has from the model's files."""
    source = (SOURCE / "src" / "llama-vocab.cpp").read_text(encoding="utf-8")
    lines = source.split(f"case LLAMA_VOCAB_PRE_TYPE_{kind}:")[1].split("regex_exprs = {")[1].splitlines()
    return [json.loads(line.strip().rstrip(",")) for line in lines if line.strip().startswith('"')][:count]


DEEPSEEK_SPLITS = {"deepseek-llm": ("DEEPSEEK_LLM", 5), "deepseek-v3": ("DEEPSEEK3_LLM", 3)}


@pytest.fixture
def model(own_model):
    return own_model(vocab_size=328)


@pytest.fixture
def ids(vqround, tmp_path):
    (tmp_path / "text").write_text(TEXT, encoding="utf-8")
    return lambda model: vqround.json("tokenize", "--model", model, "--file", tmp_path / "text")["ids"]


@pytest.fixture
def as_gguf(vqround, tmp_path):
    def convert(model):
        vqround.succeed("quantize", "--model", model, *RTN, "--format", "gguf", "--out", tmp_path / "out.gguf")
        return tmp_path / "out.gguf"

    return convert


@pytest.mark.parametrize(
    "files",
    [
        {"tokenizer_config.json": {"added_tokens_decoder": NUMBERED}},
        {"tokenizer_config.json": {"pad_token": "<pad>", "additional_special_tokens": ["<two>", "<one>"]}},
        {"tokenizer_config.json": {"extra_special_tokens": {"image_token": "<image>"}, "unk_token": "<one>"}},
        {"added_tokens.json": {"<three>": 321, "<one>": 320}, "special_tokens_map.json": {"pad_token": "<pad>"}},
        {
            "tokenizer_config.json": {"added_tokens_decoder": NUMBERED},
            "special_tokens_map.json": {"pad_token": "<pad>"},
        },
        {"tokenizer_config.json": {"add_bos_token": False, "add_eos_token": True}},
        {"tokenizer_config.json": {"add_bos_token": True}, "tokenizer.json": {"post_processor": None}},
    ],
    ids=range(7),
)
def test_ids_are_those_of_transformers(model, ids, as_gguf, files):
    for name, changes in files.items():
        update_json(model / name, **changes)
    assert ids(model) == ids(as_gguf(model)) == transformers.AutoTokenizer.from_pretrained(model)(TEXT).input_ids


@pytest.mark.parametrize("file", ["generation_config.json", "config.json"])
def test_generation_stops_at_every_end_token(vqround, model, as_gguf, file):
    tokenizer = transformers.AutoTokenizer.from_pretrained(model)
    prompt = torch.tensor([tokenizer("bara").input_ids])
    stop = load_model(model).generate(prompt, max_new_tokens=3, do_sample=False)[0, -1].item()
    (model / "generation_config.json").unlink()
    update_json(model / file, eos_token_id=[1, 7, stop])
    expected = load_model(model).generate(prompt, max_new_tokens=20, do_sample=False)[0, prompt.shape[1] :]
    assert len(expected) <= 3
    assert vqround.json("generate", "--model", model, "--prompt", "bara")["text"] == tokenizer.decode(expected)
    keys = gguf_keys(as_gguf(model))
    assert [keys[f"tokenizer.ggml.{role}_token_id"] for role in ("eos", "eot", "eom")] == [1, 7, stop]


@pytest.mark.parametrize("place", ["list", "files"])
def test_every_chat_template_is_kept(vqround, model, as_gguf, tmp_path, place):
    (model / "chat_template.jinja").unlink()
    update_json(
        model / "tokenizer_config.json",
        chat_template=[{"name": name, "template": text} for name, text in TEMPLATES.items()],
    )
    if place == "files":
        transformers.AutoTokenizer.from_pretrained(model).save_pretrained(model)
        assert (model / "additional_chat_templates/rag.jinja").exists()
    vqround.succeed("quantize", "--model", model, *RTN, "--out", tmp_path / "out")
    assert transformers.AutoTokenizer.from_pretrained(tmp_path / "out").chat_template == TEMPLATES
    file = as_gguf(model)
    keys = gguf_keys(file)
    assert {name: keys[f"tokenizer.chat_template.{name}"] for name in keys["tokenizer.chat_templates"]} | {
        "default": keys["tokenizer.chat_template"]
    } == TEMPLATES
    (tmp_path / "chat").write_text(json.dumps({"messages": [{"role": "user", "content": "a"}], "tools": [{}]}))
    assert vqround.json("tokenize", "--model", file, "--chat", "--file", tmp_path / "chat")["text"] == "tools"


def test_the_template_of_a_processor_reaches_gguf(model, as_gguf):
    (model / "chat_template.jinja").unlink()
    update_json(model / "chat_template.json", chat_template="old")
    assert gguf_keys(as_gguf(model))["tokenizer.chat_template"] == "old"


def test_a_wrong_tokenizer_class_is_replaced(vqround, model, ids, tmp_path):
    update_json(model / "tokenizer_config.json", tokenizer_class="LlamaTokenizerFast", legacy=True)
    assert (
        "PreTrainedTokenizerFast"
        in vqround.succeed("quantize", "--model", model, *RTN, "--out", tmp_path / "out").stderr
    )
    before, after = (json.loads((folder / "tokenizer_config.json").read_text()) for folder in (model, tmp_path / "out"))
    assert after == before | {"tokenizer_class": "PreTrainedTokenizerFast"}
    assert transformers.AutoTokenizer.from_pretrained(tmp_path / "out")(TEXT).input_ids == ids(model)


def test_kimis_tiktoken_model_alone(real_model, own_model, ids, as_gguf):
    """With the start of Mistral NeMo's vocabulary, which is in the same form."""
    ranked = json.loads((real_model("mistral-tekken") / "tekken.json").read_text())["vocab"][:2500]
    model = own_model(vocab_size=2504)
    (model / "tokenizer.json").unlink()
    (model / "tiktoken.model").write_text("".join(f"{token['token_bytes']} {token['rank']}\n" for token in ranked))
    special = {"<s>": 2500, "</s>": 2501, "<one>": 2502}
    added = {id: FLAGS | {"content": text} for text, id in special.items()}
    update_json(model / "tokenizer_config.json", tokenizer_class="TikTokenTokenizer", added_tokens_decoder=added)
    ranks = {base64.b64decode(token["token_bytes"]): token["rank"] for token in ranked}
    encoding = tiktoken.Encoding("kimi", pat_str=KIMI_WORDS, mergeable_ranks=ranks, special_tokens=special)
    expected = encoding.encode(TEXT, allowed_special="all")
    file = as_gguf(model)
    assert ids(model) == ids(file) == expected
    with server(file) as ask:
        assert ask("/tokenize", content=TEXT)["tokens"] == expected


@pytest.mark.parametrize("name", DEEPSEEK_SPLITS)
def test_deepseeks_words_are_split_as_in_tokenizers_and_llama_cpp(own_model, ids, as_gguf, name):
    tokens, merges = vocabulary_of("deepseek-llm")
    vocabulary = {text: id for id, (text, kind) in enumerate(tokens) if kind == gguf.TokenType.NORMAL}
    tokenizer = tokenizers.Tokenizer(tokenizers.models.BPE(vocabulary, merges))
    patterns = llama_cpps_splits(*DEEPSEEK_SPLITS[name])
    steps = [pre_tokenizers.Split(tokenizers.Regex(pattern), "isolated") for pattern in patterns]
    steps += [pre_tokenizers.Digits(True)] * (name == "deepseek-llm")
    tokenizer.pre_tokenizer = pre_tokenizers.Sequence([*steps, pre_tokenizers.ByteLevel(False, use_regex=False)])
    tokenizer.add_special_tokens(["<s>", "</s>"])
    model = own_model(vocab_size=tokenizer.get_vocab_size())
    tokenizer.save(str(model / "tokenizer.json"))
    file = as_gguf(model)
    assert ids(model) == ids(file) == tokenizer.encode(TEXT).ids
    assert contents_of(file)[0]["tokenizer.ggml.pre"] == name
    with server(file) as ask:
        assert ask("/tokenize", content=TEXT)["tokens"] == tokenizer.encode(TEXT).ids


def test_a_real_tekken_json_alone(real_model, own_model, ids, as_gguf, tmp_path):
    """Mistral NeMo's, cut to 3,000 tokens. transformers cannot name its special tokens without Mistral's library."""
    tekken = json.loads((real_model("mistral-tekken") / "tekken.json").read_text())
    tekken["config"]["default_vocab_size"] = 3000
    tekken["vocab"] = tekken["vocab"][:2500]
    model = own_model(vocab_size=3000)
    for file in model.glob("tokenizer*"):
        file.unlink()
    write_files(model, {"tekken.json": json.dumps(tekken)})
    names = ["<unk>", "<s>", "</s>", *(f"<SPECIAL_{rank}>" for rank in range(3, 11)), "<pad>"]
    tekken["special_tokens"] = [{"rank": rank, "token_str": name} for rank, name in enumerate(names)]
    write_files(tmp_path, {"listed/tekken.json": json.dumps(tekken)})
    expected = [1, *MistralConverter(str(tmp_path / "listed/tekken.json")).converted().encode(TEXT).ids]
    assert ids(model) == ids(tmp_path / "listed") == ids(as_gguf(model)) == expected
