"""The gguf format in llama.cpp: logits, token ids, and text from a real model."""

import json
import shutil
from dataclasses import replace

import environments
import gguf
import pytest
import tokenizers
import transformers
from exported import WIDE, Export
from foreign_gguf import finish
from loader import loader
from nearest_rounding import Grid, logits
from test_experts import IN_GGUF
from tiny_configs import MULTIMODAL_ROPE, longrope
from tiny_models import load_model

# llama.cpp rounds activations to 8 bits.
TOLERANCE = 0.04
TEXT = (
    "It's 2024: we'LL pay $1,234567.89 for camelCaseNames/paths!\n\n  Two  spaces,\ta tab\r\n"
    "and naïve café, Привет, 你好世界, 🙂👍🏽.   \n<|im_start|>user\nif (x) {\n\treturn;\n}\n"
)
CONTRACTIONS = r"(?i:'s|'t|'re|'ve|'m|'ll|'d)"
LEAD, UPPER, LOWER = r"[^\r\n\p{L}\p{N}]?", r"[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]", r"[\p{Ll}\p{Lm}\p{Lo}\p{M}]"
SPACES = r"\s*[\r\n]+|\s+(?!\S)|\s+"
LLAMA3_WORDS = "|".join([CONTRACTIONS, LEAD + r"\p{L}+", r"\p{N}{1,3}", r" ?[^\s\p{L}\p{N}]+[\r\n]*", SPACES])
TEKKEN_WORDS = "|".join(
    [f"{LEAD}{UPPER}*{LOWER}+", f"{LEAD}{UPPER}+{LOWER}*", r"\p{N}", r" ?[^\s\p{L}\p{N}]+[\r\n/]*", SPACES]
)


def decoded_copy(file):
    """The same model with all its tensors in fp32, for which llama.cpp does not round the activations."""
    reader, copy = gguf.GGUFReader(file), file.with_stem("decoded")
    writer = gguf.GGUFWriter(copy, reader.fields["general.architecture"].contents())
    for name, field in reader.fields.items():
        if not name.startswith("GGUF.") and name != "general.architecture":
            writer.add_key_value(name, field.contents(), *field.types[:2])
    for tensor in reader.tensors:
        writer.add_tensor(tensor.name, gguf.dequantize(tensor.data, tensor.tensor_type))
    finish(writer)
    return copy


@pytest.fixture(scope="module")
def llama_cpp(tmp_path_factory):
    with loader(environments.llama_cpp(), "in_llama_cpp.py", tmp_path_factory.mktemp("llama_cpp")) as call:
        yield call


@pytest.fixture
def ids_with(llama_cpp, vqround, tiny_model, tmp_path):
    """llama.cpp's ids for TEXT, from a tiny model that has the given tokenizer files and spare embedding rows."""

    def run(files, rows):
        source = tiny_model(vocab_size=rows, hidden_size=32, tie_word_embeddings=True)
        model = shutil.copytree(source, tmp_path / "model", ignore=shutil.ignore_patterns("tokenizer*"))
        for file in files:
            shutil.copyfile(file, model / file.name)
        vqround.succeed("quantize", "--model", model, *Grid(4).flags(), "--format", "gguf", "--out", tmp_path / "out")
        return llama_cpp("tokenize", tmp_path / "out" / "model.gguf", TEXT)

    return run


@pytest.mark.parametrize(
    "grid",
    [Grid(bits, size, sym) for bits in (2, 3, 4) for size in (0, 32) for sym in (False, True)] + [Grid(8, 64, True)],
    ids=str,
)
def test_logits_on_every_grid(llama_cpp, export, grid):
    assert export("llama", grid, "gguf").error_in(llama_cpp) < TOLERANCE


@pytest.mark.parametrize("name", ["Q2_K", "Q3_K", "Q4_K", "Q5_K", "Q6_K", "Q4_0", "Q8_0", "IQ4_NL", "IQ4_XS"])
def test_logits_of_a_tuned_model_and_head_on_every_type(llama_cpp, vqround, tiny_model, quick, tmp_path, name):
    flags = ["--model", tiny_model(**WIDE, intermediate_size=256), *quick, "--type", name, "--set", f"grid.head={name}"]
    vqround.succeed("quantize", *flags, "--out", tmp_path / "out.gguf")
    vqround.succeed("quantize", *flags, "--format", "dequantized", "--out", tmp_path / "plain")
    assert Export(tmp_path / "out.gguf", {}, logits(load_model(tmp_path / "plain"))).error_in(llama_cpp) < TOLERANCE


