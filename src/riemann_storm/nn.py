"""Orthogonal weights for existing layers."""

import warnings
from typing import TypeVar

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from ._geoopt import geoopt
from ._runtime import torch_internals
from ._runtime.distributed.sharding import is_sharded, shard_like, whole
from ._runtime.precision import full_precision
from ._runtime.setup.groups import check_tensor
from .geometry import OrthogonalGroups, OrthogonalStack, OrthogonalWeight, Stiefel
from .geometry.constraints import constrain
from .geometry.polar import polar

_Module = TypeVar("_Module", bound=nn.Module)


# A weight this close to orthogonal has only been rounded, perhaps to bfloat16, or is being pruned.
_NEARLY_ORTHOGONAL = 0.02


def make_orthogonal(
    module: _Module, name: str = "weight", *, rotation: bool = False, per_group: bool | None = None
) -> _Module:
    """Constrain a layer's weight to be orthogonal, and return the layer.

    The weight is read as an ``out x rest`` matrix and replaced by the nearest one with
    orthonormal columns (orthonormal rows if it is wide), so a square complex one becomes unitary.
    One that is orthogonal up to rounding keeps its zeros. It becomes a ``geoopt.ManifoldParameter``
    in place, so its name, shape, memory format and ties to other layers stay as they are. A matrix,
    or a stack of matrices, under torch's own ``orthogonal`` keeps its value and its constraint, and
    loses the parametrization.

    Args:
        module: a Linear or Conv layer, or any module with such a parameter.
        name: the parameter's name in ``module``.
        rotation: take the nearest square matrix with determinant +1. Training cannot change
            the sign of a square weight's determinant, so a rotation is out of reach from -1.
        per_group: for a grouped convolution, True makes each group orthogonal by itself. False
            reads all groups as one matrix, which can leave the layer nearly singular. None does
            that too, with a warning.
    """
    if not isinstance(module, nn.Module):
        raise TypeError(f"make_orthogonal takes a layer, not {type(module).__name__}.")
    label = f"{type(module).__name__}.{name}"
    adopts = _has_torch_constraint(module, name)
    weight = getattr(module, name) if adopts else _parameter(module, name, label)
    if weight.ndim < 2:
        raise ValueError(
            f"{label} has shape {tuple(weight.shape)}, but an orthogonal weight needs two or "
            "more axes. For a unit vector, give the optimizer manifold=geoopt.Sphere()."
        )
    check_tensor(weight, label)
    if rotation and weight.is_complex():
        raise ValueError(
            f"{label} is complex, and training can take a unitary matrix to any determinant. "
            "Leave out rotation=True."
        )
    manifold = OrthogonalWeight(weight.ndim)
    if adopts and weight.ndim > 2:
        manifold = OrthogonalStack(2)
    elif (groups := _groups(module, name, label, per_group)) > 1:
        manifold = OrthogonalGroups(weight.ndim, groups)
    values = whole(weight.detach()).contiguous()
    if values.is_meta or not values.isfinite().all():
        raise ValueError(f"{label} has no finite values to project. Initialise it first.")
    _, long, short = manifold.geometry.as_tall(values[None]).shape
    if rotation and long != short:
        raise ValueError(
            f"{label} is a matrix with sides of {short} and {long}, and only a square one has a "
            "determinant. Leave out rotation=True: this one can reach every orientation."
        )

    with torch.no_grad(), full_precision():
        nearest = _nearest(manifold.geometry, values, rotation)
        padding = getattr(_owner(module, name), "padding_idx", None)
        if padding is not None and nearest[padding].any() and not values[padding].any():
            warnings.warn(
                f"{label} has too few rows to be orthogonal with a padding row of zeros, so that "
                "row is no longer zero. Give it more rows than columns, or leave it free.",
                stacklevel=2,
            )
        if adopts:
            parametrize.remove_parametrizations(module, name)
            weight = getattr(module, name)
        weight.copy_(shard_like(weight, nearest))
    constrain(module, name, manifold)
    return module


def _nearest(geometry: Stiefel, weight: Tensor, rotation: bool) -> Tensor:
    """The nearest orthogonal weight, with all the zeros that rounding alone would fill in."""
    point = weight.to(torch.promote_types(weight.dtype, torch.float32), copy=True)[None]
    tall, error = geometry.as_tall(point), geometry.violation(point)
    if error < _NEARLY_ORTHOGONAL and not (rotation and (tall.det() < 0).any()):
        if error <= max(2 * torch.finfo(weight.dtype).eps, 16 * torch.finfo(point.dtype).eps):
            return weight
        sparse = None if point.all() else geometry.restrict(point, point != 0, may_shed=False)
        if sparse is not None:
            return sparse[0]
    nearest = polar(tall, rotation)
    is_rounding = nearest.norm(dim=2, keepdim=True) < torch.finfo(point.dtype).eps ** 0.5
    tall.copy_(nearest.masked_fill_(is_rounding & ~tall.any(2, keepdim=True), 0))
    return point[0]


def _owner(module: nn.Module, name: str) -> nn.Module:
    return module.get_submodule(name.rpartition(".")[0])


def _groups(module: nn.Module, name: str, label: str, per_group: bool | None) -> int:
    """The number of matrices that the weight's first axis is cut into."""
    layer = _owner(module, name)
    groups = getattr(layer, "groups", 1) if hasattr(layer, "kernel_size") else 1
    if groups > 1 and per_group is None:
        warnings.warn(
            f"{label} has {groups} groups, which are read as one matrix. That can leave the layer "
            "nearly singular. Pass per_group=True to make each group orthogonal by itself, or "
            "per_group=False to keep this reading.",
            stacklevel=3,
        )
    return groups if per_group else 1


def _has_torch_constraint(module: nn.Module, name: str) -> bool:
    """torch reads a convolution's weight as many small matrices, which is seldom what was meant."""
    if not parametrize.is_parametrized(module, name):
        return False
    chain = list(module.get_submodule(f"parametrizations.{name}").children())
    is_alone = len(chain) == 1 and torch_internals.is_torch_orthogonal(chain[0])
    return is_alone and not hasattr(module, "kernel_size")


def _parameter(module: nn.Module, name: str, label: str) -> Tensor:
    parameters = dict(module.named_parameters(remove_duplicate=False))
    if name not in parameters:
        raise ValueError(
            f"{label} is not a parameter. Choose a name from {list(parameters)}; if the weight "
            "has a parametrization such as weight_norm, remove that first."
        )
    weight = parameters[name]
    if nn.parameter.is_lazy(weight):
        raise ValueError(f"{label} is an UninitializedParameter. Run one forward pass first.")
    if type(weight) not in (nn.Parameter, geoopt.ManifoldParameter) and not is_sharded(weight):
        check_tensor(weight, label)
        raise TypeError(f"{label} is a {type(weight).__name__}. Convert it to nn.Parameter first.")
    return weight
