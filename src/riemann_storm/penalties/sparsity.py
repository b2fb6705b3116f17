"""A share of zeros, asked for directly."""

import copy
import math
import zlib
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, final

import torch

from .base import axes_of, distinct_axes


@final
class Sparsity:
    """Make a share of the weights exactly zero, and train the others without shrinking them.

    Give it as ``penalty=``, alone or in a list with other penalties. The smallest weights are
    set to zero little by little, and stay zero after every later step.

    Args:
        share: the share of zeros to reach, from 0 up to but not including 1.
        steps: the steps over which the share rises. About six tenths of the run suits most.
        dim: remove whole groups that span these axes, as in :class:`GroupL1`.
        joint: spend one budget on all the parameters of the group, instead of giving each the
            same share. Weights are measured against those of equally shaped parameters, and no
            parameter loses all of them.
        within: meet the share in every run of this many inputs. So
            ``Sparsity(0.5, steps=n, within=4)`` gives the pattern 2:4.
        block: remove whole tiles of this many outputs and inputs.
        input_dim: the axis of the inputs, for ``within`` and ``block``. None takes it from the
            layer, if ``param_groups`` or the optimizer's ``model`` has shown that, and is otherwise
            1. With 0 or 1, the outputs are the other of those two axes. With -1 or -2, the weight
            is a stack of matrices in its last two axes. A layer shows 0 if it is a ``Conv1D`` or a
            transposed convolution. A class with "Experts" in its name has its inputs last, unless
            its ``is_transposed`` is true.
    """

    # Pickles from before these options lack them.
    _within: int | None = None
    _block: tuple[int, int] | None = None
    _input_dim: int | None = None

    def __init__(
        self,
        share: float,
        *,
        steps: int,
        dim: int | Sequence[int] | None = None,
        joint: bool = False,
        within: int | None = None,
        block: tuple[int, int] | None = None,
        input_dim: int | None = None,
    ) -> None:
        if not (isinstance(share, Real) and 0 <= share < 1):
            raise ValueError(
                f"The share of Sparsity must be at least 0 and below 1, not {share!r}. "
                "For 80% zeros, give 0.8."
            )
        if not isinstance(steps, Integral) or steps < 1:
            raise ValueError(f"The steps of Sparsity must be a positive integer, not {steps!r}.")
        self._share: float = float(share)
        self._steps: int = int(steps)
        self._dim: tuple[int, ...] | None = None if dim is None else axes_of(dim)
        self._joint: bool = bool(joint)
        patterns = {"dim": dim, "within": within, "block": block}
        if len(given := [name for name, value in patterns.items() if value is not None]) > 1:
            raise ValueError(f"{' and '.join(given)} each set the pattern. Give only one of them.")
        if within is not None:
            self._within = _checked_run(within, self._share, self._joint)
        if block is not None:
            self._block = _checked_tile(block)
        if input_dim is not None:
            if not isinstance(input_dim, Integral):
                raise TypeError(f"input_dim must be an axis, such as 0 or -1, not {input_dim!r}.")
            if within is None and block is None:
                raise ValueError(
                    "input_dim only places within or block. Give one, or leave it out."
                )
            self._input_dim = int(input_dim)

    @property
    def share(self) -> float:
        return self._share

    @property
    def steps(self) -> int:
        return self._steps

    @property
    def dim(self) -> tuple[int, ...] | None:
        return self._dim

    @property
    def joint(self) -> bool:
        return self._joint

    @property
    def within(self) -> int | None:
        return self._within

    @property
    def block(self) -> tuple[int, int] | None:
        return self._block

    @property
    def input_dim(self) -> int | None:
        return self._input_dim

    @property
    def _needs_layer(self) -> bool:
        """Whether the pattern depends on an axis that the user has not named."""
        return self._input_dim is None and bool(self._within or self._block)

    def _along(self, input_dim: int) -> "Sparsity":
        """The same for a layer that has its inputs on this axis."""
        if input_dim == 1 or not self._needs_layer:
            return self
        own = copy.copy(self)
        own._input_dim = input_dim
        return own

    def _axes(self, shape: torch.Size) -> tuple[int, int]:
        """The axes of the outputs and the inputs."""
        inputs = 1 if self._input_dim is None else self._input_dim
        if len(shape) < 2 or not -len(shape) <= inputs < len(shape):
            raise ValueError(
                f"{self!r} needs weights with outputs, and inputs on axis {inputs}, but got shape "
                f"{tuple(shape)}. Put vectors such as biases in a group of their own."
            )
        outputs = {0: 1, -2: -1}.get(inputs, inputs - 1)
        return outputs % len(shape), inputs % len(shape)

    def _extent(self, shape: torch.Size) -> tuple[int, ...]:
        """The shape of one group of such a parameter. Raises if the pattern does not suit it."""
        if self._within is not None:
            self._check_division(shape, (1, self._within))
        if self._block is not None:  # A tile spans a kernel, but only one matrix of a stack.
            self._check_division(shape, self._block)
            sides = dict(zip(self._axes(shape), self._block, strict=True))
            return tuple(sides.get(at, n if at > max(sides) else 1) for at, n in enumerate(shape))
        axes = () if self._dim is None else distinct_axes("Sparsity", self._dim, shape)
        return tuple(size if axis in axes else 1 for axis, size in enumerate(shape))

    def _check_division(self, shape: torch.Size, sides: tuple[int, int]) -> None:
        for axis, side, name in zip(self._axes(shape), sides, ("outputs", "inputs"), strict=True):
            if (size := shape[axis]) % side:
                fitting = [n for n in range(1, min(size, 4 * side) + 1) if size % n == 0]
                raise ValueError(
                    f"{self!r} does not fit a weight of shape {tuple(shape)}: its {size} {name} "
                    f"are no multiple of {side}. They divide into runs of {fitting}. Use one of "
                    f"those, give the layer {-(-size // side) * side} {name}, or leave it out."
                )

    def _pattern(self) -> int:
        """A number that tells patterns apart. Checkpoints hold it, or 0 if it is not known."""
        return 1 + zlib.crc32(self._options().encode())

    def _options(self) -> str:
        options = {"dim": self._dim, "joint": self._joint}
        options |= {"within": self._within, "block": self._block}  # type: ignore[dict-item]
        text = "".join(f", {name}={value}" for name, value in options.items() if value)
        return text if self._input_dim in (None, 1) else f"{text}, input_dim={self._input_dim}"

    def __repr__(self) -> str:
        return f"Sparsity({self._share}, steps={self._steps}{self._options()})"


def _checked_run(within: object, share: float, joint: bool) -> int:
    if not isinstance(within, Integral) or (length := int(within)) < 2:
        raise ValueError(
            f"within must be an integer of at least 2, not {within!r}. For 2:4, give 4."
        )
    if joint:
        raise ValueError("within gives every run the same share, so leave out joint=True.")
    if abs(share * length - round(share * length)) > 1e-6:
        counts = {math.floor(share * length), math.ceil(share * length)} - {0, length}
        raise ValueError(
            f"A share of {share} is {share * length:.4g} zeros in a run of {length}, which is no "
            f"whole number. Ask for {' or '.join(f'{n}/{length}' for n in sorted(counts))}."
        )
    return length


def _checked_tile(block: Any) -> tuple[int, int]:
    is_pair = isinstance(block, Sequence) and len(block) == 2
    if not (is_pair and all(isinstance(side, Integral) and int(side) > 0 for side in block)):
        raise ValueError(f"block must be two positive integers, such as (16, 16), not {block!r}.")
    return int(block[0]), int(block[1])
