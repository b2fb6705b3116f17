"""A norm of complex weights, for a step that holds them as real pairs."""

from torch import Tensor

from .._tensors import Scalars, as_complex, as_real, for_both_parts
from .base import Penalty


class OfModulus(Penalty):
    """``h(|x|)``. Its dual step changes each modulus as ``h`` would, and keeps the phase."""

    def __init__(self, penalty: Penalty) -> None:
        self._penalty = penalty

    def _total(self, stack: Tensor) -> Tensor:
        return self._penalty._total(as_complex(stack).abs())

    def _dual_step(self, v: Tensor, weight: Scalars) -> Tensor:
        entries = as_complex(v)
        return as_real(entries.sgn() * self._penalty._dual_step(entries.abs(), weight))

    def _zeros(self, v: Tensor, weight: Scalars) -> Tensor | None:
        zeros = self._penalty._zeros(as_complex(v).abs(), weight)
        return None if zeros is None else for_both_parts(zeros)

    def __repr__(self) -> str:
        return repr(self._penalty)
