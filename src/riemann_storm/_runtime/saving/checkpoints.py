"""Checkpoints as plain data. The format is described in docs/checkpoints.md."""

import copy
import dataclasses
import json
import math
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._method.state import Kind
from ..._version import __version__
from ...geometry import name_of
from ...penalties import Composed, Penalty, ScaledPenalty, Term
from ...schedules import AutoSchedule
from .. import torch_internals
from ..distributed.sharding import is_sharded, local, overwrite, shard_like, whole
from ..precision import working_dtype
from ..setup import param_state
from ..setup.groups import Group
from ..setup.options import INPUT_DIMS, NORM_DIMS
from ..setup.param_state import OptimizerState, ParamState
from . import migration
from .matching import Entry, entries_for, require_same

FORMAT_VERSION = 4
#: Live groups have these keys too, because a flattened checkpoint passes on no others.
DESCRIPTION = {"format_version": FORMAT_VERSION, "layout": None}
_ITERATE = "iterate"

# Group entries that hold live objects or describe the checkpoint. Loading keeps the live ones.
_AXES = {INPUT_DIMS, NORM_DIMS}
_LIVE = ("params", "param_names", *_AXES, "penalty", "schedule", "manifold", "sparsity")
_STRUCTURE = {*_LIVE, *DESCRIPTION}


def export(
    packed: dict[str, Any],
    groups: list[Group],
    states: OptimizerState,
    iterates: Mapping[Tensor, Tensor],
) -> dict[str, Any]:
    """Turn torch's packed state into plain data that shares nothing with the optimizer.

    ``iterates`` are the weights to go on from, for the parameters that hold others just now.
    """
    state = {key: _plain(value) for key, value in states.items() if not isinstance(key, Tensor)}
    saved_groups, is_template = [], torch_internals.called_by_distributed_checkpoint()
    # dcp.load needs room even in a new optimizer's checkpoint. Accelerate would only upload it.
    leaves_room = not torch_internals.called_by_accelerate_prepare()
    for options, group in zip(packed["param_groups"], groups, strict=True):
        layout = []
        for position, index in enumerate(options["params"]):
            parameter, saved = group.parameters[position], {}
            has_future = parameter.requires_grad and position not in group.lazy
            if states.get(parameter) or (leaves_room and has_future):
                record = param_state.current(group, position, states) | {
                    _ITERATE: iterates.get(parameter)
                }
                # torch.distributed.checkpoint sends these between devices, and can offload them.
                is_padded = is_template or is_sharded(parameter)
                device = None if is_padded else "cpu"
                saved = {k: _plain(v, device) for k, v in record.items() if v is not None}
                state[index] = saved | (_placeholders(saved, group, position) if is_padded else {})
            tensors = _shapes(saved, [*group.slots, _ITERATE])
            own = {"state": tensors, "revision": migration.REVISION}
            layout.append(_describe_parameter(group, position) | own)
        # A constant that format 4 did not have at first is written only when it is set.
        constants = {key: value for key, value in vars(group.schedule).items() if value is not None}
        saved_groups.append(
            {key: _plain(value) for key, value in options.items() if _is_plain(value)}
            # torch.distributed.checkpoint passes on the groups, but no key beside them. It takes
            # lists apart and loses the empty ones, so the layout is one piece of text.
            | {"format_version": FORMAT_VERSION, "layout": json.dumps(layout), "manifold": None}
            | dict.fromkeys(options.keys() & _AXES)
            | {"penalty": [_describe_term(term) | _strength(term) for term in group.terms]}
            | {"schedule": {"kind": type(group.schedule).__name__} | _plain(constants)}
        )
    versions = {"format_version": FORMAT_VERSION, "package_version": __version__}
    return packed | versions | {"state": state, "param_groups": saved_groups}


