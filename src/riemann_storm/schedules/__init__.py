"""Schedules choose each step's hyperparameters on the host. ``_method/`` then takes the step.

``paper.py`` is the published schedule, and the other files make up the default one. Its rules are
pure functions of numbers, and each stands below its own constants:

- ``rate.py`` has the learning rate as a product of factors. Start reading there.
- ``finetuning.py`` and ``layerwise.py`` have the factors that depend on other parameters.
- ``classification.py`` tells pretrained weights from new ones.
- ``adagrad.py`` has the step size of the modes that have no preconditioner.
- ``limits.py``, ``momentum.py``, ``preconditioning.py``, ``averaging.py``, ``dual.py`` and
  ``composed.py`` have the other hyperparameters.
- ``moving_averages.py`` smooths the statistics that the rules read, and clips the gradient.

``mode.py`` says what kind of problem a parameter poses. For each mode, one of
``preconditioned.py``, ``composite.py``, ``plain.py`` and ``descent.py`` calls the rules, and
returns a plan with the new state. ``auto.py`` alone writes that state, whose fields are in
``state.py``. ``before_read.py`` runs the user's functions, before a step has changed anything.
"""

from .auto import AutoSchedule
from .base import Schedule, Setting
from .paper import PaperSchedule

__all__ = ["AutoSchedule", "PaperSchedule", "Schedule", "Setting"]
