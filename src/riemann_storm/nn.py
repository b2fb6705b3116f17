"""Orthogonal weights for existing layers."""

from typing import TypeVar

import torch
from torch import nn

from ._geoopt import geoopt
from ._tensors import full_precision
from .geometry import OrthogonalWeight
from .groups import check_tensor

_Module = TypeVar("_Module", bound=nn.Module)


def make_orthogonal(module: _Module, name: str = "weight") -> _Module:
    """Constrain a layer's weight to be orthogonal, and return the layer.

    The weight is read as an ``out x rest`` matrix and replaced by the nearest one with
    orthonormal columns (orthonormal rows if it is wide). It becomes a
    ``geoopt.ManifoldParameter`` in place, so its name, shape, memory format and ties to
    other layers stay as they are.

    Args:
        module: a Linear or Conv layer, or any module with such a parameter.
        name: the parameter's name in ``module``.
    """
    if not isinstance(module, nn.Module):
        raise TypeError(f"make_orthogonal takes a layer, not {type(module).__name__}.")
    label = f"{type(module).__name__}.{name}"
    parameters = dict(module.named_parameters(remove_duplicate=False))
    if name not in parameters:
        raise ValueError(
            f"{label} is not a parameter. Choose a name from {list(parameters)}; if the weight "
            "has a parametrization such as weight_norm, remove that first."
        )
    weight = parameters[name]
    if nn.parameter.is_lazy(weight):
        raise ValueError(f"{label} is an UninitializedParameter. Run one forward pass first.")
    check_tensor(weight, label, constrained=True)
    if type(weight) not in (nn.Parameter, geoopt.ManifoldParameter):
        raise TypeError(f"{label} is a {type(weight).__name__}. Convert it to nn.Parameter first.")
    if weight.ndim < 2:
        raise ValueError(
            f"{label} has shape {tuple(weight.shape)}, but an orthogonal weight needs two or "
            "more axes. For a unit vector, give the optimizer manifold=geoopt.Sphere()."
        )
    if weight.is_meta or not weight.isfinite().all():
        raise ValueError(f"{label} has no finite values to project. Initialise it first.")

    manifold = OrthogonalWeight(weight.ndim)
    with torch.no_grad(), full_precision():
        weight.copy_(manifold.projx(weight))
    weight.__class__ = geoopt.ManifoldParameter
    weight.manifold = manifold  # type: ignore[attr-defined]
    return module
