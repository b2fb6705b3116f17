"""Parameter groups: their options, and the checks that they must pass."""

import math
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from ._geoopt import geoopt
from .geometry import Euclidean, Geometry, geometry_of
from .penalties import Composed, Penalty, terms_of
from .schedules import AutoSchedule, Schedule

_FULL = (torch.float32, torch.float64)
_HALF = (torch.float16, torch.bfloat16)
# Far above float32 rounding, and far below what a wrong initialisation gives.
_START_TOLERANCE = 1e-4
# Options of other optimizers, which would be ignored without a word.
_FOREIGN_OPTIONS = {
    "weight_decay": "add the squared norm to the loss",
    "maximize": "negate the loss",
}


class Group:
    """One entry of ``param_groups``, read afresh at each use because users may edit it."""

    def __init__(self, options: dict[str, Any], index: int) -> None:
        self.options = options
        self.index = index
        self.parameters: list[Tensor] = options["params"]
        lr = options["lr"]
        self.lr = lr if type(lr) is float and 0 <= lr < math.inf else _checked_rate(lr)
        self.terms = terms_of(options["penalty"])
        self.is_composed = Composed in map(type, self.terms)
        self.schedule = options["schedule"]
        if type(self.schedule) is not AutoSchedule:
            self.schedule = _checked_schedule(self.schedule)
        manifold = options["manifold"]
        if not (manifold is None or isinstance(manifold, geoopt.Manifold)):
            raise TypeError(
                f"manifold must be a geoopt manifold such as geoopt.Stiefel(), not {manifold!r}."
            )
        self.manifolds: list[Any] = [getattr(p, "manifold", manifold) for p in self.parameters]
        self.geometries: list[Geometry] = list(map(geometry_of, self.manifolds))

    def name(self, position: int) -> str:
        """What messages and reports call a parameter."""
        if "param_names" in self.options:
            return self.options["param_names"][position]
        return f"parameter {position} of group {self.index}"

    def label(self, position: int) -> str:
        """The name with the shape."""
        return f"{self.name(position)} (shape {tuple(self.parameters[position].shape)})"

    def check(self) -> None:
        """Raise unless every parameter can be trained as configured. This reads the device."""
        for option, instead in _FOREIGN_OPTIONS.items():
            if self.options.get(option):
                raise ValueError(f"StoRADARM has no {option} option. Remove it, and {instead}.")
        for position, parameter in enumerate(self.parameters):
            constrained = not isinstance(self.geometries[position], Euclidean)
            if parameter.requires_grad or constrained:
                check_tensor(parameter, self.label(position), constrained)
            for term in self.terms:
                if isinstance(term, Penalty):
                    term._check(parameter.shape)
            if constrained and not parameter.is_meta:
                self._check_on_manifold(position)

    @torch.no_grad()
    def _check_on_manifold(self, position: int) -> None:
        parameter, manifold = self.parameters[position], self.manifolds[position]
        geometry, label = self.geometries[position], self.label(position)
        layers = "For a Linear or Conv weight, use make_orthogonal(layer)."
        fits, reason = manifold.check_point(parameter, explain=True)
        if not fits:
            raise ValueError(
                f"{label} has the wrong shape for {geometry.name}: {reason}. {layers} "
                "Put other parameters in a group without this manifold."
            )
        distance = geometry.violation(parameter[None])
        if not distance <= _START_TOLERANCE:
            raise ValueError(
                f"{label} is off its manifold ({geometry.name}) by a distance of {distance:.2e}. "
                f"Project it first: p.data.copy_(manifold.projx(p.data)). {layers}"
            )


def check_tensor(parameter: Tensor, label: str, constrained: bool) -> None:
    """Raise unless the parameter is a whole, dense, real tensor of sufficient precision."""
    if hasattr(parameter, "placements") or hasattr(parameter, "_fsdp_flattened"):
        raise TypeError(
            f"{label} is sharded (DTensor or FSDP). Constraints and penalties need the whole "
            "tensor: use DistributedDataParallel instead."
        )
    if parameter.layout != torch.strided:
        raise TypeError(f"{label} is sparse. Make it dense with to_dense().")
    if constrained and parameter.dtype in _HALF:
        raise TypeError(
            f"{label} is {parameter.dtype}, and half precision cannot hold a point on a "
            "manifold. Keep the weight in float32, and use torch.autocast for speed."
        )
    if parameter.dtype not in _FULL + _HALF:
        raise TypeError(
            f"{label} is {parameter.dtype}, but only real floating-point parameters are "
            "supported. Use float32 or float64, with complex values as two real parts."
        )


def _checked_rate(lr: object) -> float:
    if not (isinstance(lr, Real) or (isinstance(lr, Tensor) and lr.numel() == 1)):
        raise TypeError(f"lr must be a number, not {lr!r}. Give a penalty as penalty=...")
    if not 0 <= (rate := float(lr)) < math.inf:
        raise ValueError(f"lr must be finite and non-negative, not {rate}. The default is 1.")
    return rate


def _checked_schedule(schedule: object) -> Schedule:
    if schedule is None:
        return AutoSchedule()
    if not isinstance(schedule, Schedule):
        raise TypeError(
            f"schedule must be AutoSchedule() or PaperSchedule(), not {schedule!r}. "
            "A torch LR scheduler wraps the optimizer instead."
        )
    return schedule
