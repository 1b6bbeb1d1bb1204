"""Writes chats as JSON Lines: questions from the files of zero-shot tasks, each with a reply that a model samples."""

import argparse
import json
import random
from pathlib import Path

import torch
import transformers

BATCH = 56


def questions_in(file: Path) -> list[str]:
    """PIQA calls its questions goals."""
    rows = [json.loads(line) for line in file.read_text(encoding="utf-8").splitlines()]
    return [row.get("question") or row["goal"] for row in rows]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="a chat model, as a folder or a Hub id")
    parser.add_argument("count", type=int, help="how many chats to write")
    parser.add_argument("tasks", type=Path, nargs="+", help="JSON Lines of ARC or PIQA")
    args = parser.parse_args()

    questions = sorted({question for file in args.tasks for question in questions_in(file) if len(question) < 200})
    questions = random.Random(0).sample(questions, args.count)
    torch.manual_seed(0)
    tokenizer = transformers.AutoTokenizer.from_pretrained(args.model, padding_side="left")
    model = transformers.AutoModelForCausalLM.from_pretrained(args.model, dtype=torch.float32)
    for first in range(0, len(questions), BATCH):
        chats = [[{"role": "user", "content": question}] for question in questions[first : first + BATCH]]
        prompts = tokenizer.apply_chat_template(chats, add_generation_prompt=True, padding=True, return_tensors="pt")
        tokens = model.generate(**prompts, max_new_tokens=128, do_sample=True, temperature=0.7)
        replies = tokenizer.batch_decode(tokens[:, prompts["input_ids"].shape[1] :], skip_special_tokens=True)
        for chat, reply in zip(chats, replies, strict=True):
            print(json.dumps({"messages": [*chat, {"role": "assistant", "content": reply}]}))


if __name__ == "__main__":
    main()
