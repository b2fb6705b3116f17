"""The default schedule's constants. None has a unit, and each stands with its reason."""

from typing import NamedTuple

# The preconditioned step

#: An entry's rate, over its parameter's radius. Transformers suffer from more at the start, and
#: strongly penalised networks would like twice as much.
RATE = 0.09
#: The rate falls as the root of ``1 + age / HALF_LIFE``, which averages noise out with no scheduler.
HALF_LIFE = 250.0
#: A penalty keeps noise from piling up in its weights, so they can move faster by this factor.
PENALISED_RATE = 1.4
VECTOR_RATE = 0.7
#: The least radius, for weights that start at zero: about a usual layer's, and a usual bias's.
LEAST_MATRIX_RADIUS, LEAST_VECTOR_RADIUS = 0.02, 0.1
#: A levelled move is at most this share of the rate, as a root mean square. Adam's moves are about
#: as long under noise. The boost lets a move of low rank reach that length.
LEVELLED_LENGTH, LEVELLED_BOOST = 0.25, 6.0
#: ``alpha``, and the weight of a new batch in the second moments.
MOMENTUM_WEIGHT, SQUARES_WEIGHT = 0.15, 0.01
#: The levelling is renewed by this share at this interval, which costs less than its use.
RENEWAL, RENEWAL_INTERVAL = 0.7, 10

# The gain: a factor of at most 1 on the rate, steered by the agreement of successive gradients

INSPECTION_INTERVAL = 3
#: The weight of an inspection in the running means.
SMOOTHING = 0.2
#: A good start survives moves this short, and a poor one shows itself by agreement.
FIRST_GAIN = 0.02
#: The gain's logarithm rises by DRIFT + RISE * agreement in a step, and falls by FALL times any
#: agreement below OVERSHOOT. Networks train best a little above that value.
DRIFT, RISE, FALL, OVERSHOOT = 0.02, 0.4, 0.4, -0.55
#: Agreement above this level is no noise: the weights are travelling.
TRAVEL = 0.4
#: The radius follows the weights only while the gradient pushes them outwards, beyond this level.
OUTWARD, RADIUS_RATE = 0.02, 0.3

# The plain step


class Profile(NamedTuple):
    """The pace ``floor + boost / (1 + (age / duration)^3)``."""

    #: The longest move, as a share of the radius.
    limit: float
    floor: float
    boost: float = 0.0
    duration: float = 1.0


#: Where the loss sees only a subspace, the penalty alone picks the basis, among many local minima.
#: Long early moves find a good one, and a low floor then leaves little noise.
SEARCH = Profile(limit=1.0, floor=0.02, boost=6.0, duration=150)
#: In a foreign metric a long move can overflow.
FOREIGN = Profile(limit=0.03, floor=0.3)
#: Held zeros are restored by a linear model, which holds for moves up to this share of the radius.
HELD_LIMIT = 0.01
#: Up to this step, term i of the energy weighs (i / n)^2, so that the search's gradients fade.
FORGETFUL_STEPS = 2000
#: The energy also fades by this times the agreement above CALM, so that a new problem is followed.
FORGETTING, CALM = 0.2, 0.1
#: A strength that changes by this factor poses a new problem, and sets the age back to this.
NEW_PROBLEM_FACTOR, NEW_PROBLEM_AGE = 1.5, 240.0
#: A direction below this share of the gradient may be rounding noise, and is never magnified.
ROUNDING = 1e-3
PLAIN_INSPECTION_INTERVAL = 9

# Both

#: A gradient is cut to this many times the usual norm, whose running mean has this weight.
WILD, LEVEL_WEIGHT = 5.0, 0.02
#: ReLU gradients jump, so the recursive correction may be only this share of the innovation.
TRUST = 0.03

# The dual variable

#: ``beta`` over ``zeta`` for each step of memory. An entry bound for zero then gets there without
#: chatter, which begins at 1.5.
DUAL_DAMPING = 1.6
#: The memory ``T`` is NOISE_MEMORY times the squared ratio of noise to pull, but at most a share
#: of the steps so far. With more, entries count as zero while they still carry signal.
NOISE_MEMORY, MEMORY_SHARE, PLAIN_MEMORY_SHARE = 10.0, 1.0, 0.1
#: ``beta`` falls by at most this factor in a step, or entries on their way to zero would saturate.
DUAL_FALL = 0.9
#: For the same reason it follows a falling ``lr`` only as fast as this share of ``1 / T``,
DUAL_FOLLOWING = 0.1
#: and not below this ``lr``, where the rounding of float32 would show in ``x / beta``.
LEAST_DUAL_RATE = 3e-4
#: A ``Composed`` term's dual variable lags if it moves this many times as much as the weights.
LAGGING = 3.0
#: The step is then shortened at this rate, and made up for by at most this many rounds.
BALANCE_RATE, MOST_ROUNDS = 3.0, 12
PLAINNESS = 0.1
ADAPTATION = 0.25
REWIND=.02
LEAST_SCALE=1e-10
STRIDE_FALL,STRIDE_SLACK,LEAST_STRIDE=.95,3.,1e-16
MOST_MEMORY=.06
LEAST_LAYER_RANK=10
LATE=.07
PULL_SHARE = 2.0
FLOORC, SCHED, CHANCE = 1e-10, 1, 1.5
UP=0.5
POW=2
RDIV=6
