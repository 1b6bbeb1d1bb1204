"""LoRA adapters against peft."""

import shutil

import peft
import pytest
import torch
import transformers
from checkpoints import IDS, RTN, change_tensors, our_logits, update_json
from loopback_hub import LoopbackHub
from program import weights_in
from safetensors.torch import load_file
from tiny_models import load_model

ALL = {"target_modules": "all-linear"}
TABLES = ["embed_tokens", "lm_head"]
PATTERNS = {
    "rank_pattern": {"q_proj": 2, r"layers\.1\..*up_proj": 6},
    "alpha_pattern": {"^model.layers.0.mlp.down_proj": 3},
}
CASES = {
    "plain": ("llama", {"target_modules": ["q_proj", "v_proj"]}),
    "patterns": ("llama", ALL | PATTERNS),
    "rslora": ("qwen2", ALL | PATTERNS | {"use_rslora": True}),
    "dora": ("llama", {"target_modules": ["o_proj", "gate_proj", *TABLES], "use_dora": True}),
    "saved": ("llama", {"target_modules": ["q_proj"], "modules_to_save": [*TABLES, "input_layernorm", "down_proj"]}),
    "saved-tied": ("llama3", ALL | {"modules_to_save": TABLES}),
    "saved-head": ("llama3", ALL | {"modules_to_save": ["lm_head"]}),
    "kept-tied": ("llama3", ALL | {"modules_to_save": ["embed_tokens"], "ensure_weight_tying": True}),
    "biases": ("llama-biased", ALL | {"bias": "all"}),
    "lora-bias": ("llama-biased", ALL | {"lora_bias": True}),
    "tokens": ("llama3", ALL | {"trainable_token_indices": IDS[:3].tolist()}),
    "gpt2": ("gpt2", {"target_modules": ["c_attn", "c_proj", "wpe"], "fan_in_fan_out": True, "use_dora": True}),
    "opt": ("opt350m", ALL),
    "fused": ("phi3", ALL),
    "multimodal": ("gemma3-vision", {"target_modules": ["q_proj", "down_proj"]}),
}


def trained(base, folder, tokens=None, **settings):
    """Saves an adapter with random values, and returns the model that has it."""
    torch.manual_seed(1)
    model = load_model(base)
    if tokens:
        model.resize_token_embeddings(tokens, mean_resizing=False)
    model = peft.get_peft_model(model, peft.LoraConfig(r=4, lora_alpha=6, **settings))
    with torch.no_grad():
        for parameter in model.parameters():
            if parameter.requires_grad:
                parameter.add_(0.05 * torch.randn_like(parameter))
    model.save_pretrained(folder, save_embedding_layers=True if tokens else "auto")
    return model.eval()


def assert_logits(folder, model, tmp_path):
    with torch.no_grad():
        torch.testing.assert_close(our_logits(folder, tmp_path), model(IDS[None]).logits[0], atol=1e-4, rtol=0)


@pytest.fixture
def adapter(tiny_model, tmp_path):
    trained(tiny_model(), tmp_path / "adapter", **ALL)
    return tmp_path / "adapter"


@pytest.mark.parametrize("case", CASES)
def test_logits_are_those_of_merge_and_unload(tiny_model, tmp_path, case):
    family, settings = CASES[case]
    merged = trained(tiny_model(family), tmp_path / "adapter", **settings).merge_and_unload()
    assert_logits(tmp_path / "adapter", merged, tmp_path)
    assert (our_logits(tmp_path / "adapter", tmp_path) - our_logits(tiny_model(family), tmp_path)).abs().max() > 0.01


def test_an_update_of_one_tied_table_unties_them_as_in_training(tiny_model, tmp_path):
    model = trained(tiny_model("llama3"), tmp_path / "adapter", target_modules=["embed_tokens", "q_proj"])
    assert_logits(tmp_path / "adapter", model, tmp_path)


@pytest.mark.parametrize("family", ["llama", "llama3"])
def test_a_grown_vocabulary_reaches_the_output(vqround, tiny_model, tmp_path, family):
    adapter, out = tmp_path / "adapter", tmp_path / "out"
    merged = trained(tiny_model(family), adapter, tokens=323, **ALL).merge_and_unload()
    tokenizer = transformers.AutoTokenizer.from_pretrained(tiny_model(family))
    tokenizer.add_tokens(["<a>", "<b>", "<c>"])
    tokenizer.save_pretrained(adapter)
    assert_logits(adapter, merged, tmp_path)
    vqround.succeed("quantize", "--model", adapter, *RTN, "--out", out)
    assert transformers.AutoTokenizer.from_pretrained(out).convert_tokens_to_ids("<c>") == 322
    loaded = load_model(out)
    assert loaded.config.tie_word_embeddings == (family == "llama3")
    assert torch.equal(loaded.lm_head.weight, merged.lm_head.weight)


def test_a_tower_is_merged_too(vqround, tiny_model, tmp_path):
    merged = trained(
        tiny_model("gemma3-vision"), tmp_path / "adapter", target_modules=["fc1", "up_proj"]
    ).merge_and_unload()
    vqround.succeed("quantize", "--model", tmp_path / "adapter", *RTN, "--out", tmp_path / "out")
    towers = (model.model.vision_tower.state_dict() for model in (load_model(tmp_path / "out"), merged))
    torch.testing.assert_close(*towers)


