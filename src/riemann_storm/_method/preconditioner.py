"""The positive definite ``P = S^(1/2) (I + W (L - I) W) S^(1/2)`` in the move ``-zeta P D``.

``S`` scales each entry by the inverse root of its second moment, as Adam does. ``L`` whitens a
matrix's update, like a one-sided Shampoo, at the cost of one product a step. It mixes the entries
of a row, and ``S`` would magnify what lands on one that has next to no gradient of its own. So the
diagonal ``W``, between 0 and 1, takes such entries out of the mixing.

``L`` is block diagonal, over panels of equal width. The last one is filled up with zeros.
"""

import functools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .._kernels import plain
from .._tensors import identity, norms, panels, spread, times
from ..geometry import Geometry
from .block import Block
from .layout import Part
from .plan import Plan, StepKind

_ROOT_ROUNDS = 4


def rank_of(geometry: Geometry, shape: torch.Size) -> int:
    """The shorter side of a matrix that is whitened, and 1 for anything else."""
    layer = geometry.as_layer(_empty_stack(shape)) if geometry.embedded else None
    return 1 if layer is None else max(min(layer.shape[1:]), 1)


def initial_whitening(geometry: Geometry, shape: torch.Size, like: Tensor) -> Tensor | None:
    """The diagonal blocks of ``L = I``, for one parameter."""
    if rank_of(geometry, shape) == 1:
        return None
    parts = panels(shape[1:].numel() if row_axis(shape) == 1 else shape[0])
    return identity(like.new_empty(0, parts[0].stop)).repeat(len(parts), 1, 1)


@functools.cache
def row_axis(shape: torch.Size) -> int:
    """The axis of a stack of such matrices that runs over the rows, whose entries ``L`` mixes.

    Those entries are a layer's inputs, whose correlations matter most, unless there are too few
    outputs to tell those from the direction itself.
    """
    return 2 if panels(shape[1:].numel())[0].stop > 2 * shape[0] else 1


def _empty_stack(shape: torch.Size) -> Tensor:
    """A stack with no members, for working out shapes."""
    return torch.empty(0, *shape, device="cpu")


def apply_(block: Block, direction: Tensor, plan: Plan) -> None:
    """Multiply by ``P``, with ``1 / S = sqrt(second_moment) + eps``."""
    state = block.state
    is_whitened = any(blocks is not None for blocks in state.whitening_blocks)
    if not (is_whitened and plan.kind is StepKind.PRECONDITIONED):
        block.kernels.run(plain.scale_, direction, state.second_moment, eps=plan.eps)
        return
    if plan.refresh_whitening:
        _refresh_whitening(block, direction, plan)
    for piece, second_moment in block.layout.pieces(direction, state.second_moment):
        shares, halves = _half_scale_(block, piece, second_moment, plan)
        block.kernels.run(plain.split_, piece, shares, halves, threshold=plan.whitening_threshold)
        for _, rows, blocks in _matrices(block, halves):
            _multiply_(rows, blocks)
        piece.addcmul_(shares, halves)


def whiten_points_(geometry: Geometry, direction: Tensor, damping: float) -> None:
    """Whiten the direction of each orthogonal matrix of a stack by itself, and keep its norm.

    Otherwise one large row of the data would take most of a long update, and overshoot.
    """
    vectors = geometry.unit_vectors(direction)
    lengths = norms(vectors).view(-1, 1, 1)
    scaled = (vectors * (math.sqrt(vectors.shape[1]) / lengths)).nan_to_num_(0, 0, 0)
    eye = identity(gram := torch.bmm(scaled, scaled.mT))
    whitened = torch.bmm(_inverse_root(gram.lerp_(eye, damping), eye), scaled)
    vectors.copy_(whitened.mul_(lengths / norms(whitened).view(-1, 1, 1)).nan_to_num_(0, 0, 0))


def _half_scale_(
    block: Block, direction: Tensor, second_moment: Tensor, plan: Plan
) -> tuple[Tensor, Tensor]:
    """Multiply by ``S^(1/2)``. Return the second moment's roots over their row's mean, and that."""
    shares, halves = torch.empty_like(direction), torch.empty_like(direction)
    block.kernels.run(plain.half_scale_, direction, shares, halves, second_moment, eps=plan.eps)
    for _, rows, _ in _matrices(block, shares):
        block.kernels.run_on_groups(plain.over_means_, rows, (2,))
    return shares, halves


