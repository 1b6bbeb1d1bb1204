"""The paper's recipe in plain PyTorch on a transformers model. It shares nothing with the product."""

import torch
from torch.nn.functional import kl_div, log_softmax, pad


def projections(model):
    return {name: m for name, m in model.named_modules() if isinstance(m, torch.nn.Linear) and ".layers." in name}


def hessians(model, windows):
    sums = {}

    def accumulate(name):
        def hook(_, inputs):
            x = inputs[0].flatten(0, -2).double()
            sums[name] = sums.get(name, 0) + 2 / len(windows) * x.T @ x

        return hook

    hooks = [module.register_forward_pre_hook(accumulate(name)) for name, module in projections(model).items()]
    with torch.no_grad():
        model(windows)
    for hook in hooks:
        hook.remove()
    return sums


def rectify(latent):
    return (1.2 * torch.sigmoid(latent) - 0.1).clamp(0, 1)


class Layer:
    def __init__(self, weight, hessian, bits, group_size):
        """Steps 1 to 3: the grid, the compensated start, and the latent."""
        weight = weight.detach().double().clone()
        self.top = 2**bits - 1
        size = group_size or weight.shape[1]
        groups = weight.view(len(weight), -1, size)
        low, high = groups.amin(2).clamp(max=0), groups.amax(2).clamp(min=0)
        self.scale = ((high - low) / self.top).repeat_interleave(size, 1)
        self.zero = torch.round(-low.repeat_interleave(size, 1) / self.scale)

        damped = hessian + 0.01 * hessian.diag().mean() * torch.eye(len(hessian))
        factor = torch.linalg.cholesky(torch.linalg.inv(damped), upper=True)
        self.floor, rest = torch.empty_like(weight), torch.empty_like(weight)
        for j in range(weight.shape[1]):
            w, s, z = weight[:, j].clone(), self.scale[:, j], self.zero[:, j]
            error = (w - s * ((torch.round(w / s) + z).clamp(0, self.top) - z)) / factor[j, j]
            self.floor[:, j] = torch.floor(w / s)
            rest[:, j] = (w / s - self.floor[:, j] - error).clamp(0, 1)
            weight[:, j + 1 :] -= torch.outer(error, factor[j, j + 1 :])
        self.start = torch.logit((rest + 0.1) / 1.2)

    def vectors(self, dim):
        return pad(self.start.flatten(), (0, -self.start.numel() % dim)).view(-1, dim).float()

    def attach(self, codebook, indices):
        self.codebook, self.indices = codebook.clone().requires_grad_(), indices

    def latent(self):
        return self.codebook[self.indices].flatten()[: self.start.numel()].view_as(self.start)

    def codes(self, up):
        return (self.floor + up + self.zero).clamp(0, self.top)

    def soft_weight(self):
        return (self.scale * (self.codes(rectify(self.latent())) - self.zero)).float()


def losses(model, layers, window, step, steps):
    """The distillation loss and the weighted regularizer of one step."""
    with torch.no_grad():
        teacher = model(window[None]).logits[0]
    weights = {f"{name}.weight": layer.soft_weight() for name, layer in layers.items()}
    student = torch.func.functional_call(model, weights, window[None]).logits[0]
    loss = 4 * kl_div(log_softmax(student / 2, -1), log_softmax(teacher / 2, -1), log_target=True, reduction="sum")
    beta = 20 - 18 * step / steps
    penalty = sum((1 - (2 * rectify(layer.latent()) - 1).abs() ** beta).sum() for layer in layers.values())
    return loss, (0.01 if step >= 0.1 * steps else 0) * penalty
