"""What the state says about the solution: its zeros, its penalty and its stationarity."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._method import update
from .._method.average import finishing_point
from .._method.block import Block
from .._method.coupling import Coupling, couple
from .._method.dual import DualWeights
from .._method.support import Support
from .._method.zeros import sparse_point
from ..geometry import Euclidean
from ..penalties import Composed
from . import entries as flat
from . import stacking
from .allocation import Table
from .groups import Group
from .interrupts import Uninterrupted
from .precision import working_dtype
from .sharding import drop_stale_copies, shard_like, whole
from .stacks import Stack


@dataclass(frozen=True)
class SparsifyReport:
    """What ``sparsify()`` did to one parameter.

    Attributes:
        name: the parameter's name, or its place among the groups.
        zeros: the share of entries that are now exactly zero.
        distance: how far the parameter moved, in the Frobenius norm.
        violation: the largest error in a constraint: the manifold's, such as ``|X'X - I|``, or
            an entry's distance from the set that a ``Prox`` projects on.
        complete: False if over 2% of the penalty's zeros did not fit near the parameter.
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


class _Outlook(NamedTuple):
    """Lone stacks as their next step would begin."""

    stacks: list[Stack]
    couplings: list[Coupling]
    weights: list[DualWeights]
    #: Each block's last iterate.
    iterates: dict[Block, Tensor]


def _outlooks(group: Group, table: Table, averaged: bool = False) -> Iterator[_Outlook]:
    """The parameters that have moved, as few at a time as their schedule and terms allow."""
    started = [
        position
        for position, p in enumerate(group.parameters)
        if p.requires_grad and flat.steps_taken(table.get(p, {}))
    ]
    together = group.is_composed or not group.schedule._stands_alone
    for positions in [started] if together and started else [[p] for p in started]:
        stacks, points = stacking.build(group, table, positions), {}
        for stack in stacks:
            stack.gather_state()
            stack.load_point()
            points[stack.block] = stack.block.x
            if averaged:
                stack.block.x = finishing_point(stack.block)
            stack.block.gradient = stack.block.state.momentum.estimate
        blocks = [stack.block for stack in stacks]
        couplings = couple(group.terms, blocks, group.arguments())
        yield _Outlook(stacks, couplings, group.schedule._dual_weights(blocks, couplings), points)


class Change(NamedTuple):
    """A parameter's new point, and the zeros to keep in it. Both are sharded like it."""

    group: Group
    position: int
    point: Tensor
    kept: Tensor | None

    @property
    def parameter(self) -> Tensor:
        return self.group.parameters[self.position]


def sparsify(groups: list[Group], table: Table, keep: bool) -> list[SparsifyReport]:
    """Find every parameter's finished point, and only then write them all."""
    reports, changes = finished(groups, table, keep)
    with Uninterrupted():
        for change in changes:
            _apply(change, table)
        drop_stale_copies(change.parameter for change in changes)
    return reports


def finished(
    groups: list[Group], table: Table, keep: bool
) -> tuple[list[SparsifyReport], list[Change]]:
    """Each parameter's average, with its zeros set. This changes nothing."""
    reports, changes = [], []
    for group in groups:
        found = {}
        for outlook in _outlooks(group, table, averaged=True):
            for stack in outlook.stacks:
                change, report = _sparsified(group, stack, outlook, keep)
                changes += [change] if change else []
                found[stack.block.positions[0]] = report
        positions = range(len(group.parameters))
        if keep:
            changes += filter(None, (_as_it_is(group, at) for at in positions if at not in found))
        reports += [found.get(position) or _unchanged(group, position) for position in positions]
    return reports, changes


