"""The course of a step, from ``.grad`` to the new weights. Start reading here."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass

from torch import Tensor

from ..._method import direction, dual, initial_stats, masking, move, thin_step
from ..._method.block import Block, coupled_blocks
from ...schedules import Setting, auto
from ...schedules.base import Stage
from ..distributed.sharding import whole
from ..precision import full_precision
from ..setup import param_state
from ..setup.bucket import Bucket
from ..setup.cache import SetupCache
from ..setup.groups import Group
from ..setup.param_state import OptimizerState, ParamState
from ..torch_internals import Uninterrupted, called_by_distributed_checkpoint
from . import device_transfer, sparsity_ramp

# Up to this many weights stay loaded after they are measured, instead of being copied twice.
_MOST_KEPT = 2**22
_AT_ZERO = (
    " Its constraint has put entries exactly at 0. If the loss takes their logarithm or divides by"
    " them, every later step is skipped too. In that case start again with a positive bound, as in"
    " Simplex(low=1e-6) or Box(1e-6)."
)


@dataclass(slots=True)
class _Work:
    """One group's share of the step."""

    group: Group
    setting: Setting
    #: By position: the records of the parameters that move, and of any that are only pruned.
    records: dict[int, ParamState]
    buckets: list[Bucket]
    blocks: list[Block]


def step(
    groups: list[Group],
    states: OptimizerState,
    setup: SetupCache,
    previous: Mapping[Tensor, Tensor],
    remember: bool = False,
    discarded: Sequence[Tensor] = (),
) -> bool:
    """Take a step, or warn and return False if it is not finite.

    ``previous`` has the gradients at the previous point, and with ``remember`` the next step can
    have those. ``discarded`` are gradients that a closure has replaced, which must be zero.
    """
    with full_precision(), closing(setup):
        # 1. Look up the blocks, which are built anew only if the user has changed something.
        works = [work for group in groups if (work := _open(group, states, setup, previous))]
        blocks = [block for work in works for block in work.blocks]

        # 2. Take the blocks' norms, and run whatever can fail, such as the user's functions.
        vectors = _measure(works, previous)

        # 3. Read those numbers from the device. Nothing has changed so far, so we can give up.
        if not _is_sound(works, blocks, vectors, discarded):
            setup.moved = ()
            return False
        for work in works:
            setup.edits.note(work.group, work.blocks)

        with Uninterrupted():
            # 4. Work out each parameter's numbers on the host, and send them to the device.
            _plan(works, blocks, previous, remember)

            # 5. Move one block at a time, in place, so the step needs spare memory for one only.
            for work in works:
                if work.group.sparsity is not None:
                    sparsity_ramp.prune(work.group, work.records, work.buckets, states)
                for bucket, block in zip(work.buckets, work.blocks, strict=True):
                    if not _can_fail(block):
                        bucket.load(previous)
                        _take_stages(work, block, remember)
                    elif block.members[0].newly_pruned and block.masked is not None:
                        masking.restore_(block, block.masked)
                    bucket.store(states)
                    bucket.unload()
            setup.moved = {id(p) for work in works for own in work.buckets for p in own.parameters}
            _forget_resting(setup.moved, states)
    return True


def _take_stages(work: _Work, block: Block, remember: bool) -> None:
    """Take the three stages of the update, less any that have come ahead of the read."""
    if not (work.group.ahead or remember) and thin_step.take(block, work.setting.terms):
        return
    if work.group.ahead < Stage.DUAL and work.setting.terms:
        dual.ascend([block], work.setting.terms, (), is_ahead=False)
    if work.group.ahead < Stage.DIRECTION:
        direction.compute(block)
    move.take(block, remember)


def _take_stages_ahead(work: _Work) -> None:
    """Take the stages that can fail, or that the plan depends on. They work on copies."""
    schedule, setting = work.group.schedule, work.setting
    for block in work.blocks:
        block.start, block.plan = block.x, schedule._plan_ahead(block.members[0], setting)
        block.detach_stats()
        dual.enter_constraints(block, setting.terms)
    is_apart = schedule._is_per_parameter
    for blocks in coupled_blocks(work.blocks, setting.terms) if is_apart else [work.blocks]:
        if (count := min(block.plan.iterations for block in blocks) - 1) > 0:
            _take_inner_iterations(blocks, setting, count)
        dual.ascend(blocks, setting.terms, setting.parameters, is_ahead=True)
    for block in work.blocks if work.group.ahead is Stage.DIRECTION else ():
        block.detach_memory()
        direction.compute(block)
        assert block.direction_norm is not None
        block.must_be_finite.append(block.direction_norm)


def _take_inner_iterations(blocks: list[Block], setting: Setting, count: int) -> None:
    """Take all three stages this many times, with the same gradient of the loss."""
    before = {block: (block.plan, block.gradient, block.previous_gradient) for block in blocks}
    for block in blocks:
        block.detach_memory()
        block.x, block.previous_gradient = block.x.clone(), None
        block.plan = block.members[0].plan = block.plan._replace(is_inner=True)
    for _ in range(count):
        dual.ascend(blocks, setting.terms, setting.parameters, is_ahead=True)
        for block in blocks:
            direction.compute(block)
            move.update_weights(block, block.x.clone() if block.constraints else None)
            block.gradient = before[block][1]
    for block in blocks:
        block.plan, _, block.previous_gradient = before[block]


