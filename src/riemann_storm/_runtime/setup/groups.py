"""Parameter groups: their options, and the checks that they must pass."""

import functools
import math
import warnings
from collections.abc import Container
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from ..._geoopt import geoopt
from ..._method.pruning import groups_in_slice, most_zeros
from ..._method.state import slots
from ..._method.stats import SAVED
from ..._tensors import as_real
from ...geometry import (
    Euclidean,
    GeneralizedStiefel,
    Geometry,
    GeooptGeometry,
    geometry_of,
    name_of,
)
from ...geometry.constraints import is_replaced
from ...penalties import Composed, Penalty, Sparsity, Term, terms_of
from ...schedules import AutoSchedule, Schedule, Setting
from .. import torch_internals
from ..distributed.sharding import is_sharded, whole
from ..precision import COMPLEX, FULL, HALF
from .options import INPUT_DIMS, NORM_DIMS

# Far above float32 rounding, and far below what a wrong initialisation gives.
_START_TOLERANCE = 1e-4
# Masked weights are only near their manifold, least of all just after a pruning.
_MASKED_TOLERANCE, _PRUNED_TOLERANCE = 1e-2, 0.2


class Group:
    """One entry of ``param_groups``. Its properties read the options anew, which users may edit."""

    def __init__(self, options: dict[str, Any], index: int) -> None:
        self.options = options
        self.index = index
        #: The positions of lazy parameters that no forward pass has reached. Empty ones stand in.
        self.lazy = {at for at, p in enumerate(options["params"]) if is_lazy(p)}
        self.parameters: list[Tensor] = [
            torch.empty(0, device="cpu", requires_grad=p.requires_grad) if at in self.lazy else p
            for at, p in enumerate(options["params"])
        ]
        #: The parameters that lie in another's memory, and leave the steps to that one.
        self.tied: Container[Tensor] = frozenset()
        self.terms: list[Term] = []
        self.sparsity: Sparsity | None = None
        self.is_composed = False
        for term in terms_of(options["penalty"]):
            if not isinstance(term, Sparsity):
                self.terms.append(term)
                self.is_composed |= isinstance(term, Composed)
            elif self.sparsity is None:
                self.sparsity = term
            else:
                raise ValueError(
                    "A group can have only one Sparsity. Remove one, or split the group."
                )
        self.schedule = options["schedule"]
        if type(self.schedule) is not AutoSchedule:
            self.schedule = _checked_schedule(self.schedule)
        manifold = options["manifold"]
        if not (manifold is None or isinstance(manifold, geoopt.Manifold)):
            raise TypeError(
                f"manifold must be a geoopt manifold such as geoopt.Stiefel(), not {manifold!r}."
            )
        self.manifolds: list[Any] = [getattr(p, "manifold", manifold) for p in self.parameters]
        if not isinstance(average := options.get("average", True), (bool, np.bool_)):
            raise TypeError(f"average must be True or False, not {average!r}.")
        self.slots = slots(len(self.terms))
        self.averages = bool(average) and self.schedule._averages
        #: The last stage that comes ahead of the read, with all of its blocks at hand.
        self.ahead = self.schedule._last_stage_ahead(
            self.terms, bool(self.terms) and self.has_foreign
        )

    @property
    def lr(self) -> float:
        lr = self.options["lr"]
        if type(lr) is float and 0 <= lr < math.inf:
            return lr
        if (number := _checked_number("lr", lr, least=-math.inf)) < 0:
            # Stock schedulers overshoot zero at their end, by rounding or by a step.
            peak = next((self.options[k] for k in ("max_lr", "initial_lr") if k in self.options), 0)
            _checked_number("lr", number, least=-0.5 * float(peak))
        return max(number, 0.0)

    @property
    def pretrained(self) -> bool | None:
        if (declared := self.options.get("pretrained")) is None:
            return None
        if not isinstance(declared, (bool, np.bool_)):
            raise TypeError(f"pretrained must be True, False or None, not {declared!r}.")
        return bool(declared)

    @property
    def weight_decay(self) -> float:
        decay = self.options.get("weight_decay", 0.0)
        is_sound = type(decay) is float and 0 <= decay < math.inf
        return decay if is_sound else _checked_number("weight_decay", decay or 0.0)

    @property
    def has_foreign(self) -> bool:
        """Whether any of the manifolds has a metric of its own."""
        return not all(geometry_of(manifold).embedded for manifold in set(self.manifolds))

    def trained(self) -> list[int]:
        own = enumerate(self.parameters)
        return [at for at, p in own if p.requires_grad and p.numel() and p not in self.tied]

    def moving(self) -> list[int]:
        """As in torch, one without a gradient rests, unless a ``Composed`` term needs it."""
        positions = []
        for position in self.trained():
            parameter = self.parameters[position]
            if parameter.grad is None and not is_sharded(parameter) and is_replaced(parameter):
                warnings.warn(
                    f"The constrained {self.label(position)} is no longer its layer's parameter, "
                    "so the layer is not being trained. load_state_dict(assign=True), to('meta') "
                    "and fully_shard replace parameters: build the optimizer after them.",
                    RuntimeWarning,
                    stacklevel=2,
                )
            if parameter.grad is not None or self.is_composed:
                positions.append(position)
        return positions

    def first_tensors(self, position: int, estimate: Tensor) -> dict[str, Any]:
        """What a new state has beside its ``estimate``."""
        step_stats = torch.zeros(SAVED, dtype=estimate.dtype, device=estimate.device)
        return self.schedule._initial_tensors(self.geometry(position), estimate, step_stats) | {
            "step_stats": step_stats
        }

    @property
    def can_make_zeros(self) -> bool:
        return self.sparsity is not None or any(isinstance(t, Penalty) for t in self.terms)

    def arguments(self) -> list[Tensor]:
        """The whole parameters, if a ``Composed`` term needs them."""
        return [whole(p.detach()) for p in self.parameters] if self.is_composed else []

    def setting(self) -> Setting:
        options = self.lr, self.weight_decay, self.pretrained
        return Setting(*options, self.terms, self.is_composed, self.arguments())

    def sparsity_of(self, position: int) -> Sparsity:
        """The group's ``Sparsity``, along the inputs of this parameter's layer."""
        assert self.sparsity is not None
        if not self.sparsity._needs_layer or (axis := self._axis(INPUT_DIMS, position)) is None:
            return self.sparsity
        return self.sparsity._along(axis)

    def norm_dim(self, position: int) -> int | None:
        """The axis along which ``weight_norm`` divides each slice by its norm, if it does."""
        return self._axis(NORM_DIMS, position)

    def _axis(self, key: str, position: int) -> int | None:
        if (axes := self.options.get(key)) is not None and len(axes) != len(self.parameters):
            raise ValueError(
                f"Group {self.index} has {len(self.parameters)} parameters, but its {key!r} lists "
                f"an axis for {len(axes)}. Edit that list along with the parameters."
            )
        return None if axes is None else axes[position]

    @functools.cached_property
    def patterns(self) -> list[int]:
        """The checksum of each parameter's pattern of zeros."""
        return [self.sparsity_of(at)._pattern() for at in range(len(self.parameters))]

    def geometry(self, position: int) -> Geometry:
        is_complex = self.parameters[position].is_complex()
        return geometry_of(self.manifolds[position], is_complex, bool(self.terms))

    def pruned_geometry(self, position: int) -> Geometry:
        """The geometry for ``Sparsity``, which sees a complex parameter as its real moduli."""
        return geometry_of(self.manifolds[position])

    def name(self, position: int) -> str:
        """What messages and reports call a parameter."""
        if "param_names" in self.options:
            return self.options["param_names"][position]
        return f"parameter {position} of group {self.index}"

    def label(self, position: int) -> str:
        """The name with the shape."""
        return f"{self.name(position)} (shape {tuple(self.parameters[position].shape)})"

    def check_options(self) -> None:
        """Raise unless the options suit the parameters' kinds and shapes."""
        self.lr, self.weight_decay, self.pretrained  # noqa: B018 (reading them checks them)
        if self.options.get("maximize"):
            raise ValueError("StoRADARM has no maximize option. Remove it, and negate the loss.")
        for position, parameter in enumerate(self.parameters):
            if position in self.lazy:
                continue
            constrained = not isinstance(self.geometry(position), Euclidean)
            if parameter.requires_grad or constrained:
                check_tensor(parameter, self.label(position))
            geometry, is_pruned = self.geometry(position), self.sparsity is not None
            objection = self.schedule._objection(geometry, self.terms, is_pruned)
            if objection and parameter.requires_grad:
                raise ValueError(
                    f"{self.schedule!r} cannot serve {self.label(position)}, because {objection}. "
                    "Leave mode out, or put this parameter in a group of its own."
                )
            if parameter.is_complex() and parameter.requires_grad:
                self._check_complex(position)
            if constrained:
                self._check_shape(position)
            for term in self.terms:
                if isinstance(term, Penalty):
                    term._check(parameter.shape)
        if self.sparsity is not None:
            self._check_room(self.sparsity)

    def _check_complex(self, position: int) -> None:
        if real := [term for term in self.terms if not term._takes_complex]:
            raise TypeError(
                f"{self.label(position)} is complex, and {real[0]!r} acts on real numbers. Put it "
                "in a group without that term. L1, GroupL1, L2, LInf and Sparsity act on the "
                "modulus."
            )
        if isinstance(self.manifolds[position], GeneralizedStiefel):
            raise TypeError(
                f"{self.label(position)} is complex, and GeneralizedStiefel is real. Put a complex "
                "V on Stiefel, and use inv(R) V for the weights, where B = R'R."
            )
        if is_sharded(self.parameters[position]):
            raise TypeError(
                f"{self.label(position)} is complex, and cannot be stepped in shards. Leave it out "
                "of fully_shard with ignored_params, or use DistributedDataParallel."
            )

    def _check_shape(self, position: int) -> None:
        manifold = self.manifolds[position]
        fits, reason = manifold.check_point(self.parameters[position], explain=True)
        if not fits:
            raise ValueError(
                f"{self.label(position)} has the wrong shape for {name_of(manifold)}: {reason}. "
                "For a Linear or Conv weight, use make_orthogonal(layer). Put other parameters "
                "in a group without this manifold."
            )

    def _check_room(self, sparsity: Sparsity) -> None:
        rooms = {}
        for position, parameter in enumerate(self.parameters):
            if not (geometry := self.pruned_geometry(position)).embedded:
                raise ValueError(
                    f"Sparsity works on ordinary, Sphere and Stiefel parameters, and "
                    f"{self.label(position)} is on {geometry.name}. Give it a group of its own."
                )
            if parameter.requires_grad and (size := parameter.numel()):
                most = most_zeros(self.sparsity_of(position), geometry, parameter.shape)
                rooms[self.label(position)] = most, size
                self._check_slices(sparsity.share, position)
        if sparsity.joint and rooms:
            most, size = map(sum, zip(*rooms.values(), strict=True))
            rooms = {f"group {self.index}": (most, size)}
        shares = {label: most / size for label, (most, size) in rooms.items()}
        if shares and shares[label := min(shares, key=shares.__getitem__)] < sparsity.share - 1e-9:
            raise ValueError(
                f"{sparsity!r} leaves too few entries for {label} to stay on its manifold. The "
                f"largest share that fits is {math.floor(1000 * shares[label] + 1e-6) / 1000}. Ask "
                f"for less{_fewer_in_a_run(sparsity, shares[label])}, choose another pattern, or "
                "drop the constraint."
            )

    def _check_slices(self, share: float, position: int) -> None:
        if (axis := self.norm_dim(position)) is not None:
            shape = self.parameters[position].shape
            if share > 1 - 1 / groups_in_slice(self.sparsity_of(position), shape, axis):
                raise ValueError(
                    f"{self.sparsity!r} would zero whole slices of {self.label(position)} along "
                    f"axis {axis}, and weight_norm divides by their norms. Remove the weight_norm, "
                    "exclude this weight, or ask for other zeros."
                )

    def check_point(self, position: int, has_mask: bool, may_have_mask: bool = False) -> None:
        """Raise unless the parameter is on its manifold. This reads the device."""
        parameter, geometry = self.parameters[position], self.geometry(position)
        if isinstance(geometry, Euclidean) or parameter.is_meta or not parameter.numel():
            return
        tolerance = max(_START_TOLERANCE, 2 * torch.finfo(parameter.dtype).eps)
        point = as_real(whole(parameter.detach()))[None]
        if (has_mask or may_have_mask) and (point == 0).any():
            tolerance = max(tolerance, _PRUNED_TOLERANCE if has_mask else _MASKED_TOLERANCE)
        if isinstance(geometry, GeooptGeometry) and geometry.is_learned:
            tolerance = math.inf  # each step projects it anew
        distance = geometry.violation(point.float() if point.dtype in HALF else point)
        if not distance <= tolerance:
            raise ValueError(
                f"{self.label(position)} is off its manifold ({name_of(self.manifolds[position])}) "
                f"by a distance of {distance:.2e}. Project it first: "
                "p.data.copy_(manifold.projx(p.data)). For a Linear or Conv weight, use "
                "make_orthogonal(layer)."
            )


