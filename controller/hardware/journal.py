"""Counts what a loop does, and publishes it."""

import math
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from lockfeed.controller.clock import Clock
from lockfeed.controller.errors import OverloadError, ReadingError
from lockfeed.controller.feed import Feed
from lockfeed.controller.hardware.vigil import Vigil
from lockfeed.controller.notices import after_message, of_kind, retraction
from lockfeed.controller.progress import Stopwatch
from lockfeed.controller.states import LockState
from lockfeed.controller.telemetry import DARKNESS, SILENCE, Event, EventKind, Samples, Sweep, Update
from lockfeed.controller.units import format_quantity

_FLUSH_S = 0.025  # a little faster than a window redraws
_RATE_WINDOW_S = 1.0
_REPEAT_S = 60.0
_OVERLOAD_SHOWN_S = 1.0
_NEW_FREQUENCY = 0.05  # a smaller change is only the estimate of a repeating meter's pace
_SILENT = (LockState.LOST, SILENCE)


class Estimator(Protocol):
    """What a strategy's method tells the journal."""

    def transitions(self) -> list[tuple[LockState, str]]: ...

    def notices(self) -> list[str]: ...

    def update(self, time_s: float, sample: int) -> Update: ...


class Journal:
    """Written by the loop's thread alone; other threads may read its attributes and properties.

    A lock ends when a reading is overdue. The loop's thread may be blocked just then, so `status` works that
    out for whoever asks, and the events follow when the thread is free, dated at the last good reading.
    """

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
        self._status = (LockState.HELD, "not started")
        self._suspended: tuple[LockState, str] | None = None  # a lock that only lacks readings
        self._event_s = 0.0
        self._outage_began_s: float | None = None
        self._past_outages = (0, 0.0)
        self.vigil = Vigil()
        self.stages = Stopwatch(feed.publish, clock.now_s)
        #: The latest sweep, whole or not; and the latest whole one.
        self.sweep: Sweep | None = None
        self.whole_sweep: Sweep | None = None
        #: Called after each event, which accompanies every change of the rates.
        self.after_event: Callable[[], None] = lambda: None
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
        self._was_dark = False
        self._lit = False  # whether a sample since the last update was not dark
        #: The dither's frequencies as they are played, and the notices that the lock has not taken back.
        self.dither_hz: tuple[float, ...] = ()
        self.notices: tuple[str, ...] = ()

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
    def _overdue(self) -> bool:
        return self._status[0] is LockState.LOCKED and self.vigil.is_overdue(self.time_s())

    @property
    def status(self) -> tuple[LockState, str]:
        return _SILENT if self._overdue else self._status

    @property
    def in_outage(self) -> bool:
        return self._outage_began_s is not None or self._overdue

    @property
    def outages(self) -> tuple[int, float]:
        """How many there have been, and their seconds in all, with one that still lasts."""
        (count, total_s), began_s = self._past_outages, self._outage_began_s
        if began_s is None and self._overdue:
            began_s = self.vigil.measured_s
        return (count, total_s) if began_s is None else (count + 1, total_s + self.time_s() - began_s)

    @property
    def time_in_lock_s(self) -> float:
        return self.time_s() - self._locked_s if self.status[0] is LockState.LOCKED else 0.0

    @property
    def overload(self) -> bool:
        return self.time_s() - self._overload_s < _OVERLOAD_SHOWN_S

    def event(self, kind: EventKind, message: str) -> None:
        self._note_silence()
        if kind is EventKind.RECOVERY:
            self._end_outage()
        self._publish(kind, message, self.time_s())

    def _publish(self, kind: EventKind, message: str, time_s: float) -> None:
        self._event_s = max(self._event_s, time_s)  # one that is dated back still keeps its turn
        self._feed.publish(Event(self._event_s, kind, self._status[0], message))
        self.after_event()

    def warn(self, topic: str, message: str, time_s: float | None = None) -> None:
        """A warning, at most once a minute for each topic."""
        last_s, skipped = self._warned.get(topic, (-math.inf, 0))
        if self.time_s() - last_s < _REPEAT_S:
            self._warned[topic] = last_s, skipped + 1
            return
        self._warned[topic] = self.time_s(), 0
        self._note_silence()
        message += f" ({skipped} more since the last report)" if skipped else ""
        self._publish(EventKind.WARNING, message, self.time_s() if time_s is None else time_s)

    def enter(self, state: LockState, reason: str) -> None:
        self._note_silence()
        unmeasured = self._status[0] is LockState.LOCKED and self.bad_streak and state is LockState.LOST
        self._change((state, reason), self.vigil.measured_s if unmeasured else self.time_s())

    def _change(self, status: tuple[LockState, str], time_s: float) -> None:
        self._suspended = None
        if status != self._status:
            if self._status[0] is not LockState.LOCKED:
                self._locked_s = time_s
            self._status = status
            self._publish(EventKind.STATE, status[1], time_s)

    def fault(self, message: str, reason: str | None = None, *, reading: bool = True) -> None:
        """An outage, held for `reason` if one is given. Without `reading`, none was due, as in a ramp."""
        began_s = self._begin_outage(self.vigil.measured_s if reading else self.time_s())
        self._publish(EventKind.FAULT, message, began_s)
        if reason:
            self._change((LockState.HELD, reason), began_s)

    def _note_silence(self) -> None:
        if self._overdue:
            locked = self._status
            self._change(_SILENT, self._begin_outage(self.vigil.measured_s))
            self._suspended = locked

    def _begin_outage(self, time_s: float) -> float:
        if self._outage_began_s is None:
            self._outage_began_s = time_s
        self.flush()
        return self._outage_began_s

    def _end_outage(self) -> None:
        if self._outage_began_s is not None:
            self._past_outages, self._outage_began_s = self.outages, None
            self._window = (math.nan, 0)

    def _hear(self, measured_s: float, now_s: float) -> None:
        self.vigil.hear(measured_s, now_s)
        if (began_s := self._outage_began_s) is not None:
            length_s = now_s - began_s
            length = f"{length_s:.3g}" if length_s < 100 else f"{length_s:.0f}"
            self.event(EventKind.RECOVERY, f"Readings are back after {length} s")

    def follow(self, engine: Estimator) -> None:
        """Publish the engine's changes of state and its warnings."""
        for state, reason in engine.transitions():
            self.enter(state, reason)
        for notice in engine.notices():
            self.give(notice)

    def give(self, notice: str) -> None:
        """Not thinned out as other warnings are: a notice that is given again must have the last word."""
        if notice not in self.notices:
            self.notices = after_message(self.notices, str(notice))
            self.event(EventKind.WARNING, str(notice))

    def take_back(self, template: str) -> None:
        for notice in of_kind(self.notices, template):
            self.give(retraction(notice))

    def recap(self) -> None:
        """Say again what still holds, for a recording that begins in the middle of a run."""
        self._was_dark = False
        for notice in self.notices:
            self.event(EventKind.WARNING, notice)

    def note_dither(self, dither_hz: tuple[float, ...]) -> None:
        """Tell of a frequency that the lock has changed by itself."""
        pairs = zip(dither_hz, self.dither_hz, strict=True)
        if any(abs(now - told) > _NEW_FREQUENCY * told for now, told in pairs):
            self.dither_hz = dither_hz
            words = ", ".join(format_quantity(hz, "Hz") for hz in dither_hz)
            self.event(EventKind.COMMAND, f"the dither is now at {words}")

    def report(self, engine: Estimator) -> None:
        """Publish the update that the engine has just made."""
        update = engine.update(self.time_s(), self.samples)
        if self.signal == -math.inf and not self._lit:  # the lock's level is then a stand-in
            update = update._replace(level=math.nan, level_sigma=math.nan)
        self._lit = False
        self.follow(engine)
        self._note_silence()
        self.update = update = update._replace(state=_SILENT[0]) if self._suspended else update
        self._feed.publish(update)
        if self._suspended and self._outage_began_s is None:  # the lock has stood a whole new update
            self._change(self._suspended, self.time_s())

    def show(self, sweep: Sweep) -> None:
        """Publish a sweep, or as much of one as there is. Its arrays must not be written again."""
        self.sweep = sweep
        if sweep.complete:
            self.whole_sweep = sweep
        self._feed.publish(sweep)

    def allow_wait(self, deadline_s: float) -> None:
        """No reading is overdue while the loop waits on purpose, until this time of its clock."""
        self.vigil.allow(deadline_s - (self._origin_s or 0.0))

    def good_reading(self) -> None:
        self.bad_streak = 0
        self.good_readings += 1

    def bad_reading(self, error: ReadingError) -> None:
        if not self.bad_streak:
            self.bad_since_s = self._clock.now_s()
        self.bad_streak += 1
        self.bad_readings += 1
        self.last_bad = error
        self.vigil.miss()
        if isinstance(error, OverloadError):
            self._overload_s = self.time_s()
        # A read that times out is dated at its start, so that the outage can begin there too.
        time_s = self.vigil.measured_s if self.bad_streak == 1 else None
        self.warn(type(error).__name__, f"Reading skipped: {error}", time_s)

    def sample(self, time_s: float, output: Sequence[float], signal: float) -> None:
        now_s = self.time_s()
        if self.vigil.is_overdue(now_s):
            self._note_silence()
        if not self.bad_streak:
            self._hear(now_s, now_s)
        self.signal = signal
        if signal == -math.inf:
            self._note_darkness()
            signal = math.nan
        else:
            self._lit = True
        self._rows += (time_s, signal, *output)
        self._buffered += 1
        self.samples += 1
        if time_s - self._flushed_s >= _FLUSH_S:
            self._flushed_s = time_s
            self.flush()
            self._measure_rate(time_s)

    def block(
        self, time_s: NDArray[np.float64], output: NDArray[np.float64], signal: NDArray[np.float64]
    ) -> None:
        """Publish many samples. The arrays are handed over, and must not be written again."""
        self.flush()
        # Samples that waited in the DAQ's buffer were measured all the same, so lateness is no outage.
        if not self.bad_streak:
            self._hear(float(time_s[-1]), self.time_s())
        elif len(good := np.flatnonzero(~np.isnan(signal))):
            self._hear(float(time_s[good[-1]]), self.time_s())
        self._note_silence()
        self.signal = float(signal[-1])
        if not signal.min() > -math.inf and (dark := np.isneginf(signal)).any():
            self._note_darkness()
            self._lit, signal = self._lit or not dark.all(), np.where(dark, math.nan, signal)
        else:
            self._lit = True
        self._feed.publish(Samples(self.samples, time_s, output, signal))
        self.samples += len(signal)
        self._measure_rate(float(time_s[-1]))

    def _note_darkness(self) -> None:
        """No plot or mean can hold minus infinity, so it is published as NaN. Say so, once."""
        if not self._was_dark:
            self._was_dark = True
            self.event(EventKind.COMMAND, DARKNESS)

    def flush(self) -> None:
        if self._buffered:
            table = np.array(self._rows).reshape(self._buffered, -1).T.copy()
            self._feed.publish(Samples(self.samples - self._buffered, table[0], table[2:], table[1]))
            self._rows.clear()
            self._buffered = 0

    def restart_rate(self) -> None:
        """Leave the pause that has just ended out of the achieved rate."""
        self._window = (math.nan, 0)
        self.vigil.restart()

    def _measure_rate(self, time_s: float) -> None:
        since_s, samples = self._window
        span_s = time_s - since_s
        if span_s >= _RATE_WINDOW_S or (span_s > 0 and math.isnan(self.rate_hz)):
            self.rate_hz = (self.samples - samples) / span_s
        if not span_s < _RATE_WINDOW_S:
            self._window = time_s, self.samples
