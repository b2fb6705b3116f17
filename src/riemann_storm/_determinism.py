"""The same bits from the same inputs, which some of torch's kernels give only on request.

``DistributedDataParallel`` averages the loss's gradient, and never compares the weights again. So
its ranks stay identical only if each works out exactly the same step from that gradient.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import torch


@contextmanager
def deterministic() -> Iterator[None]:
    """Use torch's deterministic algorithms. An operation that has none gives a warning."""
    if torch.are_deterministic_algorithms_enabled():
        yield
        return
    torch.set_deterministic_debug_mode("warn")
    try:
        yield
    finally:
        torch.set_deterministic_debug_mode("default")


def deterministic_among_ranks() -> AbstractContextManager[None]:
    """The context for a user's function. A lone process is spared the slower algorithms."""
    has_ranks = torch.distributed.is_available() and torch.distributed.is_initialized()
    return deterministic() if has_ranks else nullcontext()
