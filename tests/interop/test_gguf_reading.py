"""eval, generate and tokenize on GGUF files: the `gguf` package's against transformers, and vqround's own."""

import json
import shutil

import gguf
import numpy
import pytest
import sentencepiece
import torch
from foreign_gguf import FLOAT_TYPES, Type, finish, write_foreign
from test_models import IDS, our_logits
from test_tokenizers import TEXTS, awkward_text, ids_of
from tiny_configs import FAMILIES
from tiny_models import corpus_text, token_ids

BLOCK_TYPES = [kind for kind in gguf.quants._type_traits if kind not in FLOAT_TYPES]
# llama.cpp has no such models, or would ignore their windows within the tokens of these tests.
UNLIKE_IN_GGUF = {"opt", "opt350m", "llama-biased", "llama-dynamic", "mistral", "ministral", "qwen2-sliding", "phi3"}


def assert_logits(file, model, tmp_path):
    with torch.no_grad():
        torch.testing.assert_close(our_logits(file, tmp_path), model(IDS[None]).logits[0], atol=1e-4, rtol=0)


def test_every_type_that_the_gguf_package_decodes(tiny_model, tmp_path):
    types = [*BLOCK_TYPES, *FLOAT_TYPES]
    folder = tiny_model(hidden_size=256, intermediate_size=256, num_hidden_layers=4)
    model = write_foreign(folder, tmp_path / "m.gguf", types)
    assert {tensor.tensor_type for tensor in gguf.GGUFReader(tmp_path / "m.gguf").tensors} == set(types)
    assert_logits(tmp_path / "m.gguf", model, tmp_path)


@pytest.mark.parametrize(
    ("family", "settings"),
    [
        ("llama-biased", {"hidden_act": "silu"}),
        ("qwen2", {}),
        ("qwen3", {}),
        ("gpt2", {}),
        ("phi3", {"sliding_window": None}),
    ],
    ids=str,
)
def test_foreign_files_of_other_families(tiny_model, tmp_path, family, settings):
    model = write_foreign(tiny_model(family, **settings), tmp_path / "m.gguf", [Type.Q5_1, Type.Q8_0, Type.F16])
    assert_logits(tmp_path / "m.gguf", model, tmp_path)


def test_joined_matrices_a_scale_and_another_alignment(tiny_model, tmp_path):
    def edit(writer, tensors):
        writer.add_custom_alignment(256)
        tensors["blk.1.attn_qkv.weight"] = numpy.vstack([tensors.pop(f"blk.1.attn_{x}.weight") for x in "qkv"])
        tensors["blk.0.ffn_up.weight"] /= 4
        tensors["blk.0.ffn_up.scale"] = numpy.float32([4])
        tensors["blk.0.ffn_up.input_scale"] = numpy.float32([3])

    assert_logits(tmp_path / "m.gguf", write_foreign(tiny_model(), tmp_path / "m.gguf", edit=edit), tmp_path)


@pytest.mark.parametrize("family", sorted(FAMILIES.keys() - UNLIKE_IN_GGUF))
def test_our_file_equals_the_folder_that_it_was_exported_from(vqround, tiny_model, tmp_path, family):
    folder, file = tmp_path / "out", tmp_path / "out.gguf"
    grid = ["--preset", "rtn", "--bits", 4, "--group-size", 32]
    vqround.succeed("quantize", "--model", tiny_model(family, dtype="float16"), *grid, "--out", folder)
    assert vqround.json("export", "--model", folder, "--format", "gguf", "--out", file)["scale_error"] == 0
    torch.testing.assert_close(our_logits(file, tmp_path), our_logits(folder, tmp_path), atol=2e-4, rtol=0)


def test_every_command_reads_a_split_file_as_it_reads_the_equal_folder(vqround, tiny_model, text_file, tmp_path):
    parts, equal = tmp_path / "parts", shutil.copytree(tiny_model(), tmp_path / "equal")
    parts.mkdir()
    write_foreign(equal, parts / "m.gguf", [Type.IQ4_NL], split_max_tensors=8).save_pretrained(equal)
    (parts / "mmproj-m.gguf").write_text("A vision projector is no model.")
    task = tmp_path / "piqa.jsonl"
    rows = [{"goal": corpus_text(5 + i), "sol1": "ka" * i, "sol2": "mira do", "label": i % 2} for i in range(1, 9)]
    task.write_text("\n".join(map(json.dumps, rows)))
    text = ["--data", text_file, "--seqlen", 64, "--max-tokens", 640]

    def results(model):
        return [
            vqround.scores("--model", model, "--reference", tiny_model(), *text),
            vqround.scores("--model", tiny_model(), "--reference", model, *text),
            vqround.scores("--model", model, "--task", f"piqa={task}"),
            vqround.json("generate", "--model", model, "--prompt", "kora misté", "--max-tokens", 20),
        ]

    expected = [
        {name: pytest.approx(value, rel=1e-4) if isinstance(value, float) else value for name, value in result.items()}
        for result in results(equal)
    ]
    assert results(parts) == expected
    assert results(parts / "m-00002-of-00003.gguf") == expected
    for sample in TEXTS:
        assert ids_of(vqround, parts, sample, tmp_path) == token_ids(equal, sample), sample[:20]


