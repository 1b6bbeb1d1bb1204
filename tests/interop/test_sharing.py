"""The model card, and the commands that a run prints."""

import json
import shlex
import sys

import pytest
from checkpoints import RTN, write_files
from huggingface_hub import ModelCard
from loopback_hub import LoopbackHub

CARD = "---\nlicense: other\nlicense_name: 'terms: mine'\nlanguage: [en, no]\nbase_model: owner/parent\n---\nWords\n"


def test_the_card_of_a_hub_model(vqround, command, own_model, text_file, tmp_path):
    source = own_model()
    write_files(source, {"README.md": CARD, "LICENSE.txt": "Terms"})
    with LoopbackHub(tmp_path / "home") as hub:
        hub.publish("owner/model", source)
        result = vqround.json(*command("--eval", text_file, model="owner/model"), env=hub.environment())
    vqround.succeed("export", "--model", tmp_path / "out", "--format", "gguf", "--out", tmp_path / "exported")
    for folder in ("out", "exported"):
        card = ModelCard.load(tmp_path / folder / "README.md")
        assert (card.data.base_model, card.data["base_model_relation"]) == ("owner/model", "quantized")
        assert (card.data.license, card.data.license_name, card.data.language) == ("other", "terms: mine", ["en", "no"])
        assert f"{result['eval'][0]['perplexity']:.2f}" in card.text
        assert f"{result['validation']['kl_after']:.4f}" in card.text
        recipe = json.loads(card.text.split("```json")[1].split("```")[0])
        assert recipe == result["recipe"] | {"calibration": result["recipe"]["calibration"] | {"data": text_file.name}}
        assert str(tmp_path.parent) not in card.content
        assert (tmp_path / folder / "LICENSE.txt").read_text() == "Terms"


def test_a_local_fine_tune_is_not_passed_off_as_its_parent(vqround, own_model, tmp_path):
    source = own_model().rename(tmp_path / "a`<img src=x>|\n# b")
    write_files(source, {"README.md": CARD})
    vqround.succeed("quantize", "--model", source, *RTN, "--out", tmp_path / "out")
    card = ModelCard.load(tmp_path / "out" / "README.md")
    assert card.data.base_model == "owner/parent" and "base_model_relation" not in card.data
    assert "<img" not in card.content and "\n# b" not in card.content


@pytest.mark.parametrize(
    ("flags", "names"),
    [
        (["--bits", 4], ["vLLM", "llama.cpp", "transformers with compressed-tensors"]),
        (["--bits", 3], ["vLLM on CUDA", "llama.cpp", "transformers with compressed-tensors"]),
        (["--bits", 2, "--sym"], ["llama.cpp", "vLLM on CUDA", "transformers with compressed-tensors"]),
        (["--bits", 3, "--format", "gptq"], ["transformers with gptqmodel and optimum", "llama.cpp"]),
    ],
    ids=str,
)
def test_the_first_runtime_keeps_the_width(vqround, tiny_model, tmp_path, flags, names):
    done = vqround.succeed("quantize", "--model", tiny_model(), *RTN, *flags, "--out", tmp_path / "out", "--json")
    runtimes = json.loads(done.stdout)["runtimes"]
    assert [runtime["name"] for runtime in runtimes] == names
    assert any("Ollama" in runtime["remark"] for runtime in runtimes) == ("--sym" in flags)
    assert ("neither vLLM nor SGLang" in done.stderr) == ("gptq" in flags)
    assert ("expands the weights" in runtimes[-1]["remark"]) == ("gptq" not in flags)


def test_llama_cpp_chats_only_with_a_chat_model(vqround, own_model, tmp_path):
    words = [
        "quantize",
        "--model",
        (model := own_model()),
        *RTN,
        "--format",
        "gguf",
        "--out",
        tmp_path / "out",
        "--force",
    ]
    assert vqround.json(*words)["runtimes"][0]["command"].startswith("llama-cli ")
    (model / "chat_template.jinja").unlink()
    assert vqround.json(*words)["runtimes"][0]["command"].startswith("llama-completion ")


@pytest.mark.parametrize(
    "family", ["llama", "gpt2", "gemma3-vision", "gemma4-vision", "mistral3-vision", "qwen3-vision"]
)
def test_the_program_for_transformers_prints_text(vqround, tiny_model, tmp_path, family, monkeypatch, capsys):
    result = vqround.json("quantize", "--model", tiny_model(family), *RTN, "--out", tmp_path / "it's out")
    _, flag, program, *arguments = shlex.split(result["runtimes"][-1]["command"])
    monkeypatch.setattr(sys, "argv", [flag, *arguments])
    exec(program, {})
    assert "Once upon a time" in capsys.readouterr().out
