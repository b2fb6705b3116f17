"""Which parameters move in a step, and which of them share a stack."""

import warnings
from collections.abc import Hashable, Mapping
from typing import Any

from torch import Tensor

from ..geometry.constraints import is_replaced
from ..penalties import Penalty
from . import entries as flat
from .allocation import Table, current_entries
from .entries import Entries
from .groups import Group
from .sharding import is_sharded
from .stacks import Stack

# Stacking saves a fixed cost for each operation and pays for a copy, so it suits small tensors.
_LARGEST_STACKED = 2**16
_LARGEST_STACK = 2**20


class Stacker:
    """Builds each group's stacks, and keeps them for as long as nothing relevant changes."""

    def __init__(self) -> None:
        self._kept: dict[int, tuple[list[Any], list[Stack]]] = {}

    def clear(self) -> None:
        self._kept.clear()

    def stacks(
        self, group: Group, table: Table, previous_gradients: Mapping[Tensor, Tensor]
    ) -> list[Stack]:
        """As in torch, a parameter without a gradient is left alone, unless its group is one."""
        signature: list[Any] = [type(group.schedule), group.averages, group.sparsity, *group.terms]
        signature += [term._form() for term in group.terms if isinstance(term, Penalty)]
        signature += [
            (id(p), id(manifold), p.grad is None, p.requires_grad, p.dtype, p.device, p.shape)
            for p, manifold in zip(group.parameters, group.manifolds, strict=True)
        ]
        if previous_gradients:
            signature += [p in previous_gradients for p in group.parameters]
        known, stacks = self._kept.get(group.index, (None, []))
        if known == signature and all(stack.is_current(table) for stack in stacks):
            return stacks

        self._kept.pop(group.index, None)
        group.check_options()
        stacks = build(group, table, _moving(group), previous_gradients)
        if all(stack.block.state.step for stack in stacks):  # first steps are taken alone
            self._kept[group.index] = signature, stacks
        return stacks


def _moving(group: Group) -> list[int]:
    """The positions of the parameters that move."""
    positions = []
    for position, p in enumerate(group.parameters):
        if p.requires_grad and p.grad is None and hasattr(p, "manifold"):
            _warn_if_replaced(group, position)
        if p.requires_grad and p.numel() and (p.grad is not None or group.moves_as_one):
            positions.append(position)
    return positions


def _warn_if_replaced(group: Group, position: int) -> None:
    parameter = group.parameters[position]
    if not is_sharded(parameter) and is_replaced(parameter):
        warnings.warn(
            f"The constrained {group.label(position)} is no longer its layer's parameter, so the "
            "layer is not being trained. load_state_dict(assign=True), to('meta') and fully_shard "
            "replace parameters: build the optimizer after them.",
            RuntimeWarning,
            stacklevel=2,
        )


def build(
    group: Group,
    table: Table,
    positions: list[int],
    previous_gradients: Mapping[Tensor, Tensor] | None = None,
) -> list[Stack]:
    """Stacks for these positions. Without ``previous_gradients``, each is alone."""
    piles: dict[Hashable, list[tuple[int, Entries]]] = {}
    counts: dict[Hashable, int] = {}
    stackable = not (group.is_composed or group.schedule._keeps_apart(group.terms))
    for position in positions:
        p, geometry = group.parameters[position], group.geometry(position)
        entries = current_entries(group, position, table)
        kind: Hashable = position
        is_small = p.numel() <= _LARGEST_STACKED and geometry.embedded and not is_sharded(p)
        if previous_gradients is not None and stackable and is_small and flat.steps_taken(entries):
            age = (flat.stacking_key(entries), p in previous_gradients)
            kind = (geometry, p.shape, p.dtype, p.device, age)
            counts[kind] = counts.get(kind, -1) + 1
            kind = (kind, counts[kind] * p.numel() // _LARGEST_STACK)
        piles.setdefault(kind, []).append((position, entries))
    return [
        Stack(group, [position for position, _ in pile], [entries for _, entries in pile], table)
        for pile in piles.values()
    ]
