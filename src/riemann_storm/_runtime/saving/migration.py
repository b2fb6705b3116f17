"""What an earlier release saved, in today's form. The old names of the state survive only here."""

import json
import math
import re
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..._method.stats import COLUMN, SAVED
from ...schedules.state import AutoState
from ..distributed.sharding import whole
from ..setup.groups import Group

# The keys of versions 1 to 3 that have changed: those of every schedule, and the default one's.
_NAMES = {
    "gauges": "step_stats",
    "squares": "second_moment",
    "levels": "whitening_blocks",
    "reaction": "mask_multiplier",
    "repair": "last_correction",
    "span": "average_count",
    "target": "target_sparsity",
    "pattern": "pattern_checksum",
    "ramp": "ramp_step",
    "is_active": "has_mask",
    "reached": "current_sparsity",
    "kept": "is_mask_fixed",
    "effort": "cg_iterations",
    "energy": "sum_of_squares",
}
_AUTO_NAMES = _NAMES | {
    "searching": "is_subspace_loss",
    "is_table": "is_embedding",
    "is_trained": "is_pretrained",
    "ceiling": "finetune_factor",
    "samples": "num_gradients",
    "level": "grad_norm_ema",
    "agreement": "grad_cosine_ema",
    "noise": "noise_ratio_ema",
    "outward": "norm_growth_ema",
    "lead": "average_lag_ema",
    "mobility": "preconditioner_scale",
    "radius": "param_rms",
    "age": "decay_step",
    "gain": "warmup_factor",
    "evening": "layerwise_factor",
    "prominence": "relative_sensitivity",
    "stride": "recent_update_norm",
    "reach": "max_update_norm",
    "full_slope": "clip_threshold",
    "strain": "orthogonality_error",
    "peak": "peak_direction_norm",
    "dual_scale": "smoothing",
    "followed_lr": "dual_lr",
}


