"""Runs a GGUF file in llama.cpp."""

from cyllama.llama import llama_cpp
from serving import serve


def start(file):
    model = llama_cpp.LlamaModel(file)
    settings = llama_cpp.LlamaContextParams()
    settings.n_ctx, settings.n_threads, settings.n_threads_batch = 128, 1, 1
    return model, llama_cpp.LlamaContext(model, settings)


def feed(context, tokens, position):
    """The logits after each of `tokens`."""
    batch = llama_cpp.LlamaBatch(n_tokens=len(tokens), embd=0, n_seq_max=1)
    batch.set_batch(tokens, position, True)
    if context.decode(batch) != 0:
        raise RuntimeError("llama_decode failed")
    return [context.get_logits_ith(index) for index in range(len(tokens))]


def logits(file, tokens):
    return feed(start(file)[1], tokens, 0)


def tokenize(file, text):
    model = llama_cpp.LlamaModel(file)
    return model.get_vocab().tokenize(text, add_special=True, parse_special=True)


def generate(file, prompt, count):
    model, context = start(file)
    vocabulary = model.get_vocab()
    tokens = vocabulary.tokenize(prompt, add_special=True, parse_special=True)
    fed = 0
    for _ in range(count):
        scores = feed(context, tokens[fed:], fed)[-1]
        fed = len(tokens)
        tokens.append(scores.index(max(scores)))
    return "".join(vocabulary.token_to_piece(token, 0, False) for token in tokens)


if __name__ == "__main__":
    llama_cpp.ggml_backend_load_all()
    serve(logits, tokenize, generate)
