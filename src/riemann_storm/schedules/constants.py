"""The default schedule's constants. None has a unit, and each stands with its reason.

``benchmarks/ablation.py`` switches their rules off in turn, and shows what misses each.
"""

# Shared by several rules

#: Steps. Norms are remembered for the first, and the rate halves in three times that. Second
#: moments must remember a rare word until it comes again, and take the second. By then the early
#: part of a run is over too, in which gradients date fast and weights have far to go.
SHORT, LONG = 50.0, 200.0
#: A gradient, a move or a rate may exceed its usual size by this factor, but no more.
SLACK = 4.0
#: A record of recent moves, and ``beta``, fall by at most this factor in a step.
FALL = 0.9
#: An inspection costs about half a step, so it comes at the first interval. The second is for what
#: changes slowly and costs more: the levelling, and the plain step's inspection.
INSPECTION_INTERVAL, RARE_INTERVAL = 3, 10
#: An inspection's weight in the running means.
SMOOTHING = 0.2
#: Agreement above the first shows a step that is too short. Above the second it is not even the
#: circling of two adversaries: the weights travel.
CALM, TRAVEL = 0.1, 0.8
#: ReLU gradients jump, so the recursive correction may be only this share of the innovation.
TRUST = 0.03

# The rate of the preconditioned step

#: An entry's first rate, over its parameter's radius. Transformers and conv nets suffer from more.
RATE = 0.12
#: A matrix of at least this rank counts as a network's layer. Anything smaller is a regression.
LEAST_LAYER_RANK = 10
#: That reaches its minimum and should calm down. It ages faster by this times any disagreement.
CALMING = 12.0
#: Under a strong penalty, weights have far to go at a steady pull. A layer's first rate then rises
#: up to this factor. The rise halves where the squared ratio of noise to pull is FAINT_PULL.
PENALISED_RATE, FAINT_PULL = 6.0, 450.0
#: A pruned layer must regrow what it lost with few free entries, so its rate rises by this times
#: its share of zeros.
PRUNED_RATE = 1.7
#: A move is this share of the rate, as a root mean square, like Adam's under noise. A direction is
#: stretched to that length by at most BOOST, so it fades at a solution.
LENGTH, BOOST = 0.25, 6.0
#: The least radius in a network. More wrecks a SIREN, which starts small on purpose, and lets a
#: recurrence's thresholds close before it has learned anything.
LEAST_RADIUS = 0.005
#: The radius of a matrix that starts at zero, and the least one of a regression's coefficients.
BLANK_RADIUS, COEFFICIENT_RADIUS = 0.02, 0.1
#: Weights that are pushed outwards started too small. Their rate gains this times the push, up to
#: the second number.
HASTE, MOST_HASTE = 50.0, 8.0
#: A matrix is a table if over this share of its rows have no first gradient.
IDLE_ROWS = 0.2
#: Evening slows only a layer that is over this many times as sensitive as the typical matrix.
ORDINARY_SENSITIVITY = 2.0
#: A matrix is trained if its correlation is over ``1 + TRAINED_MARGIN / rank``, which is six
#: deviations of a random start's. It then gets at most ``TRAINED_WIDTH / width`` of the rate.
TRAINED_MARGIN, TRAINED_WIDTH = 12.0, 16.0
#: ``weight_decay`` acts as it does under AdamW at this rate, its default.
DECAY_RATE = 1e-3

# The gain: a factor of at most 1 on the rate, steered by the agreement of successive gradients

#: A good start survives moves this short.
FIRST_GAIN = 0.02
#: In a step the gain's logarithm rises by ``RISE * (agreement - OVERSHOOT)``. Under noise that is a
#: warm-up of some thirty steps. Networks with little noise train best just above OVERSHOOT.
RISE, OVERSHOOT = 0.2, -0.6

# The direction of the preconditioned step

