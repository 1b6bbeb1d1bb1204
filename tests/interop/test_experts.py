"""Mixtures of experts and the gated delta net against transformers: the decoder, and each format."""

import re
import shlex
import sys

import gguf
import pytest
import tokenizers
import torch
from checkpoints import IDS, RTN, change_tensors, our_logits, update_json
from nearest_rounding import Grid, rounded_model
from program import Program
from safetensors.torch import load_file, save_file
from tiny_configs import ALL_FAMILIES, DELTA_FAMILIES, EXPERT_FAMILIES, LARGE_FAMILIES
from tiny_models import load_model, token_ids
from transformers import conversion_mapping

FAMILIES = [*DELTA_FAMILIES, *EXPERT_FAMILIES]
IN_GGUF = [name for name in FAMILIES if not name.endswith(("uneven", "mixed"))]
GRID = Grid(4, 32, True)


def assert_near(found, expected, tolerance=1e-4):
    torch.testing.assert_close(found, expected, atol=tolerance, rtol=0)


def their_logits(folder):
    with torch.no_grad():
        return load_model(folder)(IDS[None]).logits[0]


@pytest.fixture
def run_printed_program(monkeypatch):
    """Runs the command that a run prints for transformers. What that teaches transformers lasts as long as the test."""
    conversion_mapping.get_checkpoint_conversion_mapping("mixtral")
    known = conversion_mapping._checkpoint_conversion_mapping_cache
    monkeypatch.setattr(conversion_mapping, "_checkpoint_conversion_mapping_cache", dict(known))
    monkeypatch.setattr(conversion_mapping, "USER_REGISTERED_MAPPINGS", set())

    def run(result):
        command = next(each["command"] for each in result["runtimes"] if each["name"].startswith("transformers"))
        _, flag, program, *arguments = shlex.split(command)
        monkeypatch.setattr(sys, "argv", [flag, *arguments])
        exec(program, {})

    return run


# The small Gemma 4 models also hand the embedding to each block, where tuning has no use for its gradient.
@pytest.mark.parametrize("family", [name for name in ALL_FAMILIES if name not in ("gemma4-small", "gemma4-vision")])
def test_logits_and_input_gradients(tiny_model, family, tmp_path):
    folder = tiny_model(family)
    model = load_model(folder)
    embedding = model.get_input_embeddings()
    table = embedding.weight = torch.nn.Parameter(embedding.weight.clone())  # A tied head keeps the original.
    embedding.padding_idx = None
    expected = model(IDS[None]).logits[0]
    expected.log_softmax(1).gather(1, IDS[1:, None]).sum().backward()
    for kernels in (None, "reference"):
        assert_near(our_logits(folder, tmp_path, kernels), expected)
        words = ["gradient", folder, tmp_path / "g", *IDS.tolist()]
        Program("tests/probe/probe").succeed(*words, env={"VQROUND_KERNELS": kernels})
        assert_near(load_file(tmp_path / "g")["gradient"], table.grad, 1e-4 * table.grad.abs().max().item())


@pytest.mark.parametrize("family", ["qwen3-moe", "mixtral", "qwen3.5-moe-vision"])
def test_experts_are_read_one_by_one_or_stacked(vqround, own_model, tiny_model, family, tmp_path):
    apart, stacked = tiny_model(family), own_model(family)
    assert any(".experts.0." in name for name in load_file(apart / "model.safetensors"))
    save_file(load_model(apart).state_dict(), stacked / "model.safetensors", {"format": "pt"})
    assert torch.equal(our_logits(stacked, tmp_path), our_logits(apart, tmp_path))

    change_tensors(
        stacked / "model.safetensors", lambda all: {k: v[1:] if "gate_up" in k else v for k, v in all.items()}
    )
    assert "experts.gate_up_proj' is [" in vqround.refusal("quantize", "--model", stacked, *RTN, cwd=tmp_path)


