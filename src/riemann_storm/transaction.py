"""A step in two halves: plan all of it without changing anything, then commit all of it."""

import math
import warnings
from collections.abc import Mapping, Sequence
from itertools import repeat

from torch import Tensor

from . import stacking, update
from ._tensors import full_precision
from .block import Block
from .coupling import couple
from .groups import Group

# Each block, with its group and its next point.
Plan = list[tuple[Group, Block, Tensor]]


def plan(
    groups: list[Group],
    state: stacking.State,
    previous_gradients: Mapping[Tensor, Tensor],
    accumulated: Sequence[Tensor] = (),
) -> Plan | None:
    """Work out the next step, or warn and return None if it is not finite.

    ``accumulated`` holds flags on the device, set for gradients that a closure has discarded.
    """
    with full_precision():
        aimed, all_blocks = [], []
        for group in groups:
            if group.lr == 0 and group.schedule._pauses:
                continue
            if blocks := stacking.gather(group, state, previous_gradients):
                couplings = couple(group.terms, blocks, group.parameters)
                aimed.append((group, blocks, update.aim(blocks, couplings, group.schedule)))
                all_blocks += blocks
        if update.fetch(all_blocks, accumulated):
            raise RuntimeError(
                "step(closure) found gradients from outside the closure, as in gradient "
                "accumulation, and cannot repeat them at the previous point. Pass "
                "variance_reduction=False to keep them, or do every backward() in the closure."
            )
        moves: Plan = []
        for group, blocks, directions in aimed:
            if not _can_move(group, blocks):
                return None
            points = update.advance(blocks, directions, group.schedule, group.lr)
            moves += zip(repeat(group), blocks, points)
    return moves


def _can_move(group: Group, blocks: list[Block]) -> bool:
    """Judge the readings: warn if one is not finite, raise if a point has left its manifold."""
    for block in blocks:
        totals = map(sum, zip(*block.readings.values(), strict=True))
        for position, total in zip(block.positions, totals, strict=True):
            if not math.isfinite(total):
                warnings.warn(
                    "StoRADARM skipped a step: the gradient, the penalty or the value of "
                    f"{group.label(position)} is NaN or infinite.",
                    RuntimeWarning,
                    stacklevel=3,
                )
                return False
        if not block.geometry.admits(block.x, block.readings["norm"]):
            group.check()
    return True


def commit(moves: Plan, state: stacking.State, keep_previous: bool) -> None:
    """Write the step. After Ctrl-C it is finished first, so that half a step never remains."""
    try:
        _write(moves, state, keep_previous)
    except KeyboardInterrupt:
        _write(moves, state, keep_previous)
        raise


def _write(moves: Plan, state: stacking.State, keep_previous: bool) -> None:
    if moves:
        for entries in state.values():  # a parameter that rests has no other point
            entries.pop("previous", None)
    for group, block, point in moves:
        stacking.scatter(group, block, point, state, keep_previous)
