"""Noticing a training loop that keeps editing the weights, and so keeps losing their average."""

import warnings
from collections.abc import Iterable

from ..._method.block import Block
from ..setup.groups import Group

# A warning takes more than this many edits in a row, with at most so many steps between them.
_EDITS, _LONGEST_PAUSE = 10, 20


class Edits:
    """It warns once. None of this is saved."""

    def __init__(self) -> None:
        self._has_warned = False
        #: By group and position: the step of the last edit, and the number of edits in a row.
        self._last: dict[tuple[int, int], tuple[int, int]] = {}

    def note(self, group: Group, blocks: Iterable[Block]) -> None:
        """Count the edits that this step's statistics show."""
        for member in [m for block in blocks if group.averages for m in block.members]:
            if member.stats.current_checksum != member.stats.weights_checksum:
                place, step = (group.index, member.position), member.schedule_state.step
                last, count = self._last.get(place, (0, 0))
                count = count + (step > last) if step - last <= _LONGEST_PAUSE else 1
                self._last[place] = step, count
                if count > _EDITS and not self._has_warned:
                    self._has_warned = True
                    warnings.warn(
                        f"{group.label(member.position)} keeps being changed between steps. Each "
                        "change starts its average afresh, so sparsify() will leave it noisy. "
                        "Give its group average=False, and decay lr to zero with a scheduler. Or "
                        "do without the edit: zero the gradients of entries that must stay fixed, "
                        "and give a bound such as max_norm as a Box or a Prox.",
                        stacklevel=5,
                    )
