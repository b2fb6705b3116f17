"""The default step for networks, regressions, and any other loss that sees a basis."""

import math

from .._method.block import Member
from .._method.coupling import is_pulled
from .._method.plan import Plan
from .._method.preconditioner import LEAST_ROOT
from . import constants as c
from . import pace as pacing
from .base import Setting
from .pace import AutoPace
from .steering import advance_clock, allowed_stride, chance, follow_radius, push, steer_gain, travel


def preconditioned_plan(member: Member, setting: Setting) -> Plan:
    """Until the plan is put together, all lengths are those for ``lr = 1``."""
    pace, reading = member.pace, member.reading
    step, rank, lr = pace.step + 1, member.rank, setting.lr
    root_size, is_layer = member.root_size, rank >= c.LEAST_LAYER_RANK
    is_penalised = is_pulled(setting.terms, pace.kept)

    if not setting.is_composed:  # the user may have removed such a term
        pace.balance = 1.0
    clip = pacing.clip(pace, reading.gradient)
    if _inspects(step - 1):
        pacing.note(pace, reading, c.INSPECTION_INTERVAL)
    average_weight = pacing.average_weight(pace, is_penalised, chance(member))
    strain = pacing.strain_per_length(pace, reading) if member.geometry.absorbs else 0.0
    stride = allowed_stride(pace, reading, growth=steer_gain(pace, reading))
    is_regression = is_penalised and not is_layer
    follow_radius(pace, member, reading.norm / root_size, is_regression, setting.is_composed)
    advance_clock(pace, lr, is_layer or pace.is_in_network)

    # A user who lowers lr to fine-tune has done the ceiling's work already.
    pace.peak_lr = max(pace.peak_lr, setting.peak_lr)
    ceiling = min(pace.ceiling / min(pace.peak_lr, 1.0), 1.0)
    rate = c.RATE * pace.radius * ceiling / math.sqrt(1 + pace.age / c.SHORT)
    rate *= pace.gain * pace.evening * _haste(member, pace, setting)
    size, reach = rate, rate * root_size
    if rank > 1 or pace.is_in_network:
        # A network's first gradients agree too, while its layers must still be warmed up.
        length = c.LENGTH + (1 - c.LENGTH) * (0.0 if pace.is_in_network else travel(pace))
        size, reach = c.BOOST * size, length * reach
    pace.is_settling, pace.reach = stride < reach, min(reach, stride)
    pace.full_slope = max(pace.reach / size, 1e-30)
    size = pace.reach / max(pace.full_slope, reading.length)  # if this direction is like the last

    floor = LEAST_ROOT + c.PULL_SHARE * size / rate * reading.pull / root_size
    beta, dual_weight, plainness = pace.dual_scale, pacing.dual_weight(pace), c.PLAINNESS
    if is_penalised:
        # Levelling makes some directions more mobile, so it fades out as the noise dies down.
        plainness += (1 - plainness) / (1 + c.NOISE_MEMORY * pace.noise) if step > 2 else 0.0
        stretch = 1 / math.sqrt(plainness) if rank > 1 else 1.0
        mobility = pace.mobility / (1 + floor * pace.mobility)
        # A pull that stiffened while the weights travel could trap them on the way.
        fall = c.FALL ** (1 - travel(pace)) if pace.samples <= c.SHORT else c.FALL
        pacing.follow(pace, lr, size * mobility, max(_memory(pace, step, rank), stretch), fall)
        # The pull is a spring of stiffness 1 / beta. No entry may be so mobile as to overshoot it.
        floor += 0.5 * c.DUAL_DAMPING * stretch * lr * size / beta

    renews = step in (1, 2, 4) or step % c.RARE_INTERVAL == 0
    return Plan(
        longest=lr * pace.reach,
        strain=strain * lr * pace.reach,
        reach=lr * pace.reach,
        full_slope=pace.full_slope,
        clip=clip,
        momentum_weight=pacing.momentum_weight(pace, c.FIRST_MOMENTUM_WEIGHT, pace.age / c.LONG),
        trust=c.TRUST,
        beta=len(setting.terms) * beta,
        dual_weight=dual_weight,
        squares_weight=1 / min(c.LONG, pace.samples),
        adaptation=c.ADAPTATION if pace.is_settling else 0.0,
        floor=min(floor, 1e30),
        faint=c.FAINT_ENTRY,
        plainness=plainness if renews else None,
        shrink=setting.shrink(member.geometry, c.DECAY_RATE * lr * ceiling),
        average_weight=average_weight,
        inspects=_inspects(step),
    )


def _haste(member: Member, pace: AutoPace, setting: Setting) -> float:
    """The factor on the rate of weights that have far to go."""
    # A loss that wants larger outputs pushes on every layer. The one that it feels most should
    # answer, so that a new head grows before the adapters below it are bent to do so.
    factor = 1.0
    if not setting.is_composed:  # its dual variable would be left behind
        # Gradients that oppose each other show a step that is too long, whatever their mean says.
        calm = min(max(1 - c.SLACK * pace.agreement / c.OVERSHOOT, 0.0), 1.0)
        factor += calm * pace.prominence * min(c.HASTE * push(pace, member), c.MOST_HASTE)
    if member.rank < c.LEAST_LAYER_RANK:
        return factor
    if is_pulled(setting.terms, pace.kept) and not pace.is_trained:
        fading = (1 + (pace.noise / c.FAINT_PULL) ** 2) * (1 + pace.age / c.LONG)
        factor += (c.PENALISED_RATE - 1) / fading
    if pace.kept:
        return factor
    if pace.is_trained:  # the ceiling protects what it has learned, until most of that is gone
        return factor * min(max(0.5 * pace.reached / (1 - pace.reached), 1.0), 1 / pace.ceiling)
    return factor * (1 + c.PRUNED_RATE * pace.reached)


def _memory(pace: AutoPace, step: int, rank: int) -> float:
    """``T``: the steps over which the dual variable averages."""
    if rank >= c.LEAST_LAYER_RANK:
        step = min(step, c.LAYER_MEMORY_STEPS)
    rank = min(max(rank, c.LEAST_LAYER_RANK), c.MOST_MEMORY_RANK)
    return min(c.NOISE_MEMORY * pace.noise, (step + min(step, c.SHORT)) / rank)


def _inspects(step: int) -> bool:
    return step % c.INSPECTION_INTERVAL == 2