def renamed(old: Mapping[str, Any], like: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """A parameter's state from before version 4 under today's names, with the user's own keys.

    To rename another mapping with such keys, give the state that it describes as ``like``.
    """
    state = old if like is None else like
    if "step" not in state:
        return dict(old)
    names = _AUTO_NAMES if "dual_scale" in state else _NAMES

    new = {names.get(key, key): value for key, value in old.items()}
    if like is None and "absent" in new:  # Version 2 listed its placeholders.
        new["absent"] = [names.get(key, key) for key in new["absent"]]
    return new


#: What changes without a new key. From revision 1 on, no second moment grows without bound, and
#: ``COLUMN.move_norm`` has taken over a column that only the first step read.
REVISION = 1
# A root of the second moment this many times the gradient's norm has not come from the gradient.
_RUNAWAY_RATIO = 1e3


def is_revised(checkpoint: Mapping[str, Any]) -> bool:
    """Whether a checkpoint is of revision 1 or later. It may be flattened."""
    holders = checkpoint.get("param_groups", [checkpoint])
    layouts = (
        value for own in holders for key, value in own.items() if str(key).endswith("layout")
    )
    return any(isinstance(layout, str) and '"revision"' in layout for layout in layouts)


def without_runaway(record: dict[str, Any]) -> dict[str, Any]:
    """A ``renamed`` state from before revision 1, with a second moment from which it can go on.

    In a converged run, that of an entry on a kink or a bound used to grow until it overflowed.
    """
    if (second_moment := record.get("second_moment")) is None or record.get("composite_rate"):
        return record
    square, is_penalised = record["grad_norm_ema"] ** 2, record["dual_lr"] > 0
    most = _RUNAWAY_RATIO**2 * square if is_penalised else math.inf
    has_run_away = second_moment > min(most, torch.finfo(second_moment.dtype).max)
    return record | {"second_moment": second_moment.masked_fill(has_run_away, square)}


def unflattened(flat: Mapping[str, Any]) -> dict[str, Any]:
    """Undo ``flatten_optimizer_state_dict``. torch itself would look for today's names only."""
    marks = (re.fullmatch(r"param_groups\.(.+)\.format_version", key) for key in flat)
    names = [mark[1] for mark in marks if mark]

    def under(prefix: str) -> dict[str, Any]:
        return {k.removeprefix(prefix): v for k, v in flat.items() if k.startswith(prefix)}

    saved_groups, rest = [], names
    while rest:  # Each parameter has its group's options, whose layout tells the group's size.
        options = under(f"param_groups.{rest[0]}.")
        size = len(json.loads(options["layout"]))
        saved_groups.append(options | {"params": rest[:size]})
        rest = rest[size:]
    return {"state": {n: under(f"state.{n}.") for n in names}, "param_groups": saved_groups}


def update_all(groups: list[Group], states: dict[Any, Any]) -> None:
    """Complete the ``renamed`` states that have come in a pickle, or through another optimizer."""
    for group in groups:
        for position, parameter in enumerate(group.parameters):
            if "estimate" in (record := states.get(parameter, {})):
                states[parameter] = dict.fromkeys(group.slots) | up_to_date(record, group, position)


def up_to_date(record: dict[str, Any], group: Group, position: int) -> dict[str, Any]:
    """Complete a ``renamed`` state in a copy, unless it is of this version or has no tensors."""
    if "estimate" not in record or len(record.get("step_stats", ())) == SAVED:
        return record  # Each version has had its own number of statistics.
    placeholders = {"absent", *record.get("absent", ())}
    old = {name: value for name, value in record.items() if name not in placeholders}
    first = group.first_tensors(position, old["estimate"])
    if "pattern_checksum" in old:
        new = _with_stats(old, first, group, _STATS_3)
    elif "step_stats" in old:
        new = _from_version_2(old, first, group)
    else:
        new = _from_version_1(old, first, group)
    if "smoothing" not in new:  # The rest concerns the default schedule.
        return new
    if not group.geometry(position).embedded:  # The gradient's norm is now that of the metric.
        new["grad_norm_ema"] = 0.0
    return _with_steering(_without_power_iteration(new, len(group.terms)), group, position)


#: The numbers that version 3 did not have.
ADDED = {
    "is_head",
    "is_whole_network",
    "network_cosine",
    "composite_rate",
    "is_searching",
    "iterations",
    "primal_movement_ema",
    "dual_movement_ema",
    "kink_share_ema",
    "dual_swing_ema",
    "lag_square_ema",
    "steering_step",
    "slope_square_ema",
}
# The columns of each version's statistics. The one without a name measured a rule that is gone.
_STATS_3 = """direction_norm penalty_grad_norm violation orthogonality_error - weights_checksum
    is_subspace_loss is_constant structure zero_grad_rows grad_cosine noise_ratio
    preconditioner_scale norm_growth average_lag_cosine"""
_STATS_2 = """direction_norm penalty_grad_norm violation - is_subspace_loss grad_cosine noise_ratio
    preconditioner_scale norm_growth"""


def _with_stats(
    old: dict[str, Any], first: dict[str, Any], group: Group, columns: str
) -> dict[str, Any]:
    stats = first["step_stats"]
    for column, value in zip(columns.split(), whole(old["step_stats"]), strict=True):
        if column != "-":
            stats[getattr(COLUMN, column)] = value
    return vars(group.schedule._state_type()) | old | {"step_stats": stats}


def _without_power_iteration(new: dict[str, Any], terms: int) -> dict[str, Any]:
    """A term with a map now has its own ``beta``, which was a product with the map's gain."""
    # A lagging dual variable had shortened the step, which only a composite problem's does now.
    new["is_whole_network"] = new.pop("balance", 1.0) == 1 and new["is_in_network"]
    for index in range(terms):
        new.pop(f"probe{index}", None)
        gain = new.pop(f"gain{index}", None)
        if gain is not None and gain > 0 and new.get(f"dual{index}") is not None:
            new[f"smoothing{index}"] = terms * new["smoothing"] * gain
    return new


def _with_steering(new: dict[str, Any], group: Group, position: int) -> dict[str, Any]:
    """The rate of pretrained weights is now steered, starting from what it was.

    It was a ceiling, which a low ``lr`` raised, times a warm-up and a growth boost.
    """
    new.pop("caution", None)
    peak_lr = new.pop("peak_lr", 0.0) or 1.0
    if new["is_pretrained"] and new["step"]:
        factor = min(new["finetune_factor"] / min(peak_lr, 1.0), 1.0) * new["warmup_factor"]
        if not group.geometry(position).compact:
            chance = min(new["estimate"].numel() ** -0.5, 0.8)
            boost = min(50 * max(new["norm_growth_ema"] - chance, 0.0), 8.0)
            gate = min(max(1 + new["grad_cosine_ema"] / 0.15, 0.0), 1.0)
            factor *= 1 + gate * new["relative_sensitivity"] * boost
        new.update(finetune_factor=factor, warmup_factor=1.0, steering_step=new["step"])
    return new


# Version 2 had no layer-wise factor, which may now raise a rate by this much at once. The warm-up
# factor makes up for that, and then recovers.
_WARMUP_DIVISOR_2 = 4.0
# Its updates were as short as ours are this many times later, since no average removed their noise.
_DECAY_MULTIPLE_2 = 2.0


def _from_version_2(old: dict[str, Any], first: dict[str, Any], group: Group) -> dict[str, Any]:
    """It had no average, which starts at the next step, and did not detect pretrained weights."""
    new = _with_stats(old, first, group, _STATS_2)
    if "warmup_factor" in old and old["step"]:
        new["warmup_factor"] = old["warmup_factor"] / _WARMUP_DIVISOR_2
        new["decay_step"] *= _DECAY_MULTIPLE_2 if "second_moment" in old else 1
    if "mask_multiplier" in old:
        new["last_correction"] = torch.zeros_like(old["mask_multiplier"])
    if "whitening_blocks" in old:
        # Its blocks lay side by side. Those of unequal widths start again from the identity.
        blocks, identity = whole(old["whitening_blocks"]), first["whitening_blocks"]
        count, width, _ = identity.shape
        is_even = blocks.shape[1] == count * width
        new["whitening_blocks"] = torch.stack(blocks.split(width, 1)) if is_even else identity
    return new


# Version 1 had no preconditioner. Its step starts at this share of the rate, and the guess at its
# second moments counts as this many gradients.
_WARMUP_FACTOR_1, _NUM_GRADIENTS_1 = 0.1, 10
# Its updates were as short as ours are this many times later.
_DECAY_MULTIPLE_1 = 10.0


def _from_version_1(old: dict[str, Any], first: dict[str, Any], group: Group) -> dict[str, Any]:
    new = group.schedule._state_type(step=old["step"])
    new.sum_of_squares = old["sum_of_squares"]
    if isinstance(new, AutoState) and "smoothing" in old:
        # That key held zeta, and it took two dual steps of beta = 1.6 zeta for our one.
        new.step_size, new.smoothing = old["smoothing"], 0.8 * old["smoothing"]
        new.is_subspace_loss, new.strength = bool(old["is_subspace_loss"]), old["strength"]
        new.decay_step, new.num_gradients = old["decay_step"], new.step
        mean_square = old["sum_of_squares"] / new.step
        if new.is_subspace_loss or first["second_moment"] is None:
            first.update(second_moment=None, whitening_blocks=None)
            first["step_stats"][COLUMN.direction_norm] = math.sqrt(mean_square)
        else:
            new.warmup_factor, new.decay_step = _WARMUP_FACTOR_1, _DECAY_MULTIPLE_1 * new.step
            new.num_gradients = min(new.step, _NUM_GRADIENTS_1)
            first["second_moment"].fill_(_NUM_GRADIENTS_1 * mean_square / old["estimate"].numel())
    return vars(new) | first | {name: v for name, v in old.items() if isinstance(v, Tensor)}
