"""Complex matrices with orthonormal columns."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._tensors import as_complex, as_real, complex_shape
from .base import Geometry
from .stiefel import Stiefel


@dataclass(frozen=True)
class Unitary(Geometry):
    """A step holds complex weights as real pairs. This hands ``Stiefel`` complex views of them.

    Pruning ranks the moduli, so it asks ``stiefel`` itself.
    """

    stiefel: Stiefel
    retracts_ambient_update = True

    @property
    def name(self) -> str:
        return self.stiefel.name

    def tangent_(self, x: Tensor, gradient: Tensor) -> Tensor:
        self.stiefel.tangent_(as_complex(x), _view(gradient))
        return gradient

    def retract_(self, x: Tensor, move: Tensor, norm_bound: float, error: float = math.inf) -> None:
        self.stiefel.retract_(_view(x), as_complex(move), norm_bound, error)

    def retract_ambient_(self, x: Tensor, move: Tensor, norm_bound: float, error: float) -> Tensor:
        return self.stiefel.retract_ambient_(_view(x), as_complex(move), norm_bound, error)

    def project(self, x: Tensor) -> Tensor:
        return as_real(self.stiefel.project(as_complex(x)))

    def violation(self, x: Tensor) -> float:
        return self.stiefel.violation(as_complex(x))

    def restrict(self, x: Tensor, support: Tensor, may_shed: bool) -> Tensor | None:
        support = support[..., ::2] | support[..., 1::2]
        point = self.stiefel.restrict(as_complex(x), support, may_shed)
        return None if point is None else as_real(point)

    def restore_(self, x: Tensor, mask: Tensor, cg_iterations: int) -> Tensor:
        return self.stiefel.restore_(_view(x), mask[..., ::2].contiguous(), cg_iterations)

    def as_layer(self, stack: Tensor) -> Tensor | None:
        return self.stiefel.as_layer(stack)

    def ignores_basis(self, x: Tensor, gradient: Tensor) -> Tensor:
        return self.stiefel.ignores_basis(as_complex(x), as_complex(gradient))

    def squared_norm(self, shape: torch.Size) -> float:
        return self.stiefel.squared_norm(complex_shape(shape))


def _view(pairs: Tensor) -> Tensor:
    """Unlike ``as_complex``, this never copies, so it can be written to."""
    return torch.view_as_complex(pairs.unflatten(-1, (-1, 2)))
