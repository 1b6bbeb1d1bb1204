"""Each family's GGUF file, against that of llama.cpp's converter, and in llama-server."""

import json
import re

import gguf
import numpy
import pytest
import torch
from checkpoints import change_tensors, update_json
from gguf_contents import contents_of, write_decoded
from judged_models import FAMILIES, NEWER_FAMILIES, SAMPLING
from llama_cpp import server
from long_cases import long_if
from tiny_models import load_model

ALMOST_FLOAT = ["--preset", "rtn", "--type", "Q8_0", "--set", "grid.head=float"]
TEXT = "def f():\n    return 12345  # It's naïve, 你好 🙂\n\n\tdone"
FLOAT_CACHE = ["--cache-type-k", "f32", "--cache-type-v", "f32", "--flash-attn", "off"]
TOOL = {"type": "function", "function": {"name": "get_time", "description": "The time."}}
TOOL["function"]["parameters"] = {"type": "object", "properties": {"zone": {"type": "string"}}}
# Another family has the architecture and the tokenizer of each of these.
CASES = [long_if(family in ("qwen3-yarn", "gemma4", "gemma4-vision"), family) for family in FAMILIES]

# Every difference from the converter's file that is meant: an expression for "FAMILY: WHAT", and the reason.
MEANT = {
    r".*: key general\.(file_type|quantized_by is stated)": "vqround's file is quantized",
    r".*: key general\.(name|basename|size_label|finetune).*": "each tool has its own reading of the folder's name",
    r".*: key \S+\.(vocab_size|rope\.dimension_count|expert_feed_forward_length) is stated": "it spares a default",
    r".*: key \w+\.attention\.((key|value)_length|head_count_kv) is stated": "it spares a default",
    r"gemma2: key gemma2\.rope\.freq_base(_swa)? is stated": "it spares a default",
    r"deepseek2: key deepseek2\.attention\.q_lora_rank is stated": "llama.cpp needs it unless there are 27 blocks",
    r"deepseek2: key deepseek2\.expert_(gating_func|weights_norm) is stated": "it spares a default",
    r"smollm3: key smollm3\.attention\.rope_pattern": "llama.cpp does not read it, and has the same pattern",
    r"nemotron.*: key \w+\.(expert_gating_func is stated|rope\.dimension_count)": "llama.cpp has a sigmoid and no rope",
    r"nemotron-dense: key \w+\.attention\.layer_norm_rms_epsilon is stated": "llama.cpp reads this one",
    r"deepseek4: key deepseek4\.(expert_group_\w*count|feed_forward_length) is stated": "it spares a default",
    r"glm.*: key \S+\.nextn_predict_layers": "0 is llama.cpp's default",
    r"glm.*: key tokenizer\.ggml\.(eo[mt]|unknown)_token_id": "the converter has GLM's, vqround the files'",
    r".*: key tokenizer\.ggml\.(add_[be]os_token|add_space_prefix) is stated": "the same, as llama.cpp's defaults vary",
    r".*: key tokenizer\.ggml\.add_sep_token": "false is llama.cpp's default",
    r".*: key tokenizer\.ggml\.(eos_token_ids|eot_token_id) is stated": "generation_config.json has more end tokens",
    r"m\w+stral3.*: key \w+\.rope\.scaling\.(attn_factor is stated|yarn_log_multiplier)": "two ways to give one factor",
    r"gemma4.*: key gemma4\.(attention\.head_count_kv|feed_forward_length)": "a list with one number for all blocks",
    r"gemma3-vision: key gemma3\.final_logit_softcapping": "the multimodal class of transformers caps no logits",
    r"phi(3-long|4): key phi3\.rope\.scaling\.type is stated": "llama.cpp goes by the tensors of factors",
    r"phi3: key phi3\.rope\.scaling\.original_context_length": "it has no effect without long rope",
    r"qwen3\.[58].*: key \w+\.attention\.recurrent_layers": "the interval, which older builds read, says the same",
    r"qwen3\.[58].*: key tokenizer\.ggml\.pre": "the converter goes by the vocabulary, which here is Qwen2's",
    r"qwen3\.(5-moe|8.*): key \w+\.feed_forward_length": "no block has such an MLP",
    r"gemma4.*: tokenizer\.ggml\.scores of .*": "its merges decide, and llama.cpp reads no score",
    r"gemma4.*: tokenizer\.ggml\.token_type of '<unk>'": "the unknown kind, which is as special as the control kind",
}


# The converter joins these, and vqround keeps them apart, which every build of llama.cpp loads.
JOINED = {
    "attn_qkv_gate": ["attn_qkv", "attn_gate"],
    **{f"hc_{branch}_down_inject": [f"hc_{branch}_down", f"hc_{branch}_inject"] for branch in ("attn", "ffn")},
    "ssm_beta_alpha": ["ssm_beta", "ssm_alpha"],
    "ffn_gate_up_exps": ["ffn_gate_exps", "ffn_up_exps"],
}


