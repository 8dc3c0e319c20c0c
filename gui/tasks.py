"""Slow work away from the window's thread."""

import threading
from collections.abc import Callable
from typing import Any

from PyQt6.QtCore import QObject, QTimer

from lockfeed.controller.errors import LockfeedError
from lockfeed.gui.signals import Signal

_Job = tuple[Callable[[], Any], Callable[[Any], object]]
_POLL_MS = 15


class Task(QObject):
    """Runs one job at a time. Of those that come meanwhile, only the last is kept.

    The thread touches nothing of Qt's, so it may outlive the window. A `vital` job is finished before exit.
    """

    failed = Signal(object)  # LockfeedError

    def __init__(self, parent: QObject, *, vital: bool = False) -> None:
        super().__init__(parent)  # type: ignore[arg-type, unused-ignore]
        self._vital = vital
        self._next: _Job | None = None
        self._outcome: list[tuple[Callable[[Any], object], Any]] = []
        self._timer = QTimer(self)
        self._timer.timeout.connect(self._collect)

    @property
    def busy(self) -> bool:
        return self._timer.isActive()

    def run(self, work: Callable[[], Any], then: Callable[[Any], object]) -> None:
        if self.busy:
            self._next = work, then
            return
        outcome = self._outcome

        def attempt() -> None:
            try:
                outcome.append((then, work()))
            except Exception as error:
                outcome.append((then, error))

        self._timer.start(_POLL_MS)
        threading.Thread(target=attempt, daemon=not self._vital).start()

    def _collect(self) -> None:
        if not self._outcome:
            return
        self._timer.stop()
        (then, result), following, self._next = self._outcome.pop(), self._next, None
        if following:
            self.run(*following)
        if isinstance(result, LockfeedError):
            self.failed.emit(result)
        elif isinstance(result, Exception):
            raise result
        else:
            then(result)
