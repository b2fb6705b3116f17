"""What the state says about the solution: its zeros and its penalty."""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..._method import constraint_scale
from ..._method.block import Block
from ..._method.coupling import MappedCoupling
from ..._method.feasibility import distance_outside
from ..._method.zeros import sparse_point
from ..._tensors import as_complex, as_real, share_of_zeros
from ...geometry import GeooptGeometry
from ...penalties import Composed, Penalty, Prox
from ...penalties.constraints import Constraint, rounding_of
from ..distributed.sharding import overwrite, shard_like, whole
from ..precision import working_dtype
from ..reports import Reports, SparsifyReport
from ..setup import param_state
from ..setup.groups import Group
from ..setup.param_state import OptimizerState
from ..torch_internals import Uninterrupted
from .snapshots import Snapshot, View, snapshots

_NOT_CONVEX = (
    " A prox that is not convex can ask for more than the loss can spare, so it may move the"
    " weights only a little. To prune a layer, use Sparsity."
)


class Change(NamedTuple):
    """A parameter's new point, and the zeros to keep in it. Both are sharded like it."""

    group: Group
    position: int
    point: Tensor
    kept: Tensor | None

    @property
    def parameter(self) -> Tensor:
        return self.group.parameters[self.position]


def sparsify(
    groups: list[Group], states: OptimizerState, keep: bool
) -> tuple[Reports, list[Warning]]:
    """Find every parameter's finished point, and only then write them all. Returns any warnings."""
    reports, changes = finished(groups, states, keep)
    gaps = list(_warnings(groups, states, reports))
    if keep and not any(c.kept is not None and whole(c.kept).any() for c in changes):
        gaps.append(
            RuntimeWarning(
                "sparsify(keep=True) found no zeros to keep. Train for longer or under a stronger "
                "penalty. To keep the zeros of a pruned model, give its group a penalty, even "
                "L1(0)."
            )
        )
    with Uninterrupted():
        overwrite({change.parameter: change.point for change in changes})
        for change in changes:
            _update_record(change, states)
    return reports, gaps


def _warnings(groups: list[Group], states: OptimizerState, reports: Reports) -> Iterator[Warning]:
    places = [(group, at) for group in groups for at in range(len(group.parameters))]
    late = {group.name(at): group.sparsity for group, at in places if _is_late(group, at, states)}
    if late:
        yield RuntimeWarning(
            f"The ramp of {next(iter(late.values()))!r} has not reached its share for "
            f"{', '.join(late)}. Its steps count calls of step(), not micro-batches. Train for "
            "longer, or give the group a Sparsity with fewer steps and go on."
        )
    pairs = zip(reports, (p for group in groups for p in group.parameters), strict=True)
    outside = {r.name: r.outside for r, parameter in pairs if _is_outside(r.outside, parameter)}
    if outside:
        has_prox = any(_has_prox(group) for group, at in places if group.name(at) in outside)
        yield UserWarning(
            "sparsify() found no point nearby that meets every constraint of "
            f"{', '.join(outside)}. Any manifold holds, but an entry is up to "
            f"{max(outside.values()):.2g} outside a penalty's set. Train for longer, or check "
            f"that the constraints have a common point.{_NOT_CONVEX * has_prox}"
        )
    if broken := {r.name: None for r in reports if math.isnan(r.violation)}:
        yield RuntimeWarning(
            f"sparsify() found NaN or infinity in {', '.join(broken)}. A step never writes those, "
            "so look for what else changes the weights, and go back to a checkpoint."
        )
    explained = {*late, *outside, *broken}
    by_advice: dict[str, list[str]] = {}
    for report, place in zip(reports, places, strict=True):
        if not report.complete and report.name not in explained:
            by_advice.setdefault(_advice_on_zeros(*place), []).append(report.name)
    for advice, names in by_advice.items():
        yield RuntimeWarning(
            "sparsify() found no point on the manifold nearby with all the proposed zeros for "
            f"{', '.join(names)}, and set only those that fit. {advice}"
        )


def _advice_on_zeros(group: Group, position: int) -> str:
    if type(geometry := group.geometry(position)) is GeooptGeometry:
        return (
            f"It cannot set zeros on {geometry.name} where that manifold's projx fills them in "
            "again. It can on Stiefel, GeneralizedStiefel and Sphere."
        )
    return f"Train for longer, or ask for fewer zeros.{_NOT_CONVEX * _has_prox(group)}"


def _has_prox(group: Group) -> bool:
    return any(isinstance(term, Prox) for term in group.terms)


def is_ramping(groups: list[Group], states: OptimizerState) -> bool:
    """Whether further steps will add zeros that a ``Sparsity`` asks for."""
    return any(_is_late(group, at, states) for group in groups for at in group.trained())


def _is_late(group: Group, position: int, states: OptimizerState) -> bool:
    """Whether the parameter is still short of what its ``Sparsity`` asks for."""
    parameter, sparsity = group.parameters[position], group.sparsity
    if sparsity is None or not parameter.numel() or parameter in group.tied:
        return False
    record = states.get(parameter, {})
    if not (parameter.requires_grad or record.get("ramp_step")):  # It has always been frozen.
        return False
    is_its_plan = record.get("pattern_checksum", 0) in (0, group.patterns[position])
    return not (is_its_plan and record.get("current_sparsity", 0.0) >= sparsity.share)


