"""Nothing that a source holds is lost: its other tensors, and the files that loaders read."""

import json

import pytest
import torch
import transformers
from checkpoints import IDS, RTN, change_tensors, gguf_keys, update_json, write_files
from loopback_hub import LoopbackHub
from program import weights_in
from safetensors.torch import load_file

FOLDER_FORMATS = ["compressed-tensors", "gptq", "dequantized"]
MODULES = [{"path": ""}, {"path": "1_Pooling"}, {"path": "2_Normalize"}]
LOADED = {
    "modules.json": json.dumps(MODULES),
    "1_Pooling/config.json": "{}",
    "sentence_bert_config.json": "{}",
    "LICENSE": "Terms",
}
LOADED["modeling_own.py"] = "open(__file__ + '.ran', 'w')"
ONLY_LISTED = {
    "layers/__init__.py": "",
    "layers/more.py": "",
    "value_head.pt": "values",
    "additional_chat_templates/rag.jinja": "a",
}
UNREAD = {
    "optimizer.pt": "a",
    "checkpoint-500/config.json": "{}",
    "train.jsonl": "a",
    "tf_model.h5": "a",
    "onnx/model.onnx": "a",
}


@pytest.fixture
def quantize(tmp_path):
    return lambda model, *flags, out="out": ["quantize", "--model", model, *RTN, *flags, "--out", tmp_path / out]


def as_classifier(folder):
    torch.manual_seed(0)
    model = transformers.AutoModelForSequenceClassification.from_pretrained(folder, num_labels=3)
    model.save_pretrained(folder)
    return model.eval()


@pytest.mark.parametrize("family", ["qwen2", "gpt2"])
def test_a_classifier_keeps_its_head(vqround, own_model, quantize, tmp_path, family):
    source = own_model(family)
    model = as_classifier(source)
    for format in FOLDER_FORMATS:
        vqround.succeed(*quantize(source, "--bits", 8, "--sym", "--format", format, out=format))
        assert torch.equal(load_file(tmp_path / format / "model.safetensors")["score.weight"], model.score.weight)
    loaded = transformers.AutoModelForSequenceClassification.from_pretrained(tmp_path / FOLDER_FORMATS[0])
    assert loaded.config.architectures == [type(loaded).__name__]
    with torch.no_grad():
        torch.testing.assert_close(loaded(IDS[None]).logits, model(IDS[None]).logits, atol=0.02, rtol=0)
    assert "would lose 'score.weight'" in vqround.refusal(*quantize(source, "--format", "gguf"))
    exporting = ["export", "--model", tmp_path / "gptq", "--format", "gguf", "--out", tmp_path / "out"]
    assert "score.weight" in vqround.refusal(*exporting)
    assert not (tmp_path / "out").exists()


def test_a_classifier_without_a_language_head_is_refused_as_such(vqround, own_model, quantize):
    source = own_model()
    as_classifier(source)
    assert "'LlamaForSequenceClassification' with 'score.weight'" in vqround.refusal(*quantize(source))


def with_more_files(model):
    write_files(model, LOADED | ONLY_LISTED | UNREAD | {".env": "a"})
    update_json(model / "config.json", auto_map={"AutoModel": "modeling_own.Model"})
    return model


def files_among(names, folder):
    return {name: (folder / name).read_text() for name in names if (folder / name).exists()}


@pytest.mark.parametrize("format", FOLDER_FORMATS)
def test_files_that_loaders_read_are_carried_and_the_others_named(vqround, own_model, quantize, tmp_path, format):
    source = with_more_files(own_model())
    log = vqround.succeed(*quantize(source, "--format", format)).stderr
    assert files_among([*LOADED, *ONLY_LISTED, *UNREAD, ".env"], tmp_path / "out") == LOADED | ONLY_LISTED
    assert all(name.split("/")[0] in log for name in UNREAD)
    assert "never runs" in log and not list(tmp_path.rglob("*.ran"))
    if format != "dequantized":
        vqround.succeed("export", "--model", tmp_path / "out", "--format", "dequantized", "--out", tmp_path / "again")
        assert files_among([*LOADED, *ONLY_LISTED], tmp_path / "again") == LOADED | ONLY_LISTED


