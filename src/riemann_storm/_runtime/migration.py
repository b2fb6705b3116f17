"""State that an earlier release saved, or that a checkpoint has padded, as today's entries."""

import math

from torch import Tensor

from .._method.gauges import Gauge
from ..schedules.pace import AutoPace
from . import entries as flat
from .entries import Entries
from .groups import Group

# Version 1 knew no preconditioner. Its step starts at this share of the rate, and its guess at
# the second moments counts as this many batches.
_GAIN, _SAMPLES = 0.1, 10
# Its moves were shorter than ours: about as long as ours are this many times later.
_AGEING = 10.0


def up_to_date(entries: Entries, group: Group, position: int) -> Entries:
    """The entries themselves if they are current, and otherwise a converted copy."""
    if "absent" in entries:
        dropped = {"absent", *entries["absent"]}
        return {name: value for name, value in entries.items() if name not in dropped}
    if entries and "gauges" not in entries:
        return _from_version_1(entries, group, position)
    return entries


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