def finished(
    groups: list[Group], states: OptimizerState, keep: bool
) -> tuple[Reports, list[Change]]:
    """Each parameter's average, with its zeros set. This changes nothing."""
    reports, changes = Reports(), []
    for group in groups:
        found = {}
        for snapshot in snapshots(group, states, View.AVERAGE):
            for block in snapshot.iterates:
                found[block.members[0].position] = _sparsified(group, block, snapshot, keep)
        for position in range(len(group.parameters)):
            change, report = found.get(position) or _unmoved(group, position, keep)
            changes += [change] if change else []
            is_complete = report.complete and not _is_late(group, position, states)
            reports.append(dataclasses.replace(report, complete=is_complete))
    return reports, changes


def _sparsified(
    group: Group, block: Block, snapshot: Snapshot, keep: bool
) -> tuple[Change | None, SparsifyReport]:
    position, iterate = block.members[0].position, snapshot.iterates[block]
    sparse = sparse_point(block, snapshot.plain_terms(block), group.norm_dim(position))
    kept, parameter = sparse.zeros if keep else None, group.parameters[position]
    if kept is not None and not block.geometry.embedded:
        raise ValueError(
            f"sparsify(keep=True) works on ordinary, Sphere and Stiefel parameters, and "
            f"{group.label(position)} is on {block.geometry.name}. Call sparsify() instead."
        )
    # Hardware rejects a pattern that lacks even one zero.
    is_strict = group.sparsity is not None and (group.sparsity.within or group.sparsity.block)
    is_broken = is_strict and block.masked is not None and sparse.point[block.masked].any()
    point = sparse.point[0]
    point = as_complex(point).view(parameter.shape) if parameter.is_complex() else point
    distance = torch.linalg.vector_norm(sparse.point - iterate).item()
    mapped = [c for c, _ in snapshot.terms if isinstance(c, MappedCoupling) and not c.is_plain]
    unmet = max((constraint_scale.unmet_by(c) for c in mapped if block in c.blocks), default=0.0)
    has_all_zeros = sparse.complete and not is_broken
    report = _report(group, position, sparse.point, distance, has_all_zeros, unmet)
    if sparse.point is iterate and kept is None:
        return None, report
    if kept is not None and parameter.is_complex():
        kept = (kept[..., ::2] & kept[..., 1::2]).view(1, *parameter.shape)
    kept = None if kept is None else shard_like(parameter, kept[0])
    return Change(group, position, shard_like(parameter, point), kept), report


def _report(
    group: Group,
    position: int,
    stack: Tensor,
    distance: float,
    has_all_zeros: bool,
    unmet: float = 0.0,
) -> SparsifyReport:
    """Judge a finished point, a real stack of one that misses a ``Composed`` set by ``unmet``."""
    parameter, violation, outside = group.parameters[position], 0.0, 0.0
    if stack.numel() and not stack.is_meta:
        violation = math.nan
        if stack.isfinite().all():
            penalties = [term for term in group.terms if isinstance(term, Penalty)]
            outside = max(distance_outside(penalties, stack), unmet)
            violation = max(group.geometry(position).violation(stack), outside)
    return SparsifyReport(
        name=group.name(position),
        zeros=share_of_zeros(as_complex(stack) if parameter.is_complex() else stack),
        distance=distance,
        violation=violation,
        complete=has_all_zeros and not (math.isnan(violation) or _is_outside(outside, parameter)),
        outside=outside,
    )


def _is_outside(distance: float, parameter: Tensor) -> bool:
    """Whether this distance from a penalty's set is more than the weights' rounding."""
    return bool(distance and distance > rounding_of(whole(parameter.detach())))


def _unmoved(group: Group, position: int, keep: bool) -> tuple[Change | None, SparsifyReport]:
    """A penalised parameter keeps the zeros that it came with, as in a pruned model."""
    parameter, geometry = group.parameters[position], group.geometry(position)
    x, change = whole(parameter.detach()), None
    report = _report(group, position, as_real(x).to(working_dtype(x.dtype))[None], 0.0, True)
    # Weights that are all zero are a start, not a result.
    if (
        keep
        and group.can_make_zeros
        and parameter.requires_grad
        and geometry.embedded
        and 0 < report.zeros < 1
    ):
        change = Change(group, position, parameter.detach(), parameter.detach() == 0)
    return change, report


def _update_record(change: Change, states: OptimizerState) -> None:
    """Bring the record in line with the new point."""
    record = param_state.current(change.group, change.position, states)
    if record.get("master") is not None:
        record["master"].copy_(change.point)
    if change.kept is not None:
        param_state.set_mask(record, change.group, change.position, change.kept)
        record.update(is_mask_fixed=True, has_mask=True)
    param_state.commit(change.parameter, record, states)


def penalty_values(group: Group, with_constraints: bool = True) -> list[Tensor]:
    """``h(A(x))`` for each term and parameter of the group."""
    values = []
    for term in group.terms:
        own = term.penalty if isinstance(term, Composed) else term
        if isinstance(own, Constraint) and not with_constraints:
            continue
        if isinstance(term, Composed) and term.joint:
            values.append(term.value(*group.arguments()))
            continue
        for parameter in (p for p in group.parameters if p.numel() and not p.is_meta):
            if parameter in group.tied:
                continue
            x = whole(parameter.detach())
            # A map expects the weights' own dtype, and a set allows for the rounding of that.
            keeps_dtype = isinstance(term, Composed | Constraint) or x.is_complex()
            values.append(term.value(x if keeps_dtype else x.to(working_dtype(x.dtype))))
    return values
