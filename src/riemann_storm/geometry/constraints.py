"""Constraints that outlive their parameters.

torch replaces a layer's parameters in ``to("meta")``, ``load_state_dict(assign=True)``,
``fully_shard`` and more, and a manifold would go with them. So the layer remembers it too.
Pickled models name this module.
"""

import weakref
from typing import Any

from torch import Tensor, nn

from .._geoopt import geoopt

_ALIVE: "weakref.WeakSet[Constraint]" = weakref.WeakSet()


class Constraint:
    """The manifold of one layer's parameter. The layer holds this, and copies carry it along."""

    def __init__(self, layer: nn.Module, name: str, manifold: geoopt.Manifold) -> None:
        self._layer, self.name, self.manifold = weakref.ref(layer), name, manifold
        #: The identity of the last parameter that was seen with this manifold.
        self.holder: int | None = None
        _ALIVE.add(self)

    def __getstate__(self) -> tuple[Any, ...]:
        return self._layer(), self.name, self.manifold

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        if state[0] is not None:
            Constraint.__init__(self, *state)

    @property
    def parameter(self) -> Tensor | None:
        """The layer's present parameter of that name."""
        layer = self._layer()
        own = () if layer is None else layer.named_parameters(recurse=False, remove_duplicate=False)
        return dict(own).get(self.name)


def constrain(layer: nn.Module, name: str, manifold: geoopt.Manifold) -> None:
    """Put a layer's parameter on a manifold, now and after any replacement."""
    path, _, name = name.rpartition(".")
    layer = layer.get_submodule(path)
    constraint = Constraint(layer, name, manifold)
    vars(layer).setdefault("_manifold_constraints", {})[name] = constraint
    attach(parameter := getattr(layer, name), manifold)
    constraint.holder = id(parameter)


def attach(parameter: Any, manifold: geoopt.Manifold) -> None:
    if type(parameter) is nn.Parameter:
        parameter.__class__ = geoopt.ManifoldParameter
    parameter.manifold = manifold


def reattach_all() -> None:
    """Give each replaced parameter its layer's manifold.

    Accelerate rebuilds a parameter from its type, and geoopt then fills in ``Euclidean()``.
    """
    for constraint in list(_ALIVE):
        if (parameter := constraint.parameter) is None:
            continue
        manifold = getattr(parameter, "manifold", None)
        is_rebuilt = type(manifold) is geoopt.Euclidean and id(parameter) != constraint.holder
        if manifold is None or is_rebuilt:
            attach(parameter, constraint.manifold)
        constraint.holder = id(parameter)


def is_replaced(parameter: Tensor) -> bool:
    """Whether this was a constrained layer's parameter, and the layer now has another."""
    if (manifold := getattr(parameter, "manifold", None)) is None:
        return False
    present = [c.parameter for c in list(_ALIVE) if c.manifold is manifold]
    return any(p is not None for p in present) and not any(p is parameter for p in present)
