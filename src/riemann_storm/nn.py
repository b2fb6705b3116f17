"""Orthogonal weights for existing layers."""

from typing import TypeVar

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from ._geoopt import geoopt
from ._runtime import torch_internals
from ._runtime.groups import check_tensor
from ._runtime.precision import full_precision
from ._runtime.sharding import is_sharded, shard_like, whole
from .geometry import OrthogonalStack, OrthogonalWeight
from .geometry.constraints import constrain
from .geometry.polar import polar

_Module = TypeVar("_Module", bound=nn.Module)


def make_orthogonal(module: _Module, name: str = "weight", *, rotation: bool = False) -> _Module:
    """Constrain a layer's weight to be orthogonal, and return the layer.

    The weight is read as an ``out x rest`` matrix and replaced by the nearest one with
    orthonormal columns (orthonormal rows if it is wide). It becomes a
    ``geoopt.ManifoldParameter`` in place, so its name, shape, memory format and ties to
    other layers stay as they are. A matrix, or a stack of matrices, under torch's own
    ``orthogonal`` keeps its value and its constraint, and loses the parametrization.

    Args:
        module: a Linear or Conv layer, or any module with such a parameter.
        name: the parameter's name in ``module``.
        rotation: take the nearest square matrix with determinant +1. Training cannot change
            the sign of a square weight's determinant, so a rotation is out of reach from -1.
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
    if weight.is_complex():
        raise TypeError(f"{label} is complex, and only real weights can be made orthogonal.")
    is_stack = adopts and weight.ndim > 2
    matrix = whole(weight.detach())
    matrix = matrix if is_stack else matrix.flatten(1)
    if matrix.is_meta or not matrix.isfinite().all():
        raise ValueError(f"{label} has no finite values to project. Initialise it first.")
    if rotation and matrix.shape[-2] != matrix.shape[-1]:
        raise ValueError(
            f"{label} is a {matrix.shape[-2]} x {matrix.shape[-1]} matrix, and only a square one "
            "has a determinant. Leave out rotation=True: this one can reach every orientation."
        )

    with torch.no_grad(), full_precision():
        nearest = polar(matrix, rotation).reshape(weight.shape)
        if adopts:
            parametrize.remove_parametrizations(module, name)
            weight = getattr(module, name)
        weight.copy_(shard_like(weight, nearest))
    constrain(module, name, OrthogonalStack(2) if is_stack else OrthogonalWeight(weight.ndim))
    return module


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
