"""The default schedule's work on the device before a step reads its statistics.

A user's prox or map can raise, so it runs here, before anything is written. This code replaces
tensors and never writes into them.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._method import constraint_scale, jacobian, splitting, update
from .._method.block import Block
from .._method.coupling import Coupling, MappedCoupling, couple, split_terms
from .._method.dual import DualWeights
from .._method.smoothing import first_smoothing, update_smoothing
from .._method.stats import Stat
from .._tensors import Scalars, added, norms, spread
from ..penalties import ProximalPenalty, Term
from . import composed, composite, dual
from .base import Setting

_DUAL_STATS = slice(Stat.DUAL_MOVEMENT, Stat.DUAL_SWING + 1)


def prepare(blocks: Sequence[Block], setting: Setting) -> None:
    """Give each of a group's blocks the gradient of its penalty."""
    for block in blocks:
        block.detach_stats()
        block.constraints = split_terms(setting.terms, block)
        if block.constraints:
            beta, is_first = _smoothing(block), block.schedule_state.step == 0
            block.x = splitting.enter(block.constraints, block.x, beta, block.masked, is_first)
    for coupled in coupled_blocks(blocks, setting.terms):
        iterations = int(min(block.schedule_state.iterations for block in coupled))
        if iterations > 1:
            update.detach_for_iterations(coupled)
        for _ in range(iterations - 1):
            _apply_penalties(coupled, setting, is_last=False)
            for block in coupled:
                update.iterate(block, composite.plan_inner_iteration(block.schedule_state, setting))
        _apply_penalties(coupled, setting, is_last=True)


def coupled_blocks(blocks: Sequence[Block], terms: list[Term]) -> list[list[Block]]:
    """Return the sets of blocks that the terms tie together."""
    is_joint = any(getattr(term, "joint", False) for term in terms)
    return [list(blocks)] if is_joint else [[block] for block in blocks]


def dual_weights(coupling: Coupling, terms: int) -> DualWeights:
    """Return the term's ``beta``. The terms of a sum act on the same entries, so they share it."""
    if isinstance(coupling, MappedCoupling) and coupling.memory.smoothing is not None:
        return coupling.weights()
    beta = terms * _smoothing(coupling.owner)
    return DualWeights(beta, beta)


def _smoothing(block: Block) -> Scalars:
    """A lone block's ``beta`` for a plain term. Before the first read it is only on the device."""
    if block.schedule_state.smoothing:
        return block.schedule_state.smoothing
    first = dual.initial_smoothing(norms(block.x), norms(block.gradient), block.geometry.compact)
    return spread(first, block.x)


def _apply_penalties(blocks: list[Block], setting: Setting, is_last: bool) -> None:
    terms, mapped = len(setting.terms), []
    if is_last:
        for block in blocks:
            block.state.step_stats[:, _DUAL_STATS] = 0
    for block in blocks:
        for term in block.constraints:
            block.penalty_grad = added(block.penalty_grad, term.memory.dual)
    couplings = couple(setting.terms, blocks, setting.parameters, without_split=True)
    # Those that may be constraints come last, because they take their scale from the others.
    for coupling in sorted(couplings, key=lambda one: isinstance(one.penalty, ProximalPenalty)):
        if not isinstance(coupling, MappedCoupling):
            update.apply_penalties([coupling], [dual_weights(coupling, terms)])
            continue
        multiplier = _apply_mapped(coupling, setting.terms, is_last)
        mapped += [] if coupling.is_plain else [(coupling, multiplier)]
    if not is_last:
        return
    first = blocks[0].schedule_state
    is_due = (
        first.step % composed.JACOBIAN_INTERVAL == 0 or first.step == 1 or not first.composite_rate
    )
    if mapped and is_due and not all(block.schedule_state.is_whole_network for block in blocks):
        jacobian.sample_diagonal(blocks, mapped)
    for block in blocks:
        _measure_penalty(block)


def _apply_mapped(coupling: MappedCoupling, terms: list[Term], is_last: bool) -> Tensor:
    """Update the term's ``beta`` and its dual variable, and return its multiplier."""
    state, memory = coupling.owner.schedule_state, coupling.memory
    scale, weight, *_ = composite.tuning_of(state.is_searching)
    if state.step_size and not state.composite_rate:
        # In any other mode, the dual rules have set beta / zeta as they would for a plain term.
        scale = state.smoothing / state.step_size
        weight = dual.dual_weight(state.step_size, state.smoothing)
    # A plain term's zeros must stay inside the smoothed zone, however few they are.
    min_share = 1.0 if coupling.is_plain else composed.MIN_KINK_SHARE
    fallback = composed.fallback_grad_norm([term._scalar_strength() for term in terms])
    if memory.smoothing is None:
        memory.smoothing = first_smoothing(coupling, fallback)
    decay = composed.smoothing_decay(state.step * state.iterations)
    beta, share = update_smoothing(coupling, len(terms) * scale, min_share, decay)

    multiplier = coupling.multiplier(coupling.weights())
    gradients = coupling.vjp(multiplier)
    is_unclipped: Scalars = 1.0
    is_met: Scalars = 1.0
    if (outside := constraint_scale.violation(coupling)) is not None:
        growth = composed.dual_growth(state.step)
        factor = constraint_scale.clip_factor(coupling, multiplier, gradients, growth, fallback)
        factor.masked_fill_(is_met := ~outside.any(), 1)
        multiplier, gradients = factor * multiplier, [factor.to(g) * g for g in gradients]
        is_unclipped = factor == 1
    update.add_penalty_grads(coupling, gradients)
    if is_last:
        change = norms(multiplier - coupling.dual).square_()
        swing = (change / norms(multiplier).square_()).nan_to_num_(0, 0, 0)
        # While a constraint's multiplier is clipped, it is the weights that lag. And since no bound
        # stops its swings, a falling rate would only widen them.
        _measure_dual(coupling, [is_unclipped * weight * beta * change, share, is_met * swing])
    memory.dual = coupling.dual.lerp(multiplier, weight)
    return multiplier


def _measure_dual(coupling: MappedCoupling, found: list[Tensor]) -> None:
    """Of several terms, the one that is furthest from settling counts."""
    columns = coupling.owner.state.step_stats[:, _DUAL_STATS]
    columns.copy_(torch.maximum(columns, torch.stack(found, 1)))
    # The multiplier is clipped, and would hide an infinite A(x).
    coupling.owner.must_be_finite.append(norms(coupling.image))


def _measure_penalty(block: Block) -> None:
    if block.composed_grad is not None:
        block.must_be_finite.append(norm := norms(block.composed_grad))
        block.write_stat(Stat.COMPOSED_GRAD_NORM, norm)
    if block.state.jacobian_diagonal is not None:
        block.must_be_finite.append(block.state.jacobian_diagonal.max()[None])
    if block.penalty_grad is None:
        return
    block.must_be_finite.append(norm := norms(block.penalty_grad))
    # A constraint's gradient has no bound, and on a curved manifold it bends the objective.
    state = block.schedule_state
    if block.geometry.compact and not state.is_in_network and not state.is_subspace_loss:
        block.write_stat(Stat.PENALTY_GRAD_NORM, norm)