@pytest.mark.parametrize("lists", [True, False])
def test_they_are_fetched_from_the_hub(vqround, own_model, quantize, tmp_path, lists):
    with LoopbackHub(tmp_path / "home") as hub:
        hub.lists = lists
        hub.publish("owner/model", with_more_files(own_model()))
        vqround.succeed(*quantize("owner/model"), env=hub.environment())
    assert files_among([*LOADED, *ONLY_LISTED], tmp_path / "out") == LOADED | (ONLY_LISTED if lists else {})
    assert not hub.downloads() & {"optimizer.pt", "tf_model.h5", "model.onnx", "train.jsonl"}


@pytest.mark.parametrize("name", ["modules.json", "value_head.pt"])
def test_gguf_refuses_to_lose_a_module(vqround, own_model, quantize, name):
    source = own_model()
    write_files(source, {name: "[]"})
    assert f"would lose '{name}'" in vqround.refusal(*quantize(source, "--format", "gguf"))


def test_a_file_that_cannot_be_carried_is_refused_first(vqround, own_model, quantize):
    source = own_model()
    (source / "modeling_own.py").symlink_to("nowhere")
    assert "modeling_own.py" in vqround.refusal(*quantize(source))
    write_files(source, {"modules.json": json.dumps([{"path": "../elsewhere"}])})
    assert "not within its folder" in vqround.refusal(*quantize(source))


@pytest.mark.parametrize(
    ("family", "rename"),
    [
        ("llama", "_orig_mod.{}".format),
        ("llama", "module._orig_mod.{}".format),
        ("llama", "model.{}".format),
        ("qwen2", "_forward_module.policy.{}".format),
        ("llama", lambda name: name.replace(".mlp.", "._checkpoint_wrapped_module._fsdp_wrapped_module.mlp.")),
        ("gpt2", "module.{}".format),
        ("gemma3-vision", "_orig_mod.module.{}".format),
    ],
)
def test_the_prefixes_of_training_wrappers_are_dropped(
    vqround, tiny_model, own_model, quantize, tmp_path, family, rename
):
    wrapped = own_model(family)
    change_tensors(wrapped / "model.safetensors", lambda tensors: {rename(name): x for name, x in tensors.items()})
    vqround.succeed(*quantize(wrapped))
    vqround.succeed(*quantize(tiny_model(family), out="plain"))
    assert weights_in(tmp_path / "out") == weights_in(tmp_path / "plain")


def test_two_models_in_one_file_are_refused(vqround, own_model, quantize):
    source = own_model()
    change_tensors(
        source / "model.safetensors",
        lambda tensors: {f"{prefix}.{name}": x.clone() for name, x in tensors.items() for prefix in ("ema", "net")},
    )
    assert "under 'ema.' and another under 'net.'" in vqround.refusal(*quantize(source))


def test_a_sliding_window_ends_the_context_of_a_gguf_file(vqround, tiny_model, quantize, tmp_path):
    model = tiny_model("mistral", sliding_window=4096, max_position_embeddings=32768)
    assert "4096" in vqround.succeed(*quantize(model, "--format", "gguf", out="a.gguf")).stderr
    assert gguf_keys(tmp_path / "a.gguf")["llama.context_length"] == 4096


def test_stray_files_are_not_carried_into_a_folder_that_will_be_shared(vqround, own_model, quantize, tmp_path):
    source, names = own_model(), ["args.json", "secrets.yaml", "my_data.json", "best.pt", "model_fp16.safetensors"]
    write_files(source, dict.fromkeys(names, "private"))
    for format in ("dequantized", "gguf"):
        log = vqround.succeed(*quantize(source, "--format", format, out=format)).stderr
        assert all(name in log and not (tmp_path / format / name).exists() for name in names)
