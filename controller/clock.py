"""Time as the loops see it: monotonic seconds, real or simulated."""

import sys
import time
from typing import Protocol

# A sleep overshoots by about this much, so the rest of a wait is spent spinning.
_SPIN_S = 2e-3 if sys.platform == "win32" else 2e-4


class Clock(Protocol):
    """A source of time that never follows the wall clock."""

    simulated: bool

    def now_s(self) -> float: ...

    def sleep_until(self, deadline_s: float) -> None: ...


class RealClock:
    """The computer's monotonic clock."""

    simulated = False
    now_s = staticmethod(time.perf_counter)  # called several times for each sample

    def sleep_until(self, deadline_s: float) -> None:
        while (left_s := deadline_s - time.perf_counter()) > 0:
            if left_s > _SPIN_S:
                time.sleep(left_s - _SPIN_S)


class SimulatedClock:
    """Time that passes only when someone waits for it."""

    simulated = True

    def __init__(self) -> None:
        self._now_s = 0.0

    def now_s(self) -> float:
        return self._now_s

    def sleep_until(self, deadline_s: float) -> None:
        if deadline_s > self._now_s:
            self._now_s = deadline_s
