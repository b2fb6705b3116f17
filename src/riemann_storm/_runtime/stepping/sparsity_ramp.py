"""Applying a group's ``Sparsity``. Its ramp counts the group's steps, whichever parameters move."""

from torch import Tensor

from ..._method import masking, pruning
from ...penalties import Sparsity
from ..distributed.sharding import whole
from ..precision import behind
from ..setup import param_state
from ..setup.bucket import Bucket
from ..setup.groups import Group
from ..setup.param_state import OptimizerState, ParamState

# Zeros that are already there may exceed the share by this much, as chance can add a few.
_EXCESS = 0.01


def begin_ramps(group: Group, own: dict[int, ParamState]) -> None:
    """Replace the records that the ``Sparsity`` is new to with copies at the start of its ramp.

    Such a ramp goes on from the zeros that are there, unless there are too many. This reads the
    device, but only in a ramp's first step.
    """
    sparsity = _sparsity_of(group)
    new = [at for at, record in own.items() if _is_new(record, sparsity, group.patterns[at])]
    masks = {at: _zeros_that_fit(group, at, own[at]) for at in new}
    for pool in [new] if sparsity.joint and new else [[position] for position in new]:
        counts = {at: int(masks[at].sum()) for at in pool}
        is_too_many = sum(counts.values()) > (sparsity.share + _EXCESS) * sum(
            masks[at].numel() for at in pool
        )
        for position in pool:
            old, pattern = own[position], group.patterns[position]
            record = own[position] = old | {
                "target_sparsity": sparsity.share,
                "pattern_checksum": pattern,
                "ramp_step": 0,
            }
            if old["pattern_checksum"] not in (0, pattern) or is_too_many:
                record["current_sparsity"] = 0.0
            if not old["is_mask_fixed"]:
                param_state.set_mask(
                    record, group, position, None if is_too_many else masks[position]
                )
                record["has_mask"] |= bool(counts[position]) and not is_too_many


def _is_new(record: ParamState, sparsity: Sparsity, pattern: int) -> bool:
    """A ramp that has been shortened to less than its age starts again too."""
    is_overdue = (
        record["ramp_step"] >= sparsity.steps and record["current_sparsity"] < sparsity.share
    )
    return (
        is_overdue
        or record["target_sparsity"] != sparsity.share
        or record["pattern_checksum"] not in (0, pattern)
    )


def _zeros_that_fit(group: Group, position: int, record: ParamState) -> Tensor:
    """The zeros that the pattern allows. Weights that are all zero are a start, not a result."""
    x = _point(group, position, record)
    zeros = (x == 0) & (x.any() | record["has_mask"])
    sparsity = group.sparsity_of(position)
    score = pruning.candidates(sparsity, group.pruned_geometry(position), x, zeros, None).score
    return pruning.by_entries(score == -1, sparsity._extent(x.shape), x.shape)


def prune(
    group: Group, own: dict[int, ParamState], buckets: list[Bucket], states: OptimizerState
) -> None:
    """Count a step of the ramp, and add the zeros that are due. The step's move then sets them."""
    sparsity, due = _sparsity_of(group), {}
    for position, record in own.items():
        pattern = group.patterns[position]
        record.update(ramp_step=record["ramp_step"] + 1, pattern_checksum=pattern)
        share = pruning.share_due(sparsity, record["ramp_step"])
        if share is not None and share > record["current_sparsity"]:
            due[position] = share
    if due and sparsity.joint:
        due = dict.fromkeys(own, max(due.values()))
    added = {at: max(share - own[at]["current_sparsity"], 1e-9) for at, share in due.items()}
    for pool in [list(due)] if sparsity.joint and due else [[position] for position in due]:
        _spend(group, {position: own[position] for position in pool}, due[pool[0]])

    resting = dict(own)
    for bucket in buckets:
        for member in bucket.block.members:
            member.newly_pruned = added.get(member.position, 0.0)
            del resting[member.position]
        if due and bucket.is_gathered and bucket.is_loaded:
            bucket.gather("zeros")
    for position, record in resting.items():
        param_state.commit(group.parameters[position], record, states)
        if position in due:
            block = (bucket := Bucket.alone(group, position, record)).block
            block.members[0].newly_pruned = added[position]
            masking.restore_(block, block.state.zeros)  # type: ignore[arg-type]
            bucket.store(states)


def _spend(group: Group, own: dict[int, ParamState], share: float) -> None:
    pool = (
        pruning.candidates(
            group.sparsity_of(at),
            group.pruned_geometry(at),
            _point(group, at, r),
            whole(param_state.mask_of(r, group.parameters[at])),
            group.norm_dim(at),
        )
        for at, r in own.items()
    )
    for (position, record), chosen in zip(own.items(), pruning.choose(pool, share), strict=True):
        parameter = group.parameters[position]
        extent = group.sparsity_of(position)._extent(parameter.shape)
        mask = pruning.by_entries(chosen, extent, parameter.shape)
        param_state.add_to_mask(record, parameter, mask)
        record.update(has_mask=True, current_sparsity=share, average_count=0.0)


def _point(group: Group, position: int, record: ParamState) -> Tensor:
    x = whole(group.parameters[position].detach())
    x = x.abs() if x.is_complex() else x
    return x if record.get("master") is None else behind(x, whole(record["master"]).to(x.device))


def _sparsity_of(group: Group) -> Sparsity:
    assert group.sparsity is not None
    return group.sparsity
