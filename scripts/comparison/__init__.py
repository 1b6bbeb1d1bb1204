"""The benchmark behind scripts/compare: vqround, auto-round and GPTQModel on one model, scored alike."""
