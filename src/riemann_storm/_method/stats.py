"""The statistics of a step. They stay on the device until the next step reads them all at once."""

from typing import Generic, TypeVar

from typing_extensions import NamedTuple

_Value = TypeVar("_Value")


class StepStats(NamedTuple, Generic[_Value]):
    """What the host knows about one parameter when it plans a step.

    ``F`` is a minibatch's Riemannian gradient plus the penalty's gradient, and ``S`` is the
    preconditioner's scaling of the entries. A quantity that is undefined is 0.
    """

    # These three are measured at the start of the step that reads them.

    grad_norm: _Value
    param_norm: _Value
    #: The checksum of the weights. It differs from ``weights_checksum`` if the user edited them.
    current_checksum: _Value

    # The previous step left these.

    #: ``|P D|``.
    direction_norm: _Value
    penalty_grad_norm: _Value
    #: How far the masked weights were from their manifold. In flat space, 1 if a prox failed.
    violation: _Value
    #: A bound on the spectral norm of ``Z'Z - I``, where ``Z`` is the point before retraction.
    orthogonality_error: _Value
    #: Only a term with a map needs these two: ``-<D, dx>``, by which the update ``dx`` lowers the
    #: objective, and ``zeta`` times the typical entry of ``S``.
    descent: _Value
    step_size: _Value
    #: For such a term: the dual step's squared length over its step size, the share of the change
    #: in ``A(x)`` that was on kinks, and ``|u - y|^2 / |u|^2``.
    dual_movement: _Value
    kink_share: _Value
    dual_swing: _Value
    #: The norm of the gradient of the ``Composed`` terms.
    composed_grad_norm: _Value
    #: For pretrained weights, ``<F, S D>`` with the ``D`` before. It is positive while the
    #: objective still falls along that update.
    slope: _Value
    weights_checksum: _Value

    # The first step measures these, in ``initial_stats.py``.

    #: 1 if the loss depends only on the subspace that the columns span, as in PCA.
    is_subspace_loss: _Value
    #: 1 if all the entries are equal.
    is_constant: _Value
    #: Above 1 if the weights do not look like a random initialisation. For a matrix that is how
    #: correlated its rows are.
    structure: _Value
    #: The share of a matrix's rows that have no gradient.
    zero_grad_rows: _Value

    #: The length of the last step's move, which only ``summary()`` reads.
    move_norm: _Value

    # These are measured every few steps, in ``periodic_stats.py``.

    #: The cosine between ``S F`` and the previous step's ``S D``. It is near 1 while steps are too
    #: short, near 0 under noise, and negative while they overshoot.
    grad_cosine: _Value
    #: The squared norm of the gradient's noise ``g - d``, over that of the penalty's gradient.
    noise_ratio: _Value
    #: The typical entry of ``S``, among those on which the penalty acts.
    preconditioner_scale: _Value
    #: How steadily ``-F`` points away from the origin, from about -1 to 1.
    norm_growth: _Value
    #: The cosine between ``F`` and ``average - x``, which is positive when the average lags.
    average_lag_cosine: _Value


#: The number of statistics that the reading step measures, and of those that a state keeps.
FRESH = StepStats._fields.index("direction_norm")
SAVED = len(StepStats._fields) - FRESH
#: Each statistic's column in ``State.step_stats``. Their order is part of a checkpoint's format.
COLUMN: StepStats[int] = StepStats._make(range(-FRESH, SAVED))
