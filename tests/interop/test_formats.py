"""Each output format, read by the library that defines it."""

import json
import re
import shlex
import shutil

import gguf
import pytest
import torch
from nearest_rounding import TOKENS, Grid, is_quantized, logits, rounded_model
from program import Program
from safetensors.torch import load_file, save_file
from tiny_configs import FAMILIES
from tiny_models import load_model

HALF_SCALES = (torch.float32, torch.float16)
WIDE = {"hidden_size": 256, "intermediate_size": 256, "num_hidden_layers": 1}


@pytest.fixture
def quantize(vqround, tmp_path):
    def run(model, grid, format, *flags, name=None):
        out = tmp_path / (name or format)
        vqround.succeed("quantize", "--model", model, *grid.flags(), "--format", format, *flags, "--out", out)
        return out

    return run


def assert_same(found, expected, tolerance=0.0):
    torch.testing.assert_close(found, expected, rtol=0, atol=tolerance)


def assert_same_logits(folder, expected):
    # The weights are equal, so only the order of fp32 sums can differ.
    assert_same(logits(load_model(folder)), logits(expected), 1e-5)


def block_weights(model):
    return {name: tensor for name, tensor in model.state_dict().items() if is_quantized(name, tensor)}


def unpack_columns(words, bits):
    """The values that each column of `words` holds, taken from one long integer."""
    streams = [int.from_bytes(column.numpy().tobytes(), "little") for column in words.T.contiguous()]
    places = range(0, len(words) * 32, bits)
    return torch.tensor([[stream >> place & (2**bits - 1) for place in places] for stream in streams]).T


def decode_gptq(folder, name):
    settings = json.loads((folder / "quantize_config.json").read_text())
    tensors = load_file(folder / "model.safetensors")
    codes, zeros, scales, groups = (
        tensors[name.removesuffix("weight") + part] for part in ("qweight", "qzeros", "scales", "g_idx")
    )
    zeros = unpack_columns(zeros.T, settings["bits"]).T + (settings["checkpoint_format"] == "gptq")
    return ((unpack_columns(codes, settings["bits"]) - zeros[groups]) * scales[groups].float()).T


def decode_gguf(file, model):
    """The file's tensors under the names and in the row order of `model`, and the types of its quantized ones."""
    reader = gguf.GGUFReader(file)
    architecture = reader.fields["general.architecture"].contents()
    ids = {name: id for id, name in gguf.MODEL_ARCH_NAMES.items()}
    names = gguf.get_tensor_name_map(ids[architecture], model.config.num_hidden_layers)
    stored = {tensor.name: tensor for tensor in reader.tensors}
    tensors, types = {}, set()
    for name, parameter in model.named_parameters():
        tensor = stored.pop(names.get_name(name, try_suffixes=(".weight", ".bias")))
        values = torch.tensor(gguf.dequantize(tensor.data, tensor.tensor_type))
        if architecture == "llama" and re.search(r"\.[qk]_proj\.", name):
            heads = values.split(model.config.head_dim)
            values = torch.cat([half for head in heads for half in (head[0::2], head[1::2])])
        tensors[name] = values
        if is_quantized(name, parameter):
            types.add(tensor.tensor_type.name)
    assert set(stored) <= {"rope_freqs.weight"}
    return tensors, types


def gguf_keys(file):
    return {name: field.contents() for name, field in gguf.GGUFReader(file).fields.items()}


def edited_copy(model, folder, file, edit):
    shutil.copytree(model, folder)
    content = json.loads((folder / file).read_text())
    edit(content)
    (folder / file).write_text(json.dumps(content))
    return folder


@pytest.mark.parametrize(
    ("family", "grid"),
    [("llama", Grid(bits, *kind)) for bits in (2, 3, 4, 8) for kind in ((0, False), (32, True))]
    + [("llama3", Grid(3, 32)), ("opt", Grid(4, 0, True)), ("opt350m", Grid(3, 32)), ("qwen2", Grid(2, 64))],
    ids=str,
)
def test_transformers_loads_compressed_tensors(quantize, tiny_model, family, grid):
    model = tiny_model(family)
    assert_same_logits(quantize(model, grid, "compressed-tensors"), rounded_model(model, grid))


