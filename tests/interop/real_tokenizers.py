"""Tokenizer files with real vocabularies, for tiny models: from llama.cpp's own vocabularies, Mistral's and GPT-2's."""

import json
import shutil

import gguf
import tokenizers
from gguf_contents import contents_of
from huggingface_hub import hf_hub_download
from llama_cpp import SOURCE
from program import CACHE
from sentencepiece import sentencepiece_model_pb2
from tokenizers import AddedToken, decoders, normalizers, pre_tokenizers

WORDS = r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?%s+|%s| ?[^\s%s\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+"
PATTERNS = {
    "qwen2": WORDS % (r"\p{L}", r"\p{N}", r"\p{L}"),
    "qwen35": WORDS % (r"[\p{L}\p{M}]", r"\p{N}", r"\p{L}\p{M}"),
    "llama-bpe": WORDS % (r"\p{L}", r"\p{N}{1,3}", r"\p{L}"),
}
# A tool call in three tokens, of which the second is made up, and the token that ends a turn.
CHATML_CALL = ["<tool_call>", '\n{"name": "get_time", "arguments": {"zone": "UTC"}}\n', "</tool_call>", "<|im_end|>"]
# No token may come twice, so the closing quote is part of another made-up one.
GEMMA4_CALL = ["<|tool_call>", "call:get_time{zone:", '<|"|>', 'UTC<|"|>}', "<tool_call|>", "<turn|>"]
GEMMA4_MARKERS = ["<|channel>", "<channel|>", "<|tool_call>", "<tool_call|>", "<|tool_response>", "<tool_response|>"]


def vocabulary_of(name):
    """The texts of llama.cpp's vocabulary by their kinds, in the order of their ids, and its merges."""
    keys, _ = contents_of(SOURCE / "models" / f"ggml-vocab-{name}.gguf")
    tokens, kinds, merges = (keys[f"tokenizer.ggml.{key}"] for key in ("tokens", "token_type", "merges"))
    return list(zip(tokens, kinds, strict=True)), [tuple(merge.split(" ", 1)) for merge in merges]


def add_chatml(tokenizer):
    tokenizer.add_special_tokens(["<|im_start|>", "<|im_end|>"])
    tokenizer.add_tokens([AddedToken(text, normalized=False) for text in [*CHATML_CALL[:3], "<|fim_middle|>"]])


def with_bos(tokenizer, bos):
    special = [(bos, tokenizer.token_to_id(bos))]
    tokenizer.post_processor = tokenizers.processors.TemplateProcessing(f"{bos} $A", f"{bos} $A {bos} $B", special)


def save_byte_level(name, folder):
    settings = {"tokenizer_class": "PreTrainedTokenizerFast", "eos_token": "<|im_end|>"}
    if name in ("gpt2", "glm"):
        tokenizer = tokenizers.Tokenizer.from_file(hf_hub_download("openai-community/gpt2", "tokenizer.json"))
        settings |= {"tokenizer_class": "GPT2Tokenizer", "bos_token": "<|endoftext|>"}
        tokenizer.add_special_tokens(["[gMASK]", "<|user|>", "<|observation|>"] * (name == "glm"))
    else:
        tokens, merges = vocabulary_of(name)
        ids = {text: id for id, (text, kind) in enumerate(tokens) if kind == gguf.TokenType.NORMAL}
        tokenizer = tokenizers.Tokenizer(tokenizers.models.BPE(ids, merges, ignore_merges=name == "llama-bpe"))
        split = pre_tokenizers.Split(tokenizers.Regex(PATTERNS[name]), "isolated")
        tokenizer.pre_tokenizer = pre_tokenizers.Sequence([split, pre_tokenizers.ByteLevel(False, use_regex=False)])
        tokenizer.decoder = decoders.ByteLevel()
        settings["bos_token"] = "<|begin_of_text|>" if name == "llama-bpe" else "<|endoftext|>"
        tokenizer.add_special_tokens([settings["bos_token"]])
        if name == "llama-bpe":
            with_bos(tokenizer, settings["bos_token"])
        else:
            tokenizer.normalizer = normalizers.NFC()
    add_chatml(tokenizer)
    tokenizer.save(str(folder / "tokenizer.json"))
    return settings


def save_gemma4(folder):
    """As in Gemma 4's chat models, only the template adds BOS."""
    tokens, merges = vocabulary_of("gemma-4")
    ids = {text: id for id, (text, _) in enumerate(tokens)}
    tokenizer = tokenizers.Tokenizer(tokenizers.models.BPE(ids, merges, unk_token="<unk>", byte_fallback=True))
    tokenizer.normalizer = normalizers.Replace(" ", "▁")
    tokenizer.decoder = decoders.Sequence([decoders.Replace("▁", " "), decoders.ByteFallback(), decoders.Fuse()])
    special = ["<|turn>", "<turn|>", '<|"|>', "<|tool>", "<tool|>", *GEMMA4_MARKERS]
    tokenizer.add_special_tokens(["<pad>", "<eos>", "<bos>", "<unk>", *special])
    tokenizer.add_tokens([AddedToken(text, normalized=False) for text in (GEMMA4_CALL[1], GEMMA4_CALL[3])])
    tokenizer.save(str(folder / "tokenizer.json"))
    roles = {f"{role}_token": f"<{role}>" for role in ("pad", "eos", "bos", "unk")}
    return {"tokenizer_class": "PreTrainedTokenizerFast", "extra_special_tokens": special} | roles


def save_sentencepiece(name, folder):
    """Mistral's model. Like Gemma 3's, it may have runs of spaces as added tokens; like Phi-3's, markers that strip."""
    model = sentencepiece_model_pb2.ModelProto.FromString(
        (CACHE / "models/mistral-tokenizer/tokenizer.model").read_bytes()
    )
    tokenizer = tokenizers.Tokenizer.from_file(str(CACHE / "models/mistral-tokenizer/tokenizer.json"))
    tokenizer.pre_tokenizer = None
    steps = [normalizers.Replace(" ", "▁")]
    if name == "gemma3":
        model.normalizer_spec.add_dummy_prefix = False
        tokenizer.add_tokens([AddedToken("▁" * count, normalized=False) for count in range(2, 9)])
        tokenizer.decoder = decoders.Sequence([decoders.Replace("▁", " "), decoders.ByteFallback(), decoders.Fuse()])
    tokenizer.normalizer = normalizers.Sequence(steps if name == "gemma3" else [normalizers.Prepend("▁"), *steps])
    if name == "phi3":
        markers = [AddedToken(text, rstrip=True, special=True) for text in ("<|im_start|>", "<|im_end|>")]
        tokenizer.add_special_tokens(["<|endoftext|>", *markers])
    else:
        tokenizer.add_special_tokens(["<|im_start|>", "<|im_end|>"])
    tokenizer.add_tokens([AddedToken(text, normalized=False) for text in CHATML_CALL[:3]])
    tokenizer.save(str(folder / "tokenizer.json"))
    (folder / "tokenizer.model").write_bytes(model.SerializeToString())
    settings = {"tokenizer_class": "PreTrainedTokenizerFast", "add_bos_token": True}
    return settings | {"bos_token": "<s>", "eos_token": "<|im_end|>", "unk_token": "<unk>"}


def save_real_tokenizer(name, folder):
    """Returns the tokenizer, and the ids of a tool call in its chat template."""
    is_gemma4 = name == "gemma4"
    if name in ("mistral", "gemma3", "phi3"):
        settings = save_sentencepiece(name, folder)
    else:
        settings = save_gemma4(folder) if is_gemma4 else save_byte_level(name, folder)
    added = json.loads((folder / "tokenizer.json").read_text(encoding="utf-8"))["added_tokens"]
    settings["added_tokens_decoder"] = {token.pop("id"): token for token in added}
    (folder / "tokenizer_config.json").write_text(json.dumps(settings))
    template = "google-gemma-4-31B-it" if is_gemma4 else "Qwen-Qwen2.5-7B-Instruct"
    shutil.copy(SOURCE / "models" / "templates" / f"{template}.jinja", folder / "chat_template.jinja")
    tokenizer = tokenizers.Tokenizer.from_file(str(folder / "tokenizer.json"))
    return tokenizer, [tokenizer.token_to_id(text) for text in (GEMMA4_CALL if is_gemma4 else CHATML_CALL)]
