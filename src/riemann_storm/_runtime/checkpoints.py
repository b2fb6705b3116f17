"""Checkpoints as plain data. The format is described in docs/checkpoints.md."""

import copy
import dataclasses
import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from ..geometry import name_of
from ..penalties import Composed, Penalty, ScaledPenalty, Sparsity, Term
from .allocation import Table, blank_entries, current_entries, sharded_like
from .entries import Entries
from .groups import Group
from .migration import up_to_date
from .padding import padded
from .precision import working_dtype
from .sharding import local, overwrite

FORMAT_VERSION = 3
_ITERATE = "iterate"

# Group entries that hold live objects or describe the checkpoint. Loading keeps the live ones.
_STRUCTURE = {"params", "param_names", "penalty", "schedule", "manifold"}
_STRUCTURE |= {"layout", "sparsity", "format_version"}


def export(
    packed: dict[str, Any],
    groups: list[Group],
    table: Table,
    with_previous: bool,
    iterates: Mapping[Tensor, Tensor],
) -> dict[str, Any]:
    """Turn torch's packed state into plain data that shares nothing with the optimizer.

    ``iterates`` are the weights to go on from, for the parameters that hold others just now.
    """
    state, saved_groups = {}, []
    for options, group in zip(packed["param_groups"], groups, strict=True):
        saved = {key: _plain(value) for key, value in options.items() if _is_plain(value)}
        saved.pop("manifold", None)
        # torch.distributed.checkpoint passes on the groups, but no key beside them.
        saved["format_version"] = FORMAT_VERSION
        saved["penalty"] = [_describe_term(t) | _strength(t) for t in group.terms]
        saved["sparsity"] = _describe_sparsity(group.sparsity)
        saved["schedule"] = {"kind": type(group.schedule).__name__} | _plain(vars(group.schedule))
        saved["layout"] = []
        for position, index in enumerate(options["params"]):
            parameter, entries = group.parameters[position], {}
            if parameter.requires_grad or table.get(parameter):
                own = _plain(current_entries(group, position, table))
                if parameter in iterates:
                    own[_ITERATE] = iterates[parameter].clone()
                entries = state[index] = padded(own, group, position, with_previous)
            contents = {"state": _shapes(entries), "entries": len(entries)}
            contents["previewed"] = _ITERATE in entries
            saved["layout"].append(_describe_parameter(group, position) | contents)
        saved_groups.append(saved)
    return packed | {"format_version": FORMAT_VERSION, "state": state, "param_groups": saved_groups}


def unstacked(table: Table) -> Table:
    """The state with no view of a larger tensor, since pickle would write all of that each time."""

    def alone(value: Any) -> Any:
        is_part = type(value) is Tensor and value.untyped_storage().nbytes() > value.nbytes
        return value.clone() if is_part else value

    return defaultdict(dict, {p: {k: alone(v) for k, v in own.items()} for p, own in table.items()})


def restore(checkpoint: Mapping[str, Any], groups: list[Group], table: Table) -> None:
    """Load ``checkpoint`` into the groups and the state, or raise and change nothing."""
    _check_version(checkpoint)
    try:
        _require_same("the number of groups", len(checkpoint["param_groups"]), len(groups))
        pairs = list(zip(checkpoint["param_groups"], groups, strict=True))
        options = [_read_options(saved, group) for saved, group in pairs]
        strengths = _read_strengths(pairs)
        states = [_read_state(saved, group, checkpoint["state"]) for saved, group in pairs]
    except (KeyError, TypeError, AttributeError, IndexError) as error:
        raise ValueError(
            f"The checkpoint is damaged ({type(error).__name__}: {error}). Load an intact copy."
        ) from error

    overwrite(
        {p: own.pop(_ITERATE) for part in states for p, own in part.items() if _ITERATE in own}
    )
    table.clear()
    for group, new_state, new_options in zip(groups, states, options, strict=True):
        table.update(new_state)
        group.options.update(new_options)
    for penalty, strength in strengths.items():
        penalty.strength = strength


def _check_version(checkpoint: Any) -> None:
    holders = []
    if isinstance(checkpoint, Mapping):
        groups = checkpoint.get("param_groups")
        holders = [checkpoint, *(groups if isinstance(groups, list) else ())]
    versions = [
        h["format_version"] for h in holders if isinstance(h, Mapping) and "format_version" in h
    ]
    if not versions:
        raise ValueError(
            "This is not a StoRADARM checkpoint: it has no format_version. Pass what "
            "StoRADARM.state_dict() returned, without flattening it; another optimizer's state "
            "cannot be carried over."
        )
    for version in versions:
        if version not in range(1, FORMAT_VERSION + 1):
            raise ValueError(
                f"The checkpoint has format version {version!r}, and this release reads versions "
                f"1 to {FORMAT_VERSION}. Upgrade riemann_storm."
            )


