"""Compares vqround's GGUF files with those of llama-quantize, with llama-perplexity as the judge of both."""
