"""The default schedule."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._tensors import norms
from ..block import Block
from ..coupling import Coupling, DualWeights
from ..momentum import MomentumRule
from .base import Schedule, decaying_weight

K = dict(
    boost=10,
    n0=300,
    pw=6,
    fl=0.1,
    cap=1.0,
    eboost=1.0,
    efl=0.1,
    ecap=0.1,
    al=0.1,
    alc=0.03,
    trust=0.03,
    bm=1.0,
    forget=0.0,
)


@dataclass(frozen=True)
class AutoSchedule(Schedule):
    _state_keys = frozenset({"root_energy", "dual_scale", "radius"})
    _pauses = True

    def _momentum_rule(self, block: Block) -> MomentumRule:
        least = K["al"] if block.previous_gradient is None else K["alc"]
        return MomentumRule(max(decaying_weight(block.step), least), K["trust"], transported=True)

    def _begin_step(self, blocks: list[Block], couplings: list[Coupling]) -> list[DualWeights]:
        for block in blocks:
            if block.step == 1:
                radius = block.geometry.radius(block.x)
                slope = norms(block.gradient)
                block.state.update(
                    radius=radius,
                    root_energy=torch.zeros_like(radius),
                    dual_scale=1e-4 * radius / torch.where(slope > 0, slope, 1.0),
                )
        terms = len({coupling.index for coupling in couplings})
        weights = []
        for coupling in couplings:
            scales = [block.state["dual_scale"] for block in coupling.blocks]
            coupling.track_gain(scales)
            beta = terms * K["bm"] * coupling.response(scales)
            weights.append(DualWeights(beta, beta))
            if coupling.owner.step > 1:
                coupling.ascend(weights[-1])
        return weights

    def _step_sizes(self, blocks: list[Block], lengths: list[Tensor], lr: float) -> list[Tensor]:
        return [self._step_size(b, length, lr) for b, length in zip(blocks, lengths, strict=True)]

    def _step_size(self, block: Block, length: Tensor, lr: float) -> Tensor:
        state, n = block.state, block.step
        e = "" if block.geometry.compact else "e"
        pace = K[e + "fl"] + K[e + "boost"] / (1 + (n / K["n0"]) ** K["pw"])
        keep = math.sqrt(n / (n + K["forget"]))
        root = state["root_energy"] = torch.hypot(keep * state["root_energy"], length)
        unit = state["radius"] / torch.maximum(root / pace, length / K[e + "cap"])
        unit = unit.nan_to_num(posinf=0.0)
        floor = math.sqrt(torch.finfo(unit.dtype).eps)
        state["dual_scale"] = torch.maximum(max(lr, floor) * unit, 0.9 * state["dual_scale"])
        return lr * unit
