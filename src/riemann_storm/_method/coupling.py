"""A penalty term ``h(A(x))`` bound to the blocks that it acts on."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._tensors import Scalars, norms, spread
from ..penalties import Composed, Penalty, Term
from .block import Block
from .dual import DualWeights, ascended
from .state import Dual

_FIRST_POWER_ROUNDS = 10
_POWER_INTERVAL = 10
# The probe can turn away from one block of a joint map, whose norm is then underrated.
_NORM_DECAY = 0.8
# The relative length of the finite difference that steers the power iteration.
_DIFFERENCE_STEP = 1e-2


class Coupling:
    """A plain penalty on one block: ``A`` is the identity."""

    is_plain = True

    def __init__(self, penalty: Penalty, index: int, blocks: list[Block], image: Tensor) -> None:
        self.penalty = penalty
        self.index = index
        self.blocks = blocks
        #: ``A(x)``, as a stack.
        self.image = image
        #: The block whose state holds the dual variable.
        self.owner = blocks[0]
        self.memory = self._memory_of(self.owner)
        if self.memory.dual is None:
            self.memory.dual = torch.zeros_like(image)
        elif self.dual.shape != image.shape:
            raise ValueError(
                f"The argument of {penalty!r} had shape {tuple(self.dual.shape[1:])} and now has "
                f"{tuple(image.shape[1:])}. Each entry has its own dual variable, so keep the "
                "shape fixed; after replacing a penalty, call optimizer.state.clear()."
            )

    def _memory_of(self, block: Block) -> Dual:
        duals = block.state.duals
        return duals.get(self.index) or duals.setdefault(self.index, Dual())

    @property
    def dual(self) -> Tensor:
        """``y``."""
        assert self.memory.dual is not None
        return self.memory.dual

    def multiplier(self, weights: DualWeights) -> Tensor:
        """``prox_{h*/w}((A(x) + beta y) / w)``: the maximiser of the dual subproblem."""
        v, layout = ascended(self.dual, self.image, weights), self.owner.layout
        if layout.is_stack or self.penalty._is_entrywise():
            return self.penalty._dual_step(v, weights.total)
        for _, stack in layout.stacks(v):  # a penalty that packs is a projection, whatever w is
            stack.copy_(self.penalty._dual_step(stack, 1.0))
        return v

    def gap(self, weights: DualWeights, multiplier: Tensor) -> Tensor:
        """``A(x) - p``."""
        return weights.total * multiplier - weights.proximal * self.dual

    def proximal_point(self, weights: DualWeights) -> Tensor:
        """``p = prox_{w h}(A(x) + beta y)``."""
        return self.penalty._points(ascended(self.dual, self.image, weights), weights.total)

    def zeros(self, weights: DualWeights, importance: Tensor | None = None) -> Tensor | None:
        """The entries of ``A(x)`` that this term sets to zero, if it can set any.

        Each entry counts as larger by its ``importance``.
        """
        image = self.image if importance is None else self.image * importance
        return self.penalty._zeros(ascended(self.dual, image, weights), weights.total)

    def vjp(self, multiplier: Tensor) -> list[Tensor]:
        """``A'(x)^T multiplier``, one stack for each block."""
        return [multiplier]

    def response(self, step_sizes: list[Scalars]) -> Scalars:
        """``zeta |A'(x)|^2``: the most that one step moves ``A(x)`` for each unit of ``y``."""
        return step_sizes[0]


