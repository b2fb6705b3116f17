"""Short runs of models as people write them. A function's name is its problem's."""

from . import fits, libraries, plain, unseen
from .problem import PROBLEMS, Problem

__all__ = ["PROBLEMS", "Problem", "fits", "libraries", "plain", "unseen"]
