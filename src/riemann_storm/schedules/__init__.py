"""Schedules choose each step's hyperparameters on the host. ``_method/`` then takes the step.

A schedule reads a parameter's statistics, updates its own numbers, and returns a ``Plan``.
``paper.py`` is the published schedule, and the other files make up the default one.

``auto.py`` asks ``mode.py`` what kind of problem a parameter poses, and passes it to the
``plan.py`` of one of three folders: ``preconditioned``, ``primal_dual`` or ``plain``. Each rule is
a function that stands below its own constants. These files have the rules that all three share:

- ``history.py`` smooths the statistics that the rules read, and clips the gradient.
- ``decay.py``, ``momentum.py``, ``smoothing.py`` and ``recency.py`` have the step count, ``alpha``,
  ``beta``, and the weights of the average.
- ``state.py`` lists the numbers that are remembered.
"""

from .auto import AutoSchedule
from .base import Schedule, Setting
from .paper import PaperSchedule

__all__ = ["AutoSchedule", "PaperSchedule", "Schedule", "Setting"]
