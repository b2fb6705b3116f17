"""The statistics of a step. They stay on the device until the next step reads them all at once."""

from enum import IntEnum
from typing import NamedTuple


class StepStats(NamedTuple):
    """What the host knows about one parameter when it plans a step.

    ``F`` is a minibatch's Riemannian gradient plus the penalty's gradient, and ``S`` is the
    preconditioner's scaling of the entries. A quantity that is undefined is 0.
    """

    # These three are measured at the start of the step that reads them.

    grad_norm: float
    param_norm: float
    #: The checksum of the weights. It differs from ``weights_checksum`` if the user edited them.
    current_checksum: float

    # The previous step left these.

    #: ``|P D|``.
    direction_norm: float
    penalty_grad_norm: float
    #: How far the masked weights were from their manifold. In flat space, 1 if a prox failed.
    violation: float
    #: A bound on the spectral norm of ``Z'Z - I``, where ``Z`` is the point before retraction.
    orthogonality_error: float
    #: Only a term with a map needs these two: ``-<D, dx>``, by which the update ``dx`` lowers the
    #: objective, and ``zeta`` times the typical entry of ``S``.
    descent: float
    step_size: float
    #: For such a term: the dual step's squared length over its step size, the share of the change
    #: in ``A(x)`` that was on kinks, and ``|u - y|^2 / |u|^2``.
    dual_movement: float
    kink_share: float
    dual_swing: float
    #: The norm of the gradient of the ``Composed`` terms.
    composed_grad_norm: float
    #: For pretrained weights, ``<F, S D>`` with the ``D`` before. It is positive while the
    #: objective still falls along that update.
    slope: float
    weights_checksum: float

    # The first step measures these, in ``initial_stats.py``.

    #: 1 if the loss depends only on the subspace that the columns span, as in PCA.
    is_subspace_loss: float
    #: 1 if all the entries are equal.
    is_constant: float
    #: Above 1 if the weights do not look like a random initialisation. For a matrix that is how
    #: correlated its rows are.
    structure: float
    #: The share of a matrix's rows that have no gradient.
    zero_grad_rows: float

    #: The length of the last step's move, which only ``summary()`` reads.
    move_norm: float

    # These are measured every few steps, in ``periodic_stats.py``.

    #: The cosine between ``S F`` and the previous step's ``S D``. It is near 1 while steps are too
    #: short, near 0 under noise, and negative while they overshoot.
    grad_cosine: float
    #: The squared norm of the gradient's noise ``g - d``, over that of the penalty's gradient.
    noise_ratio: float
    #: The typical entry of ``S``, among those on which the penalty acts.
    preconditioner_scale: float
    #: How steadily ``-F`` points away from the origin, from about -1 to 1.
    norm_growth: float
    #: The cosine between ``F`` and ``average - x``, which is positive when the average lags.
    average_lag_cosine: float


class Stat(IntEnum):
    """The columns of ``State.step_stats``, in the order of ``StepStats``."""

    DIRECTION_NORM, PENALTY_GRAD_NORM, VIOLATION, ORTHOGONALITY_ERROR = range(4)
    DESCENT, STEP_SIZE, DUAL_MOVEMENT, KINK_SHARE, DUAL_SWING, COMPOSED_GRAD_NORM = range(4, 10)
    SLOPE, WEIGHTS_CHECKSUM = range(10, 12)
    IS_SUBSPACE_LOSS, IS_CONSTANT, STRUCTURE, ZERO_GRAD_ROWS, MOVE_NORM = range(12, 17)
    GRAD_COSINE, NOISE_RATIO, PRECONDITIONER_SCALE, NORM_GROWTH, AVERAGE_LAG_COSINE = range(17, 22)
