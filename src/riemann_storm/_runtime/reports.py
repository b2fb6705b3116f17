"""What the optimizer tells its user."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple


@dataclass(frozen=True)
class SparsifyReport:
    """What ``sparsify()`` did to one parameter.

    Attributes:
        name: the parameter's name, or its place among the groups.
        zeros: the share of entries that are now exactly zero.
        distance: how far the parameter moved, in the Frobenius norm.
        violation: the largest error in a constraint: the manifold's, such as ``|X'X - I|``, or
            ``outside``. It is NaN if the parameter is not finite.
        complete: False if over 2% of the penalty's zeros did not fit near the parameter, if any
            zero of a ``within`` or ``block`` pattern did not, if a ramp is not over, or if the
            parameter is not finite or is outside a penalty's set by more than rounding.
        outside: the largest distance of an entry from the set of a ``Box``, a ``Simplex`` or a
            ``Prox``. Where that set and the manifold disagree, the manifold holds. A ``Composed``
            constraint counts if the weights are over 0.1% of their norm from meeting it.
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
        columns = {
            "name": "",
            "zeros": ".1%",
            "distance": ".2g",
            "violation": ".1e",
            "complete": "",
        }
        if any(report.outside for report in self):
            columns["outside"] = ".1e"
        return _table(self, columns)


@dataclass(frozen=True)
class ParameterSummary:
    """What the optimizer has made of one parameter.

    Attributes:
        name: the parameter's name, or its place among the groups.
        shape: its shape.
        manifold: the name of its manifold, which is "Euclidean" if it has none.
        penalty: its group's penalties as text, or None.
        pretrained: whether it counts as pretrained. It is None until the first step has found
            that out, and under ``PaperSchedule``.
        mode: the kind of problem that the schedule takes it for, such as "network layer". It can
            also be "frozen", "not started", "tied", "paper", or "new head" beside pretrained
            weights.
        zeros: the share of entries that are exactly zero just now.
        step: how far the last step moved the weights, over their norm. It is 0 if that step left
            them out. A manifold with a metric of its own measures the move in that, over a
            distance of 3 for each point.
        kernels: "Numba", "torch.compile" or "torch", as ``fused`` has chosen them. It is None until
            this optimizer has stepped the parameter.
    """

    name: str
    shape: tuple[int, ...]
    manifold: str
    penalty: str | None
    pretrained: bool | None
    mode: str
    zeros: float
    step: float
    kernels: str | None = field(default=None, compare=False)


class Summary(list[ParameterSummary]):
    """A list of rows that prints as a table."""

    def __repr__(self) -> str:
        texts = dict.fromkeys(["name", "shape", "manifold", "penalty", "pretrained", "mode"], "")
        return _table(self, texts | {"zeros": ".1%", "step": ".1e", "kernels": ""})


def _table(rows: Sequence[object], formats: dict[str, str]) -> str:
    """The columns that have a format hold numbers, and are aligned on the right."""
    columns = []
    for name, spec in formats.items():
        cells = ["parameter" if name == "name" else name]
        cells += [format(getattr(row, name), spec) for row in rows]
        width = max(map(len, cells))
        columns.append([cell.rjust(width) if spec else cell.ljust(width) for cell in cells])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


class Stationarity(NamedTuple):
    """The two residuals that vanish at a stationary point, over all parameters.

    Attributes:
        gradient: the norm of the Riemannian gradient of ``f``, plus a subgradient of ``h``
            at ``p`` pulled back through ``A``.
        gap: ``|p - A(x)|``, where ``p`` is the proximal point.
    """

    gradient: float
    gap: float
