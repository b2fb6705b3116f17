"""What the state says about the solution: its zeros, its penalty and its stationarity."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .block import Block
from .coupling import Coupling, DualWeights, couple
from .geometry import Geometry
from .groups import Group
from .penalties import Composed
from .stacking import State, gather
from .update import forces

# The shares of the proposed zeros to try, smallest entries first, until the manifold admits them.
_SHARES = (1.0, 0.9, 0.5, 0.25)
# Columns that overlap in a few tiny entries can cost some zeros even at a good solution.
_NEGLIGIBLE_SHARE = 0.02


@dataclass(frozen=True)
class SparsifyReport:
    """What ``sparsify()`` did to one parameter.

    Attributes:
        name: the parameter's name, or its place among the groups.
        zeros: the share of entries that are now exactly zero.
        distance: how far the parameter moved, in the Frobenius norm.
        violation: the largest error in the constraint, such as ``|X'X - I|``.
        complete: False if the manifold had no room for over 2% of the penalty's zeros.
    """

    name: str
    zeros: float
    distance: float
    violation: float
    complete: bool


class Stationarity(NamedTuple):
    """The two residuals that vanish at a stationary point, over all parameters.

    Attributes:
        gradient: the norm of the Riemannian gradient of ``f``, plus a subgradient of ``h``
            at ``p`` pulled back through ``A``.
        gap: ``|p - A(x)|``, where ``p`` is the proximal point.
    """

    gradient: float
    gap: float


def _look_ahead(
    group: Group, state: State
) -> tuple[list[Block], list[Coupling], list[DualWeights]]:
    """The group as its next step would begin. The optimizer's state is not touched."""
    blocks = gather(group, state, {}, only_started=True)
    couplings = couple(group.terms, blocks, group.parameters) if blocks else []
    return blocks, couplings, group.schedule._begin_step(blocks, couplings)


def sparse_points(group: Group, state: State) -> list[tuple[Tensor, SparsifyReport]]:
    """For each parameter, the feasible point with its penalty's zeros, and a report."""
    zeros: dict[int, Tensor] = {}
    _, couplings, weights = _look_ahead(group, state)
    for coupling, weight in zip(couplings, weights, strict=True):
        if (masks := coupling.zeros(weight)) is not None:
            for position, mask in zip(coupling.owner.positions, masks, strict=True):
                zeros[position] = zeros[position] | mask if position in zeros else mask

    results = []
    for position, parameter in enumerate(group.parameters):
        geometry, x = group.geometries[position], parameter.detach()[None]
        point, complete = x, True
        if position in zeros:
            point, complete = set_zeros(geometry, x, zeros[position][None])
        report = SparsifyReport(
            name=group.name(position),
            zeros=(point == 0).sum().item() / max(point.numel(), 1),
            distance=torch.linalg.vector_norm(point - x).item() if position in zeros else 0.0,
            violation=geometry.violation(point),
            complete=complete,
        )
        results.append((point[0], report))
    return results


def set_zeros(geometry: Geometry, x: Tensor, zeros: Tensor) -> tuple[Tensor, bool]:
    """A feasible point near ``x`` with as many of ``zeros`` as fit, and whether nearly all did."""
    sizes = x[zeros].abs()
    if not sizes.any():
        return x, True
    for share in _SHARES:
        largest = sizes.kthvalue(math.ceil(share * len(sizes))).values
        point = geometry.restrict(x, ~(zeros & (x.abs() <= largest)))
        if point is not None:
            return point, int(point[zeros].count_nonzero()) <= _NEGLIGIBLE_SHARE * len(sizes)
    return x, False


def penalty_values(group: Group) -> list[Tensor]:
    """``h(A(x))`` for each term and parameter of the group."""
    values = []
    for term in group.terms:
        if isinstance(term, Composed) and term.joint:
            values.append(term.value(*group.parameters))
        else:
            values += [term.value(p) for p in group.parameters if p.numel() > 0]
    return values


def stationarity(groups: list[Group], state: State) -> Stationarity:
    """Estimate the residuals, with the running estimate ``d`` for the gradient of ``f``."""
    gradients: list[float] = []
    gaps: list[float] = []
    for group in groups:
        blocks, couplings, weights = _look_ahead(group, state)
        multipliers = [c.multiplier(w) for c, w in zip(couplings, weights, strict=True)]
        for coupling, weight, multiplier in zip(couplings, weights, multipliers, strict=True):
            gaps.append(torch.linalg.vector_norm(coupling.gap(weight, multiplier)).item())
        force = forces(couplings, multipliers)
        for block in blocks:
            total = block.state["estimate"] + force.get(block, 0.0)
            direction = block.geometry.tangent(block.x, total)
            gradients += block.geometry.length(block.x, direction).tolist()
    if not gradients:
        raise RuntimeError("stationarity() needs a gradient estimate. Call step() first.")
    return Stationarity(math.hypot(*gradients), math.hypot(*gaps))
