"""What a schedule tells the update."""

import math
from typing import NamedTuple

from .._tensors import Scalars


class Plan(NamedTuple):
    """The hyperparameters of one step, for one parameter or for a whole block.

    Where a block's members differ, a field of type ``Scalars`` is a vector on the device.
    """

    # The first three fields stay on the host, with each member. Two choose the retraction.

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
    #: ``beta`` for a plain penalty, and the share of the way that ``y`` moves towards ``u``.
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
    #: If this is not 0, the step is that of a composite problem. The Jacobian's diagonal then joins
    #: the root of the second moment with this weight, and takes the place of the whitening.
    jacobian_weight: float = 0.0
    #: In such a step, each orthogonal matrix is whitened anew with this damping, unless it is 1.
    point_damping: float = 1.0
    #: The factor by which weight decay multiplies the weights.
    weight_decay_factor: Scalars = 1.0
    #: The new point's weight in the average.
    average_weight: Scalars = 1.0
    #: Whether to take the measurements of ``periodic_stats.py``.
    collects_stats: bool = False


HOST_FIELDS = 3
