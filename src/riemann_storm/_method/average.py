"""The moving average of the weights, at which a run finishes.

It belongs to the point that the last step left. The user may overwrite that point in ways that
torch does not record, so the step saves a checksum of the point's offset from the average.
"""

from torch import Tensor

from .._kernels import plain
from .._tensors import Scalars
from .block import Block
from .stats import COLUMN


def weights_checksum(block: Block, x: Tensor, average: Tensor) -> Tensor:
    """One number for each member, which any edit of ``x`` changes, even a permutation."""
    return block.kernels.run(plain.checksums, x, average)


def include(block: Block, weight: Scalars) -> None:
    """Give the block's new point this weight in the average. New zeros start it afresh."""
    if (average := block.state.average) is None:
        return
    if block.is_newly_pruned:
        weight = 1.0
    checksums = block.kernels.run(plain.average_, average, block.x, weight=weight)
    block.write_stat(COLUMN.weights_checksum, checksums)


def finishing_point(block: Block) -> Tensor:
    """A lone block's average, put on the manifold. That is ``x`` itself if the user edited it.

    This reads the device. Masked entries remain zero, so such a point is only near the manifold.
    """
    x, state = block.x, block.state
    if state.average is None or not block.schedule_state.average_count or state.average.equal(x):
        return x
    if weights_checksum(block, x, state.average) != state.step_stats[:, COLUMN.weights_checksum]:
        return x
    point = state.average.clone()
    if block.masked is None:
        point = block.geometry.project(point)
    return point if point.isfinite().all() else x
