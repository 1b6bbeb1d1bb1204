"""The quantized head and embedding, and --size."""

import json
import re
import shutil

import gguf
import pytest
import torch
from long_cases import cross_product
from nearest_rounding import logits
from safetensors.torch import load_file, save_file
from test_formats import assert_same, decode_gguf
from test_grid_types import WIDE_ROWS
from test_processes import IN_FP32, torchrun
from tiny_models import load_model

TABLES = ("token_embd.weight", "output.weight")
WIDE = WIDE_ROWS | {"num_hidden_layers": 2}


@pytest.fixture
def words(words_for):
    return words_for(**WIDE)


def types_in(file):
    return {tensor.name: tensor.tensor_type.name for tensor in gguf.GGUFReader(file).tensors}


def table_types(file):
    return [kind for name, kind in types_in(file).items() if name in TABLES]


def whole_size(path):
    """A file that has two names counts once."""
    return sum(
        {file.stat().st_ino: file.stat().st_size for file in (path.iterdir() if path.is_dir() else [path])}.values()
    )


def kl_of(vqround, model, reference, text_file):
    scored = ["--data", text_file, "--seqlen", 64, "--max-tokens", 2048, "--reference", reference]
    return vqround.json("eval", "--model", model, *scored)["kl"]


@pytest.mark.parametrize(("family", "tables"), [("llama", 2), ("llama3", 1)])
def test_the_file_holds_the_tables_that_the_run_measured(
    vqround, words, tiny_model, text_file, tmp_path, family, tables
):
    model = tiny_model(family, **WIDE)
    types = ["--type", "Q3_K", "--set", "grid.head=Q4_K"]
    result = vqround.json(*words(*types, "--eval", text_file, out="out.gguf", model=model))
    assert table_types(tmp_path / "out.gguf") == ["Q4_K"] * tables
    vqround.succeed(*words(*types, "--format", "dequantized", model=model))
    expected = load_model(tmp_path / "out")
    assert_same(decode_gguf(tmp_path / "out.gguf", expected)[0], dict(expected.named_parameters()))
    written = vqround.json("eval", "--model", tmp_path / "out", "--data", text_file, "--seqlen", 32)
    assert result["eval"][0]["perplexity"] == pytest.approx(written["perplexity"], rel=1e-4)


@pytest.mark.parametrize(
    ("flags", "types"),
    [
        (["--type", "Q4_K"], ["Q5_K"] * 2),
        (["--type", "Q8_0"], ["Q8_0"] * 2),
        (["--type", "Q2_K", "--preset", "rtn"], ["Q6_K"] * 2),
        (["--type", "Q4_K", "--set", "grid.head=float"], ["F32"] * 2),
        (["--format", "gguf", "--group-size", 32], ["F32"] * 2),
        (["--format", "gguf", "--group-size", 32, "--set", "grid.head=iq4_xs"], ["IQ4_XS"] * 2),
        (["--format", "gguf", "--size", "700kB", "--set", "grid.head=Q8_0"], ["Q8_0"] * 2),
    ],
    ids=str,
)
def test_the_type_of_the_tables(vqround, words, tmp_path, flags, types):
    planned = vqround.json(*words(*flags, "--dry-run", out="out.gguf"))
    vqround.succeed(*words(*flags, "--steps", 0, out="out.gguf"))
    assert table_types(tmp_path / "out.gguf") == types
    # With a size, the types are not known before the run.
    assert planned["disk_bytes"] == pytest.approx(whole_size(tmp_path / "out.gguf"), rel=0.05 * ("--size" in flags))


def test_the_solver_rounds_a_head_with_uneven_inputs_better_than_nearest_rounding(
    vqround, words, tiny_model, text_file, tmp_path
):
    # As in GPT-2, the final norm's bias gives every token's state one large part in common.
    model = shutil.copytree(tiny_model("gpt2", hidden_size=256), tmp_path / "model")
    tensors = load_file(model / "model.safetensors")
    bias = next(tensor for name, tensor in tensors.items() if name.endswith("ln_f.bias"))
    bias *= 10
    save_file(tensors, model / "model.safetensors", {"format": "pt"})
    flags = ["--type", "Q8_0", "--set", "grid.head=Q4_K", "--format", "dequantized", "--steps", 0, "--samples", 64]
    kl = {}
    for solves in ("true", "false"):
        vqround.succeed(*words(*flags, "--set", f"init.compensate={solves}", out=solves, model=model))
        kl[solves] = kl_of(vqround, tmp_path / solves, model, text_file)
    assert kl["true"] < kl["false"] / 2


