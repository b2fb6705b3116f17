"""A penalty term ``h(A(x))`` bound to the blocks that it acts on, with its dual variable."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ._tensors import Scalars, norms, spread
from .block import Block
from .penalties import Composed, Penalty, Term

_FIRST_POWER_ROUNDS = 10
_POWER_INTERVAL = 10
# The relative length of the finite difference that steers the power iteration.
_NUDGE = 1e-2


class DualWeights(NamedTuple):
    """``beta`` and ``w = lambda + beta``."""

    proximal: Scalars
    total: Scalars


class Coupling:
    """A plain penalty on one block: ``A`` is the identity."""

    def __init__(self, penalty: Penalty, index: int, blocks: list[Block], image: Tensor) -> None:
        penalty._check(image.shape[1:])
        self.penalty = penalty
        self.index = index
        self.blocks = blocks
        #: ``A(x)``, as a stack.
        self.image = image
        #: The block whose state holds the dual variable.
        self.owner = blocks[0]
        self._dual_key = f"dual{index}"
        dual = self.owner.state.get(self._dual_key)
        #: ``y``.
        self.dual = self.owner.state[self._dual_key] = (
            torch.zeros_like(image) if dual is None else dual
        )
        if self.dual.shape != image.shape:
            raise ValueError(
                f"The argument of {penalty!r} had shape {tuple(self.dual.shape[1:])} and now has "
                f"{tuple(image.shape[1:])}. Each entry has its own dual variable, so keep the "
                "shape fixed; after replacing a penalty, call optimizer.state.clear()."
            )

    def multiplier(self, weights: DualWeights) -> Tensor:
        """``prox_{h*/w}((A(x) + beta y) / w)``: the maximiser of the dual subproblem."""
        return self.penalty._dual_step(self._ascended(weights), weights.total)

    def ascend(self, weights: DualWeights) -> None:
        """The dual step: ``y`` becomes the multiplier."""
        self.dual = self.owner.state[self._dual_key] = self.multiplier(weights)

    def gap(self, weights: DualWeights, multiplier: Tensor) -> Tensor:
        """``A(x) - p``, where ``p = prox_{w h}(A(x) + beta y)``."""
        return weights.total * multiplier - weights.proximal * self.dual

    def zeros(self, weights: DualWeights) -> Tensor | None:
        """The entries of ``x`` that this term sets to zero, if it can set any."""
        return self.penalty._zeros(self._ascended(weights), weights.total)

    def _ascended(self, weights: DualWeights) -> Tensor:
        """``(A(x) + beta y) / w``."""
        proximal, total = weights
        dual = self.dual if proximal is total else self.dual * (proximal / total)
        if isinstance(total, float):
            return torch.add(dual, self.image, alpha=1 / total)
        return torch.addcdiv(dual, self.image, total)

    def pull_back(self, multiplier: Tensor) -> list[Tensor]:
        """``A'(x)^T multiplier``, one stack for each block."""
        return [multiplier]

    def track_gain(self, step_sizes: list[Scalars]) -> None:
        """Keep up whatever estimate ``response`` rests on."""

    def response(self, step_sizes: list[Scalars]) -> Scalars:
        """``zeta |A'(x)|^2``: the most that one step moves ``A(x)`` for each unit of ``y``."""
        return step_sizes[0]


