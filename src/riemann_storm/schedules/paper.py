"""The published schedule."""

import math
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from torch import Tensor

from .._method.block import Block, Member
from .._method.masking import MAX_RELATIVE_UPDATE
from .._method.plan import Plan, Round, Rounds
from .._method.state import ScheduleState
from ..geometry import Geometry
from ..penalties import Term
from .base import Progress, Schedule, Setting, Stage, decaying_weight


@dataclass
class PaperState(ScheduleState):
    #: The sum of ``|D|^2`` over the group and all steps.
    sum_of_squares: float = 0.0


@dataclass(frozen=True)
class PaperSchedule(Schedule):
    """Algorithm 1 of Xu, Jiang, Liu and So, with the settings of their section 5.

    At step ``n``, in round ``k`` of ``inner_steps`` steps each::

        zeta   = lr * max(xi0 / sqrt(k), xi_min) * (n^(-2/3) / (delta0 + sum |D|^2))^(1/3)
        lambda = lambda1 / k^(1/3)
        beta   = beta1 / k^rho

    The sum runs over the whole parameter group and all steps so far. After each round comes
    the dual step, and ``beta1`` shrinks by the factor ``tau2`` unless the residual
    ``max |(lambda + beta) y_new - beta y|`` fell below ``tau1`` times the last one.

    The defaults are those for sparse PCA; for CISE the paper has ``inner_steps=50, xi0=0.5``.
    They suit losses of about that size, so other problems need tuning.
    """

    inner_steps: int = 10
    xi0: float = 1.0
    xi_min: float = 0.01
    delta0: float = 1.0
    lambda1: float = 1e-6
    beta1: float = 1.0
    rho: float = 1.5
    tau1: float = 0.999
    tau2: float = 0.9

    _state_type = PaperState

    def __post_init__(self) -> None:
        if not isinstance(self.inner_steps, Integral) or self.inner_steps < 1:
            raise ValueError(f"inner_steps must be a positive integer, not {self.inner_steps!r}.")
        for name in (field.name for field in fields(self)):
            value = getattr(self, name)
            positive = name in ("xi0", "delta0", "lambda1", "tau2")
            if not (isinstance(value, Real) and 0 <= value < math.inf) or (positive and not value):
                kind = "positive" if positive else "non-negative"
                raise ValueError(f"{name} must be a finite, {kind} number, not {value!r}.")
        if self.tau2 > 1:
            raise ValueError(f"tau2 shrinks beta, so it must be at most 1, not {self.tau2}.")

    def _initial_tensors(
        self, geometry: Geometry, estimate: Tensor, like: Tensor
    ) -> dict[str, Any]:
        return {"beta1": like.new_full((), self.beta1), "residual": like.new_zeros(())}

    def _goes_on_from(self, record: dict[str, Any]) -> bool:
        return record.get("beta1") is not None

    def _last_stage_ahead(self, terms: list[Term], has_foreign: bool) -> Stage:
        return Stage.DIRECTION  # zeta depends on the whole group's D.

    def _plan_ahead(self, member: Member, setting: Setting) -> Plan:
        step, k = member.schedule_state.step, self._round(member.schedule_state.step)
        ended = self._weights(k - 1) if step and step % self.inner_steps == 0 else None
        rounds = Rounds(self._weights(k), ended, self.tau1, self.tau2)
        return Plan(momentum_weight=decaying_weight(step + 1), rounds=rounds)

    def _weights(self, k: int) -> Round:
        return Round(divisor=k**self.rho, regularisation=self.lambda1 / k ** (1 / 3))

    def _round(self, step: int) -> int:
        return step // self.inner_steps + 1

    def _step_size(self, step: int, sum_of_squares: float) -> float:
        """``zeta`` at ``lr = 1``, after this many steps."""
        xi = max(self.xi0 / math.sqrt(self._round(step)), self.xi_min)
        return xi * (step + 1) ** (-2 / 9) / (self.delta0 + sum_of_squares) ** (1 / 3)

    def _plan(self, blocks: list[Block], setting: Setting) -> None:
        members = [member for block in blocks for member in block.members]
        sum_of_squares = sum(member.stats.direction_norm**2 for member in members)
        for member in members:
            state, stats, geometry = member.schedule_state, member.stats, member.geometry
            state.sum_of_squares += sum_of_squares
            size = setting.lr * self._step_size(state.step, state.sum_of_squares)
            if state.has_mask and geometry.compact and stats.direction_norm:
                size = min(size, MAX_RELATIVE_UPDATE * stats.param_norm / stats.direction_norm)
            weight_decay_factor = setting.weight_decay_factor(geometry, size)
            member.plan = Plan(
                norm_bound=size * stats.direction_norm,
                step_size=size,
                weight_decay_factor=weight_decay_factor,
            )

    def _progress(self, member: Member, setting: Setting) -> Progress:
        return Progress("paper", None)