def _open(
    group: Group, states: OptimizerState, setup: SetupCache, previous: Mapping[Tensor, Tensor]
) -> _Work | None:
    setting, moving = group.setting(), group.moving()
    if setting.lr == 0 and group.schedule._pauses_at_zero_lr:
        # torch.distributed.checkpoint takes such a step to make the state appear.
        for position in moving:
            if not states.get(parameter := group.parameters[position]):
                states[parameter] = param_state.current(group, position, states)
        if group.sparsity is None or called_by_distributed_checkpoint():
            return None
        moving = []  # The ramp still counts this step.
    concerned = moving if group.sparsity is None else group.trained()
    own = {position: param_state.current(group, position, states) for position in concerned}
    if group.sparsity is not None:
        sparsity_ramp.begin_ramps(group, own)
    buckets = setup.buckets(group, {at: own[at] for at in moving}, previous, states)
    return _Work(group, setting, own, buckets, [bucket.open(group, own) for bucket in buckets])


def _measure(works: list[_Work], previous: Mapping[Tensor, Tensor]) -> list[list[Tensor]]:
    vectors, kept = [], 0
    for work in (work for work in works if work.blocks):
        weights = [own for term in work.setting.terms if (own := term._weights()) is not None]
        first = work.blocks[0]
        # The minimum is NaN if any entry is.
        first.must_be_finite += [own.min().expand(len(first.members)) for own in weights]
        if work.group.ahead:
            for bucket in work.buckets:
                bucket.load(previous)
            _take_stages_ahead(work)
        if newcomers := [own for own in work.buckets if own.block.schedule_state.step == 0]:
            _measure_newcomers(newcomers, previous, bool(work.group.ahead))
        for bucket, block in zip(work.buckets, work.blocks, strict=True):
            bucket.load(previous)
            vectors.append(device_transfer.requests(block))
            kept += block.x.numel()
            if kept > _MOST_KEPT and not work.group.ahead:
                bucket.unload()
    return vectors


def _measure_newcomers(
    buckets: list[Bucket], previous: Mapping[Tensor, Tensor], keep: bool
) -> None:
    """Take a first step's statistics. Copies made between them would fragment the heap."""
    for bucket in buckets:
        bucket.block.detach_stats()
    for bucket in buckets:
        bucket.load(previous)
        initial_stats.collect_initial_stats(bucket.block)
        if not keep:
            bucket.unload()


def _is_sound(
    works: list[_Work],
    blocks: list[Block],
    vectors: list[list[Tensor]],
    discarded: Sequence[Tensor],
) -> bool:
    """Warn if a statistic is not finite, and raise if a point has left its manifold."""
    flags = [whole(gradient).to_dense().any() for gradient in discarded]
    unsound, any_discarded = device_transfer.read(blocks, vectors, flags)
    if any_discarded:
        raise RuntimeError(
            "step(closure) found gradients from outside the closure, as in gradient "
            "accumulation, and cannot repeat them at the previous point. Pass "
            "variance_reduction=False to keep them, or do every backward() in the closure."
        )
    for work in works:
        for block in work.blocks:
            if unsound is not None and unsound[0] is block:
                warnings.warn(
                    "StoRADARM skipped a step: the gradient, the penalty or the value of "
                    f"{work.group.label(unsound[1].position)} is NaN or infinite."
                    + (_AT_ZERO if block.constraints and not block.x.all() else ""),
                    RuntimeWarning,
                    stacklevel=4,
                )
                return False
            if block.constraints and block.members[0].stats.violation:
                warnings.warn(
                    f"StoRADARM left {work.group.label(block.members[0].position)} as it was in "
                    "the last step, because its prox returned NaN or infinity.",
                    RuntimeWarning,
                    stacklevel=4,
                )
            if block.geometry.compact and block.masked is None:  # A test for overwritten weights.
                for member in block.members:
                    square = block.geometry.squared_norm(member.shape)
                    if square and abs(member.stats.param_norm**2 - square) > 0.01 * square:
                        work.group.check_point(member.position, has_mask=False)
    return True


def _plan(
    works: list[_Work], blocks: list[Block], previous: Mapping[Tensor, Tensor], remember: bool
) -> None:
    """Make the plans. A block whose update can raise also moves here, on copies."""
    fallible = [(work, own) for work in works for own in work.buckets if _can_fail(own.block)]
    before = [(own, dict(own)) for w in works for own in w.records.values()] if fallible else []
    try:
        auto.compare_parameters((w.group.schedule, w.blocks, w.setting) for w in works)
        for work in (work for work in works if work.blocks):
            work.group.schedule._plan(work.blocks, work.setting)
        device_transfer.upload(blocks)
        for work, bucket in fallible:
            bucket.load(previous)
            bucket.detach()
            _take_stages(work, bucket.block, remember)
    except Exception:
        for record, saved in before:
            record.update(saved)
        raise


def _can_fail(block: Block) -> bool:
    """Whether the update runs the user's code, as a foreign manifold or a prox."""
    if not block.geometry.embedded:
        return True
    return bool(block.constraints) and any(term.penalty._can_fail for term in block.constraints)


def _forget_resting(moved: Collection[int], states: OptimizerState) -> None:
    """A parameter that did not move has no other point to return to."""
    if len(moved) < len(states):
        for parameter, record in states.items():
            is_resting = isinstance(parameter, Tensor) and id(parameter) not in moved
            if is_resting and record.get("previous") is not None:
                record["previous"] = None
