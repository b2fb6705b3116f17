"""The positive definite ``P = S^(1/2) (I + W (L - I) W) S^(1/2)`` in the move ``-zeta P D``.

``S`` scales each entry by the inverse root of its running second moment, as Adam does. ``L``
levels the singular values of a matrix's move, as Muon does, but for one product a step. It mixes
the entries of a row, and ``S`` would magnify what lands on one that has next to no gradient of its
own. So the diagonal ``W``, between 0 and 1, takes such entries out of the mixing.

``L`` is block diagonal, over panels of equal width. The last one is filled up with zeros.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._tensors import Scalars, identity, norms, panels
from ..geometry import Geometry
from .block import Block
from .plan import Plan

#: The squares of smaller gradients vanish in float32.
LEAST_ROOT = 1e-18
_ROOT_ROUNDS = 4


def rank_of(geometry: Geometry, shape: torch.Size) -> int:
    """The shorter side of a matrix that is levelled, and 1 for anything else."""
    layer = geometry.as_layer(_hollow(shape)) if geometry.embedded else None
    return 1 if layer is None else max(min(layer.shape[1:]), 1)


def blank_levels(geometry: Geometry, shape: torch.Size, like: Tensor) -> Tensor | None:
    """The panels of ``L = I``, for one parameter."""
    if rank_of(geometry, shape) == 1:
        return None
    parts = panels(_levelled(geometry, _hollow(shape)).shape[2])
    return identity(like.new_empty(0, parts[0].stop)).repeat(len(parts), 1, 1)


def _hollow(shape: torch.Size) -> Tensor:
    """A stack with no members, for working out shapes."""
    return torch.empty(0, *shape, device="cpu")


def observe(squares: Tensor, gradient: Tensor, weight: Scalars) -> None:
    if isinstance(weight, Tensor):
        squares.lerp_(gradient.square(), weight)
    else:
        squares.mul_(1 - weight).addcmul_(gradient, gradient, value=weight)


def adapt(squares: Tensor, gradient: Tensor, last: Tensor, rate: Scalars) -> None:
    """Free the entries whose gradient keeps its sign, and slow those where it flips.

    Left to the running mean alone, an entry's mobility would grow as its gradient dies down,
    until it became unstable. This stops it short of that. It overwrites ``last``.
    """
    squares.mul_(last.sign_().mul_(gradient).sign_().mul_(-rate).exp_())


def apply_(block: Block, direction: Tensor, plan: Plan, floor: Scalars) -> None:
    """Multiply by ``P``, with ``1 / S = sqrt(squares) + floor``."""
    geometry, layout, squares = block.geometry, block.layout, block.state.squares
    assert squares is not None
    roots, all_levels = squares.sqrt(), block.state.levels
    if all(levels is None for levels in all_levels):
        direction.div_(roots.add_(floor))
        return
    half = (roots + floor).rsqrt_() if roots.numel() <= 4 * layout.most else None

    def scale_by_half() -> None:
        if half is not None:
            direction.mul_(half)
            return
        for piece, own in layout.pieces(direction, squares):  # too large to keep
            piece.mul_(own.sqrt().add_(floor).rsqrt_())

    scale_by_half()
    by_start = {p.members.start: levels for p, levels in zip(layout.parts, all_levels, strict=True)}
    for part, stack, own_roots in layout.stacks(direction, roots):
        if (levels := by_start[part.members.start]) is None:
            continue
        layer, shares = _levelled(geometry, stack), _levelled(geometry, own_roots)
        # This is faint * W, whose factor is taken out again below.
        shares.div_(shares.mean(2, keepdim=True).add_(LEAST_ROOT)).clamp_max_(plan.faint)
        levels, pieces = (
            levels if layout.is_stack else levels[part.own],
            layout.pieces(layer, shares),
        )
        if isinstance(plainness := plan.plainness, Tensor):
            plainness = part.rows_of(plainness).view(-1, 1, 1, 1)
        if plainness is not None:
            _renew(levels, layer, pieces, plan.faint, plainness)
        for rows, row_shares in pieces:
            _level_(rows, row_shares, levels, plan.faint)
    if plan.plainness is not None:
        layout.share(all_levels)
    scale_by_half()


def _levelled(geometry: Geometry, stack: Tensor) -> Tensor:
    """A view of each member as a matrix, whose columns ``L`` mixes.

    They are a layer's inputs, whose correlations matter most, unless there are too few outputs
    to tell those from the direction itself.
    """
    layer = geometry.as_layer(stack)
    assert layer is not None
    _, outputs, inputs = layer.shape
    return layer.mT if panels(inputs)[0].stop > 2 * outputs else layer


def _in_panels(rows: Tensor, levels: Tensor) -> Tensor:
    """The rows with an axis for the panels, as a view unless the last one must be filled up."""
    _, count, width, _ = levels.shape
    if missing := count * width - rows.shape[2]:
        rows = torch.nn.functional.pad(rows, (0, missing))
    return rows.unflatten(2, (count, width)).transpose(1, 2)


def _mixed(rows: Tensor, shares: Tensor, levels: Tensor) -> Tensor:
    """``rows * shares``, as one batch of all the members' panels."""
    if levels.shape[1] == 1:
        return rows * shares
    rows, shares = _in_panels(rows, levels), _in_panels(shares, levels)
    return torch.mul(rows, shares, out=rows.new_empty(rows.shape)).flatten(0, 1)


