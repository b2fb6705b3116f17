"""The runs that ``released/runs_v*.pt`` were saved from, so keep them as they are."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from helpers import (
    classifier_loss,
    labelled_batches,
    network,
    network_optimizer,
    pca_loss,
    stiefel,
    train,
)
from torch import nn

from riemann_storm import L1, Composed, Prox, Simplex, Sparsity, StoRADARM, make_orthogonal

import geoopt

#: Each file also has the weights that the release reached this many steps after saving.
LATER = 20


class Run(NamedTuple):
    model: nn.Module
    optimizer: StoRADARM
    loss: Callable
    #: The steps taken before saving.
    steps: int

    def train(self, start, stop):
        train(self.optimizer, self.loss, labelled_batches(stop, dtype=torch.float64)[start:])


def fine_tune(steps, lr):
    """Two layers with correlated rows, as training leaves them, under a new head."""
    layers = [nn.Linear(10, 48), nn.Tanh(), nn.Linear(48, 48), nn.Tanh(), nn.Linear(48, 48)]
    model = nn.Sequential(*layers, nn.Tanh(), nn.Linear(48, 3)).double()
    for layer in model[:5:2]:
        outputs, inputs = layer.weight.shape
        layer.weight.data += torch.randn(outputs, 2) @ torch.randn(2, inputs) / inputs**0.5
    return Run(model, StoRADARM(model.parameters(), lr=lr), classifier_loss(model), steps)


def two_of_four():
    layers = [nn.Linear(10, 32), nn.Tanh(), nn.Linear(32, 8), nn.Tanh(), nn.Linear(8, 3)]
    model = nn.Sequential(*layers).double()
    make_orthogonal(model[2])
    pruned = [model[2].weight, model[4].weight]
    rest = [p for p in model.parameters() if all(p is not weight for weight in pruned)]
    groups = [{"params": pruned, "penalty": Sparsity(0.5, steps=200, within=4)}, {"params": rest}]
    return Run(model, StoRADARM(groups), classifier_loss(model), 100)


def second_differences():
    signal = torch.linspace(-3, 3, 60).abs().double() + 0.3 * torch.randn(60)
    model = nn.ParameterList([x := nn.Parameter(signal.clone())])
    optimizer = StoRADARM([x], penalty=Composed(L1(5.0), lambda x: x.diff(2)))
    return Run(model, optimizer, lambda _: 0.5 * (x - signal).square().sum(), 200)


def robust_factors():
    data = (torch.randn(20, 2) @ torch.randn(2, 15) + 10 * (torch.rand(20, 15) < 0.1)).double()
    model = nn.ParameterList([u := stiefel(20, 2), v := nn.Parameter(torch.zeros(15, 2).double())])
    optimizer = StoRADARM([u, v], penalty=Composed(L1(1), lambda u, v: u @ v.T - data, joint=True))
    return Run(model, optimizer, lambda _: 1e-3 * v.square().sum(), 100)


def non_negative(is_orthogonal):
    start = stiefel(10, 3) if is_orthogonal else nn.Parameter(torch.randn(10, 3).double())
    optimizer = StoRADARM([start], penalty=Prox(lambda v, t: v.relu()))
    loss = classifier_loss(lambda inputs: inputs @ start)
    return Run(nn.ParameterList([start]), optimizer, loss, 100)


def hyperbolic():
    ball = geoopt.PoincareBall()
    x = geoopt.ManifoldParameter(torch.randn(16, 10).double() / 20, manifold=ball)
    optimizer = StoRADARM([x], penalty=L1(0.1))
    return Run(nn.ParameterList([x]), optimizer, lambda b: (x - b[0] / 9).square().sum(), 50)


def classifier(steps):
    model = network(dtype=torch.float64)
    return Run(model, network_optimizer(model), classifier_loss(model), steps)


def mixtures():
    """Each row of the weights mixes the inputs into one given output."""
    weights = nn.Parameter(torch.full((3, 10), 0.1).double())
    optimizer = StoRADARM([weights], penalty=Simplex())

    def loss(batch):
        return (batch[0] @ weights.T - batch[0][:, :6].unflatten(1, (3, 2)).mean(2)).square().mean()

    return Run(nn.ParameterList([weights]), optimizer, loss, 100)


def sparse_pca():
    optimizer = StoRADARM([x := stiefel(10, 3)], penalty=L1(0.3))
    return Run(nn.ParameterList([x]), optimizer, lambda batch: pca_loss(x, batch[0]), 200)


def denoising():
    """Under version 0.2.0, this run's second moment overflowed long after it had converged."""
    target, x = 0.3 * torch.randn(200), nn.Parameter(torch.zeros(200))
    optimizer = StoRADARM([x], penalty=L1(0.2))
    return Run(nn.ParameterList([x]), optimizer, lambda _: (x - target).square().sum(), 2000)


_IN_BOTH = {
    "2:4": two_of_four,
    "composed": second_differences,
    "joint composed": robust_factors,
    "constraint": lambda: non_negative(False),
    "orthogonal constraint": lambda: non_negative(True),
    "hyperbolic": hyperbolic,
    "preview": lambda: classifier(150),  # This one was saved inside preview().
}
_IN_3 = {
    "early fine-tune": lambda: fine_tune(60, lr=0.1),
    "late fine-tune": lambda: fine_tune(150, lr=0.1),
}
_IN_4 = {
    "steered fine-tune": lambda: fine_tune(40, lr=1.0),
    "simplex": mixtures,
    "sparse PCA": sparse_pca,
    "not started": lambda: classifier(0),
    "overflowed": denoising,
}
_RUNS = _IN_BOTH | _IN_3 | _IN_4
#: The runs in the file of each format version.
NAMES = {3: [*_IN_BOTH, *_IN_3], 4: [*_IN_BOTH, *_IN_4]}


def new_run(name):
    torch.manual_seed(0)
    return _RUNS[name]()