def test_a_head_with_a_huge_input_gets_blocks_of_32(vqround, words, tiny_model, tmp_path):
    # llama.cpp would round all 256 inputs of a K type's block with the huge one's scale.
    model = shutil.copytree(tiny_model(**WIDE), tmp_path / "model")
    tensors = load_file(model / "model.safetensors")
    tensors["model.norm.weight"][5] = 300
    tensors["lm_head.weight"][:, 5] /= 300
    save_file(tensors, model / "model.safetensors", {"format": "pt"})
    vqround.succeed(*words("--type", "Q4_K", "--steps", 0, out="out.gguf", model=model))
    assert table_types(tmp_path / "out.gguf") == ["Q5_K", "Q5_0"]


@pytest.mark.parametrize(
    ("flags", "out", "size"),
    [
        (["--format", "gguf"], "out.gguf", 420_000),
        (["--format", "gguf"], "out", 600_000),
        (["--format", "gguf", "--preset", "rtn"], "out.gguf", 500_000),
        (["--format", "gguf", "--preset", "best"], "out.gguf", 500_000),
        ([], "out", 1_050_000),
        (["--group-size", 32, "--sym"], "out", 1_150_000),
    ],
    ids=str,
)
def test_the_whole_output_nearly_fills_the_size(vqround, words, tiny_model, text_file, tmp_path, flags, out, size):
    vqround.succeed(*words(*flags, "--size", size, out=out))
    assert 0.93 * size < whole_size(tmp_path / out) <= size
    assert kl_of(vqround, tmp_path / out, tiny_model(**WIDE), text_file) < 0.5
    if "gguf" not in flags:
        vqround.succeed("export", "--model", tmp_path / out, "--format", "dequantized", "--out", tmp_path / "float")
        packed, plain = (logits(load_model(tmp_path / name)) for name in (out, "float"))
        torch.testing.assert_close(packed, plain, atol=1e-4, rtol=0)


def test_gptq_takes_the_one_width_that_fits(vqround, words, tmp_path):
    vqround.succeed(*words("--format", "gptq", "--size", "1.05MB"))
    assert json.loads((tmp_path / "out/quantize_config.json").read_text())["bits"] == 3


@pytest.mark.parametrize(
    ("family", "form"),
    cross_product(["llama", "gpt2", "phi3", "gemma3", "gemma4-small", "gemma3-vision"], ["gguf", "compressed-tensors"]),
)
def test_a_size_that_is_too_small_is_refused_with_the_least(vqround, words, tiny_model, tmp_path, family, form):
    flags = {"model": tiny_model(family)}
    message = vqround.refusal(*words("--format", form, "--size", "5kB", **flags))
    assert not (tmp_path / "work").exists()
    least = re.search(r"--size ([\d.]+)kB", message)[1]
    vqround.refusal(*words("--format", form, "--size", f"{float(least) - 1}kB", **flags))
    vqround.succeed(*words("--format", form, "--size", f"{least}kB", **flags))
    assert whole_size(tmp_path / "out") <= 1000 * float(least)


def test_bytes_go_where_they_lower_the_kl(vqround, words, tiny_model, text_file, tmp_path):
    # The second block adds almost nothing to the stream, so its precision hardly matters.
    model = shutil.copytree(tiny_model(**WIDE), tmp_path / "model")
    tensors = load_file(model / "model.safetensors")
    for name in ("self_attn.o_proj", "mlp.down_proj"):
        tensors[f"model.layers.1.{name}.weight"] /= 50
    save_file(tensors, model / "model.safetensors", {"format": "pt"})
    flags = ["--format", "gguf", "--steps", 0, "--samples", 32, "--seqlen", 64]
    vqround.succeed(*words(*flags, "--type", "Q4_K", out="even.gguf", model=model))
    vqround.succeed(*words(*flags, "--size", whole_size(tmp_path / "even.gguf"), out="mixed.gguf", model=model))
    types = types_in(tmp_path / "mixed.gguf")
    assert {kind for name, kind in types.items() if name.startswith("blk.1.")} <= {"IQ1_S", "IQ1_M", "IQ2_XXS", "F32"}
    even, mixed = (kl_of(vqround, tmp_path / f"{name}.gguf", model, text_file) for name in ("even", "mixed"))
    assert mixed < even / 2


