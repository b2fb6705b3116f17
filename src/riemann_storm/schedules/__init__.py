"""Rules for the step size, the momentum weight and the dual step."""

from .auto import AutoSchedule
from .base import Schedule, Setting
from .paper import PaperSchedule

__all__ = ["AutoSchedule", "PaperSchedule", "Schedule", "Setting"]
