"""The loop's thread: serves commands between steps, recovers from faults, and always parks."""

import contextlib
import math
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

from lockfeed.controller.errors import InstrumentError, LockfeedError, OverloadError, SettingsError
from lockfeed.controller.feed import Feed
from lockfeed.controller.loops.base import POLL_S
from lockfeed.controller.loops.bench import Bench
from lockfeed.controller.rig.priority import favoured
from lockfeed.controller.rig.session import Session
from lockfeed.controller.rig.status import snapshot
from lockfeed.controller.settings.schema import RigSettings
from lockfeed.controller.states import LockState
from lockfeed.controller.telemetry import EventKind, Snapshot

T = TypeVar("T")

_BACKOFF_S = (0.05, 2.0)
# This many bad readings in a row, over this long, and the link is reopened.
_STREAK = 3
_STREAK_S = 1.0


class _EndOfRun(BaseException):
    """Unwinds whatever is in hand, on the way to parking."""


class _Interruption(BaseException):
    """Unwinds a sweep, a tuning or a move, for a hold."""


class Runner:
    """One run, from the first look at the instruments to parking."""

    def __init__(self, settings: RigSettings, bench: Bench, feed: Feed) -> None:
        self.session = Session(settings, bench, feed, self._checkpoint)
        self.journal = self.session.journal
        self._bench = bench
        self._clock = bench.clock
        self._commands: deque[tuple[Callable[[], Any], Future[Any]]] = deque()
        self._deferred: deque[Callable[[], object]] = deque()
        self._wake = threading.Event()
        self._thread = threading.Thread(target=self._run, name="lockfeed-loop", daemon=True)
        self._stopping = False
        self._interrupting = False
        self._fault: LockfeedError | None = None
        self._fault_since_s = 0.0
        self._good_at_fault = 0
        self._retry_s = -math.inf
        self._backoff_s = _BACKOFF_S[0]
        self.end_s = math.inf  # loop time
        self.at_end: Callable[[], None] = lambda: None
        self.started = False
        self.finished = threading.Event()
        self.error: BaseException | None = None
        #: The values just before parking.
        self.final: Snapshot | None = None

    def start(self) -> None:
        """Measure the links and compile, in the caller's thread; then begin to watch the detector."""
        self.session.plan()
        self.session.compile()
        self.started = True
        self._thread.start()

    @property
    def in_loop(self) -> bool:
        return threading.current_thread() is self._thread

    def submit(self, command: Callable[[], T]) -> Future[T]:
        future: Future[T] = Future()
        self._commands.append((command, future))
        self._wake.set()
        if self.finished.is_set():
            self.refuse_commands()
        return future

    def defer(self, command: Callable[[], object]) -> None:
        """For a callback: run after the present step. Nobody waits for it, so an error ends the run."""
        self._deferred.append(command)

    def interrupt(self) -> None:
        """Drop a sweep, a tuning or a move that is under way."""
        self._interrupting = True

    def request_stop(self) -> None:
        """Safe in a signal handler."""
        self._stopping = True

    def _checkpoint(self) -> None:
        if self.session.activity == "parking":
            return
        if self._stopping or self.journal.time_s() >= self.end_s:
            raise _EndOfRun
        if self._interrupting and self.session.activity in ("sweeping", "tuning", "ramping"):
            self._interrupting = False
            raise _Interruption

    def _run(self) -> None:
        try:
            with favoured(self.session.settings.loop, lambda message: self.journal.warn(message, message)):
                while True:
                    self._turn()
        except _EndOfRun:
            if self._fault and not self._stopping:
                self.error = InstrumentError(
                    f"The run ended in a fault. {self._fault.problem}", self._fault.remedy
                )
        except BaseException as error:  # whatever it was, the outputs are parked before it is passed on
            self.error = error
            self.journal.event(EventKind.FAULT, str(error) or type(error).__name__)
        finally:
            self._finish()

    def _turn(self) -> None:
        session = self.session
        try:
            self._checkpoint()
            if self._bench.down and not self._fault:
                self._bench.connect()
            while self._deferred:
                self._deferred.popleft()()
            if self._commands:
                self._serve()
            if self._bench.down:
                self._reconnect()
                return
            session.work()
            if self.journal.bad_streak:
                self._judge_bad_readings()
            elif self._fault and self.journal.good_readings > self._good_at_fault:
                self._recovered()
            if not session.wants_lock:
                self._pause()
        except _Interruption:
            session.wants_lock = False
            session.activity = "idle"
            session.break_off()
        except InstrumentError as error:
            self._note_fault(error)
        except SettingsError as error:
            if not self._fault:
                raise
            self._note_fault(error)  # an output that came back outside its limits

    def _serve(self) -> None:
        self._interrupting = False
        command, future = self._commands.popleft()
        try:
            future.set_result(command())
        except (_EndOfRun, _Interruption):
            future.set_exception(LockfeedError("The command was interrupted by a hold or a stop"))
            raise
        except BaseException as error:
            future.set_exception(error)
            if isinstance(error, InstrumentError) or not isinstance(error, LockfeedError):
                raise

    def _pause(self) -> None:
        """Wait in real time, so that an idle simulation does not race away."""
        if not self._commands:
            self._wake.wait(POLL_S)
        self._wake.clear()
        if self._clock.simulated:
            self._clock.sleep_until(self._clock.now_s() + POLL_S)

    def _judge_bad_readings(self) -> None:
        journal, error = self.journal, self.journal.last_bad
        if error is None or journal.bad_streak < _STREAK:
            return
        if isinstance(error, OverloadError):
            self._give_up_if_due(self._fault_since_s if self._fault else journal.bad_since_s, error)
        elif self._clock.now_s() - journal.bad_since_s >= _STREAK_S:
            self._bench.down.update(channel.instrument for channel in self._bench.wiring.inputs)
            raise error

    def _note_fault(self, error: LockfeedError) -> None:
        journal, now_s = self.journal, self._clock.now_s()
        if not self._fault:
            self._fault_since_s = journal.bad_since_s if journal.bad_streak else now_s
            journal.event(EventKind.FAULT, str(error))
            self.session.holds.set("fault", f"link fault: {error.problem}")
            journal.enter(LockState.HELD, f"link fault: {error.problem}")
        if now_s - self._retry_s > 2 * _BACKOFF_S[1] and not self._fault:
            self._backoff_s = _BACKOFF_S[0]
        self._fault, self._good_at_fault, journal.bad_streak = error, journal.good_readings, 0
        self.session.activity = "reconnecting"
        self.session.break_off()
        if not self._bench.down:
            self._bench.down.update(self._bench.wiring.instruments)
        self._give_up_if_due(self._fault_since_s, error)
        deadline_s = self._fault_since_s + self.session.settings.loop.give_up_after
        self._retry_s = min(self._clock.now_s() + self._backoff_s, deadline_s)
        self._backoff_s = min(2 * self._backoff_s, _BACKOFF_S[1])

    def _give_up_if_due(self, since_s: float, error: LockfeedError) -> None:
        allowed_s = self.session.settings.loop.give_up_after
        if self._clock.now_s() >= since_s + allowed_s:
            self.error = InstrumentError(
                f"Gave up after {allowed_s:g} s without a good reading (loop.give_up_after). {error.problem}",
                error.remedy,
            )
            self.journal.event(EventKind.FAULT, str(self.error))
            self._fault = None
            raise _EndOfRun

    def _reconnect(self) -> None:
        if self._clock.now_s() < self._retry_s:
            self._clock.sleep_until(min(self._retry_s, self._clock.now_s() + POLL_S))
        else:
            self._bench.connect()

    def _recovered(self) -> None:
        self._fault = None
        self.journal.event(
            EventKind.RECOVERY, f"Readings are back after {self._clock.now_s() - self._fault_since_s:.3g} s"
        )
        self.session.holds.set("fault", None)

    def _finish(self) -> None:
        try:
            with contextlib.suppress(Exception):
                self.final = snapshot(self.session, running=False)
            self.session.park()
        except BaseException as error:
            self.journal.event(EventKind.FAULT, str(error))
            if isinstance(self.error, LockfeedError) and isinstance(error, LockfeedError):
                error = InstrumentError(f"{self.error}\n{error.problem}", error.remedy)
            elif self.error:
                self.error.add_note(str(error))
                error = self.error
            self.error = error
        finally:
            self.session.activity = "idle"
            self.journal.end()
            try:
                self.at_end()
            finally:
                self.finished.set()
                self.refuse_commands()

    def refuse_commands(self) -> None:
        with contextlib.suppress(IndexError):
            while True:
                _, future = self._commands.popleft()
                future.set_exception(LockfeedError("The run has ended", "Start it again first."))
