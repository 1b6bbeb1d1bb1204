"""Outputs in each class that loads their source, and what other loaders need of them."""

import json
import shutil

import gguf
import pytest
import torch
import transformers
from checkpoints import IDS, RTN, gguf_keys, our_logits, update_json
from tiny_configs import DELTA_FAMILIES, EXPERT_FAMILIES, FAMILIES

CLASSES = (transformers.AutoModelForCausalLM, transformers.AutoModelForImageTextToText)


def loaded(kind, folder):
    model, report = kind.from_pretrained(folder, dtype=torch.float32, output_loading_info=True)
    return model.eval(), {*report["missing_keys"], *report["unexpected_keys"], *map(str, report["mismatched_keys"])}


@pytest.mark.parametrize("family", [*FAMILIES, *DELTA_FAMILIES, *EXPERT_FAMILIES])
def test_every_class_that_loads_the_source_loads_the_output(vqround, tiny_model, tmp_path, family):
    source = tiny_model(family)
    # transformers stacks Gemma 4's packed experts only with the command that a run prints, which has its own test.
    flags = (
        ["--format", "dequantized"]
        if family.startswith("gemma4-moe")
        else ["--set", "grid.layer_bits=layers.0.self_attn=8"]
    )
    if "3.5" in family:
        flags = ["--set", "grid.layer_bits=linear_attn.out_proj=8"]
    vqround.succeed("quantize", "--model", source, *RTN, *flags, "--out", tmp_path / "out")
    expected, compared = our_logits(tmp_path / "out", tmp_path), 0
    for kind in CLASSES:
        if type(transformers.AutoConfig.from_pretrained(source)) not in kind._model_mapping:
            continue
        _, odd_in_source = loaded(kind, source)
        model, odd = loaded(kind, tmp_path / "out")
        assert odd <= odd_in_source, kind
        with torch.no_grad():
            torch.testing.assert_close(model(IDS[None]).logits[0], expected, atol=2e-3, rtol=0)
        compared += 1
    assert compared > 0


def section_of(out):
    return json.loads((out / "config.json").read_text())["quantization_config"]


def test_experts_have_groups_that_repeat_the_rows_scale(vqround, tiny_model, tmp_path):
    vqround.succeed("quantize", "--model", tiny_model("qwen3-moe"), *RTN, "--out", tmp_path / "out")
    weights = section_of(tmp_path / "out")["config_groups"]["group_0"]["weights"]
    assert (weights["strategy"], weights["group_size"]) == ("group", 32)


def test_keys_that_serve_as_values_are_named_as_those_too(vqround, tiny_model, tmp_path):
    """vLLM fuses q_proj, k_proj and v_proj, and needs the config to say the same of all three."""
    words = ["quantize", "--model", tiny_model("gemma4"), *RTN]
    vqround.succeed(*words, "--set", "grid.layer_bits=layers.1.self_attn=8", "--out", tmp_path / "mixed")
    targets = section_of(tmp_path / "mixed")["config_groups"]["group_1"]["targets"]
    assert {f"model.layers.1.self_attn.{name}_proj" for name in "qkv"} <= set(targets)
    vqround.succeed(*words, "--sym", "--format", "gptq", "--out", tmp_path / "gptq")
    assert "self_attn.v_proj" in section_of(tmp_path / "gptq")["modules_in_block_to_quantize"][0]
    assert our_logits(tmp_path / "gptq", tmp_path).isfinite().all()


@pytest.mark.parametrize("family", ["llama", "qwen3-moe"])
def test_a_named_mix_has_no_iq_type_and_fuses_gate_and_up(vqround, tiny_model, quick, tmp_path, family):
    model = tiny_model(family, hidden_size=256, intermediate_size=256, num_hidden_layers=4)
    vqround.succeed(
        "quantize", "--model", model, *quick, "--steps", 0, "--type", "Q3_K_L", "--out", tmp_path / "o.gguf"
    )
    types = {tensor.name: tensor.tensor_type.name for tensor in gguf.GGUFReader(tmp_path / "o.gguf").tensors}
    assert not any(name.startswith("IQ") for name in types.values())
    ups = [name for name in types if ".ffn_up" in name]
    assert ups and all(types[name] == types[name.replace("ffn_up", "ffn_gate")] for name in ups)


def test_gemma_4s_per_layer_table_is_quantized_too(vqround, tiny_model, quick, text_file, tmp_path):
    model, out = tiny_model("gemma4-small", hidden_size_per_layer_input=64), tmp_path / "out.gguf"
    result = vqround.json("quantize", "--model", model, *quick, "--type", "Q4_K_M", "--eval", text_file, "--out", out)
    table = next(tensor for tensor in gguf.GGUFReader(out).tensors if tensor.name == "per_layer_token_embd.weight")
    exact = transformers.AutoModelForCausalLM.from_pretrained(model).model.embed_tokens_per_layer.weight.detach()
    assert table.tensor_type.name == "Q4_K"
    assert (torch.tensor(gguf.dequantize(table.data, table.tensor_type)) - exact).norm() < 0.1 * exact.norm()
    assert result["eval"] == [vqround.scores("--model", out, "--reference", model, "--data", text_file, "--seqlen", 32)]


def test_the_conventional_name_can_be_moved_away(vqround, tiny_model, tmp_path):
    """`lms import` moves the file that it is given."""
    vqround.succeed("quantize", "--model", tiny_model(), *RTN, "--format", "gguf", "--out", tmp_path / "out")
    (named,) = [file for file in (tmp_path / "out").glob("*.gguf") if file.name != "model.gguf"]
    copy = shutil.copytree(tmp_path / "out", tmp_path / "copy")
    assert gguf_keys(named.rename(tmp_path / named.name)) == gguf_keys(tmp_path / "out" / "model.gguf")
    vqround.succeed("generate", "--model", copy, "--prompt", "ba", "--max-tokens", 1)


@pytest.mark.parametrize(
    ("link", "is_kept"),
    [("javascript:alert(1)", False), ("//host/x", False), ("https://x.org/l", True), ("LICENSE", True)],
)
def test_a_licence_link_is_a_web_address_or_a_file(vqround, own_model, tmp_path, link, is_kept):
    model = own_model()
    (model / "README.md").write_text(f"---\nlicense: other\nlicense_link: {link}\n---\n")
    vqround.succeed("quantize", "--model", model, *RTN, "--format", "gguf", "--out", tmp_path / "out")
    assert (link in (tmp_path / "out" / "README.md").read_text()) == is_kept
    assert ("general.license.link" in gguf_keys(tmp_path / "out" / "model.gguf")) == is_kept


def test_sampling_defaults_in_quotes_are_read_and_others_are_warnings(vqround, own_model, tmp_path):
    update_json((model := own_model()) / "generation_config.json", top_k="20", temperature="n/a", top_p=None)
    said = vqround.succeed(
        "quantize", "--model", model, *RTN, "--format", "gguf", "--out", tmp_path / "out.gguf"
    ).stderr
    keys = gguf_keys(tmp_path / "out.gguf")
    assert {key: keys[key] for key in keys if ".sampling." in key} == {"general.sampling.top_k": 20}
    assert "'temperature' in generation_config.json is not a number" in said and "top_p" not in said