def _level_(rows: Tensor, shares: Tensor, levels: Tensor, faint: float) -> None:
    members, count, width, _ = levels.shape
    mixed = _mixed(rows, shares, levels)
    change = torch.baddbmm(mixed, mixed, levels.flatten(0, 1), beta=-1)
    if count > 1:
        change = change.unflatten(0, (members, count))
        if count * width == rows.shape[2]:
            rows, shares = _in_panels(rows, levels), _in_panels(shares, levels)
        else:
            change = change.transpose(1, 2).flatten(2)[..., : rows.shape[2]]
    rows.addcmul_(change, shares, value=faint**-2)


def _renew(
    levels: Tensor,
    layer: Tensor,
    pieces: Sequence[Sequence[Tensor]],
    faint: float,
    plainness: Scalars,
) -> None:
    """``L = ((1 - p) C + p I)^(-1/2)``, for the direction's Gram matrix ``C`` of mean size 1."""
    # Squaring the direction itself could leave the range of float32.
    unit = (math.sqrt(layer.shape[2]) / faint / norms(layer)).nan_to_num_(0, 0, 0).view(-1, 1, 1)
    for index, (rows, shares) in enumerate(pieces):
        mixed = _mixed(rows * unit, shares, levels)
        levels.flatten(0, 1).baddbmm_(mixed.mT, mixed, beta=min(index, 1))
    eye = identity(levels)
    levels.copy_(_inverse_root(levels.lerp_(eye, plainness).flatten(0, 1), eye).view_as(levels))


def _inverse_root(gram: Tensor, eye: Tensor) -> Tensor:
    """About ``gram^(-1/2)``, by Newton-Schulz rounds, which cannot fail. This overwrites ``gram``.

    Each round multiplies by the cubic that best closes the gap between the least singular
    value and 1, where the least is taken to be that of a typical layer.
    """
    largest = norms(gram).view(-1, 1, 1)
    gram, root, least, scale = gram.div_(largest), eye, 0.06, 1.0
    for round_ in range(_ROOT_ROUNDS):
        stretch = math.sqrt(3 / (1 + least + least**2))
        linear, cubic = 1.5 * stretch, 0.5 * stretch**3
        # The factor is linear * (I - cubic / linear * gram), whose first part goes into scale.
        factor = torch.add(eye, gram, alpha=-cubic / linear * scale**2)
        root, scale = torch.bmm(root, factor) if round_ else factor, scale * linear
        if round_ < _ROOT_ROUNDS - 1:
            gram = torch.bmm(factor, torch.bmm(gram, factor))
        least = linear * least - cubic * least**3
    return root.mul_(largest.rsqrt_().mul_(scale))
