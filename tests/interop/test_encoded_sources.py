"""Models that are published in FP8 or MXFP4, against their decoded copies and against transformers."""

import json
import shutil

import numpy
import pytest
import torch
import transformers
from checkpoints import RTN, change_tensors, our_logits, update_json
from encoded_models import encode_model
from gguf_contents import contents_of
from program import weights_in
from test_adapters import ALL, trained
from tiny_models import load_model

CASES = [("qwen3", "blocks"), ("deepseek3", "blocks"), ("llama", "rows"), ("qwen3-moe", "matrices")]
CASES += [("gpt-oss", "gpt-oss"), ("deepseek4", "deepseek4")]
DECODING = {
    "blocks": lambda: transformers.FineGrainedFP8Config(dequantize=True),
    "rows": lambda: transformers.CompressedTensorsConfig(run_compressed=False),
    "gpt-oss": lambda: transformers.Mxfp4Config(dequantize=True),
}


@pytest.fixture
def pair(tiny_model, tmp_path):
    return lambda family, way, **config: encode_model(tiny_model(family, dtype="bfloat16", **config), way, tmp_path)


@pytest.mark.parametrize(("family", "way"), CASES)
def test_the_result_is_that_of_the_decoded_copy(vqround, command, pair, tmp_path, family, way):
    encoded, decoded = pair(family, way)
    assert torch.equal(our_logits(encoded, tmp_path), our_logits(decoded, tmp_path))
    for name, model in (("of encoded", encoded), ("of decoded", decoded)):
        vqround.succeed(*command("--format", "dequantized", model=model, out=name, work=f"work {name}"))
    assert weights_in(tmp_path / "of encoded") == weights_in(tmp_path / "of decoded")
    assert "quantization_config" not in json.loads((tmp_path / "of encoded" / "config.json").read_text())


@pytest.mark.parametrize(("family", "way"), [("qwen3", "blocks"), ("llama", "rows"), ("gpt-oss", "gpt-oss")])
def test_the_decoded_copy_is_what_transformers_decodes(pair, family, way):
    encoded, decoded = pair(family, way)
    theirs = transformers.AutoModelForCausalLM.from_pretrained(encoded, quantization_config=DECODING[way]())
    theirs = theirs.state_dict()
    for name, tensor in load_model(decoded, torch.bfloat16).state_dict().items():
        # compressed-tensors rounds the scales to bf16 first.
        torch.testing.assert_close(theirs[name].bfloat16(), tensor, atol=0, rtol=2**-6 * (way == "rows"), msg=name)


@pytest.mark.parametrize("flags", [["--type", "MXFP4"], ["--type", "Q8_0", "--preset", "rtn"], ["--type", "Q4_K_M"]])
def test_mxfp4_experts_reach_gguf_exactly(vqround, pair, quick, tmp_path, flags):
    encoded, decoded = pair("gpt-oss", "gpt-oss")
    vqround.succeed("quantize", "--model", encoded, *quick, *flags, "--out", tmp_path / "out.gguf")
    tensors = contents_of(tmp_path / "out.gguf")[1]
    for index, block in enumerate(load_model(decoded).model.layers):
        both, down = block.mlp.experts.gate_up_proj.detach().mT, block.mlp.experts.down_proj.detach().mT
        for name, expected in {"gate": both[:, ::2], "up": both[:, 1::2], "down": down}.items():
            stored = tensors[f"blk.{index}.ffn_{name}_exps.weight"]
            assert stored.type.name == "MXFP4"
            assert numpy.array_equal(stored.values(), expected.flatten(0, 1).numpy())


def test_a_narrower_type_rounds_mxfp4_experts_again(vqround, pair, quick, tmp_path):
    encoded, _ = pair("gpt-oss", "gpt-oss", hidden_size=256)
    vqround.succeed("quantize", "--model", encoded, *quick, "--type", "Q2_K", "--out", tmp_path / "out.gguf")
    types = {name: tensor.type.name for name, tensor in contents_of(tmp_path / "out.gguf")[1].items()}
    # The rows of the second have 96 weights, and its fallback Q4_0 would be larger than the copy.
    assert (types["blk.0.ffn_up_exps.weight"], types["blk.0.ffn_down_exps.weight"]) == ("Q2_K", "MXFP4")


def test_an_adapter_is_merged_into_the_decoded_weights(vqround, pair, tmp_path):
    encoded, decoded = pair("qwen3", "blocks")
    trained(decoded, tmp_path / "lora", **ALL)
    for name, model in (("a", encoded), ("b", decoded)):
        vqround.succeed("quantize", "--model", model, "--adapter", tmp_path / "lora", *RTN, "--out", tmp_path / name)
    assert weights_in(tmp_path / "a") == weights_in(tmp_path / "b")


def test_nvidias_side_file_stands_in_for_the_configs_section(vqround, pair, tmp_path):
    encoded, decoded = pair("llama", "matrices")
    shutil.copy(decoded / "config.json", encoded)
    update_json(encoded / "hf_quant_config.json", quantization={"quant_algo": "FP8"})
    for name, model in (("a", encoded), ("b", decoded)):
        vqround.succeed("quantize", "--model", model, *RTN, "--out", tmp_path / name)
    assert weights_in(tmp_path / "a") == weights_in(tmp_path / "b")
    assert not (tmp_path / "a" / "hf_quant_config.json").exists()


SCALES = "model.layers.1.mlp.up_proj.weight_scale_inv"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda all: {name: tensor for name, tensor in all.items() if name != SCALES}, "has no scales"),
        (lambda all: all | {SCALES: torch.ones(3, 3)}, "do not fit"),
        (lambda all: all | {SCALES: all[SCALES] * torch.nan}, "up_proj"),
    ],
)
def test_damaged_scales_are_refused(vqround, pair, tmp_path, change, cause):
    encoded, _ = pair("qwen3", "blocks")
    change_tensors(encoded / "model.safetensors", change)
    assert cause in vqround.refusal("quantize", "--model", encoded, *RTN, cwd=tmp_path)


@pytest.mark.parametrize("method", ["awq", "bitsandbytes"])
def test_any_other_quantized_source_is_refused_with_its_float_model(vqround, own_model, tmp_path, method):
    model = own_model()
    update_json(model / "config.json", quantization_config={"quant_method": method})
    assert "give the float model" in vqround.refusal("quantize", "--model", model, *RTN, cwd=tmp_path)
    (model / "README.md").write_text("---\nbase_model: owner/float-model\n---\n")
    assert "owner/float-model" in vqround.refusal("quantize", "--model", model, *RTN, cwd=tmp_path)
