"""From parameters and their state to blocks, and back."""

from collections.abc import Hashable, Iterable, Mapping, MutableMapping
from typing import Any

import torch
from torch import Tensor

from ._tensors import is_column_major, working_dtype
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
    stacks: dict[Hashable, tuple[list[int], list[dict[str, Any]]]] = {}
    stackable = len(group.parameters) > 1 and not group.is_composed
    for position in positions:
        p, geometry = group.parameters[position], group.geometries[position]
        entries = state.get(p, {})
        if not has_started(group, entries):
            entries = {}
        kind: Hashable = position
        if stackable and geometry.embedded and p.numel() <= _LARGEST_STACKED:
            age = (entries.get("step"), tuple(entries), p in previous_gradients)
            kind = (id(geometry), p.shape, p.dtype, p.device, age)
        members, states = stacks.setdefault(kind, ([], []))
        members.append(position)
        states.append(entries)
    return [_block(group, *stack, previous_gradients) for stack in stacks.values()]


def _block(
    group: Group,
    positions: list[int],
    states: list[dict[str, Any]],
    previous_gradients: Mapping[Tensor, Tensor],
) -> Block:
    parameters = [group.parameters[position] for position in positions]
    first, geometry = parameters[0], group.geometries[positions[0]]
    dtype = working_dtype(first.dtype)
    if first.dtype != dtype:  # the model may have been cast since the optimizer was built
        check_tensor(first, group.label(positions[0]), not isinstance(geometry, Euclidean))

    # `x` is always a copy, since it becomes "previous". A lone parameter keeps the layout of its
    # first step: rounding depends on the layout, and a resumed run must not differ.
    estimate = states[0].get("estimate", first)
    if len(parameters) > 1:
        x = torch.stack(parameters).contiguous().to(dtype)
    elif estimate.stride() == first.stride() and first.ndim == 2 and first.dtype == dtype:
        x = first[None].clone()
    elif is_column_major(estimate):
        x = first.mT[None].to(dtype, copy=True, memory_format=torch.contiguous_format).mT
    else:
        x = first[None].to(dtype, copy=True, memory_format=torch.contiguous_format)
    layout = (x.stride()[1:], dtype, x.device)

    def stack(tensors: list[Tensor]) -> Tensor:
        if len(tensors) > 1:
            return torch.stack(tensors).contiguous().to(x)
        (only,) = tensors
        if (only.stride(), only.dtype, only.device) == layout:
            return only[None]
        return torch.empty_like(x).copy_(only) if only.shape == first.shape else only[None].to(x)

    gradient = stack([_gradient(group, position) for position in positions])
    block = Block(geometry, x, gradient, states[0].get("step", 0) + 1, positions=positions)
    if previous_gradients and first in previous_gradients and "previous" in states[0]:
        block.previous_gradient = stack([previous_gradients[p] for p in parameters])
    numbers = []
    for key, value in states[0].items():
        if type(value) is float:
            numbers.append(key)
        elif key != "step" and _is_needed(key, group, block):
            block.state[key] = stack([entries[key] for entries in states])
    block.numbers = [{key: entries[key] for key in numbers} for entries in states]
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


def _is_needed(key: str, group: Group, block: Block) -> bool:
    """False for a state entry that this step replaces unread, or whose penalty term is gone."""
    if key == "previous":
        return block.previous_gradient is not None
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