#: ``alpha`` goes from the first to the second.
FIRST_MOMENTUM_WEIGHT, LAST_MOMENTUM_WEIGHT = 0.15, 0.06
#: While a parameter settles, an inspection changes an entry's second moment by this much in the
#: logarithm, by its signs.
ADAPTATION = 0.25
#: Levelling raises weak directions by at most the inverse root of this: they are mostly noise.
PLAINNESS = 0.1
#: An entry whose gradient is below this share of its row's mean takes less part in the levelling.
FAINT_ENTRY = 0.3

# The average

#: The newest point weighs this over the steps that the average spans. Penalised weights go on
#: drifting towards their zeros, and a network's never arrive, so there old points count for less.
#: A network passes from the first to the second so that about SHORT steps stay in its average.
RECENCY, DRIFTING_RECENCY = 4.0, 13.0

# The plain step

#: Where the loss sees only a subspace, the penalty alone picks the basis, among many local minima.
#: The pace ``floor + boost / (1 + (age / duration)^3)`` finds a good one with long early moves,
#: and then leaves little noise.
SEARCH_FLOOR, SEARCH_BOOST, SEARCH_DURATION = 0.02, 6.0, 150.0
#: In a foreign metric a long move can overflow. The pace, and the longest move over the radius.
FOREIGN_PACE, FOREIGN_REACH = 0.3, 0.03
#: A strength that changes by this factor poses a new problem.
NEW_PROBLEM_FACTOR = 1.5
#: A direction below this share of the gradient may be rounding noise, and is never magnified.
ROUNDING = 1e-3

# The descent

#: ``zeta`` is this times the radius over the energy's root. Less stalls on weak directions.
DESCENT_SPEED = 5.0
#: The first ``alpha``. It falls to LAST_MOMENTUM_WEIGHT as the weak directions come to matter.
DESCENT_MOMENTUM_WEIGHT = 0.35
#: A direction this many times its recent peak shows an instability, long before an inspection
#: would. Its move is cut to that, and ``zeta`` falls by the excess, at most by the same factor.
SURGE = 1.25
#: ``zeta`` falls as this power of ``1 / n``. The average would like less, and the last point more.
DESCENT_DECAY = 0.85
#: A move below this times the radius over ``n`` is short enough for any noise. Shortening it would
#: stall weak directions, and the batches of a shuffled epoch oppose each other however short it is.
SHORT_MOVE = 0.6

# The dual variable

#: ``beta = DUAL_DAMPING (T - 1/2) zeta``. An entry bound for zero then gets there without chatter,
#: which would begin at 1.5.
DUAL_DAMPING = 1.6
#: The first ``beta``, over the norm of the weights divided by the gradient's. With much more, a
#: good start would lose its penalty for a while.
FIRST_DUAL_SCALE = 0.01
#: The memory ``T`` is this times the squared ratio of noise to pull.
NOISE_MEMORY = 10.0
#: But an entry can carry signal while it counts as zero, the more so the higher its matrix's rank.
#: So ``T`` is at most the steps so far over the rank, which counts as no more than this.
MOST_MEMORY_RANK = 100
#: A layer counts no more steps than these. Otherwise ``beta`` would grow until weights that the
#: network relies on counted as zero.
LAYER_MEMORY_STEPS = 2500
#: In a search, the most by which a longer memory raises ``log(beta)`` in a step.
SOFTENING = 0.002
#: Entries on their way to zero would saturate if ``beta`` followed a falling ``lr`` faster than
#: this share of ``1 / T``.
DUAL_FOLLOWING = 0.06

# Composed terms

#: A map's gain can grow fast, and ``beta`` would freeze the dual variable if it grew along. So
#: this share of the largest possible pull counts as gradient.
PULL_SHARE = 0.7
#: While the dual variable lags, the step shortens as the inverse of this power of time.
BALANCE_POWER = 3.0
#: Extra rounds make up for it, at the price of evaluating the map up to this often in a step.
MOST_ROUNDS = 12
