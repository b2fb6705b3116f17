"""Records that an earlier release saved, as today's."""

import math
from typing import Any

import torch
from torch import Tensor

from .._method.gauges import Gauge
from ..schedules import constants
from ..schedules.pace import AutoPace
from .groups import Group
from .sharding import whole

# Version 1 knew no preconditioner. Its step starts at this share of the rate, and its guess at
# the second moments counts as this many batches.
_GAIN, _SAMPLES = 0.1, 10
# Its moves were shorter than ours: about as long as ours are this many times later.
_AGEING = 10.0
# Those of version 2 were a little shorter too, since it had no average to remove their noise.
_AGEING_2 = 2.0
# The columns of version 2's gauges.
_GAUGES = "LENGTH PULL VIOLATION LAG SPANS AGREEMENT NOISE MOBILITY OUTWARD"


def up_to_date(record: dict[str, Any], group: Group, position: int) -> dict[str, Any]:
    """A converted copy, unless the record is of this release or has no state."""
    if "pattern" in record or "estimate" not in record:
        return record
    placeholders = {"absent", *record.get("absent", ())}
    old = {name: value for name, value in record.items() if name not in placeholders}
    first = group.first_tensors(position, old["estimate"])
    if "gauges" in old:
        return _from_version_2(old, first, group)
    return _from_version_1(old, first, group)


def _from_version_2(old: dict[str, Any], first: dict[str, Any], group: Group) -> dict[str, Any]:
    """It had no average, which starts at the next step, and did not tell trained weights."""
    new = vars(group.schedule._pace()) | old | {"gauges": first["gauges"]}
    new["gauges"][[int(Gauge[name]) for name in _GAUGES.split()]] = whole(old["gauges"]).to(
        new["gauges"]
    )
    if "gain" in old and old["step"]:
        # Evening may raise a rate at once. The gain makes up for that, and then recovers.
        new.update(gain=old["gain"] / constants.SLACK, caution=1.0)
        new["age"] *= _AGEING_2 if "squares" in old else 1
    if "reaction" in old:
        new["repair"] = torch.zeros_like(old["reaction"])
    if "levels" in old:
        # Its panels lay side by side. Those of unequal widths start again from the identity.
        levels, (count, width, _) = whole(old["levels"]), first["levels"].shape
        is_even = levels.shape[1] == count * width
        new["levels"] = torch.stack(levels.split(width, 1)) if is_even else first["levels"]
    return new


def _from_version_1(old: dict[str, Any], first: dict[str, Any], group: Group) -> dict[str, Any]:
    pace = group.schedule._pace(step=old["step"])
    pace.energy = old["energy"]
    if isinstance(pace, AutoPace) and "dual_scale" in old:
        # Its dual_scale was zeta, and it took two dual steps of beta = 1.6 zeta for our one.
        pace.step_size, pace.dual_scale = old["dual_scale"], 0.8 * old["dual_scale"]
        pace.searching, pace.strength = bool(old["searching"]), old["strength"]
        pace.age, pace.samples = old["age"], pace.step
        mean_square = old["energy"] / pace.step
        if pace.searching or first["squares"] is None:
            first.update(squares=None, levels=None)
            first["gauges"][Gauge.LENGTH] = math.sqrt(mean_square)
        else:
            pace.gain, pace.samples, pace.age = _GAIN, min(pace.step, _SAMPLES), _AGEING * pace.step
            first["squares"].fill_(_SAMPLES * mean_square / old["estimate"].numel())
    return vars(pace) | first | {name: v for name, v in old.items() if isinstance(v, Tensor)}
