"""torch's SGD on the Stiefel manifold, written for speed as its user would write it."""

from collections.abc import Callable

import torch
from torch import Tensor

from riemann_storm.geometry.qr import cholesky_qr


def projected_sgd(x: Tensor, lr: float | Tensor) -> torch.optim.SGD:
    """Momentum on the tangent part of the gradient, and a Cholesky QR after each step.

    It reads nothing from the device.
    """
    point = x.detach()

    def project(*_: object) -> None:
        overlap = point.T @ x.grad
        x.grad.addmm_(point, overlap + overlap.T, alpha=-0.5)

    def retract(*_: object) -> None:
        if point.is_cpu:  # Our own routine is quicker there, and a GPU prefers fewer launches.
            point.copy_(cholesky_qr(point[None])[0][0])
        else:
            factor = torch.linalg.cholesky_ex(point.T @ point, upper=True).L
            point.copy_(torch.linalg.solve_triangular(factor, point, upper=True, left=False))

    optimizer = torch.optim.SGD([x], lr, momentum=0.9, fused=x.is_cuda)
    optimizer.register_step_pre_hook(project)
    optimizer.register_step_post_hook(retract)
    return optimizer


def in_cuda_graph(optimizer: torch.optim.SGD, backward: Callable[[], None]) -> Callable[[], None]:
    """Capture a whole step, with its batch and its backward pass, so that it runs no Python.

    The rate must be a tensor. The weights and the momentum are left as before a first step.
    """
    (x,), graph, side = (
        optimizer.param_groups[0]["params"],
        torch.cuda.CUDAGraph(),
        torch.cuda.Stream(),
    )
    start = x.detach().clone()
    torch.cuda.synchronize()
    for context in (torch.cuda.stream(side), torch.cuda.graph(graph, stream=side)):
        with context:  # The first step only loads the libraries.
            backward()
            optimizer.step()
    x.detach().copy_(start)
    optimizer.state[x]["momentum_buffer"].zero_()
    return graph.replay
