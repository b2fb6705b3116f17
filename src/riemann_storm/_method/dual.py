"""The first stage: each term's multiplier ``u``, its gradient ``A'(x)^T u``, and the dual step.

A user's prox or map can raise, so a group with one takes this stage ahead of the step's read, while
the step can still fail. The stage then replaces the state's tensors, and never writes into them.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._kernels import plain
from .._tensors import Scalars, added, norms, spread
from ..penalties import Penalty, ProximalPenalty, Term
from . import constraint_scale, jacobian, mapped, splitting
from .block import Block
from .coupling import Coupling, DualWeights, MappedCoupling, couple, split_terms
from .plan import Round, first_smoothing
from .stats import COLUMN


def enter_constraints(block: Block, terms: list[Term]) -> None:
    """Find the terms that act by splitting, and bring a copy of ``x`` inside their sets."""
    block.constraints = split_terms(terms, block) if block.plan.rounds is None else ()
    if block.constraints:
        beta, is_first = _smoothing(block), block.schedule_state.step == 0
        block.x = splitting.enter(block.constraints, block.x, beta, block.masked, is_first)


def ascend(
    blocks: list[Block], terms: list[Term], parameters: Sequence[Tensor], is_ahead: bool
) -> None:
    """Give the blocks the gradient of their penalty, and move each ``y`` towards its ``u``."""
    if not is_ahead and len(terms) == 1 and _ascend_l1(blocks[0], terms[0]):
        return
    for block in blocks:
        for term in block.constraints:
            block.penalty_grad = added(block.penalty_grad, term.memory.dual)
        if is_ahead and block.plan.mapped is not None:
            block.state.step_stats[:, mapped.COLUMNS] = 0
    couplings, composed = couple(terms, blocks, parameters), []
    end_round(blocks, couplings)
    # Those that may be constraints come last, because they take their scale from the others.
    for coupling in sorted(couplings, key=lambda one: isinstance(one.penalty, ProximalPenalty)):
        plan, layout = coupling.owner.plan, coupling.owner.layout
        if isinstance(coupling, MappedCoupling) and plan.mapped is not None:
            multiplier, gradients = mapped.multiplier(coupling, plan.mapped)
            weight: Scalars = plan.mapped.dual_weight
            composed += [] if coupling.is_plain else [(coupling, multiplier)]
        else:
            multiplier = coupling.multiplier(weights := weights_of(coupling))
            multiplier = constraint_scale.with_slack(coupling, multiplier, weights.total)
            gradients, weight = coupling.vjp(multiplier), layout.spread(plan.dual_weight)
        coupling.add_gradients(gradients)
        if plan.rounds is None:
            _dual_step(coupling, multiplier, weight, is_ahead)
        if is_ahead:  # A multiplier is clipped, and would hide an infinite A(x).
            coupling.owner.must_be_finite.append(layout.norms(coupling.image))
    if not is_ahead or blocks[0].plan.is_inner:
        return
    if composed and any(b.plan.mapped and b.plan.mapped.samples_jacobian for b in blocks):
        jacobian.sample_diagonal(blocks, composed)
    for block in blocks:
        _measure_penalty(block)


def _ascend_l1(block: Block, term: Term) -> bool:
    """Take the whole stage of a lone L1 term in one kernel. Return False for any other term."""
    plan, dual = block.plan, block.state.duals[0].dual
    ball = term._dual_ball() if isinstance(term, Penalty) else None
    if ball is None or ball[0] or plan.rounds is not None or block.schedule_state.is_mask_fixed:
        return False
    # The shapes differ if the term has replaced another.
    if dual is None or dual.shape != block.x.shape or block.members[0].is_complex:
        return False
    block.penalty_grad = torch.empty_like(dual)
    numbers = {"beta": plan.smoothing, "bound": ball[1], "weight": plan.dual_weight}
    block.kernels.run(plain.clipped_dual_, block.penalty_grad, dual, block.x, **numbers)
    return True


def _dual_step(coupling: Coupling, multiplier: Tensor, weight: Scalars, is_ahead: bool) -> None:
    """``y`` moves this share of the way to ``u``."""
    interpolate = Tensor.lerp if is_ahead else Tensor.lerp_
    coupling.memory.dual = interpolate(coupling.dual, multiplier, weight)


def weights_of(coupling: Coupling) -> DualWeights:
    """The term's ``beta`` and ``w``. A sum's terms act on the same entries, and share it."""
    block = coupling.owner
    if block.plan.rounds is not None:
        return _weights_in(block.plan.rounds.present, coupling)
    if isinstance(coupling, MappedCoupling) and coupling.memory.smoothing is not None:
        return coupling.weights()
    beta, terms = _smoothing(block), len(block.state.duals)
    beta = beta if terms == 1 else terms * beta
    return DualWeights(beta, beta)


def _smoothing(block: Block) -> Scalars:
    """Before the first read, a lone block's ``beta`` can be worked out only on the device."""
    if scale := block.plan.first_smoothing_scale:
        return spread(first_smoothing(scale, norms(block.x), norms(block.gradient)), block.x)
    return block.layout.spread(block.plan.smoothing)


def _weights_in(round_: Round, coupling: Coupling) -> DualWeights:
    owner = coupling.owner
    assert owner.state.beta1 is not None
    beta = owner.state.beta1 / round_.divisor
    beta = spread(beta, coupling.image) if owner.layout.is_stack else owner.layout.spread(beta)
    return DualWeights(beta, beta + round_.regularisation)


def end_round(blocks: Sequence[Block], couplings: list[Coupling]) -> None:
    """Under ``PaperSchedule``, take any dual step that is due, and shrink ``beta1`` if it stalls.

    Algorithm 1 ends a round with its dual step at the new point. Taking it at the start of the
    next step gives the same iterates for one evaluation of ``A`` instead of two.
    """
    residuals = []
    for coupling in couplings:
        if (rounds := coupling.owner.plan.rounds) is not None and rounds.ended is not None:
            multiplier = coupling.multiplier(weights := _weights_in(rounds.ended, coupling))
            residuals.append(coupling.gap(weights, multiplier).abs().max())
            _dual_step(coupling, multiplier, 1.0, is_ahead=True)
    for block in blocks if residuals else ():
        if (rounds := block.plan.rounds) is not None and rounds.ended is not None:
            state, residual = block.state, torch.stack([r.to(block.x) for r in residuals]).max()
            assert state.beta1 is not None and state.residual is not None
            has_stalled = residual >= rounds.tau1 * state.residual
            state.beta1 = torch.where(has_stalled, rounds.tau2 * state.beta1, state.beta1)
            state.residual = residual.repeat(len(block.members))


def _measure_penalty(block: Block) -> None:
    if block.composed_grad is not None:
        block.must_be_finite.append(norm := norms(block.composed_grad))
        block.write_stat(COLUMN.composed_grad_norm, norm)
    if block.state.jacobian_diagonal is not None:
        block.must_be_finite.append(block.state.jacobian_diagonal.max()[None])
    if block.penalty_grad is not None:
        block.must_be_finite.append(norm := block.layout.norms(block.penalty_grad))
        if block.plan.measures_penalty:
            block.write_stat(COLUMN.penalty_grad_norm, norm)
