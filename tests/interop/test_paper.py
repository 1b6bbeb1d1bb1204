"""The paper preset against an independent version of the recipe."""

import paper_reference
import pytest
import torch
from program import Program
from safetensors.torch import load_file
from tiny_models import load_model

STEPS = 30  # The regularizer starts after three, so the ten that are compared have both phases.


def distance(actual, expected):
    return ((actual - expected).norm() / expected.norm()).item()


@pytest.mark.parametrize(
    ("model_family", "bits", "group_size", "dim", "kernels"),
    [("llama", 3, 0, 8, None), ("opt", 4, 32, 7, None), ("qwen3", 2, 0, 4, "reference")],
)
def test_codes_loss_gradients_and_ten_steps(
    tiny_model, text_file, tmp_path, model_family, bits, group_size, dim, kernels
):
    folder = tiny_model(model_family)
    keys = {"grid.bits": bits, "grid.group_size": group_size, "codebook.size": 32, "codebook.dim": dim}
    keys |= {"calibration.data": text_file, "calibration.samples": 8, "calibration.seqlen": 48}
    keys |= {"tune.steps": STEPS, "tune.precision": "fp32"}
    settings = [f"{key}={value}" for key, value in keys.items()]
    Program("tests/probe/probe").succeed(
        "trace", folder, tmp_path / "t", 10, *settings, env={"VQROUND_KERNELS": kernels}
    )
    trace = load_file(tmp_path / "t")
    windows = trace["windows"].long()

    model = load_model(folder).requires_grad_(False)
    hessians = paper_reference.hessians(model, windows)
    layers = {}
    for name, module in paper_reference.projections(model).items():
        layer = layers[name] = paper_reference.Layer(module.weight, hessians[name], bits, group_size)
        assert torch.equal(trace[f"codes/{name}"].double(), layer.codes(layer.start >= 0)), name

        # k-means has many answers, so the product's is taken, once it is shown to be one for this latent.
        codebook, indices = trace[f"codebook/0/{name}"], trace[f"indices/{name}"].long()
        vectors = layer.vectors(dim)
        gaps = torch.cdist(vectors, codebook)
        assert (gaps.gather(1, indices[:, None])[:, 0] <= gaps.amin(1) + 1e-2).all(), name
        means = torch.stack([vectors[indices == i].mean(0) for i in range(len(codebook))])
        assert distance(codebook, means) < 1e-3, name
        layer.attach(codebook, indices)

    adam = torch.optim.Adam([layer.codebook for layer in layers.values()], lr=0.01, betas=(0.9, 0.99))
    for step in range(10):
        loss, penalty = paper_reference.losses(model, layers, windows[step % len(windows)], step, STEPS)
        adam.zero_grad()
        (loss + penalty).backward()
        assert trace[f"loss/{step}"].item() == pytest.approx(loss.item(), rel=1e-3), step
        for name, layer in layers.items():
            assert distance(trace[f"codebook/{step}/{name}"], layer.codebook.detach()) < 1e-3, (step, name)
            assert distance(trace[f"gradient/{step}/{name}"], layer.codebook.grad) < 2e-3, (step, name)
        adam.step()
    for name, layer in layers.items():
        assert torch.equal(trace[f"final/{name}"].double(), layer.codes(layer.latent() >= 0)), name
