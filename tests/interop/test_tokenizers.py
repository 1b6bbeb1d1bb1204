"""Token ids against the `tokenizers` and `sentencepiece` libraries."""

import json
import random
import shutil

import pytest
import sentencepiece
import transformers
from tokenizers import AddedToken, Regex, Tokenizer, decoders, models, normalizers, processors, trainers
from tokenizers import pre_tokenizers as pre

LLAMA3_PATTERN = (
    r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}{1,3}| ?[^\s\p{L}\p{N}]+[\r\n]*"
    r"|\s*[\r\n]+|\s+(?!\S)|\s+"
)
AWKWARD = [
    *[" ", "  ", "\t", "\n", "\n\n", " \n ", "\v\f", "\x85", "\xa0", "\u180e", "\u2028", "\u3000", "\u200b", "\x1c"],
    *["the", " the", "The", "don't", "I'LL", "'\u017f", "x_y", "...", "1234567", "3.14", "٣٤", "½²", "Ⅷ", "\x7f"],
    *["é", "e\u0301", "\u0323\u0307", "\u0307\u0323", "\u212b", "ﬁ", "\ufdfa", "\u0958", "İı", "ß", "\xad", "\ufffd"],
    *["中文", "ｶﾞ", "한", "\u1112\u1161\u11ab", "가\u11a7", "ภาษา", "हिन्दी", "שלום", "👩\u200d💻", "🇫🇷", "\U0010ffff"],
    *["<s>", "</s>", "<unk>", "<pad>", "<|endoftext|>", "<|im_start|>", "<think>", "<0x41>", "<", "▁", "Ġ"],
    *["<left>", "<right>", "word", "<é>", "<s>>"],
]


def awkward_text(seed=0, parts=6000):
    return "".join(random.Random(seed).choices(AWKWARD, k=parts))


# The start and the end of an input have rules of their own.
TEXTS = ["", " ", " the end ", "<s>the</s> the", "the" + awkward_text()]


def ids_of(vqround, folder, text, tmp_path):
    file = tmp_path / "input.txt"
    file.write_text(text, encoding="utf-8")
    return vqround.json("tokenize", "--model", folder, "--file", file)["ids"]


def trained(pre_tokenizer, normalizer=None, alphabet=(), extra_tokens=(), **options):
    """Trained on a part of the awkward text, so that some of its characters stay unknown."""
    tokenizer = Tokenizer(models.BPE(**options))
    tokenizer.normalizer = normalizer
    tokenizer.pre_tokenizer = pre_tokenizer
    trainer = trainers.BpeTrainer(
        vocab_size=600, special_tokens=["<unk>", "<s>", "</s>"], initial_alphabet=list(alphabet), show_progress=False
    )
    tokenizer.train_from_iterator([awkward_text(1, 4) + " the" for _ in range(3)] + AWKWARD[:45], trainer)
    document = json.loads(tokenizer.to_str())
    vocabulary = document["model"]["vocab"]
    for token in extra_tokens:
        vocabulary.setdefault(token, len(vocabulary))
    return Tokenizer.from_str(json.dumps(document))


def llama3_style():
    split = pre.Split(Regex(LLAMA3_PATTERN), "isolated")
    steps = pre.Sequence([split, pre.ByteLevel(add_prefix_space=False, use_regex=False)])
    tokenizer = trained(steps, alphabet=pre.ByteLevel.alphabet(), extra_tokens=["word"], ignore_merges=True)
    template = processors.TemplateProcessing("<s> $A", special_tokens=[("<s>", 1)])
    tokenizer.post_processor = processors.Sequence([processors.ByteLevel(), template])
    tokenizer.decoder = decoders.ByteLevel()
    return tokenizer


def metaspace_style(scheme, split):
    every_byte = [f"<0x{byte:02X}>" for byte in range(256)]
    steps = pre.Metaspace(prepend_scheme=scheme, split=split)
    tokenizer = trained(steps, extra_tokens=every_byte, unk_token="<unk>", byte_fallback=True, fuse_unk=True)
    tokenizer.post_processor = processors.TemplateProcessing("<s> $A </s>", special_tokens=[("<s>", 1), ("</s>", 2)])
    tokenizer.decoder = decoders.Metaspace(prepend_scheme=scheme)
    return tokenizer


def with_added_token_options():
    normalizer = normalizers.Sequence([normalizers.NFC(), normalizers.Prepend("▁"), normalizers.Replace(" ", "▁")])
    tokenizer = trained(None, normalizer, unk_token="<unk>", fuse_unk=True)
    tokenizer.add_tokens(
        [
            AddedToken("<left>", lstrip=True, normalized=False),
            AddedToken("<right>", rstrip=True, normalized=False),
            AddedToken("word", single_word=True, normalized=False),
            AddedToken("<e\u0301>", normalized=True),
            AddedToken("<s>>", normalized=False),
        ]
    )
    return tokenizer


def with_normal_form(form):
    steps = pre.Sequence([pre.Digits(individual_digits=False), pre.ByteLevel(add_prefix_space=True)])
    return trained(steps, form, alphabet=pre.ByteLevel.alphabet())


