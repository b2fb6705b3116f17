"""A penalty term ``h(A(x))`` bound to the blocks that it acts on."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._determinism import deterministic_among_ranks
from .._kernels import plain as kernels
from .._tensors import Scalars, added, spread
from ..penalties import Composed, Penalty, ProximalPenalty, Term
from ..penalties.base import stack_axes
from ..penalties.modulus import OfModulus
from .block import Block
from .splitting import SplitTerm


class DualWeights(NamedTuple):
    """``beta`` and ``w = lambda + beta``."""

    proximal: Scalars
    total: Scalars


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
        self.memory = self.owner.state.duals[index]
        if self.memory.dual is None:
            self.memory.dual = torch.zeros_like(image)
        elif self.dual.shape != image.shape:
            raise ValueError(
                f"The argument of {penalty!r} had shape {tuple(self.dual.shape[1:])} and now has "
                f"{tuple(image.shape[1:])}. Each entry has its own dual variable, so keep the "
                "shape fixed; after replacing a penalty, call optimizer.state.clear()."
            )

    @property
    def dual(self) -> Tensor:
        """``y``."""
        assert self.memory.dual is not None
        return self.memory.dual

    def multiplier(self, weights: DualWeights) -> Tensor:
        """``prox_{h*/w}((A(x) + beta y) / w)``: the maximiser of the dual subproblem."""
        v, layout = kernels.dual_point(self.dual, self.image, *weights), self.owner.layout
        if (ball := self.penalty._dual_ball()) is not None and ball[0]:
            run, (dim, radius) = self.owner.kernels.run_on_groups, ball
            for _, stack in layout.stacks(v):
                run(kernels.onto_balls_, stack, stack_axes(dim, stack), radius)
        elif layout.is_stack or self.penalty._is_entrywise():
            v = self.penalty._dual_step(v, weights.total)
        else:  # A penalty that packs is a projection, whatever w is.
            for _, stack in layout.stacks(v):
                stack.copy_(self.penalty._dual_step(stack, 1.0))
        return v

    def gap(self, weights: DualWeights, multiplier: Tensor) -> Tensor:
        """``A(x) - p``."""
        return weights.total * multiplier - weights.proximal * self.dual

    def zeros(self, weights: DualWeights, importance: Tensor | None = None) -> Tensor | None:
        """The entries of ``A(x)`` that this term sets to zero, if it can set any.

        Each entry counts as larger by its ``importance``.
        """
        image = self.image if importance is None else self.image * importance
        return self.penalty._zeros(kernels.dual_point(self.dual, image, *weights), weights.total)

    def seems_convex(self, weights: DualWeights) -> bool:
        """False if the prox at this point shows that ``h`` is not convex."""
        v = kernels.dual_point(self.dual, self.image, *weights)
        return self.penalty._seems_convex(v, weights.total)

    def low_rank(self, x: Tensor, weights: DualWeights) -> Tensor:
        """``x`` cut to the rank that this term's prox gives, if it lowers the rank at all."""
        return self.penalty._low_rank(x, kernels.dual_point(self.dual, self.image, *weights))

    def vjp(self, multiplier: Tensor) -> list[Tensor]:
        """``A'(x)^T multiplier``, one stack for each block."""
        return [multiplier]

    def add_gradients(self, gradients: list[Tensor]) -> None:
        """Add the term's gradient to that of each of its blocks."""
        for block, own in zip(self.blocks, gradients, strict=True):
            if self.is_plain:
                block.penalty_grad = added(block.penalty_grad, own)
            else:
                block.composed_grad = added(block.composed_grad, own)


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
        self._inputs = [block.x.detach().requires_grad_() for block in blocks]
        with torch.enable_grad():
            self._output = self._evaluate(self._inputs)
        if not self._output.requires_grad:
            raise self._disconnected()
        term.penalty._check(self._output.shape[1:])
        super().__init__(term.penalty, index, blocks, self._output.detach())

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
        with deterministic_among_ranks():
            penalty_grads: Sequence[Tensor | None] = torch.autograd.grad(
                self._output, self._inputs, multiplier, retain_graph=True, allow_unused=True
            )
        if all(penalty_grad is None for penalty_grad in penalty_grads):
            raise self._disconnected()
        return [
            torch.zeros_like(block.x) if penalty_grad is None else penalty_grad.to_dense()
            for block, penalty_grad in zip(self.blocks, penalty_grads, strict=True)
        ]

    def weights(self) -> DualWeights:
        """The ``beta`` that ``mapped.py`` has found."""
        assert self.memory.smoothing is not None
        beta = spread(self.memory.smoothing, self.image)
        return DualWeights(beta, beta)


class MetricCoupling(MappedCoupling):
    """A plain penalty on a manifold with its own metric, in which the identity's norm is not 1."""

    is_plain = True

    def __init__(self, penalty: Penalty, index: int, block: Block) -> None:
        identity = Composed(penalty, torch.clone)
        super().__init__(identity, index, [block], {block.members[0].position: block.x[0]})


def couple(terms: list[Term], blocks: list[Block], parameters: Sequence[Tensor]) -> list[Coupling]:
    """Bind a group's penalty terms to its blocks.

    Only ``Composed`` terms look at the group's ``parameters``, and they need unstacked blocks.
    The terms that are among a block's ``constraints`` are left out.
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
                couplings.append(MetricCoupling(_on_entries_of(block, term), index, block))
            elif block.constraints and _is_split(term, block):
                continue
            elif (penalty := acting_part(term, block.schedule_state.is_mask_fixed)) is not None:
                couplings.append(Coupling(_on_entries_of(block, penalty), index, [block], block.x))
    return couplings


def _on_entries_of(block: Block, penalty: Penalty) -> Penalty:
    return OfModulus(penalty) if block.members[0].is_complex else penalty


def split_terms(terms: list[Term], block: Block) -> list[SplitTerm]:
    """The terms that can act on this block through ``splitting.py``."""
    found = []
    for index, term in enumerate(terms):
        if isinstance(term, Penalty) and _is_split(term, block):
            penalty = acting_part(term, block.schedule_state.is_mask_fixed)
            memory = block.state.duals[index]
            assert isinstance(penalty, ProximalPenalty)
            if memory.dual is None or memory.dual.shape != block.x.shape:
                memory.dual = torch.zeros_like(block.x)
            found.append(SplitTerm(penalty, memory))
    return found


def _is_split(term: Term, block: Block) -> bool:
    return isinstance(term, ProximalPenalty) and block.geometry.is_flat


def acting_part(penalty: Penalty, is_mask_fixed: bool) -> Penalty | None:
    """The penalty, or what is left of it once ``sparsify(keep=True)`` has fixed the zeros."""
    return penalty._without_shrinkage() if is_mask_fixed else penalty


def is_penalised(terms: list[Term], is_mask_fixed: bool) -> bool:
    """Whether any of the terms acts on a parameter."""
    if not is_mask_fixed:
        return bool(terms)
    return any(isinstance(t, Composed) or acting_part(t, is_mask_fixed) is not None for t in terms)