@pytest.mark.parametrize("family", ["qwen3.5", "qwen3.5-moe-vision", "mixtral", "gemma4-moe", *LARGE_FAMILIES])
def test_generate_continues_as_transformers_does(vqround, tiny_model, family):
    folder = tiny_model(family)
    model, ids = load_model(folder), token_ids(folder, "kora misté")
    with torch.no_grad():
        for _ in range(12):
            ids.append(model(torch.tensor([ids]), use_cache=False).logits[0, -1].argmax().item())
    result = vqround.json("generate", "--model", folder, "--prompt", "kora misté", "--max-tokens", 12)
    assert "kora misté" + result["text"] == tokenizers.Tokenizer.from_file(str(folder / "tokenizer.json")).decode(ids)


@pytest.mark.parametrize("family", FAMILIES)
def test_every_output_has_the_rounded_models_logits(vqround, tiny_model, run_printed_program, family, tmp_path):
    source = tiny_model(family)
    with torch.no_grad():
        expected = rounded_model(source, GRID)(IDS[None]).logits[0]
        with_half_scales = rounded_model(source, GRID, [torch.float32, torch.float16])(IDS[None]).logits[0]
    result = vqround.json("quantize", "--model", source, *GRID.flags(), "--out", tmp_path / "packed")
    vqround.succeed("export", "--model", tmp_path / "packed", "--format", "dequantized", "--out", tmp_path / "plain")
    assert_near(their_logits(tmp_path / "plain"), expected)
    assert_near(our_logits(tmp_path / "packed", tmp_path), expected)
    if family.startswith("gemma"):
        run_printed_program(result)
    assert_near(their_logits(tmp_path / "packed"), expected)

    words = ["quantize", "--model", source, *GRID.flags(), "--format", "gguf", "--out", tmp_path / "out.gguf"]
    if family in IN_GGUF:
        vqround.succeed(*words)
        assert_near(our_logits(tmp_path / "out.gguf", tmp_path), with_half_scales, 2e-4)
    else:
        assert "gguf cannot hold this model" in vqround.refusal(*words)


def test_super_blocks_are_formed_in_the_files_order_of_value_heads(vqround, tiny_model, quick, tmp_path):
    source = tiny_model(
        "qwen3.5", linear_num_value_heads=16, num_hidden_layers=2, layer_types=None, full_attention_interval=2
    )
    flags = ["quantize", "--model", source, *quick, "--preset", "best", "--type", "Q6_K"]
    vqround.succeed(*flags, "--set", "grid.head=float", "--out", tmp_path / "out.gguf")
    vqround.succeed(*flags, "--format", "dequantized", "--out", tmp_path / "plain")
    assert_near(our_logits(tmp_path / "out.gguf", tmp_path), their_logits(tmp_path / "plain"), 2e-4)

    stored = next(t for t in gguf.GGUFReader(tmp_path / "out.gguf").tensors if t.name == "blk.0.ssm_out.weight")
    assert stored.tensor_type.name == "Q6_K"
    plain = load_model(tmp_path / "plain").model.layers[0].linear_attn.out_proj.weight
    tiled = plain.view(64, 2, 8, 32).transpose(1, 2).flatten(1)
    assert_near(torch.tensor(gguf.dequantize(stored.data, stored.tensor_type)), tiled, 1e-6)
    assert (their_logits(tmp_path / "plain") - their_logits(source)).square().mean() < 0.02


@pytest.mark.parametrize("grid", [Grid(4, 0, True), Grid(4, 64, True), Grid(4, 96, True)], ids=str)
def test_integer_groups_follow_their_columns_into_gguf(vqround, tiny_model, tmp_path, grid):
    source = tiny_model(
        "qwen3.5", hidden_size=192, intermediate_size=192, head_dim=48, dtype="float16", rope_parameters=None
    )
    vqround.succeed("quantize", "--model", source, *grid.flags(), "--format", "gguf", "--out", tmp_path / "out.gguf")
    with torch.no_grad():
        expected = rounded_model(source, grid, [torch.float16])(IDS[None]).logits[0]
    assert_near(our_logits(tmp_path / "out.gguf", tmp_path), expected, 2e-4)


