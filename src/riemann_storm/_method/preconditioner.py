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
from typing import NamedTuple

import torch
from torch import Tensor

from .._kernels.plain import EPS
from .._tensors import Scalars, identity, norms, panels, root, spread
from ..geometry import Geometry
from .block import Block
from .layout import Part
from .plan import Plan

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


def apply_(block: Block, direction: Tensor, plan: Plan, eps: Scalars) -> None:
    """Multiply by ``P``, with ``1 / S = sqrt(second_moment) + eps``."""
    is_whitened = any(blocks is not None for blocks in block.state.whitening_blocks)
    if is_whitened and plan.refresh_whitening:
        _refresh_whitening(block, direction, plan, eps)
    for piece, second_moment in block.layout.pieces(direction, block.state.second_moment):
        roots = root(second_moment, block.layout.buffers.roots)
        if not is_whitened:
            piece.div_(roots.add_(eps))
            continue
        piece.mul_(half := (roots + eps).rsqrt_())
        for panelled in _matrices(block, piece, roots, plan.whitening_threshold):
            _whiten_(panelled)
        piece.mul_(half)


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


class _Matrices(NamedTuple):
    """Some rows of the matrices of one part, with what their whitening needs."""

    part: Part
    rows: Tensor
    #: ``W`` is these over their ``limit``, which saves a pass.
    shares: Tensor
    limit: float
    #: ``L``.
    blocks: Tensor


def _matrices(block: Block, piece: Tensor, roots: Tensor, threshold: float) -> Iterator[_Matrices]:
    """Go through the parts that are whitened. This overwrites ``roots``."""
    layout = block.layout
    for part, *stacks in layout.stacks(piece, roots):
        if (blocks := block.state.whitening_blocks[layout.parts.index(part)]) is None:
            continue
        rows, shares = (stack.flatten(2) for stack in stacks)
        if row_axis(part.shape) == 2:
            rows, shares = rows.mT, shares.mT
        columns = rows.shape[2]
        shares.div_(shares.sum(2, keepdim=True).clamp_min_(columns * EPS))
        shares.clamp_max_(limit := threshold / columns)
        yield _Matrices(part, rows, shares, limit, part.own_of(blocks))


def _in_panels(rows: Tensor, blocks: Tensor) -> Tensor:
    """The rows with an axis for any panels, as a view unless the last one must be filled up."""
    _, count, width, _ = blocks.shape
    if count == 1:
        return rows
    if missing := count * width - rows.shape[2]:
        rows = torch.nn.functional.pad(rows, (0, missing))
    return rows.view(*rows.shape[:2], count, width).transpose(1, 2)


def _weighted(rows: Tensor, shares: Tensor) -> Tensor:
    """``rows * shares``, as one batch of all the members' panels."""
    if rows.ndim == 3:
        return rows * shares
    return torch.mul(rows, shares, out=rows.new_empty(rows.shape)).flatten(0, 1)


def _whiten_(matrices: _Matrices) -> None:
    _, rows, shares, limit, blocks = matrices
    _, count, width, _ = blocks.shape
    panelled = _in_panels(rows, blocks), _in_panels(shares, blocks)
    weighted = _weighted(*panelled)
    change = torch.baddbmm(weighted, weighted, blocks.flatten(0, 1), beta=-1)
    if count > 1:
        change = change.view(panelled[0].shape)
        if count * width == rows.shape[2]:
            rows, shares = panelled
        else:
            change = change.transpose(1, 2).flatten(2)[..., : rows.shape[2]]
    rows.addcmul_(change, shares, value=limit**-2)


def _refresh_whitening(block: Block, direction: Tensor, plan: Plan, eps: Scalars) -> None:
    """``L = ((1 - p) C + p I)^(-1/2)``, for the Gram matrix ``C`` of ``W S^(1/2) D``.

    ``C`` is scaled so that its eigenvalues would have a mean of 1 without ``W``.
    """
    found: dict[int, tuple[_Matrices, Tensor]] = {}
    for piece, second_moment in block.layout.pieces(direction, block.state.second_moment):
        roots = root(second_moment)
        scaled = (roots + eps).rsqrt_().mul_(piece)
        for own in _matrices(block, scaled, roots, plan.whitening_threshold):
            weighted = _weighted(*(_in_panels(t, own.blocks) for t in (own.rows, own.shares)))
            earlier, norm = found.get(key := own.part.members.start), norms(own.rows)
            own.blocks.flatten(0, 1).baddbmm_(weighted.mT, weighted, beta=int(earlier is not None))
            found[key] = own, norm if earlier is None else norm.hypot_(earlier[1])
    for (part, rows, _, limit, blocks), norm in found.values():
        if isinstance(damping := plan.whitening_damping, Tensor):
            damping = damping[part.own_members].view(-1, 1, 1, 1)
        # The square of this factor could leave the range of float32.
        unit = torch.div(math.sqrt(rows.shape[2]) / limit, norm).nan_to_num_(0, 0, 0)
        gram = blocks.mul_(unit := spread(unit, blocks)).mul_(unit)
        eye = identity(gram)
        blocks.copy_(_inverse_root(gram.lerp_(eye, damping).flatten(0, 1), eye).view_as(blocks))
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
