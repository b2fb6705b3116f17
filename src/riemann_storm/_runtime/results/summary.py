"""The rows of ``optimizer.summary()``."""

import math
from collections.abc import Container

import torch

from ..._method.stats import COLUMN
from ..._tensors import share_of_zeros
from ...geometry import name_of
from ...penalties import terms_of
from ..distributed.sharding import whole
from ..reports import ParameterSummary, Summary
from ..setup import param_state
from ..setup.bucket import Bucket
from ..setup.cache import SetupCache
from ..setup.groups import Group
from ..setup.param_state import OptimizerState


def summarise(groups: list[Group], states: OptimizerState, setup: SetupCache) -> Summary:
    """Return a row for each parameter."""
    kernels = {id(p): own.kernels.name for own in setup.all_buckets() for p in own.parameters}
    return Summary(
        _row(group, at, states, setup.moved, kernels.get(id(parameter)))
        for group in groups
        for at, parameter in enumerate(group.parameters)
    )


def _row(
    group: Group,
    position: int,
    states: OptimizerState,
    moved: Container[int] | None,
    kernels: str | None,
) -> ParameterSummary:
    parameter = group.parameters[position]
    mode, pretrained, step = "not started" if parameter.requires_grad else "frozen", None, 0.0
    if parameter in group.tied:
        mode = "tied"
    elif parameter.requires_grad and states.get(parameter, {}).get("step"):
        block = Bucket.alone(group, position, param_state.current(group, position, states)).block
        mode, pretrained = group.schedule._progress(block.members[0], group.setting())
        has_moved = moved is None or id(parameter) in moved
        update = block.state.step_stats[0, COLUMN.move_norm].item() if has_moved else 0.0
        size = block.geometry.distance_scale(
            parameter.shape, torch.linalg.vector_norm(block.x).item()
        )
        step = update / size if size else math.inf if update else 0.0
    return ParameterSummary(
        name=group.name(position),
        shape=tuple(parameter.shape),
        manifold=name_of(group.manifolds[position]),
        penalty=" + ".join(map(repr, terms_of(group.options["penalty"]))) or None,
        pretrained=pretrained if group.pretrained is None else group.pretrained,
        mode=mode,
        zeros=share_of_zeros(whole(parameter.detach())),
        step=step,
        kernels=kernels,
    )
