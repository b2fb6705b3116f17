"""The positive definite ``P = S^(1/2) (I + W (L - I) W) S^(1/2)`` in the move ``-zeta P D``.

``S`` scales each entry by the inverse root of its second moment, as Adam does. ``L`` whitens a
matrix's update, like a one-sided Shampoo, at the cost of one product a step. It mixes the entries
of a row, and ``S`` would magnify what lands on one that has next to no gradient of its own. So the
diagonal ``W``, between 0 and 1, takes such entries out of the mixing.

Tables of embeddings are whitened too, because a small text classifier loses several points of
accuracy without that. ``L`` is block diagonal, over panels of equal width. The last one is
filled up with zeros.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._kernels import plain
from .._kernels.backends import Eager
from .._tensors import Scalars, add_product_, identity, norms, panels, spread
from ..geometry import Geometry
from .block import Block
from .layout import Layout, parts_of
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
    for region in _regions(block, direction, plan):
        shares, halves = _half_scale_(region)
        region.kernels.run(
            plain.split_, region.direction, shares, halves, threshold=plan.whitening_threshold
        )
        is_mixed = any(blocks is None for blocks in region.whitening)
        product = halves.clone() if is_mixed else torch.empty_like(halves)
        for _, blocks, out, rows in _matrices(region, product, halves):
            _multiply(out, rows, blocks)
        region.direction.addcmul_(shares, product)


class _Region(NamedTuple):
    """Whole rows of some of a block's matrices, with what their whitening needs."""

    kernels: Eager
    plan: Plan
    #: ``L`` for each part of the kernels' layout.
    whitening: list[Tensor | None]
    direction: Tensor
    second_moment: Tensor


def _regions(block: Block, direction: Tensor, plan: Plan) -> Iterator[_Region]:
    """The block, or its pieces if it is large. A sharded matrix is made whole on one rank."""
    layout, whitening = block.layout, block.state.whitening_blocks
    tensors: tuple[Any, ...] = direction, block.state.second_moment
    if layout.is_whole:
        yield from (
            _Region(block.kernels, plan, whitening, *own) for own in layout.pieces(*tensors)
        )
        return
    for part, *stacks in layout.stacks(*tensors):
        kernels = type(block.kernels)(Layout(parts_of([part.shape] * len(stacks[0]))))
        eps, damping = (_of(part.own_members, own) for own in (plan.eps, plan.whitening_damping))
        blocks = whitening[layout.parts.index(part)]
        own_plan = plan._replace(eps=eps, whitening_damping=damping)
        yield _Region(kernels, own_plan, [blocks if blocks is None else blocks[part.own]], *stacks)


def _of(members: slice, values: Scalars) -> Scalars:
    return values[members] if isinstance(values, Tensor) else values


def _half_scale_(region: _Region) -> tuple[Tensor, Tensor]:
    """Multiply by ``S^(1/2)``. Return the second moment's roots over their row's mean, and that."""
    kernels, plan, _, direction, second_moment = region
    shares, halves = torch.empty_like(direction), torch.empty_like(direction)
    kernels.run(plain.half_scale_, direction, shares, halves, second_moment, eps=plan.eps)
    for *_, rows in _matrices(region, shares):
        kernels.run_on_groups(plain.over_means_, rows, (2,))
    return shares, halves


def _matrices(region: _Region, *tensors: Tensor) -> list[tuple[Any, ...]]:
    """For each part that is whitened: the part, its ``L``, and its rows of each tensor."""
    found, parts = [], region.kernels.layout.stacks(*tensors)
    for (part, *stacks), blocks in zip(parts, region.whitening, strict=True):
        if blocks is not None:
            rows = [stack.flatten(2) for stack in stacks]
            rows = [own.mT for own in rows] if row_axis(part.shape) == 2 else rows
            found.append((part, blocks, *rows))
    return found


def _in_panels(rows: Tensor, blocks: Tensor) -> Tensor:
    """The rows with an axis for the panels, as a view unless the last one must be filled up."""
    _, count, width, _ = blocks.shape
    if missing := count * width - rows.shape[2]:
        rows = torch.nn.functional.pad(rows, (0, missing))
    return rows.view(*rows.shape[:2], count, width).transpose(1, 2)


def _multiply(out: Tensor, rows: Tensor, blocks: Tensor) -> None:
    """Write the product of the rows and ``L``."""
    members, count, width, _ = blocks.shape
    if count == 1:
        add_product_(out, rows, blocks.squeeze(1), keep=0)
    elif count * width > rows.shape[2]:
        product = _in_panels(rows, blocks) @ blocks
        out.copy_(product.transpose(1, 2).flatten(2)[..., : rows.shape[2]])
    elif members == 1:
        add_product_(_in_panels(out, blocks)[0], _in_panels(rows, blocks)[0], blocks[0], keep=0)
    else:  # The panels of several members are no batch with one stride.
        _in_panels(out, blocks).copy_(_in_panels(rows, blocks) @ blocks)


def _refresh_whitening(block: Block, direction: Tensor, plan: Plan) -> None:
    """``L = ((1 - p) C + p I)^(-1/2)``, for the Gram matrix ``C`` of ``W S^(1/2) D``.

    ``C`` is scaled so that its eigenvalues would have a mean of 1 without ``W``.
    """
    #: By the address of a part's ``L``: that, the norms of ``S^(1/2) D`` so far, and ``p``.
    found: dict[int, tuple[Tensor, Tensor, Scalars]] = {}
    for region in _regions(block, direction, plan):
        scaled, threshold = region.direction.clone(), plan.whitening_threshold
        shares, halves = _half_scale_(region._replace(direction=scaled))
        lengths = region.kernels.norms(scaled).clamp_min_(plain.EPS)
        region.kernels.run(plain.split_, scaled, shares, halves, threshold=threshold)
        del scaled, shares
        for part, blocks, rows in _matrices(region, halves):
            weighted, norm = _in_panels(rows, blocks).flatten(0, 1), lengths[part.members]
            earlier = found.get(key := blocks.data_ptr())
            add_product_(
                blocks.flatten(0, 1), weighted.mT, weighted, rows.shape[2], int(bool(earlier))
            )
            norm = norm if earlier is None else norm.hypot_(earlier[1])
            found[key] = blocks, norm, _of(part.members, region.plan.whitening_damping)
    by_width: dict[int, list[Tensor]] = {}
    for blocks, norm, damping in found.values():
        norm = spread(norm, blocks)  # Its square could leave the range of float32.
        damping = spread(damping, blocks) if isinstance(damping, Tensor) else damping
        blocks.div_(norm).div_(norm).lerp_(identity(blocks), damping)
        by_width.setdefault(blocks.shape[-1], []).append(blocks.flatten(0, 1))
    for grams in by_width.values():  # One batch takes fewer launches.
        roots = _inverse_root(torch.cat(grams), identity(grams[0]))
        for gram, own in zip(grams, roots.split(list(map(len, grams))), strict=True):
            gram.copy_(own)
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
