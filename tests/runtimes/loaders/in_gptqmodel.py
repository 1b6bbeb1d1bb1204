"""Runs a GPTQ folder with GPTQModel's default kernels, loaded by itself or through transformers."""

import gptqmodel
import torch
import transformers
from serving import serve


def forward(model, tokens):
    with torch.no_grad():
        return model.eval()(torch.tensor([tokens])).logits[0].tolist()


def own_logits(folder, tokens):
    return forward(gptqmodel.GPTQModel.load(folder, device="cpu").model, tokens)


def transformers_logits(folder, tokens):
    return forward(transformers.AutoModelForCausalLM.from_pretrained(folder, device_map="cpu"), tokens)


if __name__ == "__main__":
    serve(own_logits, transformers_logits)
