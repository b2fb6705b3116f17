"""Small problems that several test files share."""

import copy

import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from riemann_storm import L1, Sparsity, StoRADARM, make_orthogonal

import geoopt


def stiefel(*shape, dtype=torch.float64, manifold=None, seed=0):
    generator = torch.Generator().manual_seed(seed)
    q = torch.linalg.qr(torch.randn(*shape, dtype=torch.float64, generator=generator)).Q
    return geoopt.ManifoldParameter(q.to(dtype), manifold=manifold or geoopt.Stiefel())


def samples(features, count=400, dtype=torch.float64, seed=1):
    """Standardised data with a few strong directions."""
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(*shape, dtype=torch.float64, generator=generator)

    data = normal(count, 4) @ normal(4, features) ** 3 + normal(count, features)
    return ((data - data.mean(0)) / data.std(0)).to(dtype)


def pca_loss(x, batch):
    return 0.5 * (batch.square().sum() - (batch @ x).square().sum()) / len(batch)


def batches(data, steps, size=32, seed=2):
    generator = torch.Generator().manual_seed(seed)
    return [data[torch.randint(len(data), (size,), generator=generator)] for _ in range(steps)]


def take_step(optimizer, loss, closure=False):
    def evaluate():
        optimizer.zero_grad()
        value = loss()
        value.backward()
        return value

    if closure:
        return optimizer.step(evaluate)
    value = evaluate()
    optimizer.step()
    return value


def train(optimizer, loss, stream, closure=False):
    for batch in stream:
        take_step(optimizer, lambda batch=batch: loss(batch), closure)


def minimise(optimizer, loss, steps, closure=False):
    for _ in range(steps):
        take_step(optimizer, loss, closure)


def orthogonality_error(x):
    x = x.detach().double()
    gram = x.mT @ x if x.shape[-2] >= x.shape[-1] else x @ x.mT
    return (gram - torch.eye(gram.shape[-1])).abs().max().item()


def network(seed=0, noisy=False, dtype=torch.float32):
    """A small classifier with an orthogonal layer; `noisy` adds BatchNorm and dropout."""
    torch.manual_seed(seed)
    middle = [nn.BatchNorm1d(6), nn.Tanh(), nn.Dropout(0.3)] if noisy else [nn.Tanh()]
    model = nn.Sequential(nn.Linear(10, 6), *middle, nn.Linear(6, 3)).to(dtype)
    make_orthogonal(model[0])
    return model


def network_optimizer(model, /, **options):
    return StoRADARM(model.parameters(), penalty=L1(0.01), **options)


def labelled_batches(steps, size=16, dtype=torch.float32):
    inputs = batches(samples(10, dtype=dtype), steps, size)
    return [(batch, batch[:, :3].argmax(1)) for batch in inputs]


def classifier_loss(model):
    return lambda batch: nn.functional.cross_entropy(model(batch[0]), batch[1])


def snapshot(optimizer):
    parameters = [p for group in optimizer.param_groups for p in group["params"]]
    states = [optimizer.state.get(p, {}) for p in parameters]
    return copy.deepcopy(([p.detach().clone() for p in parameters], states))


def assert_identical(a, b):
    if not _are_same(a, b):  # torch's own comparison explains a difference, but is slow.
        torch.testing.assert_close(a, b, rtol=0, atol=0)


def _are_same(a, b):
    if type(a) is not type(b):
        return False
    if isinstance(a, dict):
        return a.keys() == b.keys() and all(_are_same(a[key], b[key]) for key in a)
    if isinstance(a, list | tuple):
        return len(a) == len(b) and all(map(_are_same, a, b))
    if type(a) is torch.Tensor:
        return a.dtype == b.dtype and torch.equal(a, b)
    return isinstance(a, bool | int | float | None) and a == b


def pruned_in_half_precision():
    """The optimizer of the stored version 2 checkpoints, so keep it as it is."""
    torch.manual_seed(0)
    layers = [nn.Linear(10, 24), nn.Tanh(), nn.Linear(24, 12), nn.Tanh(), nn.Linear(12, 3)]
    model = nn.Sequential(*layers)
    make_orthogonal(model[0])
    model.bfloat16()
    groups = [
        {"params": [model[0].weight], "penalty": Sparsity(0.5, steps=300)},
        {"params": [model[2].weight], "penalty": L1(3e-3), "weight_decay": 0.01},
        {"params": [model[4].weight, *(layer.bias for layer in model[::2])]},
    ]
    return model, StoRADARM(groups)


# Operations that make the host wait for a value on the device.
BLOCKING = ("_local_scalar_dense", "nonzero", "masked_select", "equal", "_linalg_check_errors")


class Watch(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.reads, self.devices, self.largest = 0, set(), 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.reads += func.overloadpacket.__name__ in BLOCKING
        result = func(*args, **(kwargs or {}))
        for tensor in tree_leaves(result):
            if isinstance(tensor, torch.Tensor):
                self.devices.add(tensor.device.type)
                self.largest = max(self.largest, tensor.numel())
        return result
