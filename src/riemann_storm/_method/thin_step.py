"""Which steps the twin in ``_kernels/thin.py`` can take in place of the three stages."""

import math

from .._kernels.driver import Fused, addresses_of, sides_of
from .._tensors import is_constant
from ..geometry import Stiefel
from ..geometry.polar import products_for
from ..geometry.qr import CHOLESKY_MAX_NORM, LEAST_PIVOT
from ..penalties import Penalty, Term
from ..penalties.base import stack_axes
from . import periodic_stats
from .block import Block
from .plan import StepKind

# Beyond these, BLAS wins.
_MOST_COLUMNS, _MOST_ENTRIES = 32, 2**16


def take(block: Block, terms: list[Term]) -> bool:
    """Take the whole step and return True, or change nothing and return False."""
    kernels, plan, state, x = block.kernels, block.plan, block.state, block.x
    if not (isinstance(kernels, Fused) and _is_ordinary(block) and len(terms) < 2):
        return False
    dim: tuple[int, ...] = ()
    dual, radius = None, 0.0
    for term in terms:
        ball, dual = term._dual_ball() if isinstance(term, Penalty) else None, state.duals[0].dual
        if ball is None or dual is None:
            return False
        dim, radius = ball
    sides = sides_of(x.shape, x.stride(), stack_axes(dim, x)) if dim else (0, 0, 0, 0)
    tensors = x, block.gradient, state.estimate, dual, state.average
    if sides is None or (addresses := addresses_of(tensors, kernels.dtype)) is None:
        return False

    spare = x.new_empty(2 * x.numel())
    sums = kernels.loops["plain_step_"](
        *(*x.shape[1:], not x.is_contiguous()),
        *(*addresses, state.step_stats.data_ptr(), spare.data_ptr(), spare.data_ptr() + x.nbytes),
        *(
            *sides[1:],
            plan.collects_stats,
            2 * products_for(plan.orthogonality_error, x),
            LEAST_PIVOT,
        ),
        *(plan.smoothing, radius, plan.dual_weight, plan.momentum_weight),
        *(plan.max_update_norm, plan.clip_threshold, plan.average_weight),
    )
    if sums is not None:
        periodic_stats.save(block, x.new_tensor(sums)[:, None])
    state.previous = state.jacobian_diagonal = None
    block.schedule_state.step += 1
    return True


def _is_ordinary(block: Block) -> bool:
    """Whether it is a plain step of one thin matrix, with none of the rarer kinds of work."""
    plan, geometry, shape = block.plan, block.geometry, block.x.shape
    return (
        plan.kind is StepKind.PLAIN
        and plan.transported
        and isinstance(geometry, Stiefel)
        and geometry.groups == 1
        and len(shape) == 3
        and shape[0] == 1
        and shape[2] <= min(shape[1], _MOST_COLUMNS)
        and math.prod(shape) <= _MOST_ENTRIES
        and 0 < plan.norm_bound <= CHOLESKY_MAX_NORM
        and is_constant(plan.grad_scale, 1.0)
        and block.previous_gradient is None
        and block.state.second_moment is None
        and block.state.zeros is None
    )