class MappedCoupling(Coupling):
    """A ``Composed`` term on blocks of one parameter each.

    ``constants`` are all the arguments of the map, by position in the group. Those that
    have no block, such as frozen parameters, stay fixed.
    """

    def __init__(
        self, term: Composed, index: int, blocks: list[Block], constants: dict[int, Tensor]
    ) -> None:
        self._term = term
        self._constants = {position: x.detach() for position, x in constants.items()}
        self.blocks = blocks
        self._inputs = [block.x.detach().requires_grad_() for block in blocks]
        with torch.enable_grad():
            self._output = self._evaluate(self._inputs)
        if not self._output.requires_grad:
            raise self._disconnected()
        super().__init__(term.penalty, index, blocks, self._output.detach())
        # The multiplier is clipped, so it would hide an A(x) that is not finite.
        self.owner.requests[f"image{index}"] = norms(self.image)
        self._probe_key, self._gain_key = f"probe{index}", f"gain{index}"

    def _evaluate(self, points: list[Tensor]) -> Tensor:
        arguments = dict(self._constants)
        for block, point in zip(self.blocks, points, strict=True):
            arguments[block.positions[0]] = (
                point[0].contiguous().to(arguments[block.positions[0]].dtype)
            )
        return self._term._image(*arguments.values()).to(points[0])[None]

    def _disconnected(self) -> ValueError:
        return ValueError(
            f"No gradient flows through the function of {self._term!r}. It must compute its "
            "result from its arguments with torch operations, without detach() or NumPy."
        )

    def zeros(self, weights: DualWeights) -> Tensor | None:
        return None

    def pull_back(self, multiplier: Tensor) -> list[Tensor]:
        pulls: Sequence[Tensor | None] = torch.autograd.grad(
            self._output, self._inputs, multiplier, retain_graph=True, allow_unused=True
        )
        if all(pull is None for pull in pulls):
            raise self._disconnected()
        return [
            torch.zeros_like(block.x) if pull is None else pull.to_dense()
            for block, pull in zip(self.blocks, pulls, strict=True)
        ]

    def track_gain(self, step_sizes: list[Scalars]) -> None:
        """Power iteration on ``A' Z P A'^T``, for step sizes ``Z`` and tangent map ``P``."""
        probe = self.owner.state.get(self._probe_key)
        if probe is None or any(self._gain_key not in block.state for block in self.blocks):
            # A private generator leaves the user's random stream alone, and agrees across ranks.
            generator = torch.Generator().manual_seed(0)
            probe = torch.randn(self.image.shape, generator=generator, device="cpu").to(self.image)
            probe, rounds = probe / norms(probe), _FIRST_POWER_ROUNDS
        elif self.owner.step % _POWER_INTERVAL == 0:
            rounds = 1
        else:
            return
        for _ in range(rounds):
            probe = self._power_round(probe, step_sizes)
        self.owner.state[self._probe_key] = probe
        for block, pull in zip(self.blocks, self.pull_back(probe), strict=True):
            gain = (pull * block.geometry.tangent(block.x, pull)).sum()
            block.state[self._gain_key] = gain.clamp_min(0)[None]

    def _power_round(self, probe: Tensor, step_sizes: list[Scalars]) -> Tensor:
        # A finite difference stands in for A'v: unlike forward mode or a second backward pass,
        # it works for every function. The gains themselves come from exact gradients.
        moves = [
            size * block.geometry.tangent(block.x, pull)
            for block, size, pull in zip(
                self.blocks, step_sizes, self.pull_back(probe), strict=True
            )
        ]
        pairs = list(zip(self.blocks, moves, strict=True))
        reach = torch.cat([(norms(m) / norms(b.x).clamp_min(1)).to(probe) for b, m in pairs]).max()
        nudge = (_NUDGE / reach).nan_to_num(0, 0, 0)
        change = self._evaluate([b.x + m * nudge.to(m) for b, m in pairs]) - self.image
        change = change / norms(change)
        return torch.where(change.isfinite().all(), change, probe)

    def response(self, step_sizes: list[Scalars]) -> Tensor:
        shares = [
            (size * block.state[self._gain_key]).flatten().to(self.image)
            for block, size in zip(self.blocks, step_sizes, strict=True)
        ]
        total = torch.cat(shares).sum()
        return spread(torch.where(total > 0, total, 1.0), self.image)  # a flat map pulls nothing


class MetricCoupling(MappedCoupling):
    """A plain penalty on a manifold with its own metric, in which the identity has a gain too."""

    def __init__(self, penalty: Penalty, index: int, block: Block) -> None:
        identity = Composed(penalty, torch.clone)
        super().__init__(identity, index, [block], {block.positions[0]: block.x[0]})

    def zeros(self, weights: DualWeights) -> Tensor | None:
        return Coupling.zeros(self, weights)


def couple(terms: list[Term], blocks: list[Block], parameters: Sequence[Tensor]) -> list[Coupling]:
    """Bind a group's penalty terms to its blocks. ``Composed`` needs unstacked blocks."""
    for block in blocks:
        if f"dual{len(terms)}" in block.state:  # the user has removed a term
            _forget_terms(block, first=len(terms))
    couplings: list[Coupling] = []
    for index, term in enumerate(terms):
        if isinstance(term, Composed) and term.joint:
            couplings.append(MappedCoupling(term, index, blocks, dict(enumerate(parameters))))
            continue
        for block in blocks:
            if isinstance(term, Composed):
                own = {position: parameters[position] for position in block.positions}
                couplings.append(MappedCoupling(term, index, [block], own))
            elif block.geometry.embedded:
                couplings.append(Coupling(term, index, [block], block.x))
            else:
                couplings.append(MetricCoupling(term, index, block))
    return couplings


def _forget_terms(block: Block, first: int) -> None:
    for key in list(block.state):
        match = re.fullmatch(r"(?:dual|probe|gain)(\d+)", key)
        if match and int(match[1]) >= first:
            del block.state[key]
