"""Applying a group's ``Sparsity`` to its stacks."""

from .._method import pruning
from .._method.support import Support
from ..penalties import Sparsity
from .sharding import is_sharded, local, shard_like, whole
from .stacks import Stack


def prune(sparsity: Sparsity, stacks: list[Stack]) -> None:
    """Count a step of the ramp, and add the zeros that are due. The step's move then sets them."""
    shares = [pruning.advance_ramp(sparsity, _support(stack)) for stack in stacks]
    due = [(stack, share) for stack, share in zip(stacks, shares, strict=True) if share is not None]
    if due and sparsity.joint:
        _spend(sparsity, stacks, max(share for _, share in due))
        return
    for stack, share in due:
        _spend(sparsity, [stack], share)


def _spend(sparsity: Sparsity, stacks: list[Stack], share: float) -> None:
    pool = [candidates for stack in stacks for candidates in _candidates(sparsity, stack)]
    pools = [pool] if sparsity.joint else [[candidates] for candidates in pool]
    masks = iter([mask for pool in pools for mask in pruning.choose(pool, share)])
    for stack in stacks:
        support = _support(stack)
        stack.block.pruned = max(abs(share - support.reached), 1e-9)
        support.is_active, support.reached = True, share
        for pace in stack.block.state.paces:
            pace.span = 0.0
        for parameter, zeros in zip(stack.parameters, local(support.zeros), strict=True):
            mask = next(masks)[0].expand(parameter.shape)
            zeros |= local(shard_like(parameter, mask)) if is_sharded(support.zeros) else mask


def _candidates(sparsity: Sparsity, stack: Stack) -> list[pruning.Candidates]:
    block, was_loaded = stack.block, stack.is_loaded
    if not was_loaded:
        stack.load_point()
    members = zip(block.x.split(1), whole(_support(stack).zeros).split(1), strict=True)
    result = [pruning.candidates(sparsity, block.geometry, x, zeros) for x, zeros in members]
    if not was_loaded:
        stack.unload()
    return result


def _support(stack: Stack) -> Support:
    assert stack.block.state.support is not None
    return stack.block.state.support
