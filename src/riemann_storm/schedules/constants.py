"""The default schedule's constants. None has a unit, and each stands with its reason."""

from typing import NamedTuple

# The rate of the preconditioned step

#: An entry's first rate, over its parameter's radius. Wide transformers suffer from more.
RATE = 0.12
#: The rate falls as the root of ``1 + age / HALF_LIFE``, which averages noise out unaided.
HALF_LIFE = 50.0
#: A matrix of at least this rank counts as a network's layer, where long steps keep paying.
#: Anything smaller is treated as a regression, which reaches its minimum and should calm down.
LEAST_LAYER_RANK = 10
#: So that ages faster, by this times any negative agreement.
CALMING = 12.0
#: Under a strong penalty, weights have far to go at a steady pull. A layer's first rate then rises
#: up to this factor. The rise halves where the squared ratio of noise to pull is FAINT_PULL, and
#: at the age PENALISED_AGE, by when most weights have arrived.
PENALISED_RATE, FAINT_PULL, PENALISED_AGE = 6.0, 450.0, 200.0
#: A pruned layer must regrow what it lost with few free entries, so its rate rises by this times
#: its share of zeros.
PRUNED_RATE = 1.7
#: Biases and gains shift every output at once, so they move a little less.
VECTOR_RATE = 0.85
#: A levelled move is this share of the rate, as a root mean square, like Adam's under noise.
LEVELLED_LENGTH = 0.25
#: A direction is stretched to that length by at most this factor, so it fades at a solution.
LEVELLED_BOOST = 6.0

# The radius

#: The least one, for weights that start at zero: about a layer's, and a bias's or coefficient's.
LEAST_LAYER_RADIUS, LEAST_RADIUS = 0.02, 0.1
#: Noise raises a norm too. So the radius follows it up only as far as the outward push exceeds
#: OUTWARD + CHANCE / sqrt(entries), and then at this rate.
OUTWARD, CHANCE, RADIUS_RATE = 0.005, 0.6, 0.35
#: It rises by at most this share in a step, so that a loss with no minimum overflows only slowly.
RADIUS_RISE = 0.035
#: It comes down by RADIUS_FALL a step while it is over this many times the weights' size.
RADIUS_SLACK, RADIUS_FALL = 2.0, 0.98

# The gain: a factor of at most 1 on the rate, steered by the agreement of successive gradients

#: An inspection costs about half a step. This is its interval, and its weight in the running means.
INSPECTION_INTERVAL, SMOOTHING = 3, 0.2
#: A good start survives moves this short, and a poor one shows itself by agreement.
FIRST_GAIN = 0.02
#: In a step the gain's logarithm rises by DRIFT + RISE * agreement, and falls by FALL times any
#: agreement below OVERSHOOT. Networks with little noise train best just above that.
DRIFT, RISE, FALL, OVERSHOOT = 0.04, 0.4, 0.4, -0.55
#: For this many steps, a gain below the second number grows only by agreement above the third, and
#: otherwise falls. So a short fine-tune stays short of the noise that long training can afford.
CAUTIOUS_STEPS, CAUTIOUS_GAIN, CAUTIOUS_AGREEMENT = 100, 0.15, 0.02
#: Agreement above this is no noise. The weights are travelling, and the clock runs back at REWIND.
TRAVEL, REWIND = 0.4, 0.02
#: A move may be this many times the recent ones, whose record fades by STRIDE_FALL a step, though
#: not below the rounding of float64.
STRIDE_SLACK, STRIDE_FALL, LEAST_STRIDE = 3.0, 0.95, 1e-16

# The running means of the preconditioned step

#: ``alpha`` goes from the first to the second over about this age. Early on, gradients date fast.
FIRST_MOMENTUM_WEIGHT, LAST_MOMENTUM_WEIGHT, MOMENTUM_AGE = 0.15, 0.06, 200.0
#: The second moments must remember a rare word or class until it comes again.
SQUARES_WEIGHT = 0.005
#: An inspection changes an entry's second moment by this much in the logarithm, by its signs. In a
#: layer that only adds noise, until the layer begins to settle.
ADAPTATION = 0.25
#: An entry's scale is at least this share of the whole gradient's.
LEAST_SCALE = 1e-10
#: Levelling raises weak directions by at most the inverse root of this: they are mostly noise.
PLAINNESS = 0.1
#: It is renewed by this share. That costs products of the rank's size, so the interval is a sixth
#: of the rank, within these limits.
RENEWAL, RENEWAL_INTERVALS = 0.7, (4, 10)

# The plain step


class Profile(NamedTuple):
    """The pace ``floor + boost / (1 + (age / duration)^3)``."""

    #: The longest move, as a share of the radius.
    limit: float
    #: The agreement above which the step is taken to be too short.
    calm: float
    floor: float
    boost: float = 0.0
    duration: float = 1.0