def is_same_value(ours, theirs):
    if isinstance(ours, float) and isinstance(theirs, float):
        return ours == pytest.approx(theirs, rel=1e-6)
    return ours == theirs


def join_rows(tensors):
    """The rows of all, expert by expert."""
    first = tensors[0]
    data = numpy.hstack([tensor.data.reshape((*first.shape, 1)[2], -1) for tensor in tensors])
    return first._replace(shape=(first.shape[0], sum(t.shape[1] for t in tensors), *first.shape[2:]), data=data)


def differences(ours, theirs):
    """By what differs, how it does."""
    (our_keys, our_tensors), (their_keys, their_tensors) = contents_of(ours), contents_of(theirs)
    found = {}
    for key in our_keys.keys() | their_keys.keys():
        one, other = our_keys.get(key), their_keys.get(key)
        if key.endswith(("tokens", "token_type", "scores")) and one and other and len(one) == len(other):
            tokens = zip(
                their_keys["tokenizer.ggml.tokens"], their_keys["tokenizer.ggml.token_type"], one, other, strict=True
            )
            # Only the scores of normal tokens take part in merging.
            counts = lambda kind, key=key: kind == gguf.TokenType.NORMAL or not key.endswith("scores")  # noqa: E731
            found |= {f"{key} of {text!r}": (a, b) for text, kind, a, b in tokens if a != b and counts(kind)}
        elif not is_same_value(one, other):
            found[f"key {key}" + " is stated" * (other is None)] = (str(one)[:40], str(other)[:40])
    for joined, parts in JOINED.items():
        for name in [name for name in their_tensors if name.endswith(f".{joined}.weight")]:
            our_tensors[name] = join_rows([our_tensors.pop(name.replace(joined, part)) for part in parts])
    for name in our_tensors.keys() | their_tensors.keys():
        one, other = our_tensors.get(name), their_tensors.get(name)
        # ggml gives every tensor four dimensions, of which a file may leave out the last that are 1.
        shapes = [tensor and (*tensor.shape, 1, 1, 1)[:4] for tensor in (one, other)]
        if shapes[0] != shapes[1]:
            found[f"tensor {name}"] = shapes
            continue
        values, exact = one.values(), other.values()
        # Q8_0 has 127 steps up to a block's largest weight.
        share = 1 / 127 if gguf.GGMLQuantizationType.Q8_0 in (one.type, other.type) else 1e-5
        if not numpy.abs(values - exact).max() <= share * numpy.abs(exact).max():
            found[f"values of {name}"] = numpy.abs(values - exact).max()
    return found


def assert_predicts(ask, ids, expected):
    reply = ask("/completion", prompt=ids, n_predict=1, n_probs=30, temperature=0, grammar='root ::= "a"')
    likeliest = reply["completion_probabilities"][0]["top_logprobs"]
    errors = torch.tensor([token["logprob"] - expected[token["id"]].item() for token in likeliest])
    # The logits spread by about 1. What is left is that llama.cpp looks up GELU in a table of fp16 numbers.
    assert len(errors) == 30 and errors.abs().mean() < 0.01


def assert_differences_are_meant(family, ours, theirs):
    found = differences(ours, theirs).items()
    unmeant = [f"{what}: {how}" for what, how in found if not re.fullmatch("|".join(MEANT), f"{family}: {what}")]
    assert not unmeant, "\n".join(sorted(unmeant)[:40])


@pytest.mark.parametrize("family", [*CASES, *NEWER_FAMILIES])
def test_the_file_is_the_converters_and_runs_as_in_transformers(vqround, convert, source_of, tmp_path, family):
    folder, tokenizer, _ = source_of(family, tmp_path / "support-bot")
    vqround.succeed("quantize", "--model", folder, *ALMOST_FLOAT, "--out", tmp_path / "ours.gguf")

    vqround.succeed(
        "quantize", "--model", folder, *ALMOST_FLOAT, "--format", "dequantized", "--out", tmp_path / "plain"
    )
    # SentencePiece, and so llama.cpp, merges a run of spaces last, and the tokenizer.json that is made of it first.
    vocabulary = (FAMILIES | NEWER_FAMILIES)[family][0]
    text = TEXT if vocabulary not in ("mistral", "phi3") else re.sub(" +", " ", TEXT)
    text += "<|im_start|>\n  user" if vocabulary == "phi3" else ""
    ids = tokenizer.encode(text, add_special_tokens=False).ids
    with torch.no_grad():
        expected = load_model(tmp_path / "plain")(torch.tensor([ids])).logits[0, -1].log_softmax(0)
    with server(write_decoded(tmp_path / "ours.gguf", tmp_path / "decoded.gguf"), *FLOAT_CACHE) as ask:
        assert ask("/tokenize", content=text)["tokens"] == ids
        plain = ask("/tokenize", content=TEXT)["tokens"]
        assert ask("/detokenize", tokens=plain)["content"].removeprefix(" ") == TEXT
        assert ask("/props")["default_generation_settings"]["params"]["top_k"] == SAMPLING["top_k"]
        assert_predicts(ask, ids, expected)
    assert_differences_are_meant(family, tmp_path / "ours.gguf", convert(folder, tmp_path / "theirs.gguf"))


