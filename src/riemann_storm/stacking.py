"""From parameters and their state to blocks, and back."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, MutableMapping
from typing import Any

import torch
from torch import Tensor

from ._tensors import working_dtype
from .block import Block
from .geometry import Euclidean
from .groups import Group, check_tensor

State = MutableMapping[Tensor, dict[str, Any]]

# Stacking saves a fixed cost for each operation and pays for a copy, so it suits small tensors.
_LARGEST_STACKED = 2**14
_TERM_ENTRIES = ("dual", "probe", "gain")


def has_started(group: Group, entries: Mapping[str, Any]) -> bool:
    """Whether a parameter's state comes from steps under the group's present schedule."""
    return group.schedule._state_keys <= entries.keys()


def trainable_positions(group: Group) -> list[int]:
    """The parameters that the next step moves.

    As in torch, one without a gradient is left alone, unless a ``Composed`` term supplies one.
    """
    if group.lr == 0 and group.schedule._pauses:
        return []
    composed = group.is_composed
    return [
        position
        for position, p in enumerate(group.parameters)
        if p.requires_grad and p.numel() > 0 and (composed or p.grad is not None)
    ]


def gather(
    group: Group,
    positions: Iterable[int],
    state: State,
    previous_gradients: Mapping[Tensor, Tensor],
) -> list[Block]:
    """Stack the chosen parameters into as few blocks as their differences allow."""
    stacks: dict[Hashable, list[tuple[int, dict[str, Any]]]] = defaultdict(list)
    stackable = len(group.parameters) > 1 and not group.is_composed
    for position in positions:
        p, geometry = group.parameters[position], group.geometries[position]
        entries = state.get(p, {})
        if not has_started(group, entries):
            entries = {}
        kind: Hashable = position
        if stackable and geometry.embedded and p.numel() <= _LARGEST_STACKED:
            age = (entries.get("step"), frozenset(entries), p in previous_gradients)
            kind = (geometry, p.shape, p.dtype, p.device, age)
        stacks[kind].append((position, entries))
    return [_block(group, members, previous_gradients) for members in stacks.values()]


def _block(
    group: Group,
    members: list[tuple[int, dict[str, Any]]],
    previous_gradients: Mapping[Tensor, Tensor],
) -> Block:
    positions, states = zip(*members, strict=True)
    parameters = [group.parameters[position] for position in positions]
    first, geometry = parameters[0], group.geometries[positions[0]]
    dtype, device = working_dtype(first.dtype), first.device
    if first.dtype != dtype:  # the model may have been cast since the optimizer was built
        check_tensor(first, group.label(positions[0]), not isinstance(geometry, Euclidean))

    def stack(tensors: list[Tensor]) -> Tensor:
        # Always contiguous: rounding depends on the layout, and a resumed run must not differ.
        stacked = tensors[0][None] if len(tensors) == 1 else torch.stack(tensors)
        if stacked.dtype != dtype or stacked.device != device:
            stacked = stacked.to(device, dtype)
        return stacked.contiguous()

    x = torch.stack(parameters).contiguous()  # a copy, which becomes "previous"
    block = Block(
        geometry,
        x if x.dtype == dtype else x.to(dtype),
        stack([_gradient(group, position) for position in positions]),
        step=states[0].get("step", 0) + 1,
        numbers=[{k: v for k, v in entries.items() if type(v) is float} for entries in states],
        positions=positions,
    )
    if previous_gradients and first in previous_gradients and "previous" in states[0]:
        block.previous_gradient = stack([previous_gradients[p] for p in parameters])
    for key, value in states[0].items():
        needed = block.previous_gradient is not None if key == "previous" else _is_live(key, group)
        if needed and isinstance(value, Tensor):
            block.state[key] = stack([entries[key] for entries in states])
    return block


def _gradient(group: Group, position: int) -> Tensor:
    parameter = group.parameters[position]
    if (gradient := parameter.grad) is None:
        return torch.zeros_like(parameter)
    if gradient.layout != torch.strided:
        raise RuntimeError(
            f"{group.label(position)} has a sparse gradient, which StoRADARM does not support. "
            "Build the layer with sparse=False."
        )
    return gradient


def _is_live(key: str, group: Group) -> bool:
    """False for a state entry of a penalty term that has been removed."""
    stem = key.rstrip("0123456789")
    return stem not in _TERM_ENTRIES or int(key[len(stem) :]) < len(group.terms)


def scatter(group: Group, block: Block, point: Tensor, state: State, keep_previous: bool) -> None:
    """Write a block's next point and state to its parameters. Repeating it is harmless."""
    parameters = [group.parameters[position] for position in block.positions]
    stacks = {**block.state, "previous": block.x} if keep_previous else block.state
    rows = zip(*[stack.unbind() for stack in stacks.values()], strict=True)
    for parameter, row, numbers in zip(parameters, rows, block.numbers, strict=True):
        state[parameter] = dict(zip(stacks, row, strict=True), **numbers, step=block.step)
    torch._foreach_copy_(parameters, point.unbind())
