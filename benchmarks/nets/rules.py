"""The rules of the default step: how each is switched off, and the witness that misses it."""

from typing import NamedTuple

from riemann_storm.schedules import momentum, recency
from riemann_storm.schedules.preconditioned import rate

HUGE = 1e30


class Rule(NamedTuple):
    #: The values at which the rule does nothing, by ``module.CONSTANT`` or by
    #: ``module.function:argument``.
    off: dict[str, float]
    witness: str


RULES = {
    "whitening": Rule({"preconditioned.scaling.WHITENING_DAMPING": 1.0}, "lstm"),
    "whitening threshold": Rule({"preconditioned.scaling.WHITENING_THRESHOLD": 1e-9}, "soft_masks"),
    "sign adaptation": Rule(
        {"preconditioned.scaling.SIGN_ADAPTATION": 0.0}, "default_step.py two and huge"
    ),
    "rest at convergence": Rule(
        {"preconditioned.scaling.RESOLUTION": 0.0}, "conformance.py collinear"
    ),
    "embedding detection": Rule(
        {"preconditioned.classification.MIN_UNUSED_ROWS": 1.0}, "factorisation"
    ),
    "pretrained detection": Rule(
        {"preconditioned.classification.PRETRAINED_MARGIN": HUGE}, "finetuning.py guesses"
    ),
    "faster head": Rule({"preconditioned.rate.HEAD_SPEED": 0.0}, "finetuning.py small_features"),
    "steering": Rule(
        {"preconditioned.finetuning.STEERING_SPEED": 0.0}, "finetuning.py factor_rises"
    ),
    "significant lag": Rule({"recency.SIGNIFICANT_LAG": 0.0}, "witnesses.py few_directions"),
    "minimum size": Rule({"preconditioned.rate.MIN_NETWORK_RMS": 1e-9}, "copying"),
    "size of a zero matrix": Rule(
        {"preconditioned.rate.ZERO_MATRIX_RMS": rate.MIN_NETWORK_RMS}, "zero_start"
    ),
    "warm-up": Rule({"preconditioned.rate.INITIAL_WARMUP_FACTOR": 1.0}, "large_start"),
    "less decay under lag": Rule({"decay.LAG_WEIGHT": 0.0}, "conformance.py followed_under_noise"),
    "growth boost": Rule({"preconditioned.rate.GROWTH_BOOST": 0.0}, "lstm"),
    "limit on the growth boost": Rule({"preconditioned.rate.MAX_GROWTH_BOOST": HUGE}, "gan"),
    "penalty boost": Rule({"preconditioned.rate.PENALTY_BOOST": 0.0}, "mlp"),
    "less boost for a weak penalty": Rule(
        {"preconditioned.rate.WEAK_PENALTY_NOISE_RATIO": HUGE}, "embeddings"
    ),
    "pruning boost": Rule({"preconditioned.rate.PRUNING_BOOST": 0.0}, "pruned mlp"),
    "slowing sensitive layers": Rule(
        {"preconditioned.layerwise.ORDINARY_SENSITIVITY": HUGE}, "copying"
    ),
    "high threshold of persistence": Rule({"history.PERSISTENT_COSINE": 0.4}, "gan"),
    "momentum schedule": Rule({"momentum.INITIAL_WEIGHT": momentum.FINAL_WEIGHT}, "copying"),
    "descent's momentum": Rule(
        {"momentum.DESCENT_INITIAL_WEIGHT": momentum.INITIAL_WEIGHT}, "descent.py test"
    ),
    "limit on the recursive correction": Rule(
        {"momentum.MAX_CORRECTION": HUGE}, "default_step.py true_zeros_of_sparse_pca or escape"
    ),
    "short average": Rule({"recency.DRIFTING_RECENCY": recency.RECENCY}, "transformer-48"),
    "dual memory": Rule(
        {"smoothing.NOISE_MEMORY": 0.0}, "default_step.py true_zeros_under_noise and cosine"
    ),
    "limit on the dual memory": Rule(
        {"smoothing.LAYER_MEMORY_STEPS": HUGE}, "default_step.py long_run"
    ),
    "slow fall of the smoothing": Rule(
        {"smoothing.LR_FOLLOWING": 2.0}, "loops.py schedulers_keep and False"
    ),
    "search": Rule(
        {"plain.adagrad.SEARCH_BOOST": 0.0}, "auto_schedule.py not without_a and not scale_of"
    ),
    "search after a new strength": Rule(
        {"plain.adagrad.RESTART_RATIO": HUGE}, "witnesses.py raised_late"
    ),
    "spike clipping": Rule({"plain.adagrad.SPIKE_RATIO": 1e3}, "descent.py test"),
    "end of the descent's decay": Rule({"plain.adagrad.SHORT_UPDATE": 0.0}, "descent.py test"),
    "penalty's share of eps": Rule(
        {"smoothing.PENALTY_GRAD_SHARE": 0.0}, "constraints.py both_factors"
    ),
    "balance": Rule({"primal_dual.rules.MAX_BALANCE_SPEED": 0.0}, "composite_race.py convex"),
    "annealing": Rule({"primal_dual.rules.ANNEALING": 0.0}, "chebyshev_regression"),
    "Jacobian's diagonal": Rule(
        {"primal_dual.rules.JACOBIAN_WEIGHT": 1e-9}, "composite_race.py convex"
    ),
    "inner iterations": Rule(
        {"primal_dual.rules.MAX_ITERATIONS": 1}, "default_step.py trend and 50"
    ),
    "rates that last": Rule({"preconditioned.plan.STEADY_STEP": HUGE}, "rules.py steady_rate"),
    "forgetting a first outlier": Rule(
        {"history.FIRST_OUTLIER_RATIO": HUGE}, "default_step.py wild_batch"
    ),
    "gradient clipping": Rule({"history.GRAD_CLIP_RATIO": 1e15}, "default_step.py wild_batch"),
    "fast back-off": Rule({"history.BACKOFF": 1.0}, "default_step.py lasso_settles and 1e-06"),
    "last cosine while settling": Rule(
        {"preconditioned.rate.next_warmup:is_settling": False},
        "kinds_of_parameter.py complex_least",
    ),
    "no rise once converged": Rule(
        {"preconditioned.rate.next_warmup:has_converged": False},
        "default_step.py lasso_settles and 1e-06",
    ),
    "limit on the update's growth": Rule({"preconditioned.limits.MAX_UPDATE_GROWTH": 1e20}, "peak"),
    "longer updates under persistence": Rule(
        {"preconditioned.limits.next_limit:grad_persistence": 0.0}, "witnesses.py far_optimum"
    ),
    "size that follows the weights": Rule(
        {"preconditioned.rate.RMS_GROWTH_RATE": 0.0}, "conformance.py millimetres"
    ),
    "growth under persistence": Rule(
        {"history.excess_norm_growth:persistence": 0.0}, "conformance.py millimetres"
    ),
    "growth of a single number": Rule(
        {"history.MAX_CHANCE_COSINE": 1.0}, "witnesses.py single_number"
    ),
    "size of a penalised thin matrix": Rule(
        {"preconditioned.rate.initial_param_rms:is_penalised_thin": False},
        "default_step.py very_different_units and over",
    ),
    "less decay under a scheduler": Rule({"decay.next_decay_step:last_lr": 0.0}, "pruned mlp"),
    "less decay under persistence": Rule(
        {"decay.next_decay_step:grad_persistence": 0.0}, "witnesses.py late_change"
    ),
    "boost for the most sensitive layer": Rule(
        {"preconditioned.rate.growth_boost:relative_sensitivity": 1.0}, "lstm"
    ),
    "no boost under oscillation": Rule(
        {"preconditioned.rate.OSCILLATION_COSINE": -HUGE}, "mixture_density"
    ),
    "speeding insensitive layers": Rule(
        {"preconditioned.layerwise.MAX_LAYERWISE_FACTOR": 1.0}, "llama"
    ),
    "rate of a free layer's true size": Rule(
        {"preconditioned.layerwise.min_layerwise_factor:is_orthogonal": True},
        "ordinary_models.py faint_layer",
    ),
    "vectors that wait": Rule(
        {"preconditioned.layerwise.waiting_factor:relative_sensitivity": 1.0},
        "foreign_metric.py learned_curvature",
    ),
    "fading of the whitening": Rule(
        {"preconditioned.scaling.WHITENING_NOISE_SCALE": HUGE},
        "default_step.py lasso_settles and 1000000",
    ),
    "trained vectors that vote": Rule(
        {"preconditioned.classification.MIN_TRAINED_VECTORS": HUGE},
        "finetuning.py biases_with_outliers",
    ),
    "nearly orthogonal matrices abstain": Rule(
        {"preconditioned.classification.ORTHOGONAL_CORRELATION": HUGE},
        "finetuning.py nearly_orthogonal",
    ),
    "conv net's first factor": Rule(
        {"preconditioned.finetuning.CONV_NET_FACTOR": 0.0}, "finetuning.py conv_net_starts"
    ),
    "waiting for the head": Rule(
        {"preconditioned.finetuning.steer:is_head_lagging": False}, "finetuning.py small_features"
    ),
    "limit under a low lr": Rule(
        {"preconditioned.finetuning.LIMIT_POWER": 0.0}, "finetuning.py low_lr_slows"
    ),
    "shorter average under lag": Rule(
        {"recency.next_average:is_lagging": False}, "conformance.py followed_under_noise"
    ),
    "network's average": Rule(
        {"recency.usual_recency:is_in_network": False}, "average.py stated_mean and layer"
    ),
    "descent's average": Rule(
        {"recency.DESCENT_RECENCY": recency.RECENCY}, "descent.py running_average"
    ),
    "shorter dual memory at a high rank": Rule({"smoothing.MAX_MEMORY_RANK": 10}, "mlp"),
    "dual memory of the plain step": Rule(
        {"smoothing.PLAIN_MEMORY_STEPS": HUGE}, "auto_schedule.py tiny_batches"
    ),
    "soft first smoothing": Rule(
        {"smoothing.first_scale:is_soft": False}, "constraints.py both_factors"
    ),
    "slack of a constraint": Rule(
        {"smoothing.INITIAL_SLACK": 0.0}, "constraints.py orthogonal_nmf"
    ),
    "limit on the smoothing's fall": Rule(
        {"smoothing.SMOOTHING_DECAY": 0.0}, "constraints.py non_negativity_on_stiefel"
    ),
    "least smoothing under a low lr": Rule(
        {"smoothing.MIN_DUAL_LR": 1e-30}, "witnesses.py geometric_decay"
    ),
    "eps for the penalty's stiffness": Rule(
        {"smoothing.stability_eps:stretch": 0.0}, "conformance.py Simplex and mixed"
    ),
    "plain step's momentum": Rule(
        {"momentum.FLOOR_STEPS": 0.0}, "foreign_metric.py geometric_mean"
    ),
    "search that ends once settled": Rule(
        {"plain.adagrad.SETTLED_SPEED": 0.0}, "auto_schedule.py ends_sooner"
    ),
    "short search for rows": Rule(
        {"plain.adagrad.search_speed:has_basis": True}, "auto_schedule.py ends_sooner"
    ),
    "recall of the sum": Rule({"plain.adagrad.MAX_RECALL": 1.0}, "foreign_metric.py grown_too_far"),
    "sum that forgets": Rule(
        {"plain.adagrad.FORGETTING_SPEED": 0.0}, "auto_schedule.py change_of_the_data"
    ),
    "descent under a smaller loss": Rule(
        {"plain.adagrad.RECOVERY_SPEED": 1.0}, "default_step.py stream_that_changes"
    ),
    "descent under a larger loss": Rule(
        {"plain.adagrad.LONG_UPDATE_STEP": HUGE}, "default_step.py stream_that_changes"
    ),
    "slower balance in a long run": Rule(
        {"primal_dual.rules.BALANCE_STEPS": HUGE}, "default_step.py trend and 50"
    ),
    "lasting limit on the update": Rule(
        {"primal_dual.rules.LASTING_UPDATE": 0.0}, "witnesses.py late_change"
    ),
    "rest at an exact solution": Rule(
        {"primal_dual.rules.ROUNDING_DIRECTION": 0.0}, "composite_race.py exact_up_to_rounding"
    ),
    "rate near the clipping": Rule(
        {"primal_dual.rules.RATE_HEADROOM": HUGE}, "witnesses.py late_change"
    ),
    "loss's share of the swing": Rule(
        {"primal_dual.rules.LOSS_WEIGHT": 1.0}, "conformance.py noise_does_not_stall"
    ),
    "end of a bouncing search": Rule({"primal_dual.rules.MAX_SEARCH_SWING": HUGE}, "fair_pca"),
    "end of a search at a smooth minimum": Rule(
        {"primal_dual.rules.FOUND_UPDATE_SHARE": 0.0}, "robust_pca"
    ),
    "growth of a multiplier": Rule(
        {"primal_dual.rules.DUAL_GROWTH": 0.0}, "witnesses.py multiplier"
    ),
    "dual memory beside a Composed term": Rule(
        {"primal_dual.rules.MIN_PLAIN_MEMORY": 1.0}, "witnesses.py plain_term"
    ),
}
