"""What a parameter's rate takes from the other parameters of its optimizer."""

import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

from .._method.block import Block
from .._method.gauges import Reading
from .._method.origins import MOST_VECTORS
from . import constants as c
from .pace import AutoPace


class _Member(NamedTuple):
    block: Block
    pace: AutoPace
    reading: Reading


def compare(blocks: Sequence[Block]) -> None:
    """Update the paces of all the blocks that take the preconditioned step."""
    members = [
        _Member(block, pace, reading)
        for block in blocks
        if block.state.preconditioner is not None
        for pace, reading in zip(block.state.paces, block.readings, strict=True)
        if not reading.spans
    ]
    _recognise([member for member in members if member.block.state.step == 0])
    _even_out(members)


def _recognise(newcomers: list[_Member]) -> None:
    """Find the tables and the trained weights. Those that show nothing go with the majority."""
    verdicts = list(map(_is_trained, newcomers))
    widths = [m.block.rank for m, verdict in zip(newcomers, verdicts, strict=True) if verdict]
    is_network = any(m.block.rank >= c.LEAST_LAYER_RANK for m in newcomers)
    fresh = verdicts.count(False)
    for (block, pace, reading), verdict in zip(newcomers, verdicts, strict=True):
        if verdict or (verdict is None and len(widths) > fresh):
            pace.ceiling = min(c.TRAINED_WIDTH / statistics.median(widths), 1.0)
            pace.is_trained = True
        is_new_head = verdict is False and len(widths) > fresh
        pace.is_cautious = pace.is_trained or not (is_new_head or 2 * fresh >= len(newcomers))
        pace.is_in_network = is_network
        is_long = len(block.shape) == 2 and block.shape[0] >= c.LEAST_LAYER_RANK
        pace.is_table = is_long and c.IDLE_ROWS < reading.idle < 1 and not block.geometry.compact


def _is_trained(member: _Member) -> bool | None:
    """None for a vector or an orthogonal matrix, which looks the same before and after."""
    block, _, reading = member
    if reading.uniform:
        return False
    if block.rank < 2 or block.geometry.compact:
        return None
    return reading.correlation > 1 + c.TRAINED_MARGIN / min(block.rank, MOST_VECTORS)


def _even_out(members: list[_Member]) -> None:
    """Hasten the layers whose relative change the loss hardly feels, and slow some others.

    The queries of a new attention are a hundredth as sensitive as their neighbours, and a
    recurrent weight tens of times as much.
    """
    # Each is a bound on the change of the loss under a move as long as the radius.
    sensitivities = [
        m.pace.radius * math.sqrt(m.block.shape.numel()) * m.pace.level for m in members
    ]
    felt = [pair for pair in zip(members, sensitivities, strict=True) if pair[1]]
    logarithms = [math.log(sensitivity) for member, sensitivity in felt if member.block.rank > 1]
    typical = math.exp(statistics.median(logarithms or [0.0]))
    highest = max((member.pace.ceiling * sensitivity for member, sensitivity in felt), default=0.0)
    for member, sensitivity in felt:
        pace, ratio = member.pace, typical / sensitivity
        if pace.is_in_network:
            pace.prominence = pace.ceiling * sensitivity / highest
        if member.block.rank < c.LEAST_LAYER_RANK:
            continue
        if ratio > 1:
            pace.evening = min(math.sqrt(ratio), 1.0 if pace.is_trained else c.SLACK)
        else:
            pace.evening = min(max(c.ORDINARY_SENSITIVITY * ratio, _least(member)), 1.0)


def _least(member: _Member) -> float:
    """A free matrix keeps the rate of its own size: beside faint adapters, any head stands out.

    The size of an orthogonal one was not chosen for its place, so it says nothing.
    """
    block, pace, reading = member
    if block.geometry.compact:
        return c.FIRST_GAIN
    size = reading.norm / math.sqrt(block.shape.numel())
    return 1.0 if reading.uniform else max(size / pace.radius, c.FIRST_GAIN)
