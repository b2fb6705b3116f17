"""Small problems for every kind of step and penalty, with the same numbers on any device."""

from collections.abc import Callable
from typing import NamedTuple

import pytest
import torch
from helpers import labelled_batches, pca_loss, samples, stiefel, take_step
from torch import nn

import riemann_storm as rs

import geoopt


class Problem(NamedTuple):
    model: nn.Module
    optimizer: rs.StoRADARM
    #: It takes the number of the step. Its data is on the device already.
    loss: Callable

    def train(self, steps, closure=False):
        for step in steps:
            take_step(self.optimizer, lambda step=step: self.loss(step), closure)
        return self

    def weights(self):
        return [p.detach().to("cpu", copy=True) for p in self.model.parameters()]


def pca(device, **options):
    model = nn.ParameterList([x := stiefel(30, 3)]).to(device)
    batches = samples(30).to(device).chunk(10)
    return Problem(model, rs.StoRADARM([x], **options), lambda n: pca_loss(x, batches[n % 10]))


def nearest(device, *parameters, **options):
    """Each parameter is drawn towards a target of its own, which has some noise."""
    targets = [
        (torch.randn_like(p) + 0.2 * torch.randn(7, *p.shape, dtype=p.dtype)).to(device) / 3
        for p in parameters
    ]
    model = nn.ParameterList(parameters).to(device)

    def loss(step):
        pairs = zip(parameters, targets, strict=True)
        return sum((p - target[step % 7]).abs().square().sum() for p, target in pairs)

    return Problem(model, rs.StoRADARM(parameters, **options), loss)


def free(*shape, dtype=torch.float64):
    return nn.Parameter(torch.randn(shape, dtype=dtype) / 3)


def on(manifold, *shape):
    return geoopt.ManifoldParameter(manifold.random(*shape).double(), manifold=manifold)


def unitary(*shape):
    q = torch.linalg.qr(torch.randn(shape, dtype=torch.complex128)).Q
    return geoopt.ManifoldParameter(q, manifold=geoopt.Stiefel())


def generalised(device, stored):
    if torch.device(device).type == "emu" and stored is not torch.clone:
        pytest.skip("The emulated device has no sparse tensors.")
    b = 0.8 ** (torch.arange(8) - torch.arange(8)[:, None]).abs().double()
    return nearest(device, on(rs.GeneralizedStiefel(stored(b)), 8, 2), penalty=rs.L1(0.2))


def network(device, dtype=torch.float64, last_device=None, spared=(), **options):
    """Layers of several shapes. Two are orthogonal, of which the later one has the penalty."""
    model = nn.Sequential(
        *(nn.Linear(10, 32), nn.LayerNorm(32), nn.Tanh()),
        *(nn.Unflatten(1, (4, 8)), nn.Conv1d(4, 12, 3), nn.Flatten(), nn.Tanh()),
        *(nn.Linear(72, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 4)),
    ).double()
    rs.make_orthogonal(model[7]), rs.make_orthogonal(model[0])
    model.to(device, dtype)[9:].to(last_device := last_device or device)
    batches = [(x.to(device), y.to(last_device)) for x, y in labelled_batches(10, 32, dtype)]
    penalty = options.pop("penalty", None)
    groups = rs.param_groups(
        model, exclude=["0.*", "4.*", *spared], penalty=penalty, weight_decay=0.01
    )

    def loss(step):
        inputs, labels = batches[step % 10]
        return nn.functional.cross_entropy(model[9:](model[:9](inputs).to(last_device)), labels)

    return Problem(model, rs.StoRADARM(groups, model=model, **options), loss)


def embedding(device):
    if torch.device(device).type == "emu":
        pytest.skip("The emulated device has no sparse tensors.")
    table = nn.Embedding(50, 12, sparse=True).double().to(device)
    rows = torch.randint(50, (5, 8)).to(device)
    optimizer = rs.StoRADARM(table.parameters(), penalty=rs.GroupL1(0.01))
    return Problem(table, optimizer, lambda step: table(rows[step % 5]).sin().sum())


