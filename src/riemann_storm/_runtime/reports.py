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
            ``outside``.
        complete: False if over 2% of the penalty's zeros did not fit near the parameter, if any
            zero of a ``within`` or ``block`` pattern did not, if a ramp is not over, or if the
            parameter is outside a penalty's set by more than rounding.
        outside: the largest distance of an entry from the set of a ``Box``, a ``Simplex`` or a
            ``Prox``. Where that set and the manifold disagree, the manifold holds.
    """

    name: str
    zeros: float
    distance: float
    violation: float
    complete: bool
    outside: float = 0.0


class Reports(list[SparsifyReport]):
    """A list of reports that prints as a table."""

    def __repr__(self) -> str:
        width = max(len("parameter"), *(len(report.name) for report in self), 0)
        lines = [f"{'parameter':{width}}   zeros  distance  violation  complete"]
        for r in self:
            figures = f"{r.zeros:6.1%}  {r.distance:8.2g}  {r.violation:9.1e}"
            lines.append(f"{r.name:{width}}  {figures}  {r.complete!s:8}")
        if any(report.outside for report in self):
            column = ["outside", *(f"{report.outside:7.1e}" for report in self)]
            lines = [f"{line}  {cell}" for line, cell in zip(lines, column, strict=True)]
        return "\n".join(line.rstrip() for line in lines)


class Stationarity(NamedTuple):
    """The two residuals that vanish at a stationary point, over all parameters.

    Attributes:
        gradient: the norm of the Riemannian gradient of ``f``, plus a subgradient of ``h``
            at ``p`` pulled back through ``A``.
        gap: ``|p - A(x)|``, where ``p`` is the proximal point.
    """

    gradient: float
    gap: float
