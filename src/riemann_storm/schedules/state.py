"""The numbers that the default schedule remembers for one parameter."""

from dataclasses import dataclass, field

from .._method.state import ScheduleState
from .history import History
from .preconditioned import rate
from .smoothing import DualState


@dataclass
class AutoState(DualState, History, ScheduleState):
    """This is a view of ``optimizer.state[parameter]``.

    A user's key in that dictionary would hide a method of the same name, so there are no methods.
    """

    # The first step sets these: see classification.py.

    #: Whether the loss depends only on the subspace that the columns span.
    is_subspace_loss: bool = False
    is_embedding: bool = False
    is_pretrained: bool = False
    #: Whether it belongs to one or two new layers beside pretrained weights.
    is_head: bool = False
    #: Whether the parameter came to the optimizer together with a network's layer.
    is_in_network: bool = False
    #: Whether there were enough such parameters to be a network, and not an image or a basis.
    is_whole_network: bool = False

    # These belong to the learning rate: see rate.py and layerwise.py.

    param_rms: float = 0.0
    #: The step count that drives the rate's decay, in every mode.
    decay_step: float = 0.0
    #: In a foreign metric, this is the factor by which forgetting has raised ``zeta``.
    warmup_factor: float = field(default_factory=lambda: rate.INITIAL_WARMUP_FACTOR)
    layerwise_factor: float = 1.0
    relative_sensitivity: float = 1.0
    #: The median ``grad_cosine_ema`` of the network's new parameters.
    network_cosine: float = 1.0
    #: The user's ``lr`` in the last step.
    last_lr: float = 0.0

    # These belong to pretrained weights: see finetuning.py.

    finetune_factor: float = 1.0
    steering_step: int = 0
    slope_square_ema: float = 0.0

    # These limit the update: see limits.py.

    recent_update_norm: float = 0.0
    is_settling: bool = False
    max_update_norm: float = 0.0
    clip_threshold: float = 1.0
    #: The recent peak of the error in orthogonality, for an update of norm 1.
    orthogonality_error: float = 0.0

    # These belong to the steps without a preconditioner: see plain/.

    #: AdaGrad's sum of ``|D|^2``, and the penalty's strength while that was added up.
    sum_of_squares: float = 0.0
    strength: float = 0.0
    #: In a foreign metric, the peak is simply the last norm.
    peak_direction_norm: float = 0.0

    # These belong to a composite problem: see primal_dual/.

    #: The learning rate over ``param_rms``. It is 0 in any other mode.
    composite_rate: float = 0.0
    is_searching: bool = False
    iterations: float = 1.0
    primal_movement_ema: float = 0.0
    dual_movement_ema: float = 0.0
    kink_share_ema: float = 0.0
    dual_swing_ema: float = 0.0
