"""Seeded random models of every family, saved by transformers."""

import copy
import json
import random

import tokenizers
import torch
import transformers
from tiny_configs import ALL_FAMILIES, SHARED, TOWERS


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


def model_class(config):
    has_tower = config.model_type in TOWERS
    return transformers.AutoModelForImageTextToText if has_tower else transformers.AutoModelForCausalLM


def save_model(folder, family, dtype="float32", shard_size="1GB", **overrides):
    """Norm gains, biases and multipliers are random too: left at 1 and 0 they would hide mistakes."""
    model_type, settings = ALL_FAMILIES[family]
    settings = copy.deepcopy(SHARED | settings | overrides)
    if model_type in TOWERS:
        settings = {"text_config": settings, "vision_config": dict(TOWERS[model_type])}
    config = transformers.AutoConfig.for_model(model_type, **settings)
    torch.manual_seed(0)
    model = model_class(config).from_config(config)
    usual_gain = 0 if model_type.startswith(("gemma2", "gemma3", "qwen3_5", "qwen4")) else 1
    with torch.no_grad():
        for name, parameter in model.named_parameters():
            if parameter.ndim == 2 or (model_type == "gpt_oss" and parameter.ndim == 3):
                parameter.normal_(0, parameter.shape[1] ** -0.5)
            elif parameter.ndim == 3:
                parameter.normal_(0, parameter.shape[2] ** -0.5)
            elif name.endswith("linear_attn.norm.weight"):
                parameter.normal_(1, 0.2)
            elif name.endswith("A_log"):  # Some heads remember many tokens, and some hardly one.
                parameter.copy_(torch.linspace(-5, 2, len(parameter)))
            else:
                parameter.normal_(0 if name.endswith("bias") else usual_gain, 0.2)
        for name, buffer in model.named_buffers():
            if name.endswith("layer_scalar"):
                buffer.uniform_(0.6, 1.2)
            elif name.endswith("e_score_correction_bias"):
                buffer.normal_(0, 0.1)
            elif name.endswith("tid2eid"):
                buffer.copy_(torch.rand(len(buffer), config.n_routed_experts).argsort()[:, : buffer.shape[1]])
    model.to(getattr(torch, dtype)).save_pretrained(folder, max_shard_size=shard_size)
    save_tokenizer(folder)
    return folder


def load_model(folder, dtype=torch.float32):
    config = transformers.AutoConfig.from_pretrained(folder)
    # Only plain attention caps Gemma 2's scores.
    attention = {"attn_implementation": "eager"} if config.model_type == "gemma2" else {}
    return model_class(config).from_pretrained(folder, dtype=dtype, **attention).eval()


def token_ids(folder, text):
    return tokenizers.Tokenizer.from_file(str(folder / "tokenizer.json")).encode(text).ids