def _placeholders(saved: ParamState, group: Group, position: int) -> ParamState:
    """Zeros for each tensor that can come or go.

    ``torch.distributed.checkpoint`` loads only what the receiving ``state_dict()`` already has.
    """
    geometry, zeros = group.geometry(position), param_state.zeros(group, position)
    found = group.first_tensors(position, zeros) | {"previous": zeros, _ITERATE: zeros}
    param_state.set_mask(found, group, position)
    for index, term in enumerate(group.terms):
        image: Tensor | None = zeros
        if isinstance(term, Composed):
            shape = _image_shape(term, saved.get(f"dual{index}"), group, position)
            image = (
                None if shape is None else shard_like(zeros, found["step_stats"].new_zeros(shape))
            )
        found[f"dual{index}"] = image
        is_mapped = isinstance(term, Composed) or not geometry.embedded
        if is_mapped and isinstance(group.schedule, AutoSchedule):
            found[f"last_image{index}"] = image
            for name in ("smoothing", "smoothing_ratio"):
                found[f"{name}{index}"] = found["step_stats"].new_zeros(())
    if group.is_composed and isinstance(group.schedule, AutoSchedule):
        found["jacobian_diagonal"] = zeros
    # That library loads in place, so no two may share their memory.
    return {k: v.clone() for k, v in found.items() if v is not None and k not in saved}


def _image_shape(
    term: Composed, dual: Tensor | None, group: Group, position: int
) -> torch.Size | None:
    """The shape of the term's dual variable, if this parameter holds it."""
    if dual is not None or (term.joint and group.trained()[:1] != [position]):
        return None if dual is None else dual.shape
    arguments = group.arguments()
    # Before the first step the function may lack what it needs. Loading then reports the gap.
    with suppress(Exception):
        return term._image(*(arguments if term.joint else [arguments[position]])).shape
    return None


def restore(checkpoint: Mapping[str, Any], groups: list[Group], states: OptimizerState) -> None:
    """Load ``checkpoint`` into the groups and the state, or raise and change nothing."""
    version = _checked_version(checkpoint)
    try:
        if "param_groups" not in checkpoint:
            checkpoint = migration.unflattened(checkpoint)
        require_same("the number of groups", len(checkpoint["param_groups"]), len(groups))
        pairs = list(zip(checkpoint["param_groups"], groups, strict=True))
        options = [_read_options(saved, group) for saved, group in pairs]
        strengths, rest = _read_strengths(pairs), dict(checkpoint.get("state", {}))
        state: OptimizerState = {}
        for own, group in zip(entries_for(checkpoint["param_groups"], groups), groups, strict=True):
            state.update(_read_records(own, group, rest, version))
    except (KeyError, TypeError, AttributeError, IndexError, json.JSONDecodeError) as error:
        raise ValueError(
            f"The checkpoint is damaged ({type(error).__name__}: {error}). Load an intact copy."
        ) from error

    overwrite({p: own.pop(_ITERATE) for p, own in state.items() if _ITERATE in own})
    states.clear()
    states.update(_plain(rest) | state)
    for group, new_options in zip(groups, options, strict=True):
        group.options.update(new_options)
    for penalty, strength in strengths.items():
        penalty.strength = strength


def adopt(groups: list[Group], states: dict[Any, Any]) -> None:
    """Take over records that ``ZeroRedundancyOptimizer`` has copied from a checkpoint itself."""
    for parameter, record in states.items():
        if "step_stats" not in record:
            record = states[parameter] = migration.renamed(record)
        # The layout, which would tell the revision, does not come along.
        if record.get("second_moment") is not None and not _is_finite(record["second_moment"]):
            states[parameter] = migration.without_runaway(record)
    migration.update_all(groups, states)
    overwrite({p: own.pop(_ITERATE) for p, own in states.items() if _ITERATE in own})


def _checked_version(checkpoint: Any) -> int:
    holders = []
    if isinstance(checkpoint, Mapping):
        groups = checkpoint.get("param_groups")
        holders = [checkpoint, *(groups if isinstance(groups, list) else ())]
    # In a flattened checkpoint, the key comes after the name of a parameter.
    items = (item for holder in holders if isinstance(holder, Mapping) for item in holder.items())
    versions = [value for key, value in items if str(key).split(".")[-1] == "format_version"]
    if not versions:
        raise ValueError(
            "This is not a StoRADARM checkpoint: it has no format_version. Pass what "
            "StoRADARM.state_dict() returned. Another optimizer's state cannot be carried over."
        )
    for version in versions:
        if version not in range(1, FORMAT_VERSION + 1):
            raise ValueError(
                f"The checkpoint has format version {version!r}, and this release reads versions "
                f"1 to {FORMAT_VERSION}. Upgrade riemann_storm."
            )
    return min(versions)