def script_reply(tensors, reply):
    """Makes a model that follows each token of `reply` with the next, and any other token with the first."""
    embedding = next(name for name in tensors if name.endswith(("embed_tokens.weight", "wte.weight")))
    for name, tensor in tensors.items():
        if re.search(r"(o_proj|out_proj|down_proj|c_proj|w2|per_layer_projection|wpe)(\.weight|\.bias)?$", name):
            tensor.zero_()
        elif re.search(r"(model\.norm|ln_f)\.weight$", name):
            tensor.fill_(1)
    directions = torch.eye(tensors[embedding].shape[1])[: len(reply)]
    head = next((name for name in tensors if name.endswith("lm_head.weight")), "lm_head.weight")
    tensors[head] = torch.zeros_like(tensors[embedding])
    tensors[embedding][:] = directions[0]
    tensors[embedding][reply[:-1]] = directions[1:]
    tensors[head][reply] = 10 * directions
    return tensors


@pytest.mark.parametrize("family", CASES)
def test_a_tool_call_is_parsed_and_the_turn_ends(vqround, source_of, tmp_path, family):
    source = source_of(family, tmp_path / "model", tie_word_embeddings=False)
    change_tensors(source.folder / "model.safetensors", lambda tensors: script_reply(tensors, source.call))
    vqround.succeed("quantize", "--model", source.folder, *ALMOST_FLOAT, "--out", tmp_path / "ours.gguf")
    with server(tmp_path / "ours.gguf") as ask:
        chat = {"messages": [{"role": "user", "content": "What time is it?"}], "tools": [TOOL]}
        reply = ask("/v1/chat/completions", **chat, temperature=0, max_tokens=12)
    (choice,) = reply["choices"]
    calls = [call["function"] for call in choice["message"].get("tool_calls", [])]
    assert [(call["name"], json.loads(call["arguments"])) for call in calls] == [("get_time", {"zone": "UTC"})], choice
    assert choice["finish_reason"] == "tool_calls" and reply["usage"]["completion_tokens"] == len(source.call)


def test_a_tokenizer_that_adds_eos_gives_a_file_that_does_not(vqround, source_of, tmp_path):
    folder, _, _ = source_of("mistral", tmp_path / "model")
    (folder / "tokenizer.json").unlink()
    update_json(folder / "tokenizer_config.json", add_eos_token=True)
    vqround.succeed("quantize", "--model", folder, *ALMOST_FLOAT, "--out", tmp_path / "ours.gguf")
    with server(tmp_path / "ours.gguf") as ask:
        assert ask("/tokenize", content="a", add_special=True)["tokens"] == [
            1,
            *ask("/tokenize", content="a")["tokens"],
        ]


@pytest.mark.parametrize(
    ("family", "outtype", "flags"),
    [
        ("llama1", "f32", ["--type", "Q4_K_M"]),
        long_if(True, "llama1", "bf16", ["--type", "Q4_0", "--preset", "best"]),
        ("gemma3", "f16", ["--type", "Q5_0"]),
        ("mixtral", "f32", ["--type", "Q4_0"]),
        ("phi3", "f32", ["--type", "Q4_0"]),
        long_if(True, "qwen3.5-vision", "f32", ["--type", "Q4_0", "--preset", "rtn"]),
        ("qwen3.5-moe", "f32", ["--type", "Q4_0", "--preset", "rtn"]),
    ],
)
def test_a_float_gguf_file_is_a_source(vqround, convert, source_of, quick, tmp_path, family, outtype, flags):
    folder = source_of(family, tmp_path / "model").folder
    source = convert(folder, tmp_path / "float.gguf", outtype)
    files = {"file": source, "folder": folder}
    for name, model in files.items():
        vqround.succeed("quantize", "--model", model, *quick, *flags, "--out", tmp_path / f"{name}.gguf")
    (keys, tensors), (source_keys, source_tensors) = contents_of(tmp_path / "file.gguf"), contents_of(source)
    assert {key for key in keys | source_keys if keys.get(key) != source_keys.get(key)} == {
        "general.file_type",
        "general.quantized_by",
    }
    assert tensors.keys() == source_tensors.keys()
    scoring = ["--reference", folder, "--data", quick[1], "--seqlen", 32, "--max-tokens", 512]
    ours, of_folder = (vqround.json("eval", "--model", tmp_path / f"{name}.gguf", *scoring)["kl"] for name in files)
    assert ours == pytest.approx(of_folder, rel=0.3)
    assert "quantized already" in vqround.refusal(
        "quantize", "--model", tmp_path / "file.gguf", "--out", tmp_path / "o"
    )