def test_a_file_without_its_padding_is_compared_on_the_tokens_that_it_has(vqround, tiny_model, text_file, tmp_path):
    def cut_to(rows):
        def edit(writer, tensors):
            tensors.update({name: tensors[name][:rows] for name in ("token_embd.weight", "output.weight")})

        write_foreign(padded, tmp_path / "m.gguf", edit=edit)
        return ["eval", "--model", tmp_path / "m.gguf", "--reference", padded, "--data", text_file, "--max-tokens", 256]

    padded = tiny_model(vocab_size=324)
    result = vqround.json(*cut_to(320))
    assert (result["kl"], result["top1"]) == (pytest.approx(0, abs=1e-6), 1)
    assert "one vocabulary" in vqround.refusal(*cut_to(319))


def test_sentencepiece_scores_give_the_librarys_ids(vqround, tmp_path):
    options = {"model_type": "bpe", "vocab_size": 500, "byte_fallback": True, "normalization_rule_name": "identity"}
    options |= {"remove_extra_whitespaces": False, "allow_whitespace_only_pieces": True, "minloglevel": 2}
    lines = [*corpus_text().splitlines(), *["a      b    c"] * 50]
    sentencepiece.SentencePieceTrainer.train(sentence_iterator=iter(lines), model_prefix=tmp_path / "sp", **options)
    pieces = sentencepiece.SentencePieceProcessor(str(tmp_path / "sp.model"))
    writer = gguf.GGUFWriter(tmp_path / "m.gguf", "llama")
    writer.add_tokenizer_model("llama")
    writer.add_token_list([pieces.id_to_piece(id) for id in range(500)])
    writer.add_token_scores([pieces.get_score(id) for id in range(500)])
    writer.add_token_types([2, 3, 3] + [6] * 256 + [1] * 241)
    finish(writer)
    for text in ["", " ", corpus_text(), "a" + " " * 23 + "b", awkward_text().replace("<", "")]:
        assert ids_of(vqround, tmp_path / "m.gguf", text, tmp_path) == [1, *pieces.encode(text)], text[:20]


def with_key(add, *values):
    return lambda writer, tensors: getattr(writer, add)(*values)


def with_tensor(name, array):
    return lambda writer, tensors: tensors.update({name: array})


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (with_key("add_string", "general.architecture", "mamba"), "'mamba', which is not supported: choose a model of"),
        (with_key("add_type", "adapter"), "no whole model"),
        (with_key("add_expert_count", 8), "expert_used_count"),
        (with_key("add_causal_attention", False), "both ways"),
        (with_key("add_block_count", 3), "lacks the tensor 'blk.2."),
        (with_key("add_block_count", 1), "holds the tensor 'blk.1."),
        (with_key("add_block_count", 2**31), "block_count"),
        (with_key("add_head_count", 0), "attention.head_count"),
        (with_key("add_feed_forward_length", 96), "is [64, 128], but the keys make it [64, 96]"),
        (with_key("add_layer_norm_rms_eps", float("nan")), "layer_norm_rms_epsilon"),
        (with_key("add_rope_dimension_count", 18), "rope.dimension_count"),
        (with_key("add_string", "llama.rope.scaling.type", "new"), "rope.scaling.type"),
        (with_key("add_tokenizer_model", "bert"), "tokenizer 'bert'"),
        (with_key("add_tokenizer_pre", "new"), "pre-tokenizer 'new'"),
        (with_key("add_bos_token_id", 320), "bos_token_id"),
        (with_key("add_token_merges", ["no such"]), "not in the vocabulary"),
        (with_tensor("rope_freqs.weight", numpy.zeros(8, numpy.float32)), "positive numbers"),
        (with_tensor("output_norm.weight", numpy.ones(64, numpy.int32)), "type I32"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_cannot_be_run_is_refused_with_the_cause(vqround, tiny_model, text_file, tmp_path, edit, cause):
    write_foreign(tiny_model(), tmp_path / "m.gguf", edit=edit)
    message = vqround.refusal("eval", "--model", tmp_path / "m.gguf", "--data", text_file)
    assert cause in message and "m.gguf" in message


def test_a_path_that_is_not_one_whole_model_is_refused(vqround, tiny_model, tmp_path):
    def refusal(path):
        return vqround.refusal("generate", "--model", path, "--prompt", "ka")

    assert "a.gguf" in refusal(tmp_path / "a.gguf")
    write_foreign(tiny_model(), tmp_path / "a.gguf")
    (tmp_path / "b.gguf").write_bytes((tmp_path / "a.gguf").read_bytes()[:-100])
    assert "cut off" in refusal(tmp_path / "b.gguf")
    assert "'a.gguf', 'b.gguf'" in refusal(tmp_path)