def _fewer_in_a_run(sparsity: Sparsity, room: float) -> str:
    if sparsity.within is None or not (count := math.floor(room * sparsity.within)):
        return ""
    return f", such as {count}/{sparsity.within}"


def check_tensor(parameter: Tensor, label: str) -> None:
    """Raise unless the parameter is a dense tensor in its own shape."""
    if engine := torch_internals.flattening_engine(parameter):
        raise flattened_error(label, engine)
    if parameter.layout != torch.strided:
        raise TypeError(f"{label} is sparse. Make it dense with to_dense().")
    if parameter.dtype not in FULL + HALF + COMPLEX:
        raise TypeError(
            f"{label} is {parameter.dtype}, which cannot be trained. Use a floating-point dtype "
            "of 16 bits or more, complex64 or complex128."
        )


def flattened_error(label: str, engine: str) -> TypeError:
    return TypeError(
        f"{label} has been flattened by {engine}. Constraints and penalties need each weight in "
        "its own shape: use fully_shard (FSDP2), or use DistributedDataParallel."
    )


def _checked_number(name: str, value: Any, least: float = 0.0) -> float:
    if not (isinstance(value, Real) or (isinstance(value, Tensor) and value.numel() == 1)):
        raise TypeError(f"{name} must be a number, not {value!r}. Give a penalty as penalty=...")
    if not (math.isfinite(number := float(value)) and number >= least):
        raise ValueError(f"{name} must be finite and non-negative, not {number}.")
    return number


def _checked_schedule(schedule: object) -> Schedule:
    if schedule is None:
        return AutoSchedule()
    if not isinstance(schedule, Schedule):
        raise TypeError(
            f"schedule must be AutoSchedule() or PaperSchedule(), not {schedule!r}. "
            "A torch LR scheduler wraps the optimizer instead."
        )
    return schedule
