"""Counts what a loop does, and publishes it."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from lockfeed.controller.clock import Clock
from lockfeed.controller.errors import OverloadError, ReadingError
from lockfeed.controller.feed import Feed
from lockfeed.controller.lock.engine import Engine
from lockfeed.controller.states import LockState
from lockfeed.controller.telemetry import Event, EventKind, Samples, Update

_FLUSH_S = 0.025  # a little faster than a window redraws
_RATE_WINDOW_S = 1.0
_REPEAT_S = 60.0
_OVERLOAD_SHOWN_S = 1.0


class Journal:
    """Written by the loop's thread alone; other threads may read its plain attributes."""

    def __init__(self, clock: Clock, feed: Feed) -> None:
        self._clock = clock
        self._feed = feed
        self._origin_s: float | None = None
        self._end_s: float | None = None
        self._rows: list[float] = []
        self._buffered = 0
        self._flushed_s = 0.0
        self._window = (0.0, 0)
        self._warned: dict[str, tuple[float, int]] = {}
        self._locked_s = 0.0
        self._overload_s = -math.inf
        self.callbacks: Sequence[Callable[[Update], object]] = ()
        #: Called after each event, which accompanies every change of the rates.
        self.after_event: Callable[[], None] = lambda: None
        self.status = (LockState.HELD, "not started")
        self.update: Update | None = None
        self.samples = 0
        self.signal = math.nan
        self.rate_hz = math.nan
        self.overruns = 0
        self.bad_readings = 0
        #: The bad readings since the last good one: how many, since when, and the latest.
        self.bad_streak = 0
        self.bad_since_s = 0.0
        self.last_bad: ReadingError | None = None
        self.good_readings = 0

    def begin(self) -> None:
        """Loop time starts here, once."""
        if self._origin_s is None:
            self._origin_s = self._clock.now_s()

    def end(self) -> None:
        self.flush()
        self._end_s = self.time_s()

    def time_s(self) -> float:
        if self._end_s is not None:
            return self._end_s
        return 0.0 if self._origin_s is None else self._clock.now_s() - self._origin_s

    @property
    def time_in_lock_s(self) -> float:
        return self.time_s() - self._locked_s if self.status[0] is LockState.LOCKED else 0.0

    @property
    def overload(self) -> bool:
        return self.time_s() - self._overload_s < _OVERLOAD_SHOWN_S

    def event(self, kind: EventKind, message: str) -> None:
        self._feed.publish(Event(self.time_s(), kind, self.status[0], message))
        self.after_event()

    def warn(self, topic: str, message: str) -> None:
        """A warning, at most once a minute for each topic."""
        last_s, skipped = self._warned.get(topic, (-math.inf, 0))
        if self.time_s() - last_s < _REPEAT_S:
            self._warned[topic] = last_s, skipped + 1
            return
        self._warned[topic] = self.time_s(), 0
        self.event(
            EventKind.WARNING, message + (f" ({skipped} more since the last report)" if skipped else "")
        )

    def enter(self, state: LockState, reason: str) -> None:
        if (state, reason) != self.status:
            if self.status[0] is not LockState.LOCKED:
                self._locked_s = self.time_s()
            self.status = state, reason
            self.event(EventKind.STATE, reason)

    def follow(self, engine: Engine) -> None:
        """Publish the engine's changes of state and its warnings."""
        for state, reason in engine.transitions():
            self.enter(state, reason)
        for notice in engine.notices():
            self.warn(notice, notice)

    def report(self, engine: Engine) -> None:
        """Publish the update that the engine has just made."""
        self.update = update = engine.update(self.time_s(), self.samples)
        self.follow(engine)
        self._feed.publish(update)
        for callback in self.callbacks:
            callback(update)

    def good_reading(self) -> None:
        self.bad_streak = 0
        self.good_readings += 1

    def bad_reading(self, error: ReadingError) -> None:
        if not self.bad_streak:
            self.bad_since_s = self._clock.now_s()
        self.bad_streak += 1
        self.bad_readings += 1
        self.last_bad = error
        if isinstance(error, OverloadError):
            self._overload_s = self.time_s()
        self.warn(type(error).__name__, f"Reading skipped: {error}")

    def sample(self, time_s: float, output: Sequence[float], signal: float) -> None:
        self._rows += (time_s, signal, *output)
        self._buffered += 1
        self.samples += 1
        self.signal = signal
        if time_s - self._flushed_s >= _FLUSH_S:
            self._flushed_s = time_s
            self.flush()
            self._measure_rate(time_s)

    def block(
        self, time_s: NDArray[np.float64], output: NDArray[np.float64], signal: NDArray[np.float64]
    ) -> None:
        """Publish many samples. The arrays are handed over, and must not be written again."""
        self.flush()
        self._feed.publish(Samples(self.samples, time_s, output, signal))
        self.samples += len(signal)
        self.signal = float(signal[-1])
        self._measure_rate(float(time_s[-1]))

    def flush(self) -> None:
        if self._buffered:
            table = np.array(self._rows).reshape(self._buffered, -1).T.copy()
            self._feed.publish(Samples(self.samples - self._buffered, table[0], table[2:], table[1]))
            self._rows.clear()
            self._buffered = 0

    def restart_rate(self) -> None:
        """Leave the pause that has just ended out of the achieved rate."""
        self._window = (math.nan, 0)

    def _measure_rate(self, time_s: float) -> None:
        since_s, samples = self._window
        span_s = time_s - since_s
        if span_s >= _RATE_WINDOW_S or (span_s > 0 and math.isnan(self.rate_hz)):
            self.rate_hz = (self.samples - samples) / span_s
        if not span_s < _RATE_WINDOW_S:
            self._window = time_s, self.samples
