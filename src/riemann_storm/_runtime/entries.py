"""A parameter's state as torch and checkpoints see it: a flat dictionary of named entries.

The names are those of the fields in ``_method/state.py`` and its parts, with a term's place added
to the fields of its ``Dual``. They are part of the checkpoint format.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor

from .._method.dual import Dual, Rounds
from .._method.gauges import Gauges
from .._method.momentum import Momentum
from .._method.preconditioner import Preconditioner
from .._method.state import State
from .._method.support import Support
from ..geometry import Geometry
from ..schedules import PaperSchedule, Schedule

Entries = dict[str, Any]


def blank(schedule: Schedule, geometry: Geometry, x: Tensor) -> State:
    """The state before the first step, for a stack of one. ``x`` becomes its estimate."""
    state = State(Momentum(x), Gauges.create(x), [schedule._pace()])
    schedule._equip(state, geometry, x)
    return state


def shared(state: State) -> Entries:
    """The stacks, and the numbers that all members have in common."""
    result: Entries = {"step": state.step, "gauges": state.gauges.gauges}
    part: Any
    for part in (state.momentum, state.preconditioner, state.rounds, state.support):
        for name in () if part is None else part.__slots__:
            if (value := getattr(part, name)) is not None:
                result[name] = value
    for index, part in state.duals.items():
        for name in part.__slots__:
            if (value := getattr(part, name)) is not None:
                result[f"{name}{index}"] = value
    copies = {"average": state.average, "master": state.master}
    return result | {name: copy for name, copy in copies.items() if copy is not None}


def split(state: State) -> list[Entries]:
    """Each member's entries. The tensors are views of the stacks."""
    members = [dict(vars(pace)) for pace in state.paces]
    for name, value in shared(state).items():
        rows = value.unbind() if isinstance(value, Tensor) else [value] * len(members)
        for entries, row in zip(members, rows, strict=True):
            entries[name] = row
    return members


def update_numbers(members: Sequence[Any], state: State) -> None:
    """Bring the plain numbers of the entries that ``split`` gave up to date."""
    common = {"step": state.step}
    if state.support is not None:
        common = {name: v for name, v in shared(state).items() if not isinstance(v, Tensor)}
    for entries, pace in zip(members, state.paces, strict=True):
        entries.update(vars(pace))
        entries.update(common)


def join(
    members: Sequence[Entries], schedule: Schedule, terms: int, convert: Callable[[Tensor], Tensor]
) -> State:
    """The state of a block, from its members' entries. A lone member's tensors are not copied."""

    def entry(name: str) -> Any:
        if not isinstance(first := members[0].get(name), Tensor):
            return first if first is None else max(entries[name] for entries in members)
        if len(members) == 1:
            return convert(first.unsqueeze(0))
        return convert(torch.stack([entries[name] for entries in members]).contiguous())

    def part(kind: type, suffix: object = "") -> Any:
        values = [entry(f"{field.name}{suffix}") for field in fields(kind)]
        return kind(*values) if any(value is not None for value in values) else None

    numbers = [field.name for field in fields(schedule._pace)]
    return State(
        momentum=part(Momentum),
        gauges=part(Gauges),
        paces=[schedule._pace(*(entries[name] for name in numbers)) for entries in members],
        step=entry("step"),
        preconditioner=part(Preconditioner),
        duals={index: dual for index in range(terms) if (dual := part(Dual, index))},
        rounds=part(Rounds),
        support=part(Support),
        average=entry("average"),
        master=entry("master"),
    )


def suits(entries: Mapping[str, Any], schedule: Schedule) -> bool:
    """Whether these entries were made under this kind of schedule."""
    return ("beta1" in entries) == isinstance(schedule, PaperSchedule)


def is_of_this_release(entries: Mapping[str, Any]) -> bool:
    return "span" in entries


def is_shardable(name: str) -> bool:
    """Whether an entry of the parameter's shape follows its sharding, or has it only by chance."""
    return name != "gauges"


def steps_taken(entries: Mapping[str, Any]) -> int:
    return entries.get("step", 0)


def holds_zeros(entries: Mapping[str, Any]) -> bool:
    return entries.get("is_active", False)


def previous_point(entries: Mapping[str, Any]) -> Tensor | None:
    return None if "previous" in entries.get("absent", ()) else entries.get("previous")


def without_previous_point(entries: Entries) -> Entries:
    return {name: value for name, value in entries.items() if name != "previous"}


def stacking_key(entries: Mapping[str, Any]) -> tuple[Any, ...]:
    """Members can share a stack only if this agrees."""
    return (
        *sorted(entries),
        *map(entries.get, ("step", "target", "ramp", "is_active", "reached", "kept")),
    )


def estimate(entries: Any) -> Any:
    return entries.get("estimate")


def held_zeros(entries: Mapping[str, Any]) -> Entries:
    """The entries of the ``Support``, which outlast a change of schedule."""
    return {name: entries[name] for name in Support.__slots__ if name in entries}


def is_blank_for(entries: Mapping[str, Any], parameter: Tensor, schedule: Schedule) -> bool:
    """Whether these are entries from before the first step that the parameter can still use."""
    if not is_of_this_release(entries) or "absent" in entries or not suits(entries, schedule):
        return False
    made = entries["estimate"]
    return made.shape == parameter.shape and made.device == parameter.device


def dual(entries: Mapping[str, Any], index: int) -> Tensor | None:
    return entries.get(f"dual{index}")
