"""The draft heads of the families after Qwen3.5, against llama.cpp's converter and in its server."""

import json

import pytest
import torch
from checkpoints import change_tensors
from encoded_models import WAYS
from judged_models import update_text_config
from llama_cpp import NEWEST_SERVER, server
from long_cases import long_if
from test_llama_cpp_judge import ALMOST_FLOAT, assert_differences_are_meant
from test_size import types_in

HIDDEN = 64


def copied_block(tensors, index, prefix):
    inner = {name.partition(f"layers.{index}.")[2]: tensor for name, tensor in tensors.items() if "visual" not in name}
    return {prefix + name: tensor.clone() for name, tensor in inner.items() if name}


def own_tensors(prefix, final_norm):
    norms = {name: 1 + 0.2 * torch.randn(HIDDEN) for name in (prefix + "enorm", prefix + "hnorm", final_norm)}
    joining = torch.eye(HIDDEN, 2 * HIDDEN) + 0.03 * torch.randn(HIDDEN, 2 * HIDDEN)
    return {name + ".weight": tensor for name, tensor in (norms | {prefix + "eh_proj": joining}).items()}


def as_further_block(copied, prefix):
    def make(tensors):
        block = {name: t for name, t in copied_block(tensors, copied, prefix).items() if ".hc_" not in name}
        return block | own_tensors(prefix, prefix + "shared_head.norm")

    return make


def of_nemotron(tensors):
    blocks = copied_block(tensors, 2, "mtp.layers.0.") | copied_block(tensors, 1, "mtp.layers.1.")
    return blocks | own_tensors("mtp.layers.0.", "mtp.layers.1.final_layernorm")


def of_qwen4(tensors):
    joins = {n.replace("model.language_model.", "mtp."): t.clone() for n, t in tensors.items() if "_mixer." in n}
    own = {"fc_embedding": torch.eye(HIDDEN), "fc_hidden": 0.03 * torch.randn(HIDDEN, HIDDEN)}
    own |= {"pre_fc_norm_embedding": 0.2 * torch.randn(HIDDEN), "pre_fc_norm_hidden": 0.2 * torch.randn(3 * HIDDEN)}
    return copied_block(tensors, 3, "mtp.layers.0.") | joins | {f"mtp.{name}.weight": t for name, t in own.items()}


def of_deepseek4(tensors):
    """The first block has only a window, as the draft head's, but it routes by token."""
    block = copied_block(tensors, 0, "mtp.0.")
    del block["mtp.0.ffn.gate.tid2eid"]
    block["mtp.0.ffn.gate.bias"] = tensors["layers.1.ffn.gate.bias"].clone()
    joins = {f"mtp.0.{name}": -tensor for name, tensor in tensors.items() if name.startswith("hc_head_")}
    own = {name: 1 + 0.2 * torch.randn(HIDDEN) for name in ("enorm", "hnorm", "norm")}
    own = {f"mtp.0.{name}.weight": tensor for name, tensor in own.items()}
    # The published ones are in FP8, as the block's matrices.
    for name, weight in {"e_proj": torch.eye(HIDDEN), "h_proj": 0.03 * torch.randn(HIDDEN, HIDDEN)}.items():
        own |= WAYS["deepseek4"][1](f"mtp.0.{name}.weight", weight)[0]
    return block | joins | own


DRAFT_HEADS = {
    "glm4": as_further_block(1, "model.layers.2."),
    "glm4-lite": as_further_block(1, "model.layers.2."),
    "glm5": as_further_block(2, "model.layers.3."),
    "glm5-next-vision": as_further_block(1, "model.language_model.layers.3."),
    "qwen3.8-next-vision": of_qwen4,
    "nemotron": of_nemotron,
}


@pytest.fixture
def with_draft_head(source_of, tmp_path):
    def make(family, draft_head):
        folder = source_of(family, tmp_path / "model").folder
        torch.manual_seed(0)
        change_tensors(folder / "model.safetensors", lambda tensors: tensors | draft_head(tensors))
        update_text_config(folder, {"mtp_num_hidden_layers" if "qwen" in family else "num_nextn_predict_layers": 1})
        return folder

    return make


