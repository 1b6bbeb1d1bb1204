"""Usage: seeds.py TARGET FOLDER. Writes small valid inputs for a fuzz target to start from."""

import io
import json
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path

import gguf
import numpy
import safetensors.torch
import torch
from tokenizers import AddedToken, Regex, Tokenizer, decoders, models, normalizers, pre_tokenizers, processors


def state_dicts() -> Iterator[dict[str, torch.Tensor]]:
    grid = torch.arange(12.0).reshape(3, 4)
    yield {"w": grid}
    yield {"tied": grid, "twin": grid, "turned": grid.T, "part": grid[1:, ::2], "wide": grid[0].expand(2, 4)}
    yield {"half": grid.half(), "flag": torch.tensor(True), "none": torch.zeros(0, 2), "index": torch.tensor([7])}
    yield torch.nn.Linear(2, 1).state_dict()
    yield torch.nn.Linear(2, 1).state_dict(keep_vars=True)


def safetensors_seeds() -> Iterator[bytes]:
    for state in state_dicts():
        copies = {name: tensor.detach().contiguous().clone() for name, tensor in state.items()}
        yield safetensors.torch.save(copies, {"format": "pt"})


def deflated(archive: io.BytesIO) -> bytes:
    packed = io.BytesIO()
    with zipfile.ZipFile(archive) as source, zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as target:
        for name in source.namelist():
            target.writestr(name, source.read(name))
    return packed.getvalue()


def pickle_seeds() -> Iterator[bytes]:
    for state in state_dicts():
        for as_zip, protocol in [(False, 2), (False, 4), (True, 2)]:
            file = io.BytesIO()
            torch.save(state, file, pickle_protocol=protocol, _use_new_zipfile_serialization=as_zip)
            yield file.getvalue()
            if as_zip:
                yield deflated(file)


def tokenizer_seeds() -> Iterator[bytes]:
    ids = {token: number for number, token in enumerate(["?", "a", "b", "ab", "▁", "Ġ", "Ġab", "<0x0A>"])}
    merges = [("a", "b"), ("Ġ", "ab")]
    marking = normalizers.Sequence([normalizers.Prepend("▁"), normalizers.Replace(" ", "▁")])
    unmarking = [decoders.Replace("▁", " "), decoders.ByteFallback(), decoders.Fuse(), decoders.Strip(" ", 1, 1)]
    splits = [pre_tokenizers.Split(Regex(r" ?\p{L}+|\s+(?!\S)"), "isolated"), pre_tokenizers.Digits()]
    for steps in [
        (marking, None, decoders.Sequence(unmarking)),
        (normalizers.NFC(), pre_tokenizers.Sequence([*splits, pre_tokenizers.ByteLevel()]), decoders.ByteLevel()),
        (normalizers.NFKD(), pre_tokenizers.Metaspace(prepend_scheme="first"), decoders.Metaspace()),
        (None, pre_tokenizers.Split(".", "removed"), None),
    ]:
        tokenizer = Tokenizer(models.BPE(ids, merges, unk_token="?", byte_fallback=True))
        tokenizer.normalizer, tokenizer.pre_tokenizer, tokenizer.decoder = steps
        tokenizer.add_tokens(
            [AddedToken("<s>", special=True), AddedToken("b", single_word=True, lstrip=True, rstrip=True)]
        )
        tokenizer.post_processor = processors.TemplateProcessing("<s> $A", special_tokens=[("<s>", len(ids))])
        yield f"{tokenizer.to_str()}\0ab b <s>s\u0307\u0323 한 42.\n".encode()
    tekken = {
        "config": {"pattern": r"\w+|\s", "default_vocab_size": 7, "default_num_special_tokens": 4},
        "special_tokens": [{"rank": rank, "token_str": text} for rank, text in enumerate(["<unk>", "<s>", "</s>"])],
        "vocab": [{"token_bytes": text} for text in ["YQ==", "Yg==", "YWI=", "IA=="]],
    }
    yield f"{json.dumps(tekken)}\0ab <s>b".encode()


def rows_seeds() -> Iterator[bytes]:
    turns = [{"role": "user", "content": [{"text": "a b"}]}, {"from": "gpt", "value": "c", "name": None}]
    rows: list[object] = [{"messages": turns, "tools": "[{}]"}, {"data": [{"body": "a b"}]}, {"q": "a", "a": 1}, turns]
    rows += [{"instruction": "a", "input": "", "output": turns}, {"input_ids": [[1, 2]], "attention_mask": [[1, 0]]}]
    for row in rows:
        yield f"j{json.dumps(row)}\n{json.dumps(row)}".encode()
    yield b'cTitle\n\nid;text\r\n1;"a ""b""\nc"\n2;d;;\n'
    yield b'c,prompt,completion\n0,"[{""role"": ""user""}]",b\n'