def test_a_pattern_keeps_its_width_within_a_size(vqround, words, tmp_path):
    vqround.succeed(*words("--format", "gguf", "--size", "700kB", "--set", "grid.layer_bits=up_proj=8", out="o.gguf"))
    assert types_in(tmp_path / "o.gguf")["blk.1.ffn_up.weight"] == "Q8_0"
    assert whole_size(tmp_path / "o.gguf") <= 700_000


def test_a_sweep_measures_once_and_a_record_gives_the_same_file(vqround, words, tmp_path):
    for name in ("Q3_K_M", "Q4_K_M"):
        vqround.succeed(*words("--type", name, out=name))
    assert [len(list((tmp_path / "work").glob(f"*/{stage}-*"))) for stage in ("curvature", "costs")] == [1, 1]
    assert whole_size(tmp_path / "Q3_K_M") < whole_size(tmp_path / "Q4_K_M")
    vqround.succeed(*words("--config", tmp_path / "Q3_K_M/vqround.json", out="again", work="own"))
    assert (tmp_path / "again/model.gguf").read_bytes() == (tmp_path / "Q3_K_M/model.gguf").read_bytes()


def test_two_formats_of_one_size_keep_their_stages_apart(vqround, words):
    flags = ["--size", "1.05MB", "--steps", 0]
    vqround.succeed(*words(*flags, out="mixed"))
    vqround.succeed(*words(*flags, "--format", "gptq", out="even"))
    assert "initialize" in vqround.json(*words(*flags, out="again"))["reused"]


@pytest.mark.parametrize("preset", ["default", "best"])
@pytest.mark.parametrize(("mix", "peer_bytes"), [("Q2_K", 70_688_384), ("Q3_K_M", 81_526_400)])
def test_a_named_mix_has_the_size_of_llama_cpps_file(vqround, real_model, tmp_path, mix, peer_bytes, preset):
    # The sizes are those of `scripts/compare llama.cpp`. Rotation unties the head, which must not buy more bytes.
    flags = ["--model", real_model("openai-community/gpt2"), "--size", mix, "--preset", preset, "--dry-run"]
    assert (
        0.99 * peer_bytes < vqround.json("quantize", *flags, "--out", tmp_path / "o.gguf")["disk_bytes"] <= peer_bytes
    )


def test_a_mix_in_a_recipe_is_not_undone_by_its_size(vqround, words, tmp_path):
    recipe = tmp_path / "recipe.json"
    recipe.write_text(json.dumps({"grid": {"type": "Q4_K_M", "size": "none"}}))
    assert vqround.json(*words("--config", recipe, "--dry-run"))["recipe"]["grid"]["size"] == "Q4_K_M"
    recipe.write_text(json.dumps({"grid": {"size": "3GB", "type": "Q4_K_M"}}))
    assert "already sets the size" in vqround.refusal(*words("--config", recipe))


def test_two_processes_share_out_a_size_as_one_does(vqround, words, tiny_model, text_file, tmp_path):
    flags = [*IN_FP32, "--format", "gguf", "--size", "600kB", "--set", "tune.batch=2"]
    vqround.succeed(*words(*flags, out="one.gguf"))
    done = torchrun(vqround, words(*flags, out="two.gguf", work="own"))
    assert done.returncode == 0, done.stderr
    assert types_in(tmp_path / "two.gguf") == types_in(tmp_path / "one.gguf")
    one, two = (kl_of(vqround, tmp_path / f"{name}.gguf", tiny_model(**WIDE), text_file) for name in ("one", "two"))
    assert two == pytest.approx(one, rel=0.2)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--size", 4], "4.2GB"),
        (["--size", "1MB", "--bits", 3], "leave out --bits"),
        (["--size", "1MB", "--type", "Q4_K"], "leave out --type"),
        (["--size", "1MB", "--type", "Q4_K_M"], "already sets the size"),
        (["--size", "Q4_K_M", "--sym"], "integer grid"),
        (["--size", "9MB", "--format", "dequantized"], "dequantized"),
        (["--size", "9MB", "--widen"], "--widen"),
        (["--type", "Q4_K_M", "--format", "gptq"], "gptq"),
        (["--size", "Q4_K_M", "--format", "compressed-tensors"], "compressed-tensors"),
        (["--set", "grid.head=Q4_K"], "keeps the head and the embedding float"),
        (["--format", "gguf", "--set", "grid.head=NVFP4"], "llama.cpp's types"),
    ],
    ids=str,
)
def test_refusals(vqround, words, flags, cause):
    assert cause in vqround.refusal(*words(*flags))
