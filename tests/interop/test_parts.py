"""The vision projector and the draft head, against llama.cpp's converter and in its programs."""

import json
import random
import re
import shutil
import subprocess

import numpy
import pytest
import torch
from checkpoints import change_tensors, update_json
from gguf_contents import contents_of
from llama_cpp import PROGRAMS, server
from long_cases import long_if
from program import environment
from safetensors.torch import load_file
from test_llama_cpp_judge import ALMOST_FLOAT, assert_differences_are_meant
from test_size import types_in, whole_size
from tiny_configs import TOWERS
from tiny_models import corpus_text, load_model, token_ids

# The converter numbers the projectors of Mistral and Qwen2.5 within the tower's blocks, so those need three.
LARGER_TOWERS = {
    "gemma3": {"image_size": 64, "patch_size": 4, "vision_use_head": False},
    "gemma4": {"patch_size": 16, "position_embedding_size": 128, "standardize": True, "use_clipped_linears": True},
    "mistral3": {"num_hidden_layers": 3, "patch_size": 4, "hidden_act": "silu"},
    "qwen3_vl": {"patch_size": 16, "depth": 2, "deepstack_visual_indexes": [1]},
    "qwen3_5": {"patch_size": 16},
    "qwen2_5_vl": {"depth": 3, "fullatt_block_indexes": [2]},
    "qwen4_exp": {"patch_size": 16},
    "gemma4_unified": {"patch_size": 16},
    "glm5_next": {"patch_size": 14, "swiglu_limit": 2.5, "rms_norm_eps": 1e-4},
}
SHOWN = ["gemma3-vision", "gemma4-vision", "mistral3-vision", "qwen2.5-vision", "qwen3-vision", "qwen3.5-vision"]
ONLY_CONVERTED = ["gemma4-unified-vision", "qwen3.8-next-vision", "glm5-next-vision"]
PIXELS = {"image_mean": [0.5, 0.4, 0.3], "image_std": [0.2, 0.3, 0.4], "image_seq_length": 64}
PIXELS |= {"min_image_tokens": 4, "max_image_tokens": 64}
OWN_KEYS = r"general\.(name|basename|finetune|size_label|quantization_version|sampling)|clip\.(has_)?audio"


@pytest.fixture
def seeing_model(source_of, tmp_path, monkeypatch):
    def make(family, **changes):
        for model_type, sizes in LARGER_TOWERS.items():
            monkeypatch.setitem(TOWERS, model_type, TOWERS[model_type] | sizes)
        folder = source_of(family, tmp_path / "model", **changes).folder
        (folder / "preprocessor_config.json").write_text(json.dumps(PIXELS))
        if family == "gemma3-vision":  # The published checkpoints have this level, and the converter needs it.
            rename = lambda name: name.replace("vision_tower.", "vision_tower.vision_model.")  # noqa: E731
            change_tensors(folder / "model.safetensors", lambda tensors: {rename(n): t for n, t in tensors.items()})
        if family == "gemma4-vision":
            change_tensors(folder / "model.safetensors", with_finite_clips)
        if family == "mistral3-vision":
            # The converter finds the embedding, for the token between a picture's rows, only under this name.
            moved = lambda name: "model.embed_tokens.weight" if "embed_tokens" in name else name  # noqa: E731
            change_tensors(folder / "model.safetensors", lambda tensors: {moved(n): t for n, t in tensors.items()})
            tokenizer = json.loads((folder / "tokenizer.json").read_text())
            token = next(token for token in tokenizer["added_tokens"] if token["content"] == "<|endoftext|>")
            tokenizer["model"]["vocab"]["[IMG_BREAK]"] = tokenizer["model"]["vocab"].pop(token["content"], token["id"])
            token["content"] = "[IMG_BREAK]"
            (folder / "tokenizer.json").write_text(json.dumps(tokenizer))
        return folder

    return make


def with_finite_clips(tensors):
    bounds = {"_min": -3.0, "_max": 3.0}
    return {name: torch.tensor(bounds[name[-4:]]) if name[-4:] in bounds else value for name, value in tensors.items()}


