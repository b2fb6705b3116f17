"""What the optimizer tells its user."""

from dataclasses import dataclass
from typing import NamedTuple


@dataclass(frozen=True)
class SparsifyReport:
    """What ``sparsify()`` did to one parameter.

    Attributes:
        name: the parameter's name, or its place among the groups.
        zeros: the share of entries that are now exactly zero.
        distance: how far the parameter moved, in the Frobenius norm.
        violation: the largest error in a constraint: the manifold's, such as ``|X'X - I|``, or
            an entry's distance from the set that a ``Prox`` projects on.
        complete: False if over 2% of the penalty's zeros did not fit near the parameter, if any
            zero of a ``within`` or ``block`` pattern did not, or if a ramp is not over.
    """

    name: str
    zeros: float
    distance: float
    violation: float
    complete: bool


class Reports(list[SparsifyReport]):
    """A list of reports that prints as a table."""

    def __repr__(self) -> str:
        width = max(len("parameter"), *(len(report.name) for report in self), 0)
        rows = [
            f"{r.name:{width}}  {r.zeros:6.1%}  {r.distance:8.2g}  {r.violation:9.1e}  {r.complete}"
            for r in self
        ]
        return "\n".join([f"{'parameter':{width}}   zeros  distance  violation  complete", *rows])


class Stationarity(NamedTuple):
    """The two residuals that vanish at a stationary point, over all parameters.

    Attributes:
        gradient: the norm of the Riemannian gradient of ``f``, plus a subgradient of ``h``
            at ``p`` pulled back through ``A``.
        gap: ``|p - A(x)|``, where ``p`` is the proximal point.
    """

    gradient: float
    gap: float
