"""The published method as one plain function, for reading and for checking.

``StoRADARM(..., schedule=PaperSchedule())`` has the same iterates, and is tested against it.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import torch
from torch import Tensor

__all__ = ["algorithm_1"]

_Batch = TypeVar("_Batch")


def _stiefel_tangent(x: Tensor, g: Tensor) -> Tensor:
    return g - x @ (x.mT @ g + g.mT @ x) / 2


def _stiefel_retraction(x: Tensor, v: Tensor) -> Tensor:
    q, r = torch.linalg.qr(x + v)
    return q * r.diagonal(0, -2, -1).sign().unsqueeze(-2)


def algorithm_1(
    f: Callable[[Tensor, _Batch], Tensor],
    prox: Callable[[Tensor, float], Tensor],
    x: Tensor,
    batches: Iterable[_Batch],
    *,
    A: Callable[[Tensor], Tensor] = torch.clone,
    tangent: Callable[[Tensor, Tensor], Tensor] = _stiefel_tangent,
    retract: Callable[[Tensor, Tensor], Tensor] = _stiefel_retraction,
    inner_steps: int = 10,
    xi0: float = 1.0,
    xi_min: float = 0.01,
    delta0: float = 1.0,
    lambda1: float = 1e-6,
    beta1: float = 1.0,
    rho: float = 1.5,
    tau1: float = 0.999,
    tau2: float = 0.9,
) -> Iterator[Tensor]:
    """Minimise ``E[f(x, batch)] + h(A(x))`` on a manifold, and yield the point after each batch.

    This is Algorithm 1 of Xu, Jiang, Liu and So, with their symbols and the settings of their
    section 5. The constants are those of :class:`riemann_storm.PaperSchedule`.

    Args:
        f: the smooth loss of a point on one batch.
        prox: ``prox(v, t)`` minimises ``t h(p) + |p - v|^2 / 2`` over ``p``.
        x: the start, which is left as it is.
        batches: one for each step.
        A: a differentiable map. The default is the identity.
        tangent: projects a gradient on the tangent space at a point. The default is Stiefel's.
        retract: takes a point along a tangent vector. The default is Stiefel's, by QR.
    """

    def multiplier(x: Tensor, y: Tensor, lam: float, beta: float) -> Tensor:
        """The maximiser over the dual variable, from the prox of ``h`` by Moreau's identity."""
        v = A(x) + beta * y
        return (v - prox(v, lam + beta)) / (lam + beta)

    grad_f, stream = torch.func.grad(f), iter(batches)
    x = x_old = x.detach()
    y, d = torch.zeros_like(A(x)), torch.zeros_like(x)
    n, alpha, sum_of_squares, delta = 0, 1.0, 0.0, 0.0
    for k in itertools.count(1):
        lam, beta = lambda1 / k ** (1 / 3), beta1 / k**rho
        xi = max(xi0 / k**0.5, xi_min)
        for batch in itertools.islice(stream, inner_steps):
            n += 1
            # The recursive momentum evaluates the same batch at both points.
            d = grad_f(x, batch) + (1 - alpha) * (d - grad_f(x_old, batch))
            (penalty_grad,) = torch.func.vjp(A, x)[1](multiplier(x, y, lam, beta))
            D = tangent(x, d + penalty_grad)
            alpha, sum_of_squares = n ** (-2 / 3), sum_of_squares + D.square().sum().item()
            zeta = xi * (alpha / (delta0 + sum_of_squares)) ** (1 / 3)
            x_old, x = x, retract(x, -zeta * D)
            yield x
        if n < k * inner_steps:  # The batches have run out.
            return
        y_old, y = y, multiplier(x, y, lam, beta)
        delta_old, delta = delta, ((lam + beta) * y - beta * y_old).abs().max().item()
        if delta >= tau1 * delta_old:
            beta1 *= tau2
