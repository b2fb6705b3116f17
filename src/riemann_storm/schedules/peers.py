"""What a parameter's rate takes from the other parameters of its optimizer."""

import math
import statistics
from collections.abc import Sequence

from .._method.block import Block, Member
from .._method.origins import MOST_VECTORS
from . import constants as c


def compare(blocks: Sequence[Block]) -> None:
    """Update the paces of all the blocks that take the preconditioned step."""
    preconditioned = (block for block in blocks if block.state.squares is not None)
    members = [m for block in preconditioned for m in block.members if not m.reading.spans]
    if newcomers := [member for member in members if member.pace.step == 0]:
        _recognise(newcomers)
    if members:
        _even_out(members)


def _recognise(newcomers: list[Member]) -> None:
    """Find the tables and the trained weights. Those that show nothing go with the majority."""
    verdicts = list(map(_is_trained, newcomers))
    widths = [m.rank for m, verdict in zip(newcomers, verdicts, strict=True) if verdict]
    is_network = any(m.rank >= c.LEAST_LAYER_RANK for m in newcomers)
    fresh = verdicts.count(False)
    for member, verdict in zip(newcomers, verdicts, strict=True):
        pace, reading = member.pace, member.reading
        if verdict or (verdict is None and len(widths) > fresh):
            pace.ceiling = min(c.TRAINED_WIDTH / statistics.median(widths), 1.0)
            pace.is_trained = True
        is_new_head = verdict is False and len(widths) > fresh
        if pace.is_trained or not (is_new_head or 2 * fresh >= len(newcomers)):
            pace.caution = 1.0 if fresh or widths else c.CALM  # or nothing shows anything
        pace.is_in_network = is_network
        is_long = len(member.shape) == 2 and member.shape[0] >= c.LEAST_LAYER_RANK
        pace.is_table = is_long and c.IDLE_ROWS < reading.idle < 1 and not member.geometry.compact


def _is_trained(member: Member) -> bool | None:
    """None for a vector or an orthogonal matrix, which looks the same before and after."""
    reading = member.reading
    if reading.uniform:
        return False
    if member.rank < 2 or member.geometry.compact:
        return None
    return reading.correlation > 1 + c.TRAINED_MARGIN / min(member.rank, MOST_VECTORS)


def _even_out(members: list[Member]) -> None:
    """Hasten the layers whose relative change the loss hardly feels, and slow some others.

    The queries of a new attention are a hundredth as sensitive as their neighbours, and a
    recurrent weight tens of times as much.
    """
    # Each is a bound on the change of the loss under a move as long as the radius.
    sensitivities = [m.pace.radius * m.root_size * m.pace.level for m in members]
    felt = [pair for pair in zip(members, sensitivities, strict=True) if pair[1]]
    logarithms = [math.log(sensitivity) for member, sensitivity in felt if member.rank > 1]
    typical = math.exp(statistics.median(logarithms or [0.0]))
    highest = max((member.pace.ceiling * sensitivity for member, sensitivity in felt), default=0.0)
    for member, sensitivity in felt:
        pace, ratio = member.pace, typical / sensitivity
        if pace.is_in_network:
            pace.prominence = pace.ceiling * sensitivity / highest
        if member.rank < c.LEAST_LAYER_RANK:
            continue
        if ratio > 1:
            pace.evening = min(math.sqrt(ratio), 1.0 if pace.is_trained else c.SLACK)
        else:
            pace.evening = min(max(c.ORDINARY_SENSITIVITY * ratio, _least(member)), 1.0)


def _least(member: Member) -> float:
    """A free matrix keeps the rate of its own size: beside faint adapters, any head stands out.

    The size of an orthogonal one was not chosen for its place, so it says nothing.
    """
    pace, reading = member.pace, member.reading
    if member.geometry.compact:
        return c.FIRST_GAIN
    size = reading.norm / member.root_size
    return 1.0 if reading.uniform else max(size / pace.radius, c.FIRST_GAIN)
