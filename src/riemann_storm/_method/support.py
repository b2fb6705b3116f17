"""Zeros that are held: the step moves only the other entries."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..geometry import Geometry

#: Held zeros are restored by a linear model, which holds for moves up to this share of the norm.
LONGEST_SHARE = 0.05
_REACTION_WEIGHT = 0.2
# The violation that restoring aims at, and the least and the most effort that it may spend.
_GOAL = 1e-4
_LEAST_EFFORT, _MOST_EFFORT = 8, 128


@dataclass(slots=True)
class Support:
    #: The entries that are held at zero.
    zeros: Tensor
    #: On a manifold, the dual variable of that constraint: the force that holds them.
    reaction: Tensor | None = None
    #: The share that ``Sparsity`` asks for, and the steps taken towards it.
    target: float = 0.0
    ramp: int = 0
    #: Whether any zeros have been chosen yet, and the share that was last chosen.
    is_active: bool = False
    reached: float = 0.0
    #: ``sparsify(keep=True)`` has fixed the zeros, so no penalty shrinks the rest.
    kept: bool = False
    #: The work that it takes to return to the manifold.
    effort: int = 32

    @classmethod
    def create(cls, geometry: Geometry, x: Tensor) -> "Support":
        reaction = torch.zeros_like(x) if geometry.compact else None
        return cls(torch.zeros_like(x, dtype=torch.bool), reaction)

    def tangent_(self, geometry: Geometry, x: Tensor, gradient: Tensor, learn: bool) -> Tensor:
        """Project on the tangent vectors that keep the zeros.

        The exact projection would take many rounds, alternating between the two conditions.
        The reaction carries them over from step to step, so one is enough.
        """
        if self.reaction is not None:
            geometry.tangent_(x, torch.where(self.zeros, self.reaction, gradient, out=gradient))
            if learn:
                self.reaction.add_(gradient, alpha=-_REACTION_WEIGHT).mul_(self.zeros)
        return gradient.masked_fill_(self.zeros, 0.0)

    def adapt(self, violation: float, pruned: float) -> int:
        """This step's effort, from the last one's violation and the share just ``pruned``."""
        if violation > _GOAL:
            self.effort = min(2 * self.effort, _MOST_EFFORT)
        elif violation < _GOAL / 3:
            self.effort = max(self.effort - 1, _LEAST_EFFORT)
        # The last cuts are tiny but leave the least freedom, so even they get some extra effort.
        return self.effort + (16 + round(1000 * pruned) if pruned else 0)