def answer(model, projector, tmp_path, darkness=1):
    picture = tmp_path / "picture.ppm"
    picture.write_bytes(
        b"P6 96 96 255\n" + bytes(value // darkness for value in random.Random(0).randbytes(96 * 96 * 3))
    )
    words = [PROGRAMS / "llama-mtmd-cli", "-m", model, "--mmproj", projector, "--image", picture, "-p", "What is it?"]
    words += ["--temp", "0", "-n", "8", "-t", "1", "-c", "2048", "--jinja", "--no-warmup", "--ignore-eos"]
    done = subprocess.run(words, env=environment(), capture_output=True, check=False)
    assert done.returncode == 0, done.stderr[-2000:]
    return done.stdout


def assert_is_the_converters(ours, theirs):
    (our_keys, our_tensors), (their_keys, their_tensors) = contents_of(ours), contents_of(theirs)
    assert not [
        key for key in our_keys | their_keys if our_keys.get(key) != their_keys.get(key) and not re.match(OWN_KEYS, key)
    ]
    assert {name: t.shape for name, t in our_tensors.items()} == {name: t.shape for name, t in their_tensors.items()}
    for name, tensor in their_tensors.items():
        # The converter has one of Gemma 3's matrices in fp16.
        numpy.testing.assert_allclose(
            our_tensors[name].values(), tensor.values(), atol=1e-3 * (tensor.type.name == "F16"), err_msg=name
        )


@pytest.mark.parametrize("family", ONLY_CONVERTED)
def test_a_projector_that_is_newer_than_the_programs_is_the_converters(
    vqround, convert, seeing_model, tmp_path, family
):
    folder = seeing_model(family, rms_norm_eps=1e-6)
    vqround.succeed("quantize", "--model", folder, *ALMOST_FLOAT, "--out", tmp_path / "out")
    (ours,) = (tmp_path / "out").glob("mmproj-*-F32.gguf")
    # For Gemma the converter insists on these. vqround writes no audio tower.
    update_json(folder / "config.json", **{"audio_config": {"audio_embed_dim": 64}} if "gemma" in family else {})
    assert_is_the_converters(ours, convert(folder, tmp_path / "mmproj.gguf", flags=["--mmproj"]))


@pytest.mark.parametrize("family", SHOWN)
def test_the_projector_is_the_converters_and_shows_the_same_picture(vqround, convert, seeing_model, tmp_path, family):
    folder = seeing_model(family, rms_norm_eps=1e-6, tie_word_embeddings=False)
    done = vqround.succeed("quantize", "--model", folder, *ALMOST_FLOAT, "--out", tmp_path / "out")
    (ours,) = (tmp_path / "out").glob("mmproj-*-F32.gguf")
    assert f"--mmproj {ours}" in done.stdout and not re.search("leaves out .*(vision|visual)", done.stderr)
    theirs = convert(folder, tmp_path / "mmproj.gguf", flags=["--mmproj"])
    assert_is_the_converters(ours, theirs)

    model = tmp_path / "out/model.gguf"
    said = answer(model, ours, tmp_path)
    assert said == answer(model, theirs, tmp_path) != answer(model, ours, tmp_path, darkness=8)


def test_a_size_counts_the_projector(vqround, tiny_model, quick, tmp_path):
    words = ["quantize", "--model", tiny_model("qwen3-vision"), *quick, "--format", "gguf", "--out", tmp_path / "out"]
    least = re.search(r"is --size (\S+)", vqround.refusal(*words, "--size", "10kB"))[1]
    size = vqround.json(*words, "--size", least)["recipe"]["grid"]["size"]
    assert list((tmp_path / "out").glob("mmproj-*")) and 0.85 * size < whole_size(tmp_path / "out") <= size


def test_a_part_that_cannot_be_written_is_named_at_the_start(vqround, tiny_model, tmp_path):
    words = ["quantize", *ALMOST_FLOAT, "--model"]
    model = shutil.copytree(tiny_model("qwen3-vision"), tmp_path / "model")
    assert "needs a folder as --out" in vqround.succeed(*words, model, "--out", tmp_path / "one.gguf").stderr
    (model / "preprocessor_config.json").write_text('{"image_mean": [NaN, 0.5, 0.5]}')
    assert "image_mean" in vqround.succeed(*words, model, "--out", tmp_path / "nan").stderr
    (model / "preprocessor_config.json").unlink()
    change_tensors(model / "model.safetensors", lambda tensors: tensors | {"model.visual.new.weight": torch.ones(2, 2)})
    assert "'model.visual.new.weight' is not known" in vqround.succeed(*words, model, "--out", tmp_path / "out").stderr
    assert not list((tmp_path / "out").glob("mmproj-*"))


def add_draft_head(folder):
    """Copies the model's block of attention. The matrix before it passes on mostly the next token's embedding."""
    config = json.loads((folder / "config.json").read_text())
    text = config.get("text_config", config)
    block, size = text["layer_types"].index("full_attention"), text["hidden_size"]
    torch.manual_seed(0)

    def with_draft_head(tensors):
        own = {
            name.split(f"layers.{block}.")[1]: t.clone() for name, t in tensors.items() if f"layers.{block}." in name
        }
        norms = {
            f"mtp.{name}.weight": 0.2 * torch.randn(size)
            for name in ("norm", "pre_fc_norm_embedding", "pre_fc_norm_hidden")
        }
        joining = torch.eye(size, 2 * size) + 0.3 * torch.randn(size, 2 * size) / size**0.5
        return tensors | {f"mtp.layers.0.{name}": t for name, t in own.items()} | norms | {"mtp.fc.weight": joining}

    change_tensors(folder / "model.safetensors", with_draft_head)
    text["mtp_num_hidden_layers"] = 1
    update_json(folder / "config.json", **config)
    return folder


@pytest.mark.parametrize("family", ["qwen3.5-vision", long_if(True, "qwen3.5-moe")])
def test_the_draft_head_is_the_converters_and_drafts(vqround, convert, source_of, tmp_path, family):
    folder = add_draft_head(source_of(family, tmp_path / "model", tie_word_embeddings=True).folder)
    done = vqround.succeed("quantize", "--model", folder, *ALMOST_FLOAT, "--out", tmp_path / "ours.gguf")
    assert "mtp." not in done.stderr
    assert_differences_are_meant(family, tmp_path / "ours.gguf", convert(folder, tmp_path / "theirs.gguf"))
    request = {
        "prompt": list(range(300, 320)),
        "n_predict": 24,
        "temperature": 0,
        "ignore_eos": True,
        "return_tokens": True,
    }
    with server(tmp_path / "ours.gguf", "--spec-type", "draft-mtp", "--spec-draft-p-min", "0") as ask:
        assert ask("/completion", **request, grammar="root ::= [a-z ]+")["timings"]["draft_n"] > 0


def draft_error(file, folder):
    """The squared error that the rounding of the joining matrix leaves on real inputs, from plain PyTorch."""
    stored, model = load_file(folder / "model.safetensors"), load_model(folder)
    ids = torch.tensor(token_ids(folder, corpus_text())[-512:]).view(-1, 64)
    with torch.no_grad():
        parts = {
            "embedding": model.get_input_embeddings()(ids[:, 1:]),
            "hidden": model.model(ids).last_hidden_state[:, :-1],
        }
    normalized = [
        torch.rms_norm(x, x.shape[-1:], 1 + stored[f"mtp.pre_fc_norm_{name}.weight"], 1e-4) for name, x in parts.items()
    ]
    rounded = next(t for name, t in contents_of(file)[1].items() if name.endswith("eh_proj.weight")).values()
    return (torch.cat(normalized, -1) @ (torch.tensor(rounded) - stored["mtp.fc.weight"]).T).square().mean()


def test_the_draft_head_has_its_own_hessians_and_counts_in_the_size(vqround, tiny_model, text_file, tmp_path):
    folder = add_draft_head(
        shutil.copytree(tiny_model("qwen3.5", hidden_size=256, intermediate_size=256), tmp_path / "model")
    )
    words = ["quantize", "--model", folder, "--calib", text_file, "--samples", 64, "--seqlen", 64, "--steps", 0]
    for name, solves in (("solved", "true"), ("nearest", "false")):
        flags = ["--type", "Q3_K", "--set", f"init.compensate={solves}", "--out", tmp_path / f"{name}.gguf"]
        vqround.succeed(*words, *flags)
    assert draft_error(tmp_path / "solved.gguf", folder) < 0.6 * draft_error(tmp_path / "nearest.gguf", folder)

    vqround.succeed(*words, "--format", "gguf", "--size", "800kB", "--out", tmp_path / "sized.gguf")
    assert 760_000 < whole_size(tmp_path / "sized.gguf") <= 800_000
    assert "blk.3.ffn_down.weight" in types_in(tmp_path / "sized.gguf")
    assert vqround.json("eval", "--model", tmp_path / "sized.gguf", "--data", text_file, "--seqlen", 32)["tokens"] > 0
    done = vqround.succeed(*words, "--type", "Q4_0", "--set", "grid.all_parts=false", "--out", tmp_path / "bare.gguf")
    assert "'mtp." in done.stderr and "blk.3.ffn_down.weight" not in types_in(tmp_path / "bare.gguf")
