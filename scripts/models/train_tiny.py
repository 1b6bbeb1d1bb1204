"""Trains a tiny model with a newer kind of mixer, so that its routing is uneven and its KL means something."""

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
ROUTED: dict[str, Any] = {"n_routed_experts": 8, "num_experts_per_tok": 2, "moe_intermediate_size": 64}
ROUTED |= {"n_group": 1, "topk_group": 1, "first_k_dense_replace": 1, "tie_word_embeddings": False}
LATENT = {"q_lora_rank": 64, "kv_lora_rank": 64, "qk_nope_head_dim": 32, "qk_rope_head_dim": 16, "v_head_dim": 32}
LATENT |= {"num_key_value_heads": 4, "head_dim": 16}
INDEXER = {"index_topk": 32, "index_head_dim": 32, "index_n_heads": 4}
CHANNEL_NET: dict[str, Any] = {"layer_types": ["linear_attention", "full_attention"], "hc_sinkhorn_iters": 3}
CHANNEL_NET |= {"linear_num_heads": 4, "linear_head_dim": 32, "qk_rope_head_dim": 0, "head_dim": 0, "index_kpool": 4}
CHANNEL_NET |= {"mlp_layer_types": ["dense", "sparse"]}
COMPRESSED: dict[str, Any] = {
    "compress_ratios": [4, 128],
    "compress_rate_hca": 16,
    "index_topk": 8,
    "sliding_window": 16,
}
COMPRESSED |= {"q_lora_rank": 64, "o_groups": 2, "o_lora_rank": 64, "num_hash_layers": 0, "hc_sinkhorn_iters": 3}
COMPRESSED |= {"intermediate_size": 64}
NGRAMS: dict[str, Any] = {
    "ple_layer_ids": [1],
    "ngram_vocab_size_base": 500,
    "heads_per_ngram": 2,
    "split_ngram_parts": 2,
}
NGRAMS |= {"hc_lowrank": 16, "indexer_head_dim": 32, "indexer_budget": 32}
MAMBA: dict[str, Any] = {"layers_block_type": ["linear_attention", "moe", "linear_attention", "full_attention"]}
MAMBA |= {"mamba_num_heads": 4, "mamba_head_dim": 32, "n_groups": 2, "ssm_state_size": 16, "chunk_size": 16}
MAMBA |= {"moe_shared_expert_intermediate_size": 64, "num_hidden_layers": 4}
FAMILIES: dict[str, dict[str, Any]] = {
    "qwen3_5_text": DELTA_NET,
    "qwen3_5_moe_text": DELTA_NET | EXPERTS | {"num_experts_per_tok": 2, "shared_expert_intermediate_size": 64},
    "qwen3_moe": EXPERTS | {"num_experts_per_tok": 2, "norm_topk_prob": True},
    "mixtral": {"num_local_experts": 8, "num_experts_per_tok": 2, "intermediate_size": 128},
    "gemma4_text": EXPERTS | GEMMA4 | {"hidden_size_per_layer_input": 0, "sliding_window": 32},
    "gpt_oss": {"num_local_experts": 8, "num_experts_per_tok": 2, "intermediate_size": 64, "sliding_window": 32},
    "deepseek_v3": ROUTED | LATENT,
    "glm_moe_dsa": ROUTED | LATENT | INDEXER,
    "glm5_next": ROUTED | LATENT | INDEXER | CHANNEL_NET,
    "deepseek_v4": ROUTED | INDEXER | COMPRESSED,
    "qwen4_moe_text": DELTA_NET | EXPERTS | NGRAMS | {"num_experts_per_tok": 2, "shared_expert_intermediate_size": 64},
    "nemotron_h": MAMBA | ROUTED,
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
        loss = model(input_ids=batch, labels=batch, use_cache=False).loss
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
    settings = SHARED | FAMILIES[arguments.model_type]
    maker: Any = transformers.AutoModelForCausalLM
    if arguments.model_type == "glm5_next":  # It exists only with a vision tower.
        tower = {"hidden_size": 32, "intermediate_size": 32, "depth": 1, "num_heads": 2, "out_hidden_size": 128}
        settings = {"text_config": settings, "vision_config": tower | {"projection_intermediate_size": 32}}
        maker = transformers.AutoModelForImageTextToText
    model = maker.from_config(transformers.AutoConfig.for_model(arguments.model_type, **settings))
    train(model, tokens, arguments.steps)
    model.save_pretrained(arguments.folder)


if __name__ == "__main__":
    main()
