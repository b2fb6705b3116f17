"""Factorisations and small fits."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from .problem import Problem, on_pixels, problem, supervised


@problem
def factorisation() -> Problem:
    """Two tables that start a hundred times too small."""
    users, items = torch.randn(2, 600, 6)
    model = nn.ModuleList([nn.Embedding(600, 12), nn.Embedding(600, 12)])
    for table in model:
        nn.init.normal_(table.weight, std=0.01)

    def loss(size: int) -> Tensor:
        i, j = (600 * torch.rand(2, size) ** 2).long()
        return ((model[0](i) * model[1](j)).sum(1) - (users[i] * items[j]).sum(1)).square().mean()

    return Problem(model, loss, 600, 256)


@problem
def completion() -> Problem:
    """Dense factors from a small start, with exact gradients."""
    truth, seen = torch.randn(120, 4) @ torch.randn(4, 80), torch.rand(120, 80) < 0.3
    truth += 0.1 * torch.randn_like(truth)
    model = nn.ParameterList([0.01 * torch.randn(120, 6), 0.01 * torch.randn(6, 80)])
    return Problem(model, lambda _: (model[0] @ model[1] - truth)[seen].square().mean(), 400)


@problem
def logistic() -> Problem:
    model = nn.Linear(196, 10)
    return Problem(model, on_pixels(model), 600)


@problem
def triangular() -> Problem:
    """A hook zeroes the gradient above the diagonal."""
    truth, inputs = (0.2 * torch.randn(16, 16)).tril(), torch.randn(4000, 16)
    model = nn.Linear(16, 16, bias=False)
    nn.init.zeros_(model.weight).register_hook(torch.tril)
    targets = inputs @ truth.T + 0.1 * torch.randn(4000, 16)
    return Problem(model, supervised(model, inputs, targets, functional.mse_loss), 1000, 64)


@problem
def peak() -> Problem:
    """The position of a spectral line, which is 656 times its width."""
    x = torch.linspace(646, 666, 200)
    y = (-((x - 656.4) ** 2) / 2).exp() + 0.05 * torch.randn(200)
    model = nn.ParameterList(map(torch.tensor, (656.0, 0.8, 1.2)))

    def loss(_: int) -> Tensor:
        centre, height, width = model
        return functional.mse_loss(height * (-(((x - centre) / width) ** 2) / 2).exp(), y)

    return Problem(model, loss, 1200)
