"""From parameters and their state to blocks, and back."""

from collections.abc import Hashable, Mapping, MutableMapping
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


def gather(
    group: Group,
    state: State,
    previous_gradients: Mapping[Tensor, Tensor],
    only_started: bool = False,
) -> list[Block]:
    """Stack the parameters that the next step moves into as few blocks as possible.

    As in torch, one without a gradient is left alone, unless a ``Composed`` term supplies
    one. With ``only_started``, take instead the parameters that have moved before.
    """
    stacks: dict[Hashable, tuple[list[int], list[Tensor], list[dict[str, Any]]]] = {}
    stackable = len(group.parameters) > 1 and not group.is_composed
    schedule_keys = group.schedule._state_keys
    for position, p in enumerate(group.parameters):
        entries = state.get(p, {})
        if not schedule_keys <= entries.keys():  # a new parameter, or a new schedule
            entries = {}
        wanted = bool(entries) if only_started else group.is_composed or p.grad is not None
        size = p.numel()
        if not (wanted and p.requires_grad and size):
            continue
        kind: Hashable = position
        if stackable and size <= _LARGEST_STACKED and group.geometries[position].embedded:
            age = (entries.get("step"), p in previous_gradients, *entries)
            kind = (id(group.geometries[position]), p.shape, p.dtype, p.device, age)
        positions, parameters, states = stacks.setdefault(kind, ([], [], []))
        positions.append(position)
        parameters.append(p)
        states.append(entries)
    return [_block(group, *stack, previous_gradients) for stack in stacks.values()]


def _block(
    group: Group,
    positions: list[int],
    parameters: list[Tensor],
    states: list[dict[str, Any]],
    previous_gradients: Mapping[Tensor, Tensor],
) -> Block:
    first, geometry = parameters[0], group.geometries[positions[0]]
    x = _working_copy(parameters, states[0].get("estimate", first))
    if x.dtype != (dtype := working_dtype(x.dtype)):  # the model may have been cast since
        check_tensor(first, group.label(positions[0]), not isinstance(geometry, Euclidean))
        x = x.to(dtype)

    gradients = []
    for position, parameter in zip(positions, parameters, strict=True):
        if (gradient := parameter.grad) is None:
            gradient = torch.zeros_like(parameter)
        elif gradient.layout != torch.strided:
            raise RuntimeError(
                f"{group.label(position)} has a sparse gradient, which StoRADARM does not "
                "support. Build the layer with sparse=False."
            )
        gradients.append(gradient)

    previous_gradient = None
    if previous_gradients and first in previous_gradients and "previous" in states[0]:
        previous_gradient = _stack_like(x, [previous_gradients[p] for p in parameters])
    stacks, numbers = {}, [entries.copy() for entries in states]
    for key, value in states[0].items():
        if type(value) not in (float, int):
            members = [entries.pop(key) for entries in numbers]
            if key != "previous" or previous_gradient is not None:
                stacks[key] = _stack_like(x, members)
    step = states[0].get("step", 0) + 1
    gradient = _stack_like(x, gradients)
    return Block(geometry, x, gradient, step, stacks, numbers, previous_gradient, positions)


def _working_copy(parameters: list[Tensor], model: Tensor) -> Tensor:
    """The parameters as a stack of their own. A lone one is row- or column-major like ``model``.

    Rounding depends on the layout, so taking it from the state keeps a resumed run identical.
    """
    if len(parameters) > 1:
        return torch.stack(parameters).contiguous()
    (parameter,) = parameters
    if not is_column_major(model):
        return parameter[None].clone(memory_format=torch.contiguous_format)
    if parameter.ndim == 2 and is_column_major(parameter):
        return parameter[None].clone()
    return parameter.mT[None].clone(memory_format=torch.contiguous_format).mT


def _stack_like(x: Tensor, members: list[Tensor]) -> Tensor:
    """Stack tensors with the dtype and device of ``x``, and its layout if they have its shape."""
    if len(members) > 1:
        return torch.stack(members).contiguous().to(x)
    stack = members[0][None]
    if stack.stride() == x.stride() and stack.dtype is x.dtype:
        return stack
    return torch.empty_like(x).copy_(stack) if stack.shape == x.shape else stack.to(x)


def scatter(group: Group, block: Block, point: Tensor, state: State, keep_previous: bool) -> None:
    """Write a block's next point and state to its parameters. Repeating it is harmless."""
    if keep_previous:
        block.state["previous"] = block.x
    parameters = []
    rows = zip(*map(Tensor.unbind, block.state.values()), strict=True)
    for position, row, numbers in zip(block.positions, rows, block.numbers, strict=True):
        entries = {**numbers, "step": block.step}
        entries.update(zip(block.state, row, strict=True))
        parameters.append(group.parameters[position])
        state[parameters[-1]] = entries
    torch._foreach_copy_(parameters, point.unbind())