def _read_records(
    entries: list[Entry], group: Group, states: dict[Any, Any], version: int
) -> OptimizerState:
    """This takes the group's entries out of ``states``."""
    result, needs_copy = {}, not torch_internals.caller_drops_checkpoint()
    for position, (key, layout, is_text) in enumerate(entries):
        name, parameter = group.name(position), group.parameters[position]
        for aspect, live in _describe_parameter(group, position).items():
            require_same(f"the {aspect} of {name}", layout[aspect], live)
        # torch.distributed.checkpoint loads tensors in place, but numbers under the key as text.
        record = {**states.pop(key, {}), **states.pop(str(key), {})}
        if not record and not (parameter.requires_grad and layout["state"]):
            continue
        if version < 4:
            layout = layout | {"state": migration.renamed(layout["state"], like=record)}
            record = migration.renamed(record)
        if is_text:
            record = _without_placeholders(record, layout["state"], group, name)
        if "revision" not in layout:
            record = migration.without_runaway(record)
        numbers = vars(group.schedule._state_type()).keys() - (
            migration.ADDED if version < 4 else ()
        )
        needed = [*layout["state"], *(numbers if is_text else ())]
        is_whole = len(record) == layout.get("entries", len(record)) and record.keys() >= set(
            needed
        )
        if not (
            is_whole
            and _shapes(record, layout["state"]) == layout["state"]
            and all(_is_finite(record[n]) for n in needed)
        ):
            raise ValueError(
                f"The checkpoint is damaged: the state of {name} is incomplete, misshapen or not "
                "finite. Load an intact copy. If dcp.save wrote it under format version 1, it "
                "never held the whole state: load the model alone, and build a new optimizer."
            )
        record = migration.up_to_date(record, group, position)
        if not _is_blank(record, group):
            result[parameter] = _placed(record, group, parameter, needs_copy)
        if record.get("has_mask") and not record["is_mask_fixed"] and group.sparsity is None:
            warnings.warn(
                f"The checkpoint holds zeros in {name}, but its group has no Sparsity, so they "
                "will fill in again. To go on holding them, give the group a Sparsity.",
                RuntimeWarning,
                stacklevel=2,
            )
    return result


def _without_placeholders(
    record: ParamState, shapes: dict[str, Any], group: Group, name: str
) -> ParamState:
    if "previous" not in record:  # the next step then does without recursive momentum
        shapes.pop("previous", None)
    if "estimate" in record and (lost := shapes.keys() - record.keys()):
        raise ValueError(
            f"The checkpoint is incomplete: {sorted(lost)} of {name} did not arrive. dcp.load "
            "brings only what it has room for: give it the optimizer itself or get_state_dict(), "
            "or convert the folder as docs/checkpoints.md shows."
        )
    placeholders = {*group.slots, _ITERATE} - shapes.keys()
    return {key: value for key, value in record.items() if key not in placeholders}


def _is_blank(record: ParamState, group: Group) -> bool:
    """Whether it holds only what a first step would build, so that the memory can wait for that."""
    numbers = vars(group.schedule._state_type())
    others = {name: value for name, value in record.items() if name not in group.slots}
    return others.keys() == numbers.keys() and others == numbers


def _is_finite(value: Any) -> bool:
    if isinstance(value, Tensor):
        return value.is_meta or bool(local(value).isfinite().all())
    return isinstance(value, list) or math.isfinite(value)


def _placed(record: ParamState, group: Group, parameter: Tensor, needs_copy: bool) -> ParamState:
    """The record on the parameter's device, and our tensors with its precision and sharding."""
    kinds = {name: slot.kind for name, slot in group.slots.items()} | {_ITERATE: Kind.ENTRYWISE}

    def place(name: str, value: Any) -> Any:
        if not isinstance(value, Tensor):
            return _plain(value)
        dtype = working_dtype(parameter.dtype) if name in kinds and not value.is_complex() else None
        own = value.to(parameter.device, torch.bool if name == "zeros" else dtype, copy=needs_copy)
        if name not in kinds:
            return own
        return shard_like(parameter, own) if kinds[name] is Kind.ENTRYWISE else whole(own)

    return dict.fromkeys(group.slots) | {k: place(k, v) for k, v in record.items()}


