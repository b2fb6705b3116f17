"""The diagonal of ``A'(x)^T A'(x)``, which shows the units of each entry of a parameter.

A gradient under a ``Composed`` term vanishes at a solution, so its second moment alone would
forget those units. The diagonal is estimated from random signs, as in Hutchinson's method.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._tensors import norms, spread
from .block import Block
from .coupling import MappedCoupling

# The samples of the first estimate, and the weight of each later one.
_FIRST_SAMPLES, _SAMPLE_WEIGHT = 8, 0.1


def sample_diagonal(
    blocks: Sequence[Block], terms: Sequence[tuple[MappedCoupling, Tensor]]
) -> None:
    """Replace each block's moving average. Each term counts by the size of its multiplier."""
    is_first = blocks[0].schedule_state.step < 2 or any(
        b.state.jacobian_diagonal is None for b in blocks
    )
    count, step = _FIRST_SAMPLES if is_first else 1, blocks[0].schedule_state.step
    totals = {block: torch.zeros_like(block.x) for block in blocks}
    # A private generator leaves the user's random numbers alone, and agrees across ranks.
    generator = torch.Generator(blocks[0].x.device).manual_seed(step)
    for coupling, multiplier in terms:
        size = spread(norms(multiplier), multiplier) / multiplier.numel() ** 0.5
        for _ in range(count):
            noise = torch.empty(multiplier.shape, dtype=multiplier.dtype, device=generator.device)
            signs = noise.normal_(generator=generator).sign_().to(size.device)
            for block, own in zip(coupling.blocks, coupling.vjp(signs * size), strict=True):
                totals[block].addcmul_(own, own, value=1 / count)
    for block, total in totals.items():
        old = block.state.jacobian_diagonal
        block.state.jacobian_diagonal = (
            total if is_first or old is None else old.lerp(total, _SAMPLE_WEIGHT)
        )


def inverse_scale(block: Block) -> Tensor:
    """Return the diagonal in the units of a gradient. Dividing by it is Jacobi's preconditioner.

    The entries of an orthogonal matrix or a unit vector share their units, and get one number.
    In a stack of them each has its own, so that all move equally far.
    """
    diagonal = block.state.jacobian_diagonal
    assert diagonal is not None
    if block.geometry.compact:
        return diagonal.mean(block.geometry.point_axes(diagonal), keepdim=True).sqrt_()
    return (diagonal / diagonal.mean().sqrt_()).nan_to_num_(0, 0, 0)
