"""The positive definite ``P = S^(1/2) (I + W (L - I) W) S^(1/2)`` in the move ``-zeta P D``.

``S`` scales each entry by the inverse root of its second moment, as Adam does. ``L`` whitens a
matrix's update, like a one-sided Shampoo, at the cost of one product a step. It mixes the entries
of a row, and ``S`` would magnify what lands on one that has next to no gradient of its own. So the
diagonal ``W``, between 0 and 1, takes such entries out of the mixing.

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
EPS = 1e-18
_ROOT_ROUNDS = 4


def rank_of(geometry: Geometry, shape: torch.Size) -> int:
    """The shorter side of a matrix that is whitened, and 1 for anything else."""
    layer = geometry.as_layer(_empty_stack(shape)) if geometry.embedded else None
    return 1 if layer is None else max(min(layer.shape[1:]), 1)


def initial_whitening(geometry: Geometry, shape: torch.Size, like: Tensor) -> Tensor | None:
    """The diagonal blocks of ``L = I``, for one parameter."""
    if rank_of(geometry, shape) == 1:
        return None
    parts = panels(_as_matrices(geometry, _empty_stack(shape)).shape[2])
    return identity(like.new_empty(0, parts[0].stop)).repeat(len(parts), 1, 1)


def _empty_stack(shape: torch.Size) -> Tensor:
    """A stack with no members, for working out shapes."""
    return torch.empty(0, *shape, device="cpu")


def update_second_moment(second_moment: Tensor, gradient: Tensor, weight: Scalars) -> None:
    if isinstance(weight, Tensor):
        second_moment.lerp_(gradient.square(), weight)
    else:
        second_moment.mul_(1 - weight).addcmul_(gradient, gradient, value=weight)


def adapt_to_signs(second_moment: Tensor, gradient: Tensor, last: Tensor, rate: Scalars) -> None:
    """Speed up the entries whose gradient keeps its sign and slow the others, as Rprop does.

    Under the moving average alone, an entry's step size would grow as its gradient dies down,
    until it became unstable. This prevents that. It overwrites ``last``.
    """
    second_moment.mul_(last.sign_().mul_(gradient).sign_().mul_(-rate).exp_())


def apply_(block: Block, direction: Tensor, plan: Plan, eps: Scalars) -> None:
    """Multiply by ``P``, with ``1 / S = sqrt(second_moment) + eps``."""
    geometry, layout, second_moment = block.geometry, block.layout, block.state.second_moment
    assert second_moment is not None
    roots, all_blocks = second_moment.sqrt(), block.state.whitening_blocks
    if all(blocks is None for blocks in all_blocks):
        direction.div_(roots.add_(eps))
        return
    half = (roots + eps).rsqrt_() if roots.numel() <= 4 * layout.most else None

    def scale_by_half() -> None:
        if half is not None:
            direction.mul_(half)
            return
        for piece, own in layout.pieces(direction, second_moment):  # too large to keep
            piece.mul_(own.sqrt().add_(eps).rsqrt_())

    scale_by_half()
    by_start = {p.members.start: blocks for p, blocks in zip(layout.parts, all_blocks, strict=True)}
    for part, stack, own_roots in layout.stacks(direction, roots):
        if (blocks := by_start[part.members.start]) is None:
            continue
        layer, shares = _as_matrices(geometry, stack), _as_matrices(geometry, own_roots)
        # This is threshold * W, whose factor is taken out again below.
        shares.div_(shares.mean(2, keepdim=True).add_(EPS)).clamp_max_(plan.whitening_threshold)
        blocks, pieces = (
            blocks if layout.is_stack else blocks[part.own],
            layout.pieces(layer, shares),
        )
        if isinstance(damping := plan.whitening_damping, Tensor):
            damping = part.rows_of(damping).view(-1, 1, 1, 1)
        if plan.refresh_whitening:
            _refresh_whitening(blocks, layer, pieces, plan.whitening_threshold, damping)
        for rows, row_shares in pieces:
            _whiten_(rows, row_shares, blocks, plan.whitening_threshold)
    if plan.refresh_whitening:
        layout.share(all_blocks)
    scale_by_half()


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


def _as_matrices(geometry: Geometry, stack: Tensor) -> Tensor:
    """A view of each member as a matrix, whose columns ``L`` mixes.

    They are a layer's inputs, whose correlations matter most, unless there are too few outputs
    to tell those from the direction itself.
    """
    layer = geometry.as_layer(stack)
    assert layer is not None
    _, outputs, inputs = layer.shape
    return layer.mT if panels(inputs)[0].stop > 2 * outputs else layer


def _in_panels(rows: Tensor, blocks: Tensor) -> Tensor:
    """The rows with an axis for the panels, as a view unless the last one must be filled up."""
    _, count, width, _ = blocks.shape
    if missing := count * width - rows.shape[2]:
        rows = torch.nn.functional.pad(rows, (0, missing))
    return rows.unflatten(2, (count, width)).transpose(1, 2)


def _weighted(rows: Tensor, shares: Tensor, blocks: Tensor) -> Tensor:
    """``rows * shares``, as one batch of all the members' panels."""
    if blocks.shape[1] == 1:
        return rows * shares
    rows, shares = _in_panels(rows, blocks), _in_panels(shares, blocks)
    return torch.mul(rows, shares, out=rows.new_empty(rows.shape)).flatten(0, 1)


def _whiten_(rows: Tensor, shares: Tensor, blocks: Tensor, threshold: float) -> None:
    members, count, width, _ = blocks.shape
    weighted = _weighted(rows, shares, blocks)
    change = torch.baddbmm(weighted, weighted, blocks.flatten(0, 1), beta=-1)
    if count > 1:
        change = change.unflatten(0, (members, count))
        if count * width == rows.shape[2]:
            rows, shares = _in_panels(rows, blocks), _in_panels(shares, blocks)
        else:
            change = change.transpose(1, 2).flatten(2)[..., : rows.shape[2]]
    rows.addcmul_(change, shares, value=threshold**-2)


def _refresh_whitening(
    blocks: Tensor,
    layer: Tensor,
    pieces: Sequence[Sequence[Tensor]],
    threshold: float,
    damping: Scalars,
) -> None:
    """``L = ((1 - p) C + p I)^(-1/2)``, for the direction's Gram matrix ``C`` of mean size 1."""
    # Squaring the direction itself could leave the range of float32.
    unit = (
        (math.sqrt(layer.shape[2]) / threshold / norms(layer)).nan_to_num_(0, 0, 0).view(-1, 1, 1)
    )
    for index, (rows, shares) in enumerate(pieces):
        weighted = _weighted(rows * unit, shares, blocks)
        blocks.flatten(0, 1).baddbmm_(weighted.mT, weighted, beta=min(index, 1))
    eye = identity(blocks)
    blocks.copy_(_inverse_root(blocks.lerp_(eye, damping).flatten(0, 1), eye).view_as(blocks))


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