class MappedCoupling(Coupling):
    """A ``Composed`` term on blocks of one parameter each.

    ``constants`` are all the arguments of the map, by position in the group. Those that
    have no block, such as frozen parameters, stay fixed.
    """

    is_plain = False

    def __init__(
        self, term: Composed, index: int, blocks: list[Block], constants: dict[int, Tensor]
    ) -> None:
        self._term = term
        self._constants = constants
        self.blocks = blocks
        self.follow()
        term.penalty._check(self.image.shape[1:])
        super().__init__(term.penalty, index, blocks, self.image)

    def follow(self) -> None:
        """Evaluate the map at the blocks' present points."""
        self._inputs = [block.x.detach().requires_grad_() for block in self.blocks]
        with torch.enable_grad():
            self._output = self._evaluate(self._inputs)
        if not self._output.requires_grad:
            raise self._disconnected()
        self.image = self._output.detach()

    def _evaluate(self, points: list[Tensor]) -> Tensor:
        arguments = dict(self._constants)
        for block, point in zip(self.blocks, points, strict=True):
            position = block.members[0].position
            arguments[position] = point[0].contiguous().to(arguments[position].dtype)
        return self._term._image(*arguments.values()).to(points[0])[None]

    def _disconnected(self) -> ValueError:
        return ValueError(
            f"No gradient flows through the function of {self._term!r}. It must compute its "
            "result from its arguments with torch operations, without detach() or NumPy."
        )

    def vjp(self, multiplier: Tensor) -> list[Tensor]:
        penalty_grads: Sequence[Tensor | None] = torch.autograd.grad(
            self._output, self._inputs, multiplier, retain_graph=True, allow_unused=True
        )
        if all(penalty_grad is None for penalty_grad in penalty_grads):
            raise self._disconnected()
        return [
            torch.zeros_like(block.x) if penalty_grad is None else penalty_grad.to_dense()
            for block, penalty_grad in zip(self.blocks, penalty_grads, strict=True)
        ]

    def response(self, step_sizes: list[Scalars]) -> Tensor:
        norms_sq = self._jacobian_norms_sq(step_sizes)
        shares = [
            (s * g).flatten().to(self.image) for s, g in zip(step_sizes, norms_sq, strict=True)
        ]
        total = torch.cat(shares).sum()
        return spread(
            torch.where(total > 0, total, 1.0), self.image
        )  # a constant map has no gradient

    def _jacobian_norms_sq(self, step_sizes: list[Scalars]) -> list[Tensor]:
        """Power iteration on ``A' Z T A'^T``, for step sizes ``Z`` and tangent map ``T``."""
        memories = [self._memory_of(block) for block in self.blocks]
        probe, known = (
            self.memory.probe,
            [m.jacobian_norm_sq for m in memories if m.jacobian_norm_sq is not None],
        )
        if probe is None or len(known) < len(memories):
            # A private generator leaves the user's random stream alone, and agrees across ranks.
            generator = torch.Generator().manual_seed(0)
            probe = torch.randn(self.image.shape, generator=generator, device="cpu").to(self.image)
            probe, rounds = probe / norms(probe), _FIRST_POWER_ROUNDS
        elif (self.owner.schedule_state.step + 1) % _POWER_INTERVAL == 0:
            rounds = 1
        else:
            return known
        for _ in range(rounds):
            probe = self._power_round(probe, step_sizes)
        self.memory.probe, norms_sq = probe, []
        for block, memory, penalty_grad in zip(self.blocks, memories, self.vjp(probe), strict=True):
            jacobian_norm_sq = (
                (penalty_grad * block.geometry.tangent(block.x, penalty_grad))
                .sum()
                .clamp_min(0)[None]
            )
            memory.jacobian_norm_sq = (
                jacobian_norm_sq
                if memory.jacobian_norm_sq is None
                else torch.maximum(jacobian_norm_sq, _NORM_DECAY * memory.jacobian_norm_sq)
            )
            norms_sq.append(memory.jacobian_norm_sq)
        return norms_sq

    def _power_round(self, probe: Tensor, step_sizes: list[Scalars]) -> Tensor:
        # A finite difference stands in for A'v: unlike forward mode or a second backward pass,
        # it works for every function. The norms themselves come from exact gradients.
        moves = [
            size * block.geometry.tangent(block.x, penalty_grad)
            for block, size, penalty_grad in zip(
                self.blocks, step_sizes, self.vjp(probe), strict=True
            )
        ]
        pairs = list(zip(self.blocks, moves, strict=True))
        largest = torch.cat(
            [(norms(m) / norms(b.x).clamp_min(1)).to(probe) for b, m in pairs]
        ).max()
        scale = (_DIFFERENCE_STEP / largest).nan_to_num(0, 0, 0)
        change = self._evaluate([b.x + m * scale.to(m) for b, m in pairs]) - self.image
        change = change / norms(change)
        return torch.where(change.isfinite().all(), change, probe)


class MetricCoupling(MappedCoupling):
    """A plain penalty on a manifold with its own metric, in which the identity's norm is not 1."""

    is_plain = True

    def __init__(self, penalty: Penalty, index: int, block: Block) -> None:
        identity = Composed(penalty, torch.clone)
        super().__init__(identity, index, [block], {block.members[0].position: block.x[0]})


def couple(terms: list[Term], blocks: list[Block], parameters: Sequence[Tensor]) -> list[Coupling]:
    """Bind a group's penalty terms to its blocks.

    Only ``Composed`` terms look at the group's ``parameters``, and they need unstacked blocks.
    """
    couplings: list[Coupling] = []
    for index, term in enumerate(terms):
        if isinstance(term, Composed) and term.joint:
            couplings.append(MappedCoupling(term, index, blocks, dict(enumerate(parameters))))
            continue
        for block in blocks:
            if isinstance(term, Composed):
                own = {member.position: parameters[member.position] for member in block.members}
                couplings.append(MappedCoupling(term, index, [block], own))
            elif not block.geometry.embedded:
                couplings.append(MetricCoupling(term, index, block))
            elif (penalty := acting_part(term, block.schedule_state.is_mask_fixed)) is not None:
                couplings.append(Coupling(penalty, index, [block], block.x))
    return couplings


def acting_part(penalty: Penalty, is_mask_fixed: bool) -> Penalty | None:
    """The penalty, or what is left of it once ``sparsify(keep=True)`` has fixed the zeros."""
    return penalty._without_shrinkage() if is_mask_fixed else penalty


def is_penalised(terms: list[Term], is_mask_fixed: bool) -> bool:
    """Whether any of the terms acts on a parameter."""
    if not is_mask_fixed:
        return bool(terms)
    return any(isinstance(t, Composed) or acting_part(t, is_mask_fixed) is not None for t in terms)
