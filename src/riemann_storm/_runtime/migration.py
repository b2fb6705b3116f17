"""State that an earlier release saved, or that a checkpoint has padded, as today's entries."""

import math

from torch import Tensor

from .._method.gauges import Gauge
from ..schedules import constants
from ..schedules.pace import AutoPace
from . import entries as flat
from .entries import Entries
from .groups import Group
from .sharding import whole

# Version 1 knew no preconditioner. Its step starts at this share of the rate, and its guess at
# the second moments counts as this many batches.
_GAIN, _SAMPLES = 0.1, 10
# Its moves were shorter than ours: about as long as ours are this many times later.
_AGEING = 10.0
# The columns of version 2's gauges.
_GAUGES = (
    "LENGTH",
    "PULL",
    "VIOLATION",
    "LAG",
    "SPANS",
    "AGREEMENT",
    "NOISE",
    "MOBILITY",
    "OUTWARD",
)


def up_to_date(entries: Entries, group: Group, position: int) -> Entries:
    """The entries themselves if they are current, and otherwise a converted copy."""
    if "absent" in entries:
        dropped = {"absent", *entries["absent"]}
        entries = {name: value for name, value in entries.items() if name not in dropped}
    if not entries or flat.is_of_this_release(entries):
        return entries
    if "gauges" in entries:
        return _from_version_2(entries)
    return _from_version_1(entries, group, position)


def _from_version_2(old: Entries) -> Entries:
    """It had no average, which starts at the next step, and did not tell trained weights."""
    gauges = (known := whole(old["gauges"])).new_zeros(len(Gauge))
    gauges[[int(Gauge[name]) for name in _GAUGES]] = known
    new = old | {"gauges": gauges, "span": 0.0}
    if "gain" in old:
        # Evening may raise a rate at once. The gain makes up for that, and then recovers.
        new["gain"] = old["gain"] / constants.SLACK if old["step"] else old["gain"]
        new = vars(AutoPace(is_cautious=True)) | new
    return new


def _from_version_1(old: Entries, group: Group, position: int) -> Entries:
    estimate, step = old["estimate"], old["step"]
    state = flat.blank(group.schedule, group.geometry(position), estimate[None])
    state.step, (pace,) = step, state.paces
    pace.energy = old["energy"]
    if isinstance(pace, AutoPace) and "dual_scale" in old:
        # Its dual_scale was zeta, and it took two dual steps of beta = 1.6 zeta for our one.
        pace.step_size, pace.dual_scale = old["dual_scale"], 0.8 * old["dual_scale"]
        pace.searching, pace.strength = bool(old["searching"]), old["strength"]
        pace.age, pace.samples = old["age"], step
        mean_square = old["energy"] / step
        if pace.searching:
            state.preconditioner = None
        if state.preconditioner is None:
            state.gauges[Gauge.LENGTH].fill_(math.sqrt(mean_square))
        else:
            pace.gain, pace.samples, pace.age = _GAIN, min(step, _SAMPLES), _AGEING * step
            state.preconditioner.squares.fill_(_SAMPLES * mean_square / estimate.numel())
    (new,) = flat.split(state)
    return new | {name: value for name, value in old.items() if isinstance(value, Tensor)}