def test_every_familys_output_has_the_same_logits_in_transformers_and_here(quantize, tiny_model, family, tmp_path):
    out = quantize(tiny_model(family), Grid(4, 32), "compressed-tensors")
    expected = logits(rounded_model(tiny_model(family), Grid(4, 32)))
    assert_same(logits(load_model(out)), expected, 5e-5)
    Program("tests/probe/probe").succeed("logits", out, tmp_path / "logits", *TOKENS[0].tolist())
    assert_same(load_file(tmp_path / "logits")["logits"], expected, 5e-5)


@pytest.mark.parametrize("family", [name for name in FAMILIES if name.endswith("vision")])
def test_a_vision_tower_is_written_back_unchanged(vqround, quantize, tiny_model, family, tmp_path):
    model = shutil.copytree(tiny_model(family), tmp_path / "model")
    (model / "preprocessor_config.json").write_text('{"do_resize": true}')
    first = quantize(model, Grid(4, 32), "compressed-tensors")
    vqround.succeed("export", "--model", first, "--format", "dequantized", "--out", tmp_path / "second")
    source = load_model(model)
    tower = {name: tensor for name, tensor in source.state_dict().items() if "language_model" not in name}
    for out in (first, tmp_path / "second"):
        loaded = load_model(out)
        assert type(loaded) is type(source)
        assert_same({name: loaded.state_dict()[name] for name in tower}, tower)
        assert (out / "preprocessor_config.json").read_text() == '{"do_resize": true}'
    done = vqround.succeed("export", "--model", first, "--format", "gguf", "--out", tmp_path / "text.gguf")
    assert "the output leaves out" in done.stderr


def test_gpt2_is_written_as_opt_and_from_there_as_the_same_gguf(vqround, quantize, tiny_model, tmp_path):
    model = tiny_model("gpt2", dtype="float16")
    done = vqround.succeed("quantize", "--model", model, *Grid(4, 32).flags(), "--out", tmp_path / "opt")
    assert "equal OPT" in done.stderr and load_model(tmp_path / "opt").config.converted_from == "gpt2"
    vqround.succeed("export", "--model", tmp_path / "opt", "--format", "gguf", "--out", tmp_path / "later.gguf")
    expected = rounded_model(model, Grid(4, 32), [torch.float16])
    for file in (quantize(model, Grid(4, 32), "gguf") / "model.gguf", tmp_path / "later.gguf"):
        for name, found in decode_gguf(file, expected)[0].items():
            wanted = expected.get_parameter(name)
            assert_same(found.T if is_quantized(name, wanted) else found, wanted)


def test_transformers_loads_rows_that_fill_no_whole_word(quantize, tiny_model):
    model = tiny_model(intermediate_size=43, dtype="bfloat16")
    expected = rounded_model(model, Grid(3), [torch.bfloat16])
    assert_same_logits(quantize(model, Grid(3), "compressed-tensors"), expected)


def test_widening_keeps_the_logits(quantize, tiny_model):
    out = quantize(tiny_model(), Grid(3, 32), "compressed-tensors", "--widen")
    config = json.loads((out / "config.json").read_text())["quantization_config"]["config_groups"]["group_0"]
    assert (config["weights"]["num_bits"], config["weights"]["symmetric"]) == (4, True)
    assert_same_logits(out, rounded_model(tiny_model(), Grid(3, 32)))


@pytest.mark.parametrize("grid", [Grid(2, 32), Grid(3), Grid(3, 64, True), Grid(4), Grid(8, 0, True)], ids=str)
def test_gptq_decodes_exactly(quantize, tiny_model, grid):
    out = quantize(tiny_model(), grid, "gptq")
    expected = block_weights(rounded_model(tiny_model(), grid, HALF_SCALES))
    assert_same({name: decode_gptq(out, name) for name in expected}, expected)


