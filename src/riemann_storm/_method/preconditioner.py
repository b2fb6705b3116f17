"""The positive definite ``P = S^(1/2) (I + W (L - I) W) S^(1/2)`` in the move ``-zeta P D``.

``S`` scales each entry by the inverse root of its running second moment, as Adam does. ``L``
levels the singular values of a matrix's move, as Muon does, but for one product a step. It mixes
the entries of a row, and ``S`` would magnify what lands on one that has next to no gradient of its
own. So the diagonal ``W``, between 0 and 1, takes such entries out of the mixing.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._tensors import Scalars, identity, norms, panels
from ..geometry import Geometry
from .gauges import sample

#: The squares of smaller gradients vanish in float32.
LEAST_ROOT = 1e-18
_ROOT_ROUNDS = 4


@dataclass(slots=True)
class Preconditioner:
    #: The running mean of each entry's squared gradient.
    squares: Tensor
    #: ``L`` is block diagonal over panels of columns. Here the blocks lie side by side.
    levels: Tensor | None = None

    @classmethod
    def create(cls, geometry: Geometry, x: Tensor) -> "Preconditioner":
        layer = _levelled(geometry, x)
        if layer is None or min(layer.shape[1:]) < 2:
            return cls(torch.zeros_like(x))
        parts = panels(layer.shape[2])
        levels = x.new_zeros(len(x), parts[0].stop, layer.shape[2])
        for part in parts:
            levels[..., part].diagonal(0, 1, 2).fill_(1)
        return cls(torch.zeros_like(x), levels)

    def observe(self, gradient: Tensor, weight: Scalars) -> None:
        if isinstance(weight, Tensor):
            self.squares.lerp_(gradient.square(), weight)
        else:
            self.squares.mul_(1 - weight).addcmul_(gradient, gradient, value=weight)

    def adapt(self, gradient: Tensor, last: Tensor, rate: Scalars) -> None:
        """Free the entries whose gradient keeps its sign, and slow those where it flips.

        Left to the running mean alone, an entry's mobility would grow as its gradient dies down,
        until it became unstable. This stops it short of that. It overwrites ``last``.
        """
        self.squares.mul_(last.sign_().mul_(gradient).sign_().mul_(-rate).exp_())

    def sampled_root(self) -> Tensor:
        """``1 / S`` without its floor, on the entries that an inspection looks at."""
        return sample(self.squares).sqrt().add_(LEAST_ROOT)

    def apply_(
        self,
        geometry: Geometry,
        direction: Tensor,
        floor: Scalars,
        faint: float,
        plainness: Scalars | None,
    ) -> None:
        """Multiply by ``P``, with ``1 / S = sqrt(squares) + floor``.

        ``W`` is 1, less for an entry whose ``sqrt(squares)`` is below ``faint`` times its row's
        mean. With ``p = plainness``, ``L`` first becomes the one that levels this direction:
        ``((1 - p) C + p I)^(-1/2)``, for its Gram matrix ``C`` with mean eigenvalue 1.
        """
        root = self.squares.sqrt()
        if self.levels is None:
            direction.div_(root.add_(floor))
            return
        roots, layer = _levelled(geometry, root), _levelled(geometry, direction)
        assert roots is not None and layer is not None
        shares = (roots / roots.mean(2, keepdim=True).mul_(faint).add_(LEAST_ROOT)).clamp_max_(1)
        direction.mul_(half := root.add_(floor).rsqrt_())
        if plainness is not None:
            # Squaring the direction itself could leave the range of float32.
            unit = (math.sqrt(layer.shape[2]) / norms(layer)).nan_to_num_(0, 0, 0).view(-1, 1, 1)
        for part in (parts := panels(layer.shape[2])):
            panel, share, block = layer, shares, self.levels
            if len(parts) > 1:
                panel, share = layer[..., part], shares[..., part]
                block = block[:, : part.stop - part.start, part]
            mixed = panel * share
            if plainness is not None:
                block.copy_(_inverse_root(mixed * unit, plainness))
            panel.addcmul_(torch.baddbmm(mixed, mixed, block, beta=-1), share)
        direction.mul_(half)


def _levelled(geometry: Geometry, stack: Tensor) -> Tensor | None:
    """A view of each member as a matrix, whose columns ``L`` mixes.

    They are a layer's inputs, whose correlations matter most, unless there are too few outputs
    to tell those from the direction itself.
    """
    if (layer := geometry.as_layer(stack)) is None:
        return None
    _, outputs, inputs = layer.shape
    return layer.mT if inputs and panels(inputs)[0].stop > 2 * outputs else layer


def _inverse_root(matrices: Tensor, plainness: Scalars) -> Tensor:
    """About ``((1 - p) M'M + p I)^(-1/2)``, by Newton-Schulz rounds, which cannot fail.

    Each round multiplies by the cubic that best closes the gap between the least singular
    value and 1, where the least is taken to be that of a typical layer.
    """
    unit = identity(matrices.shape[2], matrices.dtype, matrices.device)
    share = plainness.view(-1, 1, 1) if isinstance(plainness, Tensor) else plainness
    gram = torch.bmm(matrices.mT, matrices).lerp_(unit, share)
    largest = norms(gram).view(-1, 1, 1)
    gram, root, least = gram.div_(largest), unit / largest.sqrt(), 0.06
    for round_ in range(_ROOT_ROUNDS):
        stretch = math.sqrt(3 / (1 + least + least**2))
        linear, cubic = 1.5 * stretch, 0.5 * stretch**3
        factor = torch.add(linear * unit, gram, alpha=-cubic)
        root = torch.bmm(root, factor) if round_ else factor / largest.sqrt()
        if round_ < _ROOT_ROUNDS - 1:
            gram = torch.bmm(factor, torch.bmm(gram, factor))
        least = linear * least - cubic * least**3
    return root
