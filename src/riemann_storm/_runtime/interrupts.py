"""Ctrl-C, held back while weights are being written."""

import signal
import threading
from types import FrameType
from typing import Any

from . import compat


class Uninterrupted:
    """Holds Ctrl-C back until the block ends, so that half a step never remains."""

    def __enter__(self) -> None:
        self._held: tuple[int, FrameType | None] | None = None
        self._handler: Any = None
        if threading.current_thread() is threading.main_thread():
            self._handler = compat.get_handler(signal.SIGINT)
            if callable(self._handler):
                compat.set_handler(signal.SIGINT, self._hold)

    def _hold(self, number: int, frame: FrameType | None) -> None:
        self._held = number, frame

    def __exit__(self, *_: object) -> None:
        if callable(self._handler):
            compat.set_handler(signal.SIGINT, self._handler)
            if self._held is not None:
                self._handler(*self._held)