@pytest.mark.parametrize(
    ("family", "settings", "grid", "block_type"),
    [
        ("llama", WIDE, Grid(2), "Q2_K"),
        ("llama", WIDE, Grid(3, 0, True), "Q3_K"),
        ("llama", WIDE, Grid(4, 256), "Q4_K"),
        ("llama-biased", {"hidden_act": "silu"}, Grid(4, 32), "Q5_0"),
        ("llama3", {"dtype": "bfloat16"}, Grid(3, 64), "Q4_0"),
        ("qwen2", {"dtype": "float16"}, Grid(4, 0, True), "Q4_0"),
        ("qwen3", {}, Grid(8, 32, True), "Q8_0"),
        ("phi3", {}, Grid(4, 32, True), "Q4_0"),
    ],
    ids=str,
)
def test_gguf_decodes_exactly(quantize, tiny_model, family, settings, grid, block_type):
    model = tiny_model(family, **settings)
    expected = rounded_model(model, grid, [getattr(torch, settings.get("dtype", "float32")), torch.float16])
    out = quantize(model, grid, "gguf")
    tensors, types = decode_gguf(out / "model.gguf", expected)
    assert_same(tensors, dict(expected.named_parameters()))
    assert types == {block_type}
    assert {file.name for file in out.iterdir() if not file.samefile(out / "model.gguf")} == {
        "README.md",
        "vqround.json",
        "vqround-trace.json",
    }


def test_gguf_holds_a_rotated_model_of_mixed_widths_with_tuned_gains(vqround, command, tiny_model, tmp_path):
    vqround.succeed(
        *command(
            "--preset",
            "best",
            "--bits",
            3.5,
            "--set",
            "calibration.validation_share=0",
            model=tiny_model("llama3", dtype="float16"),
        )
    )
    for format in ("gguf", "dequantized"):
        vqround.succeed("export", "--model", tmp_path / "out", "--format", format, "--out", tmp_path / format)
    expected = load_model(tmp_path / "dequantized")
    tensors, types = decode_gguf(tmp_path / "gguf" / "model.gguf", expected)
    assert_same(tensors, dict(expected.named_parameters()))
    assert types == {"Q4_0", "Q5_0"} and not (expected.model.norm.weight == 1).all()


@pytest.mark.parametrize("family", ["llama1", "llama3"])
def test_gguf_gives_the_models_rotary_frequencies(quantize, tiny_model, family):
    file = quantize(tiny_model(family), Grid(4), "gguf") / "model.gguf"
    keys, tensors = gguf_keys(file), {tensor.name: tensor.data for tensor in gguf.GGUFReader(file).tensors}
    size = keys["llama.rope.dimension_count"]
    plain = keys["llama.rope.freq_base"] ** -(torch.arange(0, size, 2) / size)
    divisors = keys.get("llama.rope.scaling.factor", 1) * torch.tensor(tensors.get("rope_freqs.weight", 1))
    assert_same(plain / divisors, load_model(tiny_model(family)).model.rotary_emb.inv_freq, 1e-7)


def test_gguf_carries_the_tokenizer_padded_to_the_embedding(quantize, tiny_model):
    model = tiny_model(vocab_size=324)
    keys = gguf_keys(quantize(model, Grid(4), "gguf") / "model.gguf")
    tokenizer = json.loads((model / "tokenizer.json").read_text())["model"]
    tokens = sorted(tokenizer["vocab"], key=tokenizer["vocab"].get)
    assert keys["tokenizer.ggml.tokens"] == tokens + [f"[PAD{id}]" for id in range(320, 324)]
    assert keys["tokenizer.ggml.token_type"] == [3, 3] + [1] * 318 + [5] * 4
    assert keys["tokenizer.ggml.merges"] == [" ".join(merge) for merge in tokenizer["merges"]]
    expected = {"model": "gpt2", "pre": "gpt-2", "bos_token_id": 0, "eos_token_id": 1, "add_bos_token": True}
    assert {key: keys[f"tokenizer.ggml.{key}"] for key in expected} == expected
    assert keys["tokenizer.chat_template"].startswith("{% for m in messages %}")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"normalizer": {"type": "NFKC"}}, "NFKC"),
        ({"pre_tokenizer": {"type": "ByteLevel", "add_prefix_space": True}}, "space before"),
        ({"pre_tokenizer": {"type": "ByteLevel", "add_prefix_space": False, "use_regex": False}}, "into words"),
        ({"pre_tokenizer": {"type": "Metaspace", "replacement": "▁"}}, "byte tokens"),
    ],
)
def test_gguf_refuses_a_tokenizer_that_llama_cpp_would_misread(vqround, tiny_model, tmp_path, change, cause):
    model = edited_copy(tiny_model(), tmp_path / "model", "tokenizer.json", lambda content: content.update(change))
    out = tmp_path / "out"
    assert cause in vqround.refusal("quantize", "--model", model, *Grid(4).flags(), "--format", "gguf", "--out", out)
    assert not out.exists()