def _by(make, *arguments, **options):
    """The problem ``nearest`` for one parameter, which is made anew for each device."""
    return lambda device: nearest(device, make(*arguments), **options)


def _pruned(share, spared=("7.*",), **pattern):
    """Holding zeros in an orthogonal layer takes many operations, so most runs spare it."""
    penalty = rs.Sparsity(share, steps=8, **pattern)
    return lambda device: network(device, spared=spared, penalty=penalty)


def _soft_threshold(v, t):
    return v - v.clamp(-0.2 * t, 0.2 * t)


# These stay on the host. No entry of a map's result depends on two entries of one parameter, so
# the sampled diagonal of its Jacobian does not depend on the device's random numbers.
_WEIGHTS = torch.linspace(0, 0.4, 4, dtype=torch.float64)
_JOINT = rs.Composed(rs.L1(0.2), lambda a, b: a - b, joint=True)

_PROBLEMS = {
    "subspace search": lambda device: pca(device, penalty=rs.L1(0.3)),
    "subspace search by rows": lambda device: pca(device, penalty=rs.GroupL1(0.6)),
    "subspace descent": pca,
    "paper": lambda device: pca(device, penalty=rs.L1(0.3), schedule=rs.PaperSchedule(3)),
    "network": network,
    "network with L1": lambda device: network(device, penalty=rs.L1(1e-3)),
    "fine-tune": lambda device: network(device, pretrained=True),
    "sparse gradient": embedding,
    "complex": lambda device: nearest(device, free(6, 4, dtype=torch.complex128)),
    "unitary": lambda device: nearest(device, unitary(6, 4), penalty=rs.L1(0.2)),
    "generalised Stiefel": lambda device: generalised(device, torch.clone),
    "generalised Stiefel, sparse": lambda device: generalised(device, torch.Tensor.to_sparse),
    "sphere": _by(on, geoopt.Sphere(), 6, 4, penalty=rs.L1(0.2)),
    "foreign metric": _by(on, geoopt.PoincareBall(), 6, 4, penalty=rs.L1(0.2)),
    "many rotations": _by(stiefel, 300, 3, 3, penalty=rs.Composed(rs.L1(0.1), torch.sin)),
    "weighted L1": _by(free, 6, 4, penalty=rs.L1(_WEIGHTS)),
    "sum of norms": _by(free, 6, 4, penalty=[rs.GroupL1(_WEIGHTS, 0), rs.L2(0.1), rs.Hinge(0.1)]),
    "largest entries": _by(free, 6, 4, penalty=[rs.Max(0.3), rs.LInf(0.2, dim=1)]),
    "nuclear norm": _by(free, 6, 4, penalty=rs.NuclearNorm(0.5)),
    "prox": _by(free, 6, 4, penalty=rs.Prox(_soft_threshold, lambda x: 0.2 * x.abs().sum())),
    "box": _by(free, 6, 4, penalty=[rs.Box(-_WEIGHTS, _WEIGHTS + 0.1), rs.L1(_WEIGHTS)]),
    "box on Stiefel": _by(stiefel, 20, 4, penalty=rs.Box(high=_WEIGHTS + 0.4)),
    "simplex": _by(free, 6, 4, penalty=rs.Simplex()),
    "two constraints": _by(free, 6, 4, penalty=[rs.Simplex(), rs.Box(high=0.4)]),
    "composed": _by(free, 6, 4, penalty=rs.Composed(rs.L1(_WEIGHTS), torch.sin)),
    "composed constraint": _by(free, 6, 4, penalty=rs.Composed(rs.Box(-_WEIGHTS), torch.sin)),
    "joint composed": lambda device: nearest(device, stiefel(6, 4), free(6, 4), penalty=_JOINT),
    "pruned and orthogonal": _pruned(0.3, spared=()),
    "pruned on one budget": _pruned(0.5, joint=True),
    "pruned to 2:4": _pruned(0.5, within=4),
    "pruned in tiles": _pruned(0.25, block=(2, 2)),
    "pruned by inputs": _pruned(0.25, dim=0),
}
NAMES = list(_PROBLEMS)


def build(name, device):
    torch.manual_seed(0)
    return _PROBLEMS[name](device)
