"""llama.cpp's lattice types and the FP4 types in GGUF: in llama.cpp itself, in mixes, and with experts."""

import re
import signal
import subprocess

import gguf
import pytest
import torch
from gguf_contents import contents_of
from llama_cpp import PROGRAMS, server
from long_cases import long_if
from program import environment, wait_for
from test_size import WIDE, kl_of, types_in
from tiny_models import load_model

LATTICES = ["IQ1_S", "IQ1_M", "IQ2_XXS", "IQ2_XS", "IQ2_S", "IQ3_XXS", "IQ3_S"]
IQ_MIXES = [*LATTICES, "IQ2_M", "IQ3_XS", "IQ3_M", "IQ4_XS", "IQ4_NL"]
ROWS = {"hidden_size": 256, "intermediate_size": 256}
NEAREST = ["--preset", "rtn", "--set", "grid.head=float"]


@pytest.fixture
def words(words_for):
    return words_for(**WIDE)


def block_types(file):
    return {kind for name, kind in types_in(file).items() if name.startswith("blk.")} - {"F32"}


def gap_to_llama_cpp(vqround, folder, name, out):
    """The mean gap between llama-server's log-probabilities and those of the same weights in transformers."""
    for flags in (["--out", out / "ours.gguf"], ["--format", "dequantized", "--out", out / "plain"]):
        vqround.succeed("quantize", "--model", folder, *NEAREST, "--type", name, "--format", "gguf", *flags)
    ids = list(range(300, 320))
    with torch.no_grad():
        expected = load_model(out / "plain")(torch.tensor([ids])).logits[0, -1].log_softmax(0)
    with server(out / "ours.gguf") as ask:
        reply = ask("/completion", prompt=ids, n_predict=1, n_probs=30, temperature=0, grammar='root ::= "a"')
    likeliest = reply["completion_probabilities"][0]["top_logprobs"]
    return torch.tensor([token["logprob"] - expected[token["id"]].item() for token in likeliest]).abs().mean()


@pytest.fixture(scope="module")
def wide_llama(source_of, tmp_path_factory):
    return source_of("llama1", tmp_path_factory.mktemp("wide") / "model", **ROWS, num_hidden_layers=1).folder


@pytest.mark.parametrize("name", [*LATTICES, "MXFP4", "NVFP4"])
def test_each_type_runs_in_llama_cpp(vqround, wide_llama, tmp_path, name):
    # The logits spread by about 1, and llama.cpp rounds the activations to 8 bits.
    assert gap_to_llama_cpp(vqround, wide_llama, name, tmp_path) < 0.1
    assert {tensor.type.name for tensor in contents_of(tmp_path / "ours.gguf")[1].values()} == {name, "F32"}


@pytest.mark.parametrize(
    "family", ["mixtral", *(long_if(True, name) for name in ("qwen3", "qwen3-moe", "qwen3.5-vision", "qwen3.5-moe"))]
)
def test_llama_cpp_applies_the_matrix_scales_of_nvfp4(vqround, source_of, tmp_path, family):
    sizes = dict.fromkeys(["intermediate_size", "moe_intermediate_size", "shared_expert_intermediate_size"], 64)
    folder = source_of(family, tmp_path / "model", **sizes).folder
    assert gap_to_llama_cpp(vqround, folder, "NVFP4", tmp_path) < 0.1


def test_nvfp4_is_refused_where_llama_cpp_would_ignore_its_scales(vqround, words, tiny_model):
    model = tiny_model("gemma3", **ROWS)
    assert "would ignore the matrix scales" in vqround.refusal(
        *words("--type", "NVFP4", "--format", "gguf", model=model)
    )


@pytest.mark.parametrize(
    ("family", "changes"),
    [
        long_if(True, "llama1", {"num_key_value_heads": 4}),
        ("llama1", {"num_key_value_heads": 1, "tie_word_embeddings": True}),
        long_if(True, "qwen3-moe", {"moe_intermediate_size": 256, "num_experts": 4}),
    ],
    ids=str,
)
def test_a_named_mix_has_the_size_of_llama_quantizes(vqround, convert, source_of, tmp_path, family, changes):
    folder = source_of(family, tmp_path / "model", **ROWS, num_hidden_layers=8, num_attention_heads=4, **changes).folder
    source = convert(folder, tmp_path / "float.gguf")
    (tmp_path / "text").write_text("a few words " * 40)
    collect = [
        PROGRAMS / "llama-imatrix",
        "-m",
        source,
        "-f",
        tmp_path / "text",
        "-c",
        "32",
        "-o",
        tmp_path / "imatrix.gguf",
    ]
    subprocess.run([*collect, "-t", "1", "--no-ppl"], env=environment(), check=True, capture_output=True)
    for name in IQ_MIXES:
        asked = [PROGRAMS / "llama-quantize", "--imatrix", tmp_path / "imatrix.gguf", "--dry-run", source, name]
        said = subprocess.run(asked, env=environment(), check=True, capture_output=True, text=True).stderr
        theirs = float(re.search(r"quant size\s*=\s*([\d.]+) MiB", said)[1]) * 2**20
        theirs += source.stat().st_size - sum(tensor.data.size for tensor in contents_of(source)[1].values())
        flags = ["--size", name, "--preset", "rtn", "--out", tmp_path / "ours.gguf", "--dry-run"]
        ours = vqround.json("quantize", "--model", folder, *flags)["disk_bytes"]
        # llama-quantize prints hundredths of a MiB, and a step of the allocator is 4 kB or more.
        assert theirs - 16_000 < ours < theirs + 5_300, name


