"""What a step measures. It stays on the device until the next step's single read."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from .._tensors import Scalars, norms, spread, sums

# Statistics of a larger member are taken from a sample of its rows.
_LARGEST_INSPECTED = 2**20


class Reading(NamedTuple):
    """What the host knows about one member when it plans a step.

    ``F`` is a batch's Riemannian gradient with the pull added, and ``S`` is the
    preconditioner's scaling of the entries. A quantity that is undefined reads 0.
    """

    #: ``|g|``, ``|x|`` and the seal, now. The other entries are the gauges.
    gradient: float
    norm: float
    present_seal: float
    #: The length of the last direction, ``|P D|``, and of the last pull.
    length: float
    pull: float
    #: The violation of the manifold that held zeros have left.
    violation: float
    #: ``sqrt(beta) |u - y|``: how fast the dual variable of a ``Composed`` term is moving.
    lag: float
    #: The seal that the last step left on the average.
    seal: float

    # These come from the first step. See ``origins.py`` for all but the first.

    #: 1 if the loss depends only on the span of the columns.
    spans: float
    uniform: float
    correlation: float
    idle: float

    # The rest comes from an inspection, which takes place every few steps.

    #: The cosine between ``S F`` and the step before's ``S D``: near 1 while steps are too
    #: short, near 0 under noise, and negative while they overshoot.
    agreement: float
    #: ``|g - d|^2 / |pull|^2``, along the manifold.
    noise: float
    #: The typical entry of ``S`` where the penalty pulls.
    mobility: float
    #: How steadily ``-F`` pushes the weights away from the origin, from about -1 to 1.
    outward: float
    #: The cosine between ``F`` and the way to the average, which is uphill if this is positive.
    lead: float


class Gauge(IntEnum):
    """The columns of ``Gauges``, in the order of ``Reading``."""

    LENGTH, PULL, VIOLATION, LAG, SEAL = range(5)
    SPANS, UNIFORM, CORRELATION, IDLE = range(5, 9)
    AGREEMENT, NOISE, MOBILITY, OUTWARD, LEAD = range(9, 14)


@dataclass
class Gauges:
    #: A row for each member, and a column for each ``Gauge``.
    gauges: Tensor

    def __post_init__(self) -> None:
        #: Views that every step needs: the first column, and all the entries in a row.
        self.length, self.flat = self[Gauge.LENGTH], self.gauges.flatten()

    @classmethod
    def create(cls, x: Tensor) -> "Gauges":
        return cls(x.new_zeros(len(x), len(Gauge)))

    def __getitem__(self, gauge: Gauge) -> Tensor:
        return self.gauges.select(1, gauge)

    def replaced(self, gauge: Gauge, values: Tensor) -> "Gauges":
        """A copy with new values, for use before the step is known to be sound."""
        other = Gauges(self.gauges.clone())
        other[gauge].copy_(values)
        return other

    def inspect(
        self,
        x: Tensor,
        fresh: Tensor,
        estimate: Tensor,
        pull: Tensor | None,
        average: Tensor | None,
        root: Tensor | None = None,
        floor: Scalars = 0.0,
    ) -> None:
        """``fresh`` is ``F``, ``estimate`` is the last ``d``, and ``1 / S`` is ``root + floor``.

        Only ``root`` is a sample already, and it is overwritten.
        """
        x, fresh, last = sample(x), sample(fresh), sample(estimate)
        noise = mobility = outward = lead = x.new_zeros(len(x))
        if average is not None:
            lead = _cosines(sample(average) - x, fresh)
        if pull is not None:
            strength = norms(pull := sample(pull))
            last = last + pull
            noise = (norms(fresh - last) / strength).square_()
            if root is not None:
                # Where nothing pulls yet, the gradient stands in.
                weights = torch.addcmul(pull, fresh, spread(strength == 0, x)).square_()
                mobility = sums(weights / root) / sums(weights)
                # A few entries in large units must not speak for all.
                noise = torch.minimum(noise, (x.numel() / len(x)) / (mobility * strength).square_())
        if root is not None:
            outward = sums(x * fresh).div_(sums(x.abs().mul_(root))).neg_()
            fresh, last = fresh / root.add_(floor), last / root
        agreement = _cosines(fresh, last)
        findings = torch.stack([agreement, noise, mobility, outward, lead], 1)
        self.gauges[:, Gauge.AGREEMENT :] = findings.nan_to_num_(0, 0, 0)


def _cosines(a: Tensor, b: Tensor) -> Tensor:
    return sums(a * b) / (norms(a) * norms(b))


def sample(stack: Tensor) -> Tensor:
    """The stack, or evenly spaced rows of it if its members are large."""
    stride = stack.numel() // (len(stack) * _LARGEST_INSPECTED)
    return stack[:, :: stride + 1] if stride else stack
