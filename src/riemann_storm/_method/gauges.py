"""What a step measures. It stays on the device until the next step's single read."""

from enum import IntEnum
from typing import NamedTuple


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
    #: How far the last preconditioned move strained orthogonality: see ``Plan``.
    strain: float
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
    """The columns of a state's ``gauges``, in the order of ``Reading``."""

    LENGTH, PULL, VIOLATION, STRAIN, LAG, SEAL = range(6)
    SPANS, UNIFORM, CORRELATION, IDLE = range(6, 10)
    AGREEMENT, NOISE, MOBILITY, OUTWARD, LEAD = range(10, 15)