def _read_options(saved: Mapping[str, Any], group: Group) -> dict[str, Any]:
    constants = dict(saved["schedule"])
    kind = type(group.schedule).__name__
    require_same(f"the schedule of group {group.index}", constants.pop("kind"), kind)
    options = {key: _plain(value) for key, value in saved.items() if key not in _STRUCTURE}
    options["schedule"] = dataclasses.replace(group.schedule, **constants)
    Group(group.options | options | {"lr": saved["lr"]}, group.index).check_options()
    return options


def _read_strengths(pairs: list[tuple[Any, Group]]) -> dict[ScaledPenalty, Any]:
    strengths: dict[ScaledPenalty, Any] = {}
    for saved, group in pairs:
        terms = saved.get("penalty", [])
        kinds = [{k: v for k, v in term.items() if k != "strength"} for term in terms]
        live = [_describe_term(term) for term in group.terms]
        require_same(f"the penalty of group {group.index}", kinds, live)
        for entry, term in zip(terms, group.terms, strict=True):
            if not isinstance(penalty := _inner(term), ScaledPenalty):
                continue
            strength = _plain(entry["strength"])
            if isinstance(strength, Tensor):
                strength = strength.to(group.parameters[0].device) if group.parameters else strength
            copy.copy(penalty).strength = strength  # raises on a bad strength
            if not _equal(strengths.setdefault(penalty, strength), strength):
                raise ValueError(
                    f"The checkpoint has different strengths for groups that share {penalty!r}. "
                    "Give each group its own penalty object."
                )
    # An unchanged tensor of weights stays the user's own, so editing it keeps working.
    return {penalty: new for penalty, new in strengths.items() if not _equal(penalty.strength, new)}


def _inner(term: Term) -> Penalty:
    return term.penalty if isinstance(term, Composed) else term


def _describe_term(term: Term) -> dict[str, Any]:
    description = {"kind": type(_inner(term)).__name__, **_inner(term)._settings()}
    if isinstance(term, Composed):
        description["composed"] = "joint" if term.joint else "each"
    return description


def _strength(term: Term) -> dict[str, Any]:
    penalty = _inner(term)
    return {"strength": _plain(penalty.strength)} if isinstance(penalty, ScaledPenalty) else {}


def _describe_parameter(group: Group, position: int) -> dict[str, Any]:
    shape = list(group.parameters[position].shape)
    return {"shape": shape, "manifold": name_of(group.manifolds[position])}


def _shapes(record: ParamState, names: Iterable[str]) -> dict[str, list[int]]:
    return {name: list(getattr(record[name], "shape", ())) for name in names if name in record}


def _equal(a: Any, b: Any) -> bool:
    if isinstance(a, Tensor) and isinstance(b, Tensor):
        return a.cpu().equal(b.cpu())
    return type(a) is type(b) and a == b


def _is_plain(value: object) -> bool:
    """Whether ``_plain`` gives something that loads with ``weights_only=True``."""
    if type(value) is dict:
        return all(map(_is_plain, [*value, *value.values()]))
    if type(value) in (list, tuple):
        return all(map(_is_plain, value))  # type: ignore[call-overload]
    simple = type(value) in (type(None), bool, int, float, str)
    return simple or isinstance(value, Tensor | np.floating | np.integer | np.bool_)


def _plain(value: Any, device: str | None = None) -> Any:
    """A deep copy, with NumPy scalars as Python's, and tensors on ``device`` if that is given."""
    if isinstance(value, dict):
        return {_plain(key): _plain(item, device) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_plain(item, device) for item in value)
    if isinstance(value, Tensor):
        is_kept = device is None or value.is_meta
        return value.detach().clone() if is_kept else value.detach().to(device, copy=True)
    return value.item() if isinstance(value, np.generic) else value