def _sparsified(
    group: Group, stack: Stack, outlook: _Outlook, keep: bool
) -> tuple[Change | None, SparsifyReport]:
    block, (parameter,), (position,) = stack.block, stack.parameters, stack.block.positions
    pairs = zip(outlook.couplings, outlook.weights, strict=True)
    sparse = sparse_point(block, [(c, w) for c, w in pairs if c.owner is block and c.is_plain])
    kept, iterate = sparse.zeros if keep else None, outlook.iterates[block]
    if kept is not None and not block.geometry.embedded:
        raise ValueError(
            f"sparsify(keep=True) works on ordinary, Sphere and Stiefel parameters, and "
            f"{group.label(position)} is on {block.geometry.name}. Call sparsify() instead."
        )
    report = SparsifyReport(
        name=group.name(position),
        zeros=_share_of_zeros(sparse.point),
        distance=torch.linalg.vector_norm(sparse.point - iterate).item(),
        violation=max(block.geometry.violation(sparse.point), sparse.outside),
        complete=sparse.complete,
    )
    if sparse.point is iterate and kept is None:
        return None, report
    kept = None if kept is None else shard_like(parameter, kept[0])
    return Change(group, position, shard_like(parameter, sparse.point[0]), kept), report


def _as_it_is(group: Group, position: int) -> Change | None:
    """Keep the zeros of a penalised parameter that has not moved yet, as in a pruned model."""
    parameter = group.parameters[position].detach()
    if not (group.can_make_zeros and group.parameters[position].requires_grad):
        return None
    # Weights that are all zero are a start, not a result.
    if not (group.geometry(position).embedded and 0 < _share_of_zeros(whole(parameter)) < 1):
        return None
    return Change(group, position, parameter, parameter == 0)


def _unchanged(group: Group, position: int) -> SparsifyReport:
    x, geometry = whole(group.parameters[position].detach())[None], group.geometry(position)
    is_free = isinstance(geometry, Euclidean) or not x.numel()
    violation = 0.0 if is_free else geometry.violation(x.to(working_dtype(x.dtype)))
    return SparsifyReport(group.name(position), _share_of_zeros(x), 0.0, violation, True)


def _share_of_zeros(x: Tensor) -> float:
    return (x == 0).sum().item() / max(x.numel(), 1)


def _apply(change: Change, table: Table) -> None:
    (stack,) = stacking.build(change.group, table, [change.position])
    stack.gather_state()
    stack.load_point()
    block, support = stack.block, stack.block.state.support
    block.x.copy_(whole(change.point).clone())  # it may be the parameter itself
    if change.kept is not None:
        support = block.state.support = support or Support.create(block.geometry, block.x)
        support.zeros.copy_(whole(change.kept))
        support.kept = support.is_active = True
    stack.store(table)


def penalty_values(group: Group) -> list[Tensor]:
    """``h(A(x))`` for each term and parameter of the group."""
    values = []
    for term in group.terms:
        if isinstance(term, Composed) and term.joint:
            values.append(term.value(*group.arguments()))
            continue
        for parameter in (p for p in group.parameters if p.numel() > 0):
            x = whole(parameter.detach())
            values.append(
                term.value(x if isinstance(term, Composed) else x.to(working_dtype(x.dtype)))
            )
    return values


def stationarity(groups: list[Group], table: Table) -> Stationarity:
    """Estimate the residuals, with the running estimate ``d`` for the gradient of ``f``."""
    gradients: list[float] = []
    gaps: list[float] = []
    for stacks, couplings, weights, _ in (o for g in groups for o in _outlooks(g, table)):
        update.apply_penalties(couplings, weights)
        for coupling, weight in zip(couplings, weights, strict=True):
            gap = coupling.gap(weight, coupling.owner.multipliers[coupling.index])
            gaps.append(torch.linalg.vector_norm(gap).item())
        for block in (stack.block for stack in stacks):
            direction = update.tangent_with_pull(block, block.x, block.state.momentum.estimate)
            gradients += block.geometry.length(block.x, direction).tolist()
    if not gradients:
        raise RuntimeError("stationarity() needs a gradient estimate. Call step() first.")
    return Stationarity(math.hypot(*gradients), math.hypot(*gaps))