def with_removing_splits():
    steps = pre.Sequence([pre.Split(".", "removed"), pre.Split(Regex(r"\S+"), "removed", invert=True)])
    return trained(steps, unk_token="<unk>")


def with_merging_splits():
    steps = pre.Sequence([pre.Split(" ", "merged_with_previous"), pre.Split(Regex(r"\d"), "merged_with_previous")])
    return trained(steps, unk_token="<unk>")


MADE = {
    "llama3": llama3_style,
    "metaspace-first": lambda: metaspace_style("first", split=False),
    "metaspace-always": lambda: metaspace_style("always", split=True),
    "metaspace-never": lambda: metaspace_style("never", split=True),
    "added-tokens": with_added_token_options,
    "nfd": lambda: with_normal_form(normalizers.NFD()),
    "nfkc": lambda: with_normal_form(normalizers.NFKC()),
    "removing-splits": with_removing_splits,
    "merging-splits": with_merging_splits,
}


@pytest.mark.parametrize("name", MADE)
def test_a_made_tokenizer_gives_the_librarys_ids(vqround, tmp_path, name):
    tokenizer = MADE[name]()
    tokenizer.save(str(tmp_path / "tokenizer.json"))
    for text in TEXTS:
        assert ids_of(vqround, tmp_path, text, tmp_path) == tokenizer.encode(text).ids, text[:20]


def reference_tokenizer(folder):
    if (folder / "tokenizer.json").exists():
        return Tokenizer.from_file(str(folder / "tokenizer.json"))
    kind = transformers.Qwen2Tokenizer if folder.name.startswith("qwen") else transformers.GPT2Tokenizer
    return kind.from_pretrained(folder).backend_tokenizer


@pytest.mark.parametrize("name", ["openai-community/gpt2", "SmolLM2-135M", "gemma-3-270m", "mistral-tokenizer"])
def test_a_fetched_tokenizer_gives_the_librarys_ids(vqround, real_model, prose_file, tmp_path, name):
    text = prose_file.read_text(encoding="utf-8")[:100_000] + awkward_text()
    assert ids_of(vqround, real_model(name), text, tmp_path) == reference_tokenizer(real_model(name)).encode(text).ids


def test_a_fetched_tokenizers_older_files_give_the_same_ids(vqround, real_model, prose_file, tmp_path):
    text = prose_file.read_text(encoding="utf-8")[:100_000] + awkward_text()
    gpt2, mistral = real_model("openai-community/gpt2"), real_model("mistral-tokenizer") / "tokenizer.model"
    bare = shutil.copytree(gpt2, tmp_path / "gpt2", ignore=shutil.ignore_patterns("tokenizer.json", "model.*"))
    assert ids_of(vqround, bare, text, tmp_path) == reference_tokenizer(gpt2).encode(text).ids
    shutil.copy(mistral, tmp_path)
    expected = sentencepiece.SentencePieceProcessor(str(mistral)).encode(text, add_bos=True)
    assert ids_of(vqround, tmp_path, text, tmp_path) == expected


@pytest.fixture(scope="module")
def wikitext(outside_data):
    return (outside_data / "wikitext2/wiki.test.raw").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["llama2", "opt", "opt-resaved", "qwen2.5", "qwen3", "smollm2"])
def test_a_real_tokenizer_gives_the_librarys_ids(vqround, outside_data, wikitext, tmp_path, name):
    folder = outside_data / "tokenizers" / name
    text = wikitext + awkward_text()
    assert ids_of(vqround, folder, text, tmp_path) == reference_tokenizer(folder).encode(text).ids


@pytest.mark.parametrize("model", ["tokenizers/llama2/tokenizer.model", "models/stories260K/tok512.model"])
def test_a_sentencepiece_model_gives_the_librarys_ids(vqround, outside_data, wikitext, tmp_path, model):
    shutil.copy(outside_data / model, tmp_path / "tokenizer.model")
    reference = sentencepiece.SentencePieceProcessor(str(outside_data / model))
    text = wikitext[:200_000] + awkward_text()
    assert ids_of(vqround, tmp_path, text, tmp_path) == reference.encode(text, add_bos=True)


def test_llama2_gives_the_same_ids_from_either_file(vqround, outside_data, tmp_path):
    folder = outside_data / "tokenizers/llama2"
    for name in ["tokenizer.model", "tokenizer_config.json"]:
        shutil.copy(folder / name, tmp_path)
    text = " Some <unk> words.</s><s>More\n  words"
    assert ids_of(vqround, tmp_path, text, tmp_path) == reference_tokenizer(folder).encode(text).ids


def test_an_unsupported_model_is_refused_by_name(vqround, tmp_path, text_file):
    Tokenizer(models.Unigram()).save(str(tmp_path / "tokenizer.json"))
    message = vqround.refusal("tokenize", "--model", tmp_path, "--file", text_file)
    assert "tokenizer.json" in message
    assert "'Unigram' is not supported" in message
