"""Trains a tiny model with experts or a delta net, so that its routing is uneven and its KL means something."""

import argparse
import json
import math
from pathlib import Path
from typing import Any

import tokenizers
import torch
import transformers

VOCABULARY, WINDOW, BATCH = 1024, 128, 8
SHARED: dict[str, Any] = {"vocab_size": VOCABULARY, "hidden_size": 128, "intermediate_size": 256, "head_dim": 32}
SHARED |= {"num_hidden_layers": 2, "num_attention_heads": 4, "num_key_value_heads": 2, "tie_word_embeddings": True}
SHARED |= {"max_position_embeddings": WINDOW, "bos_token_id": 0, "eos_token_id": 0, "pad_token_id": None}
DELTA_NET: dict[str, Any] = {"linear_num_key_heads": 2, "linear_num_value_heads": 4, "full_attention_interval": 2}
DELTA_NET |= {"linear_key_head_dim": 32, "linear_value_head_dim": 32}
EXPERTS = {"num_experts": 16, "moe_intermediate_size": 64}
GEMMA4 = {"enable_moe_block": True, "top_k_experts": 2, "intermediate_size": 64, "global_head_dim": 32}
FAMILIES: dict[str, dict[str, Any]] = {
    "qwen3_5_text": DELTA_NET,
    "qwen3_5_moe_text": DELTA_NET | EXPERTS | {"num_experts_per_tok": 2, "shared_expert_intermediate_size": 64},
    "qwen3_moe": EXPERTS | {"num_experts_per_tok": 2, "norm_topk_prob": True},
    "mixtral": {"num_local_experts": 8, "num_experts_per_tok": 2, "intermediate_size": 128},
    "gemma4_text": EXPERTS | GEMMA4 | {"hidden_size_per_layer_input": 0, "sliding_window": 32},
}


def train_tokenizer(text: str, folder: Path) -> torch.Tensor:
    """Saves a tokenizer of `text`, and returns its tokens."""
    tokenizer = tokenizers.Tokenizer(tokenizers.models.BPE())
    tokenizer.pre_tokenizer = tokenizers.pre_tokenizers.ByteLevel(add_prefix_space=False)
    tokenizer.decoder = tokenizers.decoders.ByteLevel()
    alphabet = tokenizers.pre_tokenizers.ByteLevel.alphabet()
    trainer = tokenizers.trainers.BpeTrainer(
        vocab_size=VOCABULARY, special_tokens=["<s>"], initial_alphabet=alphabet, show_progress=False
    )
    tokenizer.train_from_iterator(text.splitlines(keepends=True), trainer)
    tokenizer.save(str(folder / "tokenizer.json"))
    settings = {"tokenizer_class": "PreTrainedTokenizerFast", "bos_token": "<s>", "eos_token": "<s>"}
    (folder / "tokenizer_config.json").write_text(json.dumps(settings))
    return torch.tensor(tokenizer.encode(text).ids)


def train(model: Any, tokens: torch.Tensor, steps: int) -> None:
    """No loss balances the experts' loads."""
    optimizer = torch.optim.AdamW(model.parameters(), 4e-3, betas=(0.9, 0.95), weight_decay=0.05, fused=True)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min((step + 1) / 30, 0.55 + 0.45 * math.cos(math.pi * step / steps))
    )
    windows = tokens.unfold(0, WINDOW, 1)
    for step in range(1, steps + 1):
        batch = windows[torch.randint(len(windows), (BATCH,))]
        loss = model(batch, labels=batch, use_cache=False).loss
        loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1)
        optimizer.step()
        optimizer.zero_grad()
        schedule.step()
        if step % 100 == 0:
            print(f"step {step}: loss {loss.item():.3f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model_type", choices=FAMILIES)
    parser.add_argument("text", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--steps", type=int, default=600)
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True)
    tokens = train_tokenizer(arguments.text.read_text(encoding="utf-8"), arguments.folder)
    torch.manual_seed(0)
    torch.set_flush_denormal(True)
    config = transformers.AutoConfig.for_model(arguments.model_type, **(SHARED | FAMILIES[arguments.model_type]))
    model = transformers.AutoModelForCausalLM.from_config(config)
    train(model, tokens, arguments.steps)
    model.save_pretrained(arguments.folder)


if __name__ == "__main__":
    main()
