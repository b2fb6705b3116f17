"""Manifolds as the update sees them. Internal, but pickled models name some of the modules."""

from .adapters import OrthogonalGroups, OrthogonalStack, OrthogonalWeight, geometry_of, name_of
from .base import Geometry
from .elementary import Euclidean
from .foreign import GeooptGeometry
from .generalized import GeneralizedStiefel
from .stiefel import Stiefel

__all__ = [
    "Euclidean",
    "GeneralizedStiefel",
    "Geometry",
    "GeooptGeometry",
    "OrthogonalGroups",
    "OrthogonalStack",
    "OrthogonalWeight",
    "Stiefel",
    "geometry_of",
    "name_of",
]
