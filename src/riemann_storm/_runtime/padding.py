"""Placeholders that give every checkpoint of one optimizer the same entries.

``torch.distributed.checkpoint`` loads only what the receiving ``state_dict()`` already has. So
an entry that can come or go is always saved, and the entry ``absent`` names the placeholders.
"""

from contextlib import suppress

import torch
from torch import Tensor

from .._method.dual import Dual
from .._method.support import Support
from ..penalties import Composed
from ..schedules import AutoSchedule
from . import entries as flat
from .entries import Entries
from .groups import Group
from .precision import HALF, working_dtype
from .sharding import shard_like


def padded(entries: Entries, group: Group, position: int, with_previous: bool) -> Entries:
    parameter = group.parameters[position]
    fullest = _fullest(entries, group, position, with_previous)
    padding = {
        name: shard_like(parameter, torch.zeros_like(value, device=parameter.device))
        if isinstance(value, Tensor)
        else value
        for name, value in fullest.items()
        if name not in entries
    }
    return entries | padding | {"absent": sorted(padding)}


def _fullest(entries: Entries, group: Group, position: int, with_previous: bool) -> Entries:
    """Every entry that this parameter can have, with tensors that take no memory."""
    parameter, geometry = group.parameters[position], group.geometry(position)
    x = torch.empty(1, *parameter.shape, dtype=working_dtype(parameter.dtype), device="meta")
    state = flat.blank(group.schedule, geometry, x)
    state.momentum.previous = x if with_previous else None
    state.average = x if group.averages else None
    state.master = x if parameter.dtype in HALF else None
    if geometry.embedded and group.can_make_zeros:
        state.support = Support.create(geometry, x)
    for index, term in enumerate(group.terms):
        image: Tensor | None = x
        if isinstance(term, Composed):
            shape = _image_shape(term, flat.dual(entries, index), group, position)
            image = None if shape is None else x.new_empty(1, *shape)
        has_gain = isinstance(term, Composed) or not geometry.embedded
        is_probed = has_gain and isinstance(group.schedule, AutoSchedule)
        state.duals[index] = Dual(image, image, x.new_empty(1)) if is_probed else Dual(image)
    return flat.split(state)[0]


def _image_shape(
    term: Composed, dual: Tensor | None, group: Group, position: int
) -> torch.Size | None:
    """The shape of the term's dual variable, if this parameter holds it."""
    if dual is not None:
        return dual.shape
    trained = [at for at, p in enumerate(group.parameters) if p.requires_grad and p.numel()]
    if term.joint and trained[:1] != [position]:
        return None
    arguments = group.arguments()
    # Before the first step the function may lack what it needs. Loading then reports the gap.
    with suppress(Exception), torch.no_grad():
        return term._image(*(arguments if term.joint else [arguments[position]])).shape
    return None
