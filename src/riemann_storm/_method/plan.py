"""What a schedule tells the update."""

import math
from typing import NamedTuple

from .._tensors import Scalars


class Plan(NamedTuple):
    """The numbers of one step, for one member or for a whole block.

    Where a block's members differ, an entry of ``Scalars`` is a vector on the device.
    """

    # These two stay on the host, with each member.

    #: A bound on the length of the move.
    longest: float = 0.0
    #: How far the move may strain orthogonality, as a bound on the spectral norm of ``Z'Z - I``.
    #: If that is small, matrix products undo it. Otherwise a QR does.
    strain: float = math.inf

    #: ``zeta``, for a plan without a ``reach``.
    size: Scalars = 0.0
    #: The longest move, and the length of direction from which on it is taken. So a plan with a
    #: reach has ``zeta = reach / max(full_slope, |P D|)``.
    reach: Scalars = math.inf
    full_slope: Scalars = 1.0
    #: Whether the direction then counts as at least as long as the pull.
    pull_limits: bool = False
    #: The factor on the gradient, which is below 1 for a wild batch.
    clip: Scalars = 1.0
    #: ``alpha``.
    momentum_weight: Scalars = 1.0
    #: Limits the recursive correction ``c``; None keeps ``c = 1``.
    trust: float | None = None
    #: Average Riemannian gradients, carried to each new point by projection. Averaging the
    #: Euclidean ones leaves the manifold's curvature term unsmoothed, which makes long steps
    #: oscillate.
    transported: bool = False
    #: ``beta`` for a plain penalty, and the share of the way that ``y`` moves towards ``u``.
    beta: Scalars = 1.0
    dual_weight: Scalars = 0.0
    #: For the preconditioner: the weight of the new squares, the rate at which they follow the
    #: gradient's signs, the floor under their root, and the share below which an entry is faint.
    squares_weight: Scalars = 1.0
    adaptation: Scalars = 0.0
    floor: Scalars = 0.0
    faint: float = 0.0
    #: If the levelling is to be renewed: from near 0, for full levelling, to 1 for none.
    plainness: Scalars | None = None
    #: The factor of weight decay.
    shrink: Scalars = 1.0
    #: The new point's weight in the average.
    average_weight: Scalars = 1.0
    #: Whether to take the measurements of ``inspection.py``.
    inspects: bool = False


HOST_FIELDS = 2