@pytest.mark.parametrize("flags", [[], ["--preset", "best"]], ids=str)
def test_a_whole_run_works_on_the_merged_model(vqround, command, tiny_model, tmp_path, flags):
    trained(tiny_model(), tmp_path / "adapter", **ALL).merge_and_unload().save_pretrained(tmp_path / "merged")
    shutil.copy(tiny_model() / "tokenizer.json", tmp_path / "merged")
    vqround.succeed(*command(*flags, "--bits", 8, out="base"))
    assert vqround.json(*command(*flags, "--bits", 8, "--adapter", tmp_path / "adapter"))["reused"] == []
    expected = our_logits(tmp_path / "merged", tmp_path)
    errors = [(our_logits(tmp_path / out, tmp_path) - expected).norm() / expected.norm() for out in ("out", "base")]
    assert errors[0] < 0.05 < errors[1]


def test_every_way_to_name_an_adapter_gives_one_result(vqround, tiny_model, own_model, adapter, tmp_path):
    beside = shutil.copytree(adapter, own_model(), dirs_exist_ok=True)
    as_pickle = shutil.copytree(adapter, tmp_path / "pickled", ignore=shutil.ignore_patterns("*.safetensors"))
    torch.save(load_file(adapter / "adapter_model.safetensors"), as_pickle / "adapter_model.bin")
    on_hub = shutil.copytree(adapter, tmp_path / "on hub")
    update_json(on_hub / "adapter_config.json", base_model_name_or_path="owner/base")
    ways = [[adapter], [beside], [as_pickle], [tiny_model(), "--adapter", adapter], ["owner/adapter"], ["owner/beside"]]
    with LoopbackHub(tmp_path / "home") as hub:
        for name, folder in {"base": tiny_model(), "adapter": on_hub, "beside": beside}.items():
            hub.publish(f"owner/{name}", folder)
        for number, words in enumerate([*ways, ["owner/base", "--adapter", "owner/adapter"]]):
            out = tmp_path / str(number)
            assert (
                "merging the adapter"
                in vqround.succeed("quantize", "--model", *words, *RTN, "--out", out, env=hub.environment()).stderr
            )
            assert weights_in(out) == weights_in(tmp_path / "0")
            assert not list(out.glob("adapter*"))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"peft_type": "PREFIX_TUNING"}, "PREFIX_TUNING"),
        ({"init_lora_weights": "pissa"}, "pissa"),
        ({"alora_invocation_tokens": [1]}, "alora_invocation_tokens"),
        ({"layer_replication": [[0, 2], [1, 2]]}, "layer_replication"),
        ({"use_dora": True}, "lora_magnitude_vector"),
        ({"r": 5}, "[5, 64]"),
        ({"base_model_name_or_path": "/no/such/folder"}, "give the base as --model"),
    ],
    ids=str,
)
def test_what_cannot_be_merged_is_refused(vqround, adapter, tmp_path, changes, cause):
    update_json(adapter / "adapter_config.json", **changes)
    assert cause in vqround.refusal("quantize", "--model", adapter, *RTN, "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("name", "cause"), [("score.weight", "score.weight"), ("model.layers.0.mlp.up_proj.lora_A.weight", "NaN")]
)
def test_a_stray_or_broken_tensor_is_refused(vqround, adapter, tmp_path, name, cause):
    broken = {f"base_model.model.{name}": torch.full((4, 64), torch.nan)}
    change_tensors(adapter / "adapter_model.safetensors", lambda tensors: tensors | broken)
    assert cause in vqround.refusal("quantize", "--model", adapter, *RTN, "--out", tmp_path / "out")


def test_trained_tokens_with_a_trained_tied_head_are_refused(vqround, tiny_model, tmp_path):
    trained(tiny_model("llama3"), tmp_path / "adapter", **ALL, trainable_token_indices=[3], modules_to_save=["lm_head"])
    assert "single tokens" in vqround.refusal(
        "quantize", "--model", tmp_path / "adapter", *RTN, "--out", tmp_path / "out"
    )


def test_eval_and_generate_take_an_adapter(vqround, tiny_model, adapter, text_file):
    scoring = [
        "eval",
        "--data",
        text_file,
        "--seqlen",
        32,
        "--max-tokens",
        64,
        "--reference",
        adapter,
        "--model",
        tiny_model(),
    ]
    assert vqround.json(*scoring, "--adapter", adapter)["kl"] < 1e-6 < vqround.json(*scoring)["kl"]
    texts = [
        vqround.json("generate", "--prompt", "a", "--model", *words)
        for words in ([adapter], [tiny_model(), "--adapter", adapter], [tiny_model()])
    ]
    assert texts[0] == texts[1] != texts[2]


def test_the_card_states_the_licence_of_the_adapter_too(vqround, own_model, adapter, tmp_path):
    for folder, licence in {(base := own_model()): "apache-2.0", adapter: "cc-by-nc-4.0"}.items():
        (folder / "README.md").write_text(f"---\nlicense: {licence}\n---\n")
    vqround.succeed("quantize", "--model", base, "--adapter", adapter, *RTN, "--out", tmp_path / "out")
    assert 'license: ["cc-by-nc-4.0","apache-2.0"]' in (tmp_path / "out" / "README.md").read_text()