def drafted_tokens(file, *flags):
    with server(file, "--spec-type", "draft-mtp", "--spec-draft-p-min", "0", *flags, program=NEWEST_SERVER) as ask:
        reply = ask("/completion", prompt=list(range(300, 310)), n_predict=6, temperature=0, grammar="root ::= [a-z ]+")
    return reply["timings"]["draft_n"]


@pytest.mark.parametrize("family", [long_if(family in ("glm4", "glm5"), family) for family in DRAFT_HEADS])
def test_it_is_the_converters_and_drafts(vqround, convert, with_draft_head, tmp_path, family):
    folder = with_draft_head(family, DRAFT_HEADS[family])
    vqround.succeed("quantize", "--model", folder, *ALMOST_FLOAT, "--out", tmp_path / "ours.gguf")
    assert_differences_are_meant(family, tmp_path / "ours.gguf", convert(folder, tmp_path / "theirs.gguf"))
    assert drafted_tokens(tmp_path / "ours.gguf") > 0


@pytest.mark.parametrize("family", ["deepseek3", "qwen3.8-next-vision", long_if(True, "nemotron")])
def test_it_goes_through_the_solver(vqround, with_draft_head, quick, tmp_path, family):
    """The converter leaves out DeepSeek V3's, which is stored as GLM's is."""
    folder, file = with_draft_head(family, DRAFT_HEADS.get(family, DRAFT_HEADS["glm4"])), tmp_path / "ours.gguf"
    vqround.succeed("quantize", "--model", folder, *quick, "--preset", "fast", "--type", "Q4_0", "--out", file)
    assert [kind for name, kind in types_in(file).items() if name.endswith("eh_proj.weight")] == ["Q4_0"]
    assert drafted_tokens(file) > 0


def test_deepseek4_has_it_in_a_second_file(vqround, convert, with_draft_head, tmp_path):
    folder, out = with_draft_head("deepseek4", of_deepseek4), tmp_path / "out"
    update_text_config(folder, {"compress_ratios": [0, 4, 128, 0]})
    done = vqround.succeed("quantize", "--model", folder, *ALMOST_FLOAT, "--out", out)
    (ours,) = out.glob("mtp-*.gguf")
    assert f"-md {ours}" in done.stdout and "leaves out" not in done.stderr
    assert_differences_are_meant("deepseek4", ours, convert(folder, tmp_path / "theirs.gguf", flags=["--mtp"]))
    assert not [name for name in types_in(out / "model.gguf") if name.startswith("blk.3.")]
    assert drafted_tokens(out / "model.gguf", "-md", ours) > 0

    alone = vqround.succeed("quantize", "--model", folder, *ALMOST_FLOAT, "--out", tmp_path / "alone.gguf")
    assert "draft head is a second file" in alone.stderr
    assert (tmp_path / "alone.gguf").read_bytes() == (out / "model.gguf").read_bytes()


def test_a_ladder_solves_and_counts_the_second_file(vqround, with_draft_head, quick, tmp_path):
    folder, out = with_draft_head("deepseek4", of_deepseek4), tmp_path / "out"
    vqround.succeed("quantize", "--model", folder, *quick, "--preset", "fast", "--type", "Q4_0,", "--out", out)
    record = json.loads((out / "vqround-ladder.json").read_text())["types"]["Q4_0"]
    model, draft = (out / name for name in record["files"])
    assert draft.name == f"mtp-{model.name}" and types_in(draft)["blk.3.nextn.eh_proj.weight"] == "Q4_0"
    assert record["file_bytes"] == model.stat().st_size + draft.stat().st_size
    assert drafted_tokens(model, "-md", draft) > 0
    assert vqround.json("eval", "--model", out, "--data", quick[1], "--seqlen", 32)["perplexity"] > 1