def test_compressed_tensors_gets_what_its_loader_needs_of_experts(vqround, command, tiny_model, tmp_path):
    model = tiny_model("qwen3.5-moe")
    assert "the grid is symmetric" in vqround.succeed(*command("--preset", "rtn", model=model)).stderr
    assert_near(their_logits(tmp_path / "out"), our_logits(tmp_path / "out", tmp_path))
    vqround.succeed(*command("--preset", "rtn", "--set", "grid.layer_bits=experts=2", out="narrow", model=model))
    assert_near(their_logits(tmp_path / "narrow"), our_logits(tmp_path / "narrow", tmp_path))

    for flags, cause in [
        (["--bits", 3.5], "one width for all experts"),
        (["--set", "grid.layer_bits=layers.1=4"], "one width for all experts"),
        (["--format", "gptq"], "gptq is not written"),
    ]:
        assert cause in vqround.refusal(*command(*flags, out="refused", model=model))


@pytest.mark.parametrize("form", ["compressed-tensors", "gguf"])
def test_a_size_is_met_and_the_result_loads(vqround, tiny_model, quick, tmp_path, form):
    model, out = tiny_model("qwen3.5-moe"), tmp_path / ("out.gguf" if form == "gguf" else "out")
    size = 270_000 if form == "gguf" else 490_000
    vqround.succeed("quantize", "--model", model, *quick, "--size", f"{size // 1000}kB", "--format", form, "--out", out)
    found = out.stat().st_size if form == "gguf" else sum(file.stat().st_size for file in out.iterdir())
    assert 0.8 * size < found <= size
    ours = our_logits(out, tmp_path)
    assert (ours - their_logits(model)).square().mean() < 0.5 * their_logits(model).var()
    if form != "gguf":
        assert_near(their_logits(out), ours)


def test_nvfp4_experts_reach_transformers_through_an_export(vqround, tiny_model, quick, tmp_path):
    words = ["quantize", "--model", tiny_model("mixtral"), *quick, "--type", "NVFP4", "--out", tmp_path / "out"]
    command = vqround.json(*words)["runtimes"][-1]["command"]
    vqround.succeed(*shlex.split(command.split(" && ")[0])[1:])
    assert_near(their_logits(tmp_path / "out-float"), our_logits(tmp_path / "out", tmp_path))


@pytest.mark.parametrize("name", ["Qwen3.5-0.8B", "Qwen3.6-35B-A3B"])
def test_written_names_are_those_of_the_published_checkpoints(vqround, outside_data, own_model, tmp_path, name):
    lines = (outside_data / "configs" / name / "tensors.txt").read_text().splitlines()
    published = {line.split()[0] for line in lines if not re.search(r"visual|layers\.([4-9]|\d\d)\.", line)}
    family = "qwen3.5-moe-vision" if "A3B" in name else "qwen3.5-vision"
    model = own_model(family, num_hidden_layers=4, layer_types=None)
    update_json(model / "config.json", tie_word_embeddings="lm_head.weight" not in published)
    tensors = load_model(model).state_dict()
    stored = {key: tensors.get(key, torch.ones(2, 2)).clone() for key in published}
    save_file(stored, model / "model.safetensors", {"format": "pt"})

    vqround.succeed("quantize", "--model", model, *RTN, "--format", "dequantized", "--out", tmp_path / "plain")
    written = load_file(tmp_path / "plain" / "model.safetensors")
    assert {key: tensor.shape for key, tensor in written.items()} == {
        key: tensor.shape for key, tensor in stored.items()
    }

    def published_name(key):
        key = re.sub(r"\.weight_(packed|scale|shape|zero_point)$", ".weight", key)
        return re.sub(
            r"experts\.\d+\.(\w+)_proj\.weight",
            lambda m: f"experts.{'down' if m[1] == 'down' else 'gate_up'}_proj",
            key,
        )

    vqround.succeed("quantize", "--model", model, *RTN, "--out", tmp_path / "packed")
    assert {published_name(key) for key in load_file(tmp_path / "packed" / "model.safetensors")} == published
