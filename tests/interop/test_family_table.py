"""Generates the table in docs/families.md. With VQROUND_UPDATE_DOCS=1 it writes it there, and otherwise compares."""

import os
import re

import judged_models
import test_draft_heads
import test_mlx
import test_parts
from checkpoints import RTN
from program import ROOT
from tiny_configs import ALL_FAMILIES

# Each row's tiny model, and its model types without the ending _text.
ROWS = {
    "Llama 1 to 3, SmolLM2": ("llama3", "llama"),
    "SmolLM3": ("smollm3", "smollm3"),
    "Granite": ("granite", "granite"),
    "OLMo 3": ("olmo3", "olmo3"),
    "Mistral, Ministral": ("mistral3-vision", "mistral ministral ministral3 mistral3"),
    "Mixtral": ("mixtral", "mixtral"),
    "Phi-3 and 4": ("phi3", "phi3"),
    "Gemma 2": ("gemma2", "gemma2"),
    "Gemma 3": ("gemma3-vision", "gemma3"),
    "Gemma 4": ("gemma4-vision", "gemma4"),
    "Gemma 4 12B": ("gemma4-unified-vision", "gemma4_unified"),
    "Qwen2, 2.5": ("qwen2.5-vision", "qwen2 qwen2_5_vl"),
    "Qwen3": ("qwen3-vision", "qwen3 qwen3_vl"),
    "Qwen3 with experts": ("qwen3-moe", "qwen3_moe"),
    "Qwen3.5 to 3.8": ("qwen3.5-vision", "qwen3_5 qwen3_5_moe"),
    "Qwen3.8-Flash-Next, Qwen4": ("qwen3.8-next-vision", "qwen4_exp qwen4_moe"),
    "Qwen4, dense": ("qwen4-odd", "qwen4"),
    "gpt-oss": ("gpt-oss", "gpt_oss"),
    "GLM-4.5 to 4.7": ("glm4", "glm4_moe"),
    "GLM-4.7-Flash": ("glm4-lite", "glm4_moe_lite"),
    "GLM-5": ("glm5", "glm_moe_dsa"),
    "GLM-5 Next": ("glm5-next-vision", "glm5_next"),
    "DeepSeek V2, V3, Kimi K2": ("deepseek3", "deepseek_v2 deepseek_v3 kimi_k2"),
    "DeepSeek V4": ("deepseek4", "deepseek_v4"),
    "Nemotron 3": ("nemotron", "nemotron_h"),
    "GPT-2": ("gpt2", "gpt2"),
    "OPT": ("opt", "opt"),
}
# The tiny models that the tests load in each format's runtime.
TESTED = {
    "compressed-tensors": ALL_FAMILIES,
    "gptq": ["llama3", "opt"],
    "gguf": judged_models.FAMILIES | judged_models.NEWER_FAMILIES,
    "mlx": test_mlx.FAMILIES,
}
PARTS = {
    "vision": test_parts.SHOWN + test_parts.ONLY_CONVERTED,
    "draft head": ["qwen3.5-vision", "deepseek3", "deepseek4", *test_draft_heads.DRAFT_HEADS],
}
TITLES = ["Family", "`model_type`", "compressed-tensors in transformers", "GPTQ in GPTQModel", "GGUF in llama.cpp"]
TITLES += ["MLX in mlx-lm", "GGUF also has"]


def test_the_table_has_every_model_type():
    sources = "".join(file.read_text() for file in (ROOT / "src/model/families").glob("*.cpp"))
    known = {name.removesuffix("_text") for name in re.findall(r'\{"(\w+)", read_', sources)}
    assert known == {name for _, names in ROWS.values() for name in names.split()}


def test_the_table_says_what_the_program_does(vqround, tiny_model, tmp_path):
    def cell(family, form):
        model, out = tiny_model(family, **test_mlx.FAMILIES.get(family, {})), tmp_path / family / form
        done = vqround.run("quantize", "--model", model, *RTN, "--format", form, "--out", out)
        assert done.returncode in (0, 2), done.stderr
        if done.returncode == 2 or "so the output is GGUF" in done.stderr:
            return "no"
        return "export" if "needs an export" in done.stderr else "yes" if family in TESTED[form] else "written"

    rows = [TITLES, ["---"] * len(TITLES)]
    for title, (family, names) in ROWS.items():
        parts = ", ".join(part for part, families in PARTS.items() if family in families)
        types = ", ".join(f"`{name}`" for name in names.split())
        rows.append([title, types, *(cell(family, form) for form in TESTED), parts])
    table = "\n" + "".join("|" + "|".join(row) + "|\n" for row in rows)

    page = ROOT / "docs/families.md"
    before, old, after = re.split(r"(?<=<!-- table -->)|(?=<!-- end of table -->)", page.read_text())
    if os.environ.get("VQROUND_UPDATE_DOCS"):
        page.write_text(before + table + after)
    else:
        assert old == table
