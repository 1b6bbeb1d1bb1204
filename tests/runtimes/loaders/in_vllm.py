"""Runs a model folder in vLLM, which gives log-probabilities in place of logits."""

import vllm
from serving import serve
from vllm.distributed import cleanup_dist_env_and_memory


def logits(folder, tokens):
    try:
        engine = vllm.LLM(
            folder,
            enforce_eager=True,
            max_model_len=64,
            max_num_seqs=1,
            max_num_batched_tokens=64,
            max_logprobs=-1,
            kv_cache_memory_bytes=2**25,
            gpu_memory_utilization=0.1,
        )
        size = engine.model_config.get_vocab_size()
        # The scores of a token come with the next one, so the last needs one after it.
        prompt = {"prompt_token_ids": [*tokens, 0]}
        (output,) = engine.generate(prompt, vllm.SamplingParams(max_tokens=1, prompt_logprobs=size), use_tqdm=False)
        return [[row[token].logprob for token in range(size)] for row in output.prompt_logprobs[1:]]
    finally:
        cleanup_dist_env_and_memory()


if __name__ == "__main__":
    serve(logits)
