"""The published schedule."""

import math
from dataclasses import dataclass, fields
from numbers import Integral, Real

import torch
from torch import Tensor

from .._tensors import spread
from ..block import Block
from ..coupling import Coupling, DualWeights
from ..momentum import MomentumRule
from .base import Schedule, decaying_weight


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

    _state_keys = frozenset({"energy", "beta1", "residual"})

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

    def _round(self, block: Block) -> int:
        return (block.step - 1) // self.inner_steps + 1

    def _dual_weights(self, coupling: Coupling, rounds_ago: int = 0) -> DualWeights:
        round_ = self._round(coupling.owner) - rounds_ago
        beta = spread(coupling.owner.state["beta1"] / round_**self.rho, coupling.image)
        return DualWeights(beta, beta + self.lambda1 / round_ ** (1 / 3))

    def _momentum_rule(self, block: Block) -> MomentumRule:
        return MomentumRule(decaying_weight(block.step))

    def _begin_step(self, blocks: list[Block], couplings: list[Coupling]) -> list[DualWeights]:
        for block in blocks:
            if block.step == 1:
                zeros = block.x.new_zeros(len(block.x))
                block.state.update(beta1=zeros + self.beta1, residual=zeros)
        due = [b for b in blocks if b.step > 1 and (b.step - 1) % self.inner_steps == 0]
        if residuals := [self._end_round(c) for c in couplings if c.owner in due]:
            for block in due:
                state = block.state
                residual = torch.stack([r.to(block.x) for r in residuals]).max()
                stalled = residual >= self.tau1 * state["residual"]
                state["beta1"] = torch.where(stalled, self.tau2 * state["beta1"], state["beta1"])
                state["residual"] = residual.repeat(len(block.x))
        return [self._dual_weights(coupling) for coupling in couplings]

    def _end_round(self, coupling: Coupling) -> Tensor:
        """Take the dual step and return its residual, the paper's ``delta``."""
        weights = self._dual_weights(coupling, rounds_ago=1)
        residual = coupling.gap(weights, coupling.multiplier(weights)).abs().max()
        coupling.ascend(weights)
        return residual

    def _step_sizes(self, blocks: list[Block], lr: float) -> list[list[float]]:
        energy = sum(length**2 for block in blocks for length in block.readings["length"])
        sizes = []
        for block in blocks:
            for numbers in block.numbers:
                numbers["energy"] = numbers.get("energy", 0.0) + energy
            xi = max(self.xi0 / math.sqrt(self._round(block)), self.xi_min)
            scale = lr * xi * block.step ** (-2 / 9)
            sizes.append([scale / (self.delta0 + n["energy"]) ** (1 / 3) for n in block.numbers])
        return sizes
