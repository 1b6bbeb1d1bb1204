"""Prints text that a model samples at temperature 1 in transformers, to score models that know no public test set."""

import argparse

import sentencepiece
import torch
import transformers


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="a folder with a tokenizer.model")
    parser.add_argument("--texts", type=int, default=96)
    parser.add_argument("--tokens", type=int, default=200, help="the most in each")
    arguments = parser.parse_args()
    tokenizer = sentencepiece.SentencePieceProcessor(f"{arguments.model}/tokenizer.model")
    model = transformers.AutoModelForCausalLM.from_pretrained(arguments.model)
    torch.manual_seed(0)
    starts = torch.full((arguments.texts, 1), model.config.bos_token_id)
    tokens = model.generate(starts, max_new_tokens=arguments.tokens, do_sample=True, top_k=0, temperature=1.0)
    print("\n".join(tokenizer.decode(tokens.tolist())))


if __name__ == "__main__":
    main()
