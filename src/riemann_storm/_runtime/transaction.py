"""The course of a step: judge all of it without changing anything, then write block by block.

1. Survey: take each block's norms, and run whatever can fail, such as the user's functions.
2. Read those numbers from the device, and give up if one is not finite.
3. Plan: the schedules work out each parameter's numbers on the host.
4. Write: each block moves in place, so the step needs spare memory for one block only.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from torch import Tensor

from .._method import origins, update
from .._method.block import Block
from .._method.gauges import Gauge
from ..penalties import Term
from ..schedules import Setting, peers
from . import entries as flat
from . import transfer
from .allocation import Table
from .groups import Group
from .interrupts import Uninterrupted
from .precision import full_precision
from .pruner import prune
from .sharding import whole
from .stacking import Stacker
from .stacks import Stack

# Copies of up to this many weights are kept from the survey, instead of being made twice.
_MOST_KEPT = 2**22


@dataclass(slots=True)
class _Work:
    group: Group
    setting: Setting
    stacks: list[Stack]
    blocks: list[Block]


def step(
    groups: list[Group],
    table: Table,
    stacker: Stacker,
    previous_gradients: Mapping[Tensor, Tensor],
    remember: bool,
    discarded: Sequence[Tensor] = (),
) -> bool:
    """Take a step, or warn and return False if it is not finite.

    With ``remember`` the next step can use recursive momentum. ``discarded`` are gradients that
    a closure has replaced, which is an error unless they are zero.
    """
    is_done = False
    try:
        with full_precision():
            works, vectors = _survey(groups, table, stacker, previous_gradients)
            if _judge(works, vectors, discarded):
                _write(works, table, previous_gradients, remember)
                is_done = True
    finally:
        if not is_done:  # the survey may have replaced tensors in the blocks' states
            stacker.clear()
    return is_done


def _survey(
    groups: list[Group], table: Table, stacker: Stacker, previous_gradients: Mapping[Tensor, Tensor]
) -> tuple[list[_Work], list[list[Tensor]]]:
    works, vectors, kept = [], [], 0
    for group in groups:
        setting, schedule = group.setting(), group.schedule
        if setting.lr == 0 and schedule._pauses:
            continue
        stacks = stacker.stacks(group, table, previous_gradients)
        blocks = [stack.block for stack in stacks]
        works.append(_Work(group, setting, stacks, blocks))
        looks_ahead = bool(blocks) and schedule._looks_ahead(blocks, setting)
        if looks_ahead:
            for stack in stacks:
                stack.gather_state()
                stack.load(previous_gradients)
            schedule._prepare(blocks, setting)
        for stack, block in zip(stacks, blocks, strict=True):
            if not looks_ahead:
                stack.load(previous_gradients)
            _probe(block, setting.terms if stack is stacks[0] else [])
            vectors.append(transfer.requests(block))
            if not looks_ahead and stack.is_copy:
                kept += block.x.numel()
                if kept > _MOST_KEPT or stack.is_sharded:
                    stack.unload()
    return works, vectors


def _probe(block: Block, terms: list[Term]) -> None:
    """Add what must be read beyond the norms, for a loaded block and any terms to be checked."""
    geometry, x = block.geometry, block.x
    if block.state.step == 0:
        spans = geometry.ignores_basis(x, block.gradient)
        gauges = block.state.gauges = block.state.gauges.replaced(Gauge.SPANS, spans)
        gauges[Gauge.UNIFORM].copy_(origins.is_uniform(x))
        if block.rank > 1:
            gauges[Gauge.CORRELATION].copy_(origins.correlation(x.flatten(2)))
            gauges[Gauge.IDLE].copy_(origins.idle_rows(block.gradient.flatten(2)))
    if not geometry.embedded:  # a foreign metric can overflow where the gradient does not
        block.hazards.append(geometry.length(x, geometry.tangent(x, block.gradient)))
    for term in terms:
        if (weights := term._weights()) is not None:  # the least one is NaN if any is
            block.hazards.append(weights.min().to(x).expand(len(x)))


def _judge(works: list[_Work], vectors: list[list[Tensor]], discarded: Sequence[Tensor]) -> bool:
    """Warn if a reading is not finite, and raise if a point has left its manifold."""
    blocks = [block for work in works for block in work.blocks]
    unsound, any_discarded = transfer.read(blocks, vectors, [whole(g).any() for g in discarded])
    if any_discarded:
        raise RuntimeError(
            "step(closure) found gradients from outside the closure, as in gradient "
            "accumulation, and cannot repeat them at the previous point. Pass "
            "variance_reduction=False to keep them, or do every backward() in the closure."
        )
    for work in works:
        for block in work.blocks:
            if unsound is not None and unsound[0] is block:
                warnings.warn(
                    "StoRADARM skipped a step: the gradient, the penalty or the value of "
                    f"{work.group.label(block.positions[unsound[1]])} is NaN or infinite.",
                    RuntimeWarning,
                    stacklevel=4,
                )
                return False
            square = block.geometry.squared_norm(block.shape)
            if square and block.state.held is None:  # a quick test for overwritten weights
                for position, reading in zip(block.positions, block.readings, strict=True):
                    if abs(reading.norm**2 - square) > 0.01 * square:
                        work.group.check_point(position, holds_zeros=False)
    return True


def _write(
    works: list[_Work], table: Table, previous_gradients: Mapping[Tensor, Tensor], remember: bool
) -> None:
    blocks = [block for work in works for block in work.blocks]
    peers.compare(blocks)
    members = [p for w in works for p in w.group.schedule._plans(w.blocks, w.setting)]
    plans = dict(zip(blocks, transfer.upload(blocks, members), strict=True))

    # A foreign manifold's own code can raise, so its blocks go first, on copies.
    for work in works:
        for stack in work.stacks:
            if not stack.block.geometry.embedded:
                stack.ensure_loaded(previous_gradients)
                stack.detach()
                update.advance(stack.block, work.setting.terms, plans[stack.block], remember)
    with Uninterrupted():
        for work in works:
            if work.group.sparsity is not None:
                prune(work.group.sparsity, work.stacks)
            for stack in work.stacks:
                if (block := stack.block).geometry.embedded:
                    stack.ensure_loaded(previous_gradients)
                    update.advance(block, work.setting.terms, plans[block], remember)
                stack.store(table)
                stack.unload()
        _forget_resting(works, table)


def _forget_resting(works: list[_Work], table: Table) -> None:
    """A parameter that did not move has no other point to return to."""
    moved = [parameter for work in works for stack in work.stacks for parameter in stack.parameters]
    if len(moved) < len(table):
        for parameter in table.keys() - set(moved):
            if flat.previous_point(table[parameter]) is not None:
                table[parameter] = flat.without_previous_point(table[parameter])