def _read_state(saved: Mapping[str, Any], group: Group, states: Mapping[Any, Any]) -> Table:
    _require_same(f"the size of group {group.index}", len(saved["params"]), len(group.parameters))
    result = {}
    for position, parameter in enumerate(group.parameters):
        name, layout, key = (
            group.name(position),
            saved["layout"][position],
            saved["params"][position],
        )
        for aspect, live in _describe_parameter(group, position).items():
            _require_same(f"the {aspect} of {name}", layout[aspect], live)
        # torch.distributed.checkpoint loads tensors in place, but numbers under the key as text.
        entries = {**states.get(key, {}), **states.get(str(key), {})}
        if not entries and not (parameter.requires_grad and layout["state"]):
            if parameter.requires_grad:
                result[parameter] = blank_entries(group, position)
            continue
        if layout.get("previewed") and _ITERATE not in entries:
            raise ValueError(
                f"The checkpoint was taken inside preview(), but the weights that {name} trains on "
                "were not loaded, as happens under dcp.load. Convert it as docs/checkpoints.md "
                "shows, and take distributed checkpoints outside preview()."
            )
        is_whole = _shapes(entries) == layout["state"] and layout.get(
            "entries", len(entries)
        ) == len(entries)
        if not (is_whole and all(map(_is_finite, entries.values()))):
            raise ValueError(
                f"The checkpoint is damaged: the state of {name} is incomplete, misshapen or "
                "not finite. Load an intact copy."
            )
        result[parameter] = _placed(up_to_date(entries, group, position), parameter)
    return result


def _is_finite(value: Any) -> bool:
    if isinstance(value, Tensor):
        return bool(local(value).isfinite().all())
    return isinstance(value, list) or math.isfinite(value)


def _placed(entries: Entries, parameter: Tensor) -> Entries:
    """Copies with the parameter's device, precision and sharding."""

    def place(tensor: Tensor) -> Tensor:
        dtype = working_dtype(parameter.dtype) if tensor.is_floating_point() else tensor.dtype
        return tensor.to(parameter.device, dtype, copy=True)

    placed = {k: place(v) if isinstance(v, Tensor) else v for k, v in entries.items()}
    return sharded_like(parameter, placed)


def _read_options(saved: Mapping[str, Any], group: Group) -> dict[str, Any]:
    constants = dict(saved["schedule"])
    kind = type(group.schedule).__name__
    _require_same(f"the schedule of group {group.index}", constants.pop("kind"), kind)
    options = {key: _plain(value) for key, value in saved.items() if key not in _STRUCTURE}
    options["schedule"] = dataclasses.replace(group.schedule, **constants)
    Group(group.options | options | {"lr": saved["lr"]}, group.index).check_options()
    live = _describe_sparsity(group.sparsity)
    _require_same(f"the Sparsity of group {group.index}", saved.get("sparsity"), live)
    return options


def _read_strengths(pairs: list[tuple[Any, Group]]) -> dict[ScaledPenalty, Any]:
    strengths: dict[ScaledPenalty, Any] = {}
    for saved, group in pairs:
        kinds = [{k: v for k, v in term.items() if k != "strength"} for term in saved["penalty"]]
        live = [_describe_term(term) for term in group.terms]
        _require_same(f"the penalty of group {group.index}", kinds, live)
        for entry, term in zip(saved["penalty"], group.terms, strict=True):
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


def _require_same(what: str, saved: object, live: object) -> None:
    if saved != live:
        raise ValueError(
            f"The checkpoint does not fit: {what} was {saved}, and is now {live}. Build the model "
            "and the optimizer as in the run that saved it, with the same layers constrained."
        )


def _inner(term: Term) -> Penalty:
    return term.penalty if isinstance(term, Composed) else term


def _describe_term(term: Term) -> dict[str, Any]:
    description = {"kind": type(_inner(term)).__name__, **_inner(term)._settings()}
    if isinstance(term, Composed):
        description["composed"] = "joint" if term.joint else "each"
    return description


def _describe_sparsity(sparsity: Sparsity | None) -> str | None:
    return None if sparsity is None else repr(sparsity)


def _strength(term: Term) -> dict[str, Any]:
    penalty = _inner(term)
    return {"strength": _plain(penalty.strength)} if isinstance(penalty, ScaledPenalty) else {}


def _describe_parameter(group: Group, position: int) -> dict[str, Any]:
    shape = list(group.parameters[position].shape)
    return {"shape": shape, "manifold": name_of(group.manifolds[position])}


def _shapes(entries: Mapping[str, Any]) -> dict[str, list[int]]:
    return {key: list(getattr(value, "shape", ())) for key, value in entries.items()}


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


def _plain(value: Any) -> Any:
    """A deep copy, with NumPy scalars as Python's."""
    if isinstance(value, dict):
        return {_plain(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(map(_plain, value))
    if isinstance(value, Tensor):
        return value.detach().clone()
    return value.item() if isinstance(value, np.generic) else value
