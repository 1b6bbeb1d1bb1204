"""Seeded random models of every family, saved by transformers."""

import json
import random

import tokenizers
import torch
import transformers

SHARED = {"vocab_size": 320, "hidden_size": 64, "num_hidden_layers": 2, "num_attention_heads": 4}
SHARED |= {"max_position_embeddings": 128, "bos_token_id": 0, "eos_token_id": 1}
GATED = {"intermediate_size": 128, "num_key_value_heads": 2}
LLAMA3_ROPE = {"rope_type": "llama3", "rope_theta": 500.0, "factor": 8.0}
LLAMA3_ROPE |= {"low_freq_factor": 1.0, "high_freq_factor": 4.0, "original_max_position_embeddings": 32}
LINEAR_ROPE = {"rope_type": "linear", "rope_theta": 10000.0, "factor": 2.0}

FAMILIES = {
    "llama": ("llama", GATED),
    "llama1": ("llama", {"intermediate_size": 128, "rope_parameters": LINEAR_ROPE}),
    "llama3": ("llama", GATED | {"rope_parameters": LLAMA3_ROPE, "tie_word_embeddings": True}),
    "llama-biased": ("llama", GATED | {"attention_bias": True, "mlp_bias": True, "hidden_act": "gelu"}),
    "mistral": ("mistral", GATED | {"sliding_window": 7}),
    "qwen2": ("qwen2", GATED | {"tie_word_embeddings": True}),
    "qwen2-sliding": ("qwen2", GATED | {"use_sliding_window": True, "sliding_window": 5, "max_window_layers": 1}),
    "qwen3": ("qwen3", GATED | {"head_dim": 32}),
    "opt": ("opt", {"ffn_dim": 128}),
    "opt350m": ("opt", {"ffn_dim": 128, "word_embed_proj_dim": 32, "do_layer_norm_before": False}),
}


def corpus_text(words=6000):
    choose = random.Random(0).choice
    vocabulary = [choose("bdgklmnprst") + choose("aeiou") + choose(["", "n", "ra", "sté"]) for _ in range(150)]
    return "".join(choose(vocabulary) + choose([" "] * 12 + [", ", ".\n"]) for _ in range(words))


def save_tokenizer(folder):
    tokenizer = tokenizers.Tokenizer(tokenizers.models.BPE())
    tokenizer.pre_tokenizer = tokenizers.pre_tokenizers.ByteLevel(add_prefix_space=False)
    tokenizer.decoder = tokenizers.decoders.ByteLevel()
    trainer = tokenizers.trainers.BpeTrainer(
        vocab_size=SHARED["vocab_size"],
        special_tokens=["<s>", "</s>"],
        initial_alphabet=tokenizers.pre_tokenizers.ByteLevel.alphabet(),
        show_progress=False,
    )
    tokenizer.train_from_iterator([corpus_text()], trainer)
    tokenizer.post_processor = tokenizers.processors.TemplateProcessing("<s> $A", special_tokens=[("<s>", 0)])
    tokenizer.save(str(folder / "tokenizer.json"))
    settings = {"tokenizer_class": "PreTrainedTokenizerFast", "bos_token": "<s>", "eos_token": "</s>"}
    (folder / "tokenizer_config.json").write_text(json.dumps(settings))
    (folder / "chat_template.jinja").write_text("{% for m in messages %}{{ m.content }}\r\n{% endfor %}")


def save_model(folder, family, dtype="float32", shard_size="1GB", **overrides):
    """Norm gains and biases are random too: left at 1 and 0 they would hide mistakes."""
    model_type, settings = FAMILIES[family]
    config = transformers.AutoConfig.for_model(model_type, **(SHARED | settings | overrides))
    torch.manual_seed(0)
    model = transformers.AutoModelForCausalLM.from_config(config)
    with torch.no_grad():
        for name, parameter in model.named_parameters():
            if parameter.ndim == 2:
                parameter.normal_(0, parameter.shape[1] ** -0.5)
            else:
                parameter.normal_(0 if name.endswith("bias") else 1, 0.2)
    model.to(getattr(torch, dtype)).save_pretrained(folder, max_shard_size=shard_size)
    save_tokenizer(folder)
    return folder


def load_model(folder):
    return transformers.AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32).eval()


def token_ids(folder, text):
    return tokenizers.Tokenizer.from_file(str(folder / "tokenizer.json")).encode(text).ids