def test_a_zero_row_and_a_constant_group_are_the_same_in_every_format(vqround, quantize, tiny_model, tmp_path):
    model = shutil.copytree(tiny_model(dtype="float16"), tmp_path / "model")
    name = "model.layers.0.self_attn.k_proj.weight"
    tensors = load_file(model / "model.safetensors")
    tensors[name][1], tensors[name][2, :32], tensors[name][3, 32:] = 0, 0.875, -0.875
    save_file(tensors, model / "model.safetensors", {"format": "pt"})
    expected = rounded_model(model, Grid(3, 32), [torch.float16])
    weight = expected.state_dict()[name]
    assert_same(weight[1], torch.zeros(64))
    assert_same(torch.cat([weight[2, :32], -weight[3, 32:]]), torch.full([64], 0.875))

    source = quantize(model, Grid(3, 32), "compressed-tensors")
    for format in ("gptq", "gguf", "dequantized"):
        result = vqround.json("export", "--model", source, "--format", format, "--out", tmp_path / format)
        assert result["scale_error"] == 0
    assert_same_logits(source, expected)
    assert_same_logits(tmp_path / "dequantized", expected)
    assert_same(load_file(tmp_path / "dequantized" / "model.safetensors")[name], weight)
    assert_same(decode_gptq(tmp_path / "gptq", name), weight)
    assert_same(decode_gguf(tmp_path / "gguf" / "model.gguf", expected)[0][name], weight)


def test_export_reports_how_far_rounded_scales_move_weights(vqround, quantize, tiny_model, tmp_path):
    source = quantize(tiny_model(), Grid(4, 0, True), "compressed-tensors")
    file = tmp_path / "it's a $model.gguf"
    result = vqround.json("export", "--model", source, "--format", "gguf", "--out", file)
    assert shlex.split(result["runtimes"][0]["command"])[-1] == str(file)

    expected = rounded_model(tiny_model(), Grid(4, 0, True))
    scales, found = load_file(source / "model.safetensors"), decode_gguf(file, expected)[0]
    steps = [
        ((found[name] - exact) / scales[f"{name}_scale"]).abs().max() for name, exact in block_weights(expected).items()
    ]
    assert result["scale_error"] == pytest.approx(torch.stack(steps).max().item(), rel=1e-3)
    assert result["scale_error"] > 0


def test_a_detour_through_gptq_gives_the_same_bytes(vqround, quantize, tiny_model, tmp_path):
    model = tiny_model(dtype="float16")
    direct, back = quantize(model, Grid(4), "compressed-tensors"), tmp_path / "back"
    detour = quantize(model, Grid(4), "gptq")
    vqround.succeed("export", "--model", detour, "--format", "compressed-tensors", "--out", back)
    for file in ("model.safetensors", "config.json"):
        assert (back / file).read_bytes() == (direct / file).read_bytes()


@pytest.mark.parametrize(
    ("format", "parts"),
    [
        ("compressed-tensors", ["weight_packed", "weight_scale", "weight_zero_point", "weight_shape"]),
        ("gptq", ["qweight", "qzeros", "scales", "g_idx"]),
        ("dequantized", ["weight"]),
    ],
)
def test_a_folder_holds_the_expected_tensors_and_the_sources_files(quantize, tiny_model, tmp_path, format, parts):
    model = shutil.copytree(tiny_model("qwen2"), tmp_path / "model")
    tensors = load_file(model / "model.safetensors")
    expected = {name for name, tensor in tensors.items() if not is_quantized(name, tensor)}
    expected |= {name.removesuffix("weight") + part for name in tensors.keys() - expected for part in parts}
    surplus = {"lm_head.weight": tensors["model.embed_tokens.weight"].clone(), "model.inv_freq": torch.ones(8)}
    save_file(tensors | surplus, model / "model.safetensors", {"format": "pt"})

    out = quantize(model, Grid(4, 32), format)
    assert set(load_file(out / "model.safetensors")) == expected
    for file in ("tokenizer.json", "tokenizer_config.json", "generation_config.json", "chat_template.jinja"):
        assert (out / file).read_bytes() == (model / file).read_bytes()
    config = json.loads((out / "config.json").read_text())
    assert (config.pop("quantization_config", None) is None) == (format == "dequantized")
    assert config == json.loads((model / "config.json").read_text())
