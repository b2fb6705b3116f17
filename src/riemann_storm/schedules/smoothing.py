"""The smoothing ``beta`` of the penalty, and the memory ``T`` of its dual variable.

The penalty acts through its Moreau envelope, so near a kink it is a spring of stiffness
``1 / beta``. An entry is zero when its mean gradient is within the strength, so under noise the
dual variable has to average over ``T`` steps. That takes ``beta = DAMPING (T - 1/2) zeta``.
"""

from dataclasses import dataclass


@dataclass
class DualState:
    #: ``zeta`` in the last step, for a typical entry.
    step_size: float = 0.0
    #: ``beta`` for the next step, if ``A`` is the identity and there is one term.
    smoothing: float = 0.0
    #: The user's ``lr``, as far as ``beta`` has followed it down.
    dual_lr: float = 0.0


#: The first ``beta``, over the norm of the weights divided by the gradient's. With much more, a
#: good start would lose its penalty for a while.
INITIAL_SMOOTHING = 0.01


def first_scale(is_soft: bool) -> float:
    """Return that for a short first step, or if ``is_soft`` for a penalty as weak as the loss.

    A user's term may be a constraint, whose gradient has no bound. On a compact manifold a stiff
    one would drown the loss in the first steps.
    """
    return 1.0 if is_soft else INITIAL_SMOOTHING


#: A constraint's first slack, over the norm of the weights, and the steps in which it vanishes.
INITIAL_SLACK, SLACK_STEPS = 0.3, 300.0


def slack(step: int, lr: float) -> float:
    """Return how far the weights on a compact manifold may be from a constraint's set.

    Their common points can be isolated, as in orthogonal NMF. A constraint that held at once would
    trap the weights at the nearest one, whatever its loss. A low ``lr`` still keeps a good start.
    """
    return INITIAL_SLACK * min(lr, 1.0) * max(1 - step / SLACK_STEPS, 0.0)


#: An entry that is bound for zero gets there without oscillating, which would begin at 1.5.
DAMPING = 1.6


def dual_weight(step_size: float, smoothing: float) -> float:
    """Return the share of the way to ``u`` that ``y`` moves in a step, which is about ``1 / T``."""
    return min(DAMPING * step_size / smoothing, 0.5)


def stability_eps(step_size: float, lr: float, smoothing: float, stretch: float) -> float:
    """Return the least ``eps`` at which no entry's step overshoots the penalty's spring.

    The whitening can lengthen a step by the factor ``stretch``.
    """
    return 0.5 * DAMPING * stretch * lr * step_size / smoothing


#: A constraint's gradient has no bound, and on a curved manifold it bends the objective. So this
#: share of its root mean square is added to ``eps``.
PENALTY_GRAD_SHARE = 0.7


def curvature_eps(
    step_size: float, rate: float, penalty_grad_norm: float, root_size: float
) -> float:
    """Return what a constraint on a manifold adds to ``eps``."""
    return PENALTY_GRAD_SHARE * step_size / rate * penalty_grad_norm / root_size


#: Entries on their way to zero would saturate if ``beta`` followed a falling ``lr`` faster than
#: this share of ``1 / T``.
LR_FOLLOWING = 0.06
#: Below this ``lr``, the rounding of ``x`` would show in ``x / beta``.
MIN_DUAL_LR = 1e-3
#: The factor by which ``beta`` falls in a step, at the most.
SMOOTHING_DECAY = 0.9


def advance(state: DualState, *, lr: float, unit_step_size: float, memory: float) -> None:
    """Set the next ``beta``, given ``zeta / lr`` and ``T``."""
    state.step_size, last = lr * unit_step_size, state.smoothing
    if lr < state.dual_lr:
        lr = max(lr, state.dual_lr * (1 - LR_FOLLOWING * dual_weight(state.step_size, last)))
    state.dual_lr = max(lr, MIN_DUAL_LR)
    if (wanted := DAMPING * (memory - 0.5) * unit_step_size * state.dual_lr) > 0:
        state.smoothing = min(max(wanted, SMOOTHING_DECAY * last, 1e-30), 1e30)


#: ``T`` over the noise ratio.
NOISE_MEMORY = 10.0
#: An entry can carry signal while it counts as zero, the more so the higher its matrix's rank. So
#: ``T`` is at most the steps so far over the rank, which is clamped to this range.
MIN_MEMORY_RANK, MAX_MEMORY_RANK = 10, 100
#: A layer counts no more steps than these. Otherwise ``beta`` would grow until weights that the
#: network relies on counted as zero.
LAYER_MEMORY_STEPS = 2500


def preconditioned_memory(noise_ratio_ema: float, step: int, rank: int, is_layer: bool) -> float:
    """Return ``T`` for the preconditioned step."""
    if is_layer:
        step = min(step, LAYER_MEMORY_STEPS)
    rank = min(max(rank, MIN_MEMORY_RANK), MAX_MEMORY_RANK)
    return min(NOISE_MEMORY * noise_ratio_ema, step / rank)


#: In the plain step, ``T`` grows by at most 1 in this many steps.
PLAIN_MEMORY_STEPS = 50.0


def plain_memory(noise_ratio_ema: float, settled_steps: float) -> float:
    """Return ``T`` for the plain step, given the steps since any search ended."""
    return min(NOISE_MEMORY * noise_ratio_ema, settled_steps / PLAIN_MEMORY_STEPS)