#: Where the loss sees only a subspace, the penalty alone picks the basis, among many local minima.
#: Long early moves find a good one, and a low floor then leaves little noise.
SEARCH = Profile(limit=1.0, calm=0.1, floor=0.02, boost=6.0, duration=150)
#: In a foreign metric a long move can overflow, and most points can agree while a few oscillate.
FOREIGN = Profile(limit=0.03, calm=0.9, floor=0.3)
#: Up to this step, term i of the energy weighs (i / n)^2, so that the search's gradients fade.
FORGETFUL_STEPS = 2000
#: The energy also fades by this times the agreement above calm, so that a new problem is followed,
#: unless the direction has fallen to this share of the energy's root.
FORGETTING, SETTLED = 0.2, 1e-5
#: A strength that changes by this factor poses a new problem, and sets the age back to this.
NEW_PROBLEM_FACTOR, NEW_PROBLEM_AGE = 1.5, 240.0
#: A direction below this share of the gradient may be rounding noise, and is never magnified.
ROUNDING = 1e-3
#: Here an inspection needs a projection of its own, and steers only slow changes.
PLAIN_INSPECTION_INTERVAL = 15

# The descent

#: ``zeta`` is this times the radius over the energy's root. Less stalls on weak directions.
DESCENT_SPEED = 5.0
#: ``alpha`` falls from the first to the second, as the weak directions come to matter.
DESCENT_MOMENTUM_WEIGHTS = (0.35, 0.03)
#: A direction this many times its recent peak shows an instability, long before an inspection
#: would. Its move is cut to that, and ``zeta`` falls by the excess, at most by the same factor.
SURGE = 1.25
#: The peak fades as the inverse of this power of time, so that steady noise soon stops topping it.
PEAK_FADING = 4
#: A move below this times the radius over ``n`` is short enough for any noise. Shortening it would
#: stall weak directions, and the batches of a shuffled epoch oppose each other however short it is.
SHORT_MOVE = 0.6
#: A move of over this times the radius over ``n`` comes from a loss that has grown. It shortens as
#: fast as it would early in a run.
LONG_MOVE = 5.0
#: A whole gradient below the direction's recent peak comes from a loss that has shrunk. Clear
#: agreement then counts this many times.
HASTE = 4.0
#: Chance explains an agreement of the first over ``sqrt(entries)``, but not of over the second.
DESCENT_CHANCE, MOST_CHANCE = 4.0, 0.9

# All steps

#: A gradient is cut to this many times the usual norm, whose running mean has this weight.
WILD, LEVEL_WEIGHT = 5.0, 0.02
#: ReLU gradients jump, so the recursive correction may be only this share of the innovation.
TRUST = 0.03

# The dual variable

#: ``beta = DUAL_DAMPING (T - 1/2) zeta``. An entry bound for zero then gets there without chatter,
#: which would begin at 1.5.
DUAL_DAMPING = 1.6
#: The first ``beta``, over the norm of the weights divided by the gradient's. With much more, a
#: good start would lose its penalty for a while.
FIRST_DUAL_SCALE = 0.01
#: The memory ``T`` is this times the squared ratio of noise to pull.
NOISE_MEMORY = 25.0
#: But an entry can carry signal while it counts as zero, the more so the higher its matrix's rank.
#: So ``T`` is at most a share of the steps so far: MEMORY_RANK / rank, within these limits.
MEMORY_RANK, MEMORY_SHARES = 1.0, (0.01, 0.1)
#: A layer counts no more steps than these. Otherwise ``beta`` would grow until weights that the
#: network relies on counted as zero.
LAYER_MEMORY_STEPS = 2500
#: The same share for the plain step, of the age beyond this many of its profile's durations.
PLAIN_MEMORY_SHARE, MEMORY_DELAY = 0.04, 2.7
#: In a search, the most by which a longer memory raises ``log(beta)`` in a step.
SOFTENING = 0.002
#: ``beta`` falls by at most this factor in a step, or entries on their way to zero would saturate.
DUAL_FALL = 0.9
#: For the same reason it follows a falling ``lr`` only as fast as this share of ``1 / T``,
DUAL_FOLLOWING = 0.06
#: and not below this ``lr``, where the rounding of float32 would show in ``x / beta``.
LEAST_DUAL_RATE = 3e-4

# Composed terms

#: A map's gain can grow fast, and ``beta`` would freeze the dual variable if it grew along. So
#: this share of the largest possible pull counts as gradient, and ``beta`` may fall faster.
PULL_SHARE, MAPPED_DUAL_FALL = 0.7, 0.5
#: The dual variable lags if it moves this many times as much as the weights.
LAGGING = 3.0
#: The step then shortens as the inverse of this power of time, and recovers half as fast.
BALANCE_POWER = 3.0
#: Extra rounds make up for it, at the price of evaluating the map up to this often in a step.
MOST_ROUNDS = 12