def _matrices(block: Block, tensor: Tensor) -> Iterator[tuple[Part, Tensor, Tensor]]:
    """Each part that is whitened, with its rows of the tensor, and with its ``L``."""
    for part, stack in block.layout.stacks(tensor):
        if (blocks := block.state.whitening_blocks[block.layout.parts.index(part)]) is not None:
            rows = stack.flatten(2)
            yield part, rows.mT if row_axis(part.shape) == 2 else rows, part.own_of(blocks)


def _in_panels(rows: Tensor, blocks: Tensor) -> Tensor:
    """The rows with an axis for the panels, as a view unless the last one must be filled up."""
    _, count, width, _ = blocks.shape
    if missing := count * width - rows.shape[2]:
        rows = torch.nn.functional.pad(rows, (0, missing))
    return rows.view(*rows.shape[:2], count, width).transpose(1, 2)


def _multiply_(rows: Tensor, blocks: Tensor) -> None:
    """Multiply the rows by ``L``."""
    _, count, width, _ = blocks.shape
    if count == 1:
        rows.copy_(times(rows, blocks.squeeze(1)))
        return
    product = (panelled := _in_panels(rows, blocks)) @ blocks
    if count * width == rows.shape[2]:
        panelled.copy_(product)
    else:
        rows.copy_(product.transpose(1, 2).flatten(2)[..., : rows.shape[2]])


def _refresh_whitening(block: Block, direction: Tensor, plan: Plan) -> None:
    """``L = ((1 - p) C + p I)^(-1/2)``, for the Gram matrix ``C`` of ``W S^(1/2) D``.

    ``C`` is scaled so that its eigenvalues would have a mean of 1 without ``W``.
    """
    norm, found = None, {}
    for piece, second_moment in block.layout.pieces(direction, block.state.second_moment):
        shares, halves = _half_scale_(block, scaled := piece.clone(), second_moment, plan)
        own, is_first = block.kernels.norms(scaled), norm is None
        norm = own if norm is None else norm.hypot_(own)
        block.kernels.run(plain.split_, scaled, shares, halves, threshold=plan.whitening_threshold)
        del scaled, shares
        for part, rows, blocks in _matrices(block, halves):
            weighted = _in_panels(rows, blocks).flatten(0, 1)
            blocks.flatten(0, 1).baddbmm_(weighted.mT, weighted, beta=int(not is_first))
            found[part.members.start] = part, blocks, rows.shape[2]
    assert norm is not None
    # The square of this factor could leave the range of float32.
    units = norm.reciprocal_().nan_to_num_(0, 0, 0)
    for part, blocks, columns in found.values():
        if isinstance(damping := plan.whitening_damping, Tensor):
            damping = damping[part.own_members].view(-1, 1, 1, 1)
        unit = spread(units[part.own_members], blocks) * math.sqrt(columns)
        gram = blocks.mul_(unit).mul_(unit).lerp_(eye := identity(blocks), damping)
        blocks.copy_(_inverse_root(gram.flatten(0, 1), eye).view_as(blocks))
    block.layout.share(block.state.whitening_blocks)


def _inverse_root(gram: Tensor, eye: Tensor) -> Tensor:
    """About ``gram^(-1/2)``, by Newton-Schulz rounds, which cannot fail. This overwrites ``gram``.

    Each round multiplies by the cubic that best closes the gap between the least singular
    value and 1, where the least is taken to be that of a typical layer.
    """
    largest = norms(gram).view(-1, 1, 1)
    gram, inverse, least, scale = gram.div_(largest), eye, 0.06, 1.0
    for round_ in range(_ROOT_ROUNDS):
        stretch = math.sqrt(3 / (1 + least + least**2))
        linear, cubic = 1.5 * stretch, 0.5 * stretch**3
        # The factor is linear * (I - cubic / linear * gram), whose first part goes into scale.
        factor = torch.add(eye, gram, alpha=-cubic / linear * scale**2)
        inverse, scale = torch.bmm(inverse, factor) if round_ else factor, scale * linear
        if round_ < _ROOT_ROUNDS - 1:
            gram = torch.bmm(factor, torch.bmm(gram, factor))
        least = linear * least - cubic * least**3
    return inverse.mul_(largest.rsqrt_().mul_(scale))
