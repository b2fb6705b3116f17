"""Applying a group's ``Sparsity``. Its ramp counts the group's steps, whichever parameters move."""

from torch import Tensor

from .._method import held, pruning
from ..penalties import Sparsity
from . import records
from .binding import Binding
from .groups import Group
from .precision import behind
from .records import Record, Table
from .sharding import local, shard_like, whole

# Zeros that are already there may exceed the share by this much, as chance can add a few.
_EXCESS = 0.01


def begin_ramps(group: Group, own: dict[int, Record]) -> None:
    """Replace the records that the plan is new to with copies at the start of its ramp.

    Such a ramp goes on from the zeros that are there, unless there are too many. This reads the
    device, but only in a plan's first step.
    """
    sparsity = _plan_of(group)
    pattern = sparsity._pattern()
    new = [at for at, record in own.items() if _is_new(record, sparsity, pattern)]
    masks = {at: _zeros_that_fit(group, at, own[at]) for at in new}
    for pool in [new] if sparsity.joint and new else [[position] for position in new]:
        counts = {at: int(masks[at].sum()) for at in pool}
        is_too_many = sum(counts.values()) > (sparsity.share + _EXCESS) * sum(
            masks[at].numel() for at in pool
        )
        for position in pool:
            old = own[position]
            record = own[position] = old | {"target": sparsity.share, "pattern": pattern, "ramp": 0}
            if old["pattern"] not in (0, pattern) or is_too_many:
                record["reached"] = 0.0
            if not old["kept"]:
                records.hold(record, group, position, None if is_too_many else masks[position])
                record["is_active"] |= bool(counts[position]) and not is_too_many


def _is_new(record: Record, sparsity: Sparsity, pattern: int) -> bool:
    """A ramp that has been shortened to less than its age starts again too."""
    is_overdue = record["ramp"] >= sparsity.steps and record["reached"] < sparsity.share
    return is_overdue or record["target"] != sparsity.share or record["pattern"] not in (0, pattern)


def _zeros_that_fit(group: Group, position: int, record: Record) -> Tensor:
    """The zeros that the pattern allows. Weights that are all zero are a start, not a result."""
    x = _point(group, position, record)
    zeros = (x == 0) & (x.any() | record["is_active"])
    worth = pruning.candidates(_plan_of(group), group.geometry(position), x, zeros).worth
    return pruning.by_entries(worth == -1, _plan_of(group)._extent(x.shape), x.shape)


def prune(group: Group, own: dict[int, Record], bindings: list[Binding], table: Table) -> None:
    """Count a step of the ramp, and add the zeros that are due. The step's move then sets them."""
    sparsity, due = _plan_of(group), {}
    pattern = sparsity._pattern()
    for position, record in own.items():
        record.update(ramp=record["ramp"] + 1, pattern=pattern)
        share = pruning.share_due(sparsity, record["ramp"])
        if share is not None and share > record["reached"]:
            due[position] = share
    if due and sparsity.joint:
        due = dict.fromkeys(own, max(due.values()))
    added = {at: max(share - own[at]["reached"], 1e-9) for at, share in due.items()}
    for pool in [list(due)] if sparsity.joint and due else [[position] for position in due]:
        _spend(group, {position: own[position] for position in pool}, due[pool[0]])

    resting = dict(own)
    for binding in bindings:
        for member in binding.block.members:
            member.pruned = added.get(member.position, 0.0)
            del resting[member.position]
        if due and binding.is_gathered and binding.is_loaded:
            binding.gather("zeros")
    for position, record in resting.items():
        records.commit(group.parameters[position], record, table)
        if position in due:
            block = (binding := Binding.alone(group, position, record)).block
            block.members[0].pruned = added[position]
            held.restore_(block, block.state.zeros)  # type: ignore[arg-type]
            binding.store(table)


def _spend(group: Group, own: dict[int, Record], share: float) -> None:
    sparsity = _plan_of(group)
    pool = [
        pruning.candidates(sparsity, group.geometry(at), _point(group, at, r), whole(r["zeros"]))
        for at, r in own.items()
    ]
    for (position, record), chosen in zip(own.items(), pruning.choose(pool, share), strict=True):
        parameter = group.parameters[position]
        mask = pruning.by_entries(chosen, sparsity._extent(parameter.shape), parameter.shape)
        local(record["zeros"]).logical_or_(local(shard_like(parameter, mask)))
        record.update(is_active=True, reached=share, span=0.0)


def _point(group: Group, position: int, record: Record) -> Tensor:
    x = whole(group.parameters[position].detach())
    return x if record.get("master") is None else behind(x, whole(record["master"]).to(x.device))


def _plan_of(group: Group) -> Sparsity:
    assert group.sparsity is not None
    return group.sparsity