def test_each_part_of_the_method_lowers_the_kl(vqround, words, tiny_model, text_file, tmp_path):
    flags = ["--type", "IQ2_XXS", "--set", "grid.head=float", "--samples", 64, "--seqlen", 64]
    kl = []
    for name, method in [("rtn", ["--preset", "rtn"]), ("solver", ["--steps", 0]), ("tuned", ["--steps", 60])]:
        vqround.succeed(*words(*flags, *method, out=f"{name}.gguf"))
        kl.append(kl_of(vqround, tmp_path / f"{name}.gguf", tiny_model(**WIDE), text_file))
    assert kl[0] > kl[1] > kl[2]


@pytest.mark.parametrize("family", ["qwen3-moe", long_if(True, "qwen3.5-moe")])
def test_experts_and_tables_hold_what_the_run_measured(vqround, words, tiny_model, text_file, tmp_path, family):
    model = tiny_model(family, hidden_size=256, moe_intermediate_size=256)
    flags = ["--type", "IQ2_S", "--set", "grid.head=IQ3_S", "--eval", text_file]
    result = vqround.json(*words(*flags, out="out.gguf", model=model))
    types = types_in(tmp_path / "out.gguf")
    assert (types["blk.0.ffn_down_exps.weight"], types["token_embd.weight"]) == ("IQ2_S", "IQ3_S")
    written = vqround.json("eval", "--model", tmp_path / "out.gguf", "--data", text_file, "--seqlen", 32)
    assert written["perplexity"] == pytest.approx(result["eval"][0]["perplexity"], rel=1e-4)
    assert vqround.succeed("generate", "--model", tmp_path / "out.gguf", "--prompt", "the", "--max-tokens", 4).stdout


def test_a_size_reaches_down_to_iq1_s(vqround, words, tmp_path):
    least = re.search(
        r"is --size (\S+)", vqround.refusal(*words("--format", "gguf", "--size", "10kB", out="out.gguf"))
    )[1]
    # This preset would learn a rounding, and finds none to learn.
    vqround.succeed(*words("--format", "gguf", "--size", least, "--preset", "paper", out="out.gguf"))
    assert "IQ1_S" in block_types(tmp_path / "out.gguf") <= set(LATTICES)


@pytest.mark.parametrize(
    ("flags", "allowed"),
    [
        (["--size", "Q3_K_M"], r"Q\d_."),
        (["--size", "Q3_K_M", "--set", "grid.types=iq3_s, Q2_K"], "IQ3_S|Q2_K"),
        (["--format", "gguf", "--size", "480kB", "--set", "grid.types=scalar"], r"Q\d_.|IQ4_.*"),
    ],
    ids=str,
)
def test_a_mix_keeps_to_the_types_that_it_is_given(vqround, words, tmp_path, flags, allowed):
    vqround.succeed(*words(*flags, "--steps", 0, out="out.gguf"))
    assert all(re.fullmatch(allowed, kind) for kind in block_types(tmp_path / "out.gguf"))


def test_a_file_is_labelled_with_its_lattice(vqround, words, tmp_path):
    vqround.succeed(*words("--type", "iq3_xxs", "--bits", 3, "--preset", "rtn"))
    (named,) = (tmp_path / "out").glob("*-IQ3_XXS.gguf")
    assert contents_of(named)[0]["general.file_type"] == gguf.LlamaFileType.MOSTLY_IQ3_XXS


def test_killed_in_every_stage_a_mix_of_lattices_resumes_to_the_same_bytes(vqround, words, tmp_path):
    flags = ["--type", "IQ3_XS", "--set", "tune.checkpoint_seconds=0"]
    vqround.succeed(*words(*flags, out="whole/model.gguf", work="own"))
    assert block_types(tmp_path / "whole/model.gguf") & set(LATTICES)
    kills = 0
    for moment in ["costs-*/blocks*", "initialize-*/block-0*", "tune-*/model.*", "tune-*/*checkpoint*"]:
        with vqround.start(*words(*flags, "--force", out="model.gguf")) as run:
            wait_for(run, tmp_path / "work" / "vqround-v1", moment)
            run.kill()
            kills += run.wait() == -signal.SIGKILL
    assert kills > 0
    vqround.succeed(*words(*flags, "--force", out="model.gguf"))
    assert (tmp_path / "model.gguf").read_bytes() == (tmp_path / "whole/model.gguf").read_bytes()
