"""The measurements that steer the default step. ``Reading`` says what each one means."""

from typing import Any

import torch
from torch import Tensor

from .._tensors import Scalars, norms, sums
from .block import Block
from .gauges import Gauge
from .preconditioner import LEAST_ROOT


def inspect(block: Block, fresh: Tensor, floor: Scalars = 0.0) -> None:
    """``fresh`` is ``F``, the estimate is still the last step's, and ``floor`` is spread."""
    state, layout, pull = block.state, block.layout, block.pull
    strength = idle = None
    if pull is not None:
        strength = layout.norms(pull)
        idle = layout.spread(strength == 0)
    names: list[str] = []

    def row_sums(*piece: Any) -> Tensor:
        names[:] = found = _row_sums(idle, floor, *piece)
        return torch.stack(list(found.values()))

    tensors = block.x, fresh, state.estimate, pull, state.average, state.squares
    totals = layout.sums(row_sums, *tensors)
    total = dict(zip(names, totals, strict=True))

    def cosine(name: str) -> Tensor:
        return total[name] / (total[f"{name} a"].sqrt() * total[f"{name} b"].sqrt())

    agreement = cosine("agreement")
    noise = mobility = outward = lead = torch.zeros_like(agreement)
    if state.average is not None:
        lead = cosine("lead")
    if state.squares is not None:
        outward = -total["outward"] / total["most outward"]
    if strength is not None:
        noise = total["change"] / strength.square()
        if state.squares is not None:
            mobility = total["mobile pull"] / total["pull"]
            # A few entries in large units must not speak for all.
            noise = torch.minimum(noise, total["entries"] / (mobility * strength).square_())
    findings = torch.stack([agreement, noise, mobility, outward, lead], 1)
    state.gauges[:, Gauge.AGREEMENT :] = findings.nan_to_num_(0, 0, 0)


def _row_sums(
    idle: Tensor | None,
    floor: Scalars,
    x: Tensor,
    fresh: Tensor,
    last: Tensor,
    pull: Tensor | None,
    average: Tensor | None,
    squares: Tensor | None,
) -> dict[str, Tensor]:
    """The sums that the measurements are made of, over each row of these tensors."""
    found, lengths = {}, {}

    def compare(name: str, a: Tensor, b: Tensor) -> None:
        found[name], lengths[f"{name} a"], lengths[f"{name} b"] = sums(a * b), norms(a), norms(b)

    if average is not None:
        compare("lead", average - x, fresh)
    if pull is not None:
        last = last + pull
        lengths["change"] = norms(fresh - last)
    if squares is not None:
        root = squares.sqrt().add_(LEAST_ROOT)
        if pull is not None and idle is not None:
            # Where nothing pulls yet, the gradient stands in.
            weights = torch.addcmul(pull, fresh, idle).square_()
            found["pull"], found["mobile pull"] = sums(weights), sums(weights / root)
            found["entries"] = torch.full_like(found["pull"], x.shape[1:].numel())
        found["outward"], found["most outward"] = sums(x * fresh), sums(x.abs().mul_(root))
        fresh, last = fresh / root.add_(floor), last / root
    compare("agreement", fresh, last)
    return found | dict(zip(lengths, torch.stack(list(lengths.values())).square_(), strict=True))