@pytest.mark.parametrize(
    ("family", "settings"),
    [
        ("llama1", {}),
        ("llama3", {"dtype": "bfloat16"}),
        ("llama-biased", {"hidden_act": "silu", "head_dim": 32}),
        ("mistral", {"sliding_window": None}),
        ("qwen2", {"dtype": "float32"}),
        ("qwen3", {"rope_parameters": {"rope_type": "linear", "rope_theta": 1e6, "factor": 4.0}}),
        ("gpt2", {}),
        ("llama-yarn", {}),
        ("llama-dynamic", {}),
        ("qwen3-yarn", {}),
        ("ministral3", {}),
        ("phi3", {}),
        ("phi3-long", longrope(32, 16)),
        ("phi4", longrope(24, 256, partial_rotary_factor=0.75) | {"max_position_embeddings": 2048}),
        *((family, {}) for family in ("gemma3", "gemma4", "gemma4-small")),
        *((family, {}) for family in ("gemma3-vision", "gemma4-vision", "mistral3-vision")),
        # llama.cpp does not rotate the pairs that the sections leave out, and these leave out none.
        ("qwen3-vision", {"rope_parameters": MULTIMODAL_ROPE | {"mrope_section": [6, 5, 5]}}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_logits_of_every_family(llama_cpp, export, family, settings):
    exported = export(family, Grid(3, 32), "gguf", "--widen", **settings)
    # The random Gemma 4 models have sharp attention, which magnifies the rounding of activations.
    assert exported.error_in(llama_cpp) < (1.5 if family.startswith("gemma4") else 1) * TOLERANCE
    assert replace(exported, path=decoded_copy(exported.path)).error_in(llama_cpp) < 0.005


@pytest.mark.parametrize("family", IN_GGUF)
def test_logits_with_experts_and_delta_nets(llama_cpp, export, family):
    """Rounded activations would send some tokens to other experts, so this is the file's decoded copy."""
    exported = export(family, Grid(4, 32, True), "gguf")
    assert replace(exported, path=decoded_copy(exported.path)).error_in(llama_cpp) < 0.005


def test_logits_of_tuned_experts_and_delta_nets_on_a_k_type(llama_cpp, vqround, tiny_model, quick, tmp_path):
    sizes = {"moe_intermediate_size": 256, "num_experts": 3, "linear_num_value_heads": 16}  # Every expert is chosen.
    flags = ["--model", tiny_model("qwen3.5-moe", **WIDE, **sizes), *quick, "--type", "Q4_K", "--set", "grid.head=Q6_K"]
    vqround.succeed("quantize", *flags, "--out", tmp_path / "out.gguf")
    vqround.succeed("quantize", *flags, "--format", "dequantized", "--out", tmp_path / "plain")
    exported = Export(tmp_path / "out.gguf", {}, logits(load_model(tmp_path / "plain")))
    assert exported.error_in(llama_cpp) < 2 * TOLERANCE
    assert replace(exported, path=decoded_copy(exported.path)).error_in(llama_cpp) < 0.005


@pytest.mark.parametrize(
    ("name", "pattern", "rows"),
    [("smollm2", "*", 49152), ("opt-resaved", "*", 50272), ("llama2", "*", 32000), ("llama2", "*.json", 32064)],
)
def test_token_ids_of_a_tokenizer_json(ids_with, outside_data, name, pattern, rows):
    folder = outside_data / "tokenizers" / name
    expected = tokenizers.Tokenizer.from_file(str(folder / "tokenizer.json")).encode(TEXT).ids
    assert ids_with(folder.glob(pattern), rows) == expected


def test_token_ids_of_qwen(ids_with, outside_data):
    folder = outside_data / "tokenizers" / "qwen3"
    assert ids_with(folder.iterdir(), 151936) == transformers.AutoTokenizer.from_pretrained(folder).encode(TEXT)


@pytest.mark.parametrize(
    ("words", "ignore_merges"),
    [(LLAMA3_WORDS, True), (LLAMA3_WORDS, False), (TEKKEN_WORDS, True)],
    ids=["llama-bpe", "smaug-bpe", "tekken"],
)
def test_token_ids_of_other_word_patterns(ids_with, outside_data, tmp_path, words, ignore_merges):
    """OPT's vocabulary stands in for those of Llama 3 and Mistral NeMo."""
    content = json.loads((outside_data / "tokenizers" / "opt-resaved" / "tokenizer.json").read_text())
    split = {"type": "Split", "pattern": {"Regex": words}, "behavior": "Isolated", "invert": False}
    spelling = {"type": "ByteLevel", "add_prefix_space": False, "trim_offsets": True, "use_regex": False}
    content["pre_tokenizer"] = {"type": "Sequence", "pretokenizers": [split, spelling]}
    content["model"]["ignore_merges"] = ignore_merges
    file = tmp_path / "tokenizer.json"
    file.write_text(json.dumps(content))
    assert ids_with([file], 50272) == tokenizers.Tokenizer.from_file(str(file)).encode(TEXT).ids


def test_smollm2_at_four_bits_makes_sense(llama_cpp, vqround, tmp_path):
    model = environments.CACHE / "models" / "SmolLM2-135M"
    if not model.is_dir():
        pytest.skip("needs SmolLM2: run scripts/setup --test")
    vqround.succeed("quantize", "--model", model, *Grid(4, 32).flags(), "--format", "gguf", "--out", tmp_path / "out")
    file = tmp_path / "out" / "model.gguf"
    assert "France is Paris" in llama_cpp("generate", file, "The capital of Italy is Rome. The capital of", 8)
    assert "Thursday, Friday, Saturday" in llama_cpp("generate", file, "Monday, Tuesday, Wednesday,", 8)
