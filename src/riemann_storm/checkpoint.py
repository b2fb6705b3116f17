"""Checkpoints as plain data. The format is described in docs/checkpoints.md."""

import copy
import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._tensors import working_dtype
from .groups import Group
from .penalties import Composed, Penalty, ScaledPenalty, Term
from .stacking import State

FORMAT_VERSION = 1

# Group entries that hold live objects or identify the parameters. Loading keeps the live ones.
_STRUCTURE = ("params", "param_names", "penalty", "schedule", "manifold", "layout")


def export(packed: dict[str, Any], groups: list[Group]) -> dict[str, Any]:
    """Turn torch's packed state into plain data that shares nothing with the optimizer."""
    state = {index: _plain(entries) for index, entries in packed["state"].items() if entries}
    saved_groups = []
    for options, group in zip(packed["param_groups"], groups, strict=True):
        saved = {key: _plain(value) for key, value in options.items() if _is_plain(value)}
        saved.pop("manifold", None)
        saved["penalty"] = [_describe_term(t) | _strength(t) for t in group.terms]
        saved["schedule"] = {"kind": type(group.schedule).__name__} | _plain(vars(group.schedule))
        saved["layout"] = [
            _describe_parameter(group, position) | {"state": _shapes(state.get(index, {}))}
            for position, index in enumerate(options["params"])
        ]
        saved_groups.append(saved)
    return packed | {"format_version": FORMAT_VERSION, "state": state, "param_groups": saved_groups}


def restore(checkpoint: Mapping[str, Any], groups: list[Group], state: State) -> None:
    """Load ``checkpoint`` into the groups and the state, or raise and change nothing."""
    version = checkpoint.get("format_version") if isinstance(checkpoint, Mapping) else None
    if version is None:
        raise ValueError(
            "This is not a StoRADARM checkpoint: it has no format_version. Pass what "
            "StoRADARM.state_dict() returned; another optimizer's state cannot be carried over."
        )
    if version != FORMAT_VERSION:
        raise ValueError(
            f"The checkpoint has format version {version!r}, and this release reads version "
            f"{FORMAT_VERSION}. Upgrade riemann_storm."
        )
    try:
        _require_same("the number of groups", len(checkpoint["param_groups"]), len(groups))
        pairs = list(zip(checkpoint["param_groups"], groups, strict=True))
        states = [_read_state(saved, group, checkpoint["state"]) for saved, group in pairs]
        options = [_read_options(saved, group) for saved, group in pairs]
        strengths = _read_strengths(pairs)
    except (KeyError, TypeError, AttributeError, IndexError) as error:
        raise ValueError(
            f"The checkpoint is damaged ({type(error).__name__}: {error}). Load an intact copy."
        ) from error

    state.clear()
    for group, new_state, new_options in zip(groups, states, options, strict=True):
        state.update(new_state)
        group.options.update(new_options)
    for penalty, strength in strengths.items():
        penalty.strength = strength


def _read_state(saved: Mapping[str, Any], group: Group, states: Mapping[int, Any]) -> State:
    _require_same(f"the size of group {group.index}", len(saved["params"]), len(group.parameters))
    result = {}
    for position, parameter in enumerate(group.parameters):
        name, layout = group.name(position), saved["layout"][position]
        for aspect, live in _describe_parameter(group, position).items():
            _require_same(f"the {aspect} of {name}", layout[aspect], live)
        entries = states.get(saved["params"][position], {})
        finite = all(
            torch.as_tensor(v, dtype=torch.float64, device="cpu").isfinite().all()
            for v in entries.values()
        )
        if _shapes(entries) != layout["state"] or not finite:
            raise ValueError(
                f"The checkpoint is damaged: the state of {name} is incomplete, misshapen or "
                "not finite. Load an intact copy."
            )
        if entries:
            device, dtype = parameter.device, working_dtype(parameter.dtype)
            result[parameter] = {
                key: value.to(device, dtype, copy=True) if isinstance(value, Tensor) else value
                for key, value in entries.items()
            }
    return result


def _read_options(saved: Mapping[str, Any], group: Group) -> dict[str, Any]:
    constants = dict(saved["schedule"])
    kind = type(group.schedule).__name__
    _require_same(f"the schedule of group {group.index}", constants.pop("kind"), kind)
    options = {key: _plain(value) for key, value in saved.items() if key not in _STRUCTURE}
    options["schedule"] = dataclasses.replace(group.schedule, **constants)
    Group(group.options | options | {"lr": saved["lr"]}, group.index)  # raises on a bad rate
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
            "and the optimizer as in the run that saved it. Note that .to('meta') and "
            "load_state_dict(assign=True) drop a parameter's manifold."
        )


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
    return {"shape": shape, "manifold": group.geometries[position].name}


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