def listing_seeds() -> Iterator[bytes]:
    files = [{"rfilename": name} for name in ["a/train-00000-of-00001.csv", "a/test.csv", "b.csv"]]
    splits = [{"split": "test", "path": ["a/**"]}]
    configs = [{"config_name": "a", "data_files": splits}, {"data_dir": "a", "default": True}, {"data_files": "*"}]
    for card in [{}, {"configs": configs}]:
        yield json.dumps({"sha": "a" * 40, "siblings": files, "cardData": card}).encode()


def adapter_seeds() -> Iterator[bytes]:
    config = {"peft_type": "LORA", "r": 2, "base_model_name_or_path": "a", "rank_pattern": {"u.": 2}, "use_dora": False}
    config |= {"alpha_pattern": {"up": 1}, "trainable_token_indices": {"up": [0, 1]}}
    for parts in [["lora_A.weight", "lora_B.weight", "lora_B.bias"], ["base_layer.weight", "trainable_tokens_delta"]]:
        names = "".join(f"base_model.model.model.layers.0._orig_mod.up.{part}\n" for part in parts)
        yield f"{json.dumps(config)}\0{names}".encode()


def gguf_bytes(writer: gguf.GGUFWriter, file: str) -> bytes:
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    return Path(file).read_bytes()


def gguf_model_seed(architecture: str) -> bytes:
    """A whole Llama of one block. Under another architecture's name, it is refused only for its tensors."""
    with tempfile.NamedTemporaryFile() as file:
        writer = gguf.GGUFWriter(file.name, architecture)
        sizes = ["context_length", "embedding_length", "feed_forward_length", "embedding_length_per_layer_input"]
        for key in [*sizes, "attention.sliding_window", "attention.key_length_swa", "rope.scaling.factor"]:
            writer.add_uint32(f"{architecture}.{key}", 2)
        writer.add_block_count(1)
        writer.add_head_count([1])
        writer.add_sliding_window_pattern([False])
        writer.add_layer_norm_eps(1e-5)
        writer.add_layer_norm_rms_eps(1e-5)
        writer.add_rope_scaling_type(gguf.RopeScalingType.YARN)
        shapes = {"token_embd": [2, 2], "output_norm": [2], "rope_freqs": [1], "blk.0.attn_qkv": [6, 2]}
        shapes |= {f"blk.0.{name}": [2] for name in ("attn_norm", "ffn_norm")}
        shapes |= {f"blk.0.{name}": [2, 2] for name in ("attn_output", "ffn_gate", "ffn_up", "ffn_down")}
        for name, shape in shapes.items():
            writer.add_tensor(f"{name}.weight", numpy.ones(shape, numpy.float32))
        return gguf_bytes(writer, file.name)


def gguf_seeds() -> Iterator[bytes]:
    yield from map(gguf_model_seed, ["llama", "mistral3", "qwen3vl", "phi3", "gemma3", "gemma4", "gpt2"])
    for model, type_name in [("gpt2", "Q4_K"), ("llama", "IQ4_NL"), ("gemma4", "BF16")]:
        with tempfile.NamedTemporaryFile() as file:
            writer = gguf.GGUFWriter(file.name, "llama")
            writer.add_tokenizer_model(model)
            writer.add_tokenizer_pre("smollm")
            writer.add_token_list(["?", "<s>", "a", "b", "ab", "▁", "Ġ", "<0x0A>"])
            writer.add_token_types([2, 3, 1, 1, 1, 1, 1, 6])
            writer.add_token_scores([0.0, 0.0, -1.0, -2.0, -3.0, -4.0, -4.0, 0.0])
            writer.add_token_merges(["a b"])
            writer.add_bos_token_id(1)
            writer.add_add_bos_token(True)
            block_type = gguf.GGMLQuantizationType[type_name]
            blocks = numpy.ones((2, gguf.GGML_QUANT_SIZES[block_type][1]), numpy.uint8)
            writer.add_tensor("matrix", blocks, raw_dtype=block_type)
            writer.add_tensor("norm", numpy.ones(3, numpy.float32))
            yield gguf_bytes(writer, file.name)


def recipe_seeds() -> Iterator[bytes]:
    for preset in sorted((Path(__file__).parents[2] / "configs" / "presets").iterdir()):
        yield preset.read_bytes()
    sizes = '"vocab_size": 9, "hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2, "ffn_dim": 4'
    layout = '"intermediate_size": 4, "num_key_value_heads": 1, "rope_scaling": {"type": "linear", "factor": 2}'
    for family in ["llama", "mistral", "opt", "qwen3"]:
        yield f'{{"model_type": "{family}", {sizes}, {layout}, "use_sliding_window": true}}'.encode()


SEEDS: dict[str, Callable[[], Iterator[bytes]]] = {
    "adapter": adapter_seeds,
    "gguf": gguf_seeds,
    "listing": listing_seeds,
    "pickle": pickle_seeds,
    "recipe": recipe_seeds,
    "rows": rows_seeds,
    "safetensors": safetensors_seeds,
    "tokenizer": tokenizer_seeds,
}

if __name__ == "__main__":
    target, folder = sys.argv[1:]
    torch.manual_seed(0)
    for number, seed in enumerate(SEEDS[target]() if target in SEEDS else []):
        Path(folder, f"seed-{number}").write_bytes(seed)
