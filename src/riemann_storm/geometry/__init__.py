"""Manifolds as the update sees them. Internal."""

from .adapters import OrthogonalWeight, geometry_of
from .base import Geometry
from .elementary import Euclidean
from .stiefel import Stiefel

__all__ = ["Euclidean", "Geometry", "OrthogonalWeight", "Stiefel", "geometry_of"]
