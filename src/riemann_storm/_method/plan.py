"""What a schedule tells the update."""

import math
from enum import Enum, auto
from typing import NamedTuple, TypeVar

from torch import Tensor

from .._tensors import Scalars

_Number = TypeVar("_Number", float, Tensor)


class StepKind(Enum):
    #: ``P`` is the identity.
    PLAIN = auto()
    #: ``P`` scales each entry and whitens a matrix, and ``D`` has Nesterov momentum.
    PRECONDITIONED = auto()
    #: A ``Composed`` term goes through the momentum, and its Jacobian replaces the whitening.
    PRIMAL_DUAL = auto()


class MappedPlan(NamedTuple):
    """The numbers for a term with a map, which finds its own ``beta`` in ``mapped.py``."""

    #: ``beta`` over the least stable one, and the factor by which it may fall in one iteration.
    smoothing_scale: float
    smoothing_decay: float
    #: The share of ``A(x)`` that always counts as on a kink.
    min_kink_share: float
    #: The share of the way that ``y`` moves towards ``u``.
    dual_weight: float
    #: The share by which a violated constraint's multiplier may always exceed ``y``.
    dual_growth: float
    #: What stands in for the norm of a gradient that is 0.
    fallback_grad_norm: float
    samples_jacobian: bool


class Round(NamedTuple):
    """One round of Algorithm 1, in which ``beta = beta1 / divisor``."""

    divisor: float
    #: ``lambda``.
    regularisation: float


class Rounds(NamedTuple):
    """``y`` stays as it is within a round, and jumps to ``u`` at its end."""

    present: Round
    #: The round that the last step has completed, if any.
    ended: Round | None
    #: ``beta1`` shrinks by ``tau2`` unless the residual has fallen by ``tau1``.
    tau1: float
    tau2: float


def first_smoothing(scale: float, param_norm: _Number, grad_norm: _Number) -> _Number:
    """Return the ``beta`` of a first step, on the host or on the device."""
    return scale * (param_norm + 1) / (grad_norm + (grad_norm == 0))


class Plan(NamedTuple):
    """The hyperparameters of one step, for one parameter or for a whole block.

    Where a block's members differ, a field of type ``Scalars`` is a vector on the device.
    """

    kind: StepKind = StepKind.PLAIN

    # These three may differ between members, and stay on the host. Two choose the retraction.

    #: A bound on the norm of the update.
    norm_bound: float = 0.0
    #: A bound on the spectral norm of ``Z'Z - I``, where ``Z`` is the point before retraction. If
    #: that is small, a few matrix products restore orthogonality. Otherwise a QR does.
    orthogonality_error: float = math.inf
    #: Whether to measure the slope along the last update. A block does if any member asks.
    measures_slope: bool = False

    #: ``zeta``, for a plan that has no ``max_update_norm``.
    step_size: Scalars = 0.0
    #: The update is clipped by its norm: ``zeta = max_update_norm / max(clip_threshold, |P D|)``.
    max_update_norm: Scalars = math.inf
    clip_threshold: Scalars = 1.0
    #: The factor that clips the gradient. It is below 1 only for an outlier.
    grad_scale: Scalars = 1.0
    #: ``alpha``, the weight of the new gradient in the momentum.
    momentum_weight: Scalars = 1.0
    #: Limits the recursive correction ``c`` to this share of the noise. None keeps ``c = 1``.
    max_correction: float | None = None
    #: Whether to average Riemannian gradients, carried to each new point by projection. Averaging
    #: the Euclidean ones leaves the manifold's curvature term unsmoothed, which makes long steps
    #: oscillate.
    transported: bool = False
    #: ``beta`` for a lone plain penalty, and the share of the way that ``y`` moves towards ``u``.
    smoothing: Scalars = 1.0
    dual_weight: Scalars = 0.0
    #: The weight of the new squared gradient in the second moment, which is Adam's ``1 - beta2``.
    second_moment_weight: Scalars = 1.0
    #: How much the second moment's logarithm changes with the gradient's signs.
    sign_adaptation: Scalars = 0.0
    #: An entry has converged if its gradient is below this share of the second moment's root.
    resolution: Scalars = 0.0
    #: From 0 to 1, how little the whole gradient changes. Only the sign adaptation reads it.
    persistence: Scalars = 0.0
    #: This is added to the root of the second moment, as in Adam.
    eps: Scalars = 0.0
    #: An entry whose gradient is below this share of its row's mean is whitened less.
    whitening_threshold: float = 0.0
    #: Whether to compute the whitening anew, and its damping, from near 0 to 1 for no whitening.
    refresh_whitening: bool = False
    whitening_damping: Scalars = 1.0
    #: In a primal-dual step, the Jacobian's diagonal joins the second moment with this weight.
    jacobian_weight: float = 0.0
    #: The factor by which weight decay multiplies the weights.
    weight_decay_factor: Scalars = 1.0
    #: The new point's weight in the average.
    average_weight: Scalars = 1.0
    #: Whether to take the measurements of ``periodic_stats.py``.
    collects_stats: bool = False

    # These are for the stages that come ahead of the step's read.

    #: If this is not 0, ``smoothing`` is not known yet, and comes from ``first_smoothing``.
    first_smoothing_scale: float = 0.0
    #: The distance from a constraint's set that is allowed for now, over the norm of ``A(x)``.
    slack: float = 0.0
    mapped: MappedPlan | None = None
    #: This replaces the other numbers of the dual stage.
    rounds: Rounds | None = None
    #: Whether to save the norm of the penalty's gradient.
    measures_penalty: bool = False
    #: How many updates the step takes, all with the same gradient of the loss.
    iterations: int = 1
    #: This is not the last of them, so the dual stage takes no statistics.
    is_inner: bool = False


#: The places of the fields that can be vectors on the device.
VECTOR_FIELDS = [at for at, kind in enumerate(Plan.__annotations__.values()) if kind == Scalars]
