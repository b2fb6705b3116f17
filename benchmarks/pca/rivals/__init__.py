"""The five methods that the paper compares StoRADA-RM with.

Each is a generator that takes a problem and a start, yields every iterate, and returns when
its own stopping rule fires. All use riemann_storm's kernels. They follow the paper's settings
and the methods' common statements; they were not checked against their own publications.
"""

from .lagrangian import stomanial
from .proximal import r_proxsgd, r_proxspb
from .smoothing import rssm
from .subgradient import rssg

__all__ = ["r_proxsgd", "r_proxspb", "rssg", "rssm", "stomanial"]
