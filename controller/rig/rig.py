"""`Rig`: everything that the window and the command line do, from a script."""

import math
import os
import time
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from types import TracebackType
from typing import Any, Self, TypeVar

from lockfeed.controller.clock import Clock, RealClock
from lockfeed.controller.errors import LockfeedError, NotLockedError, SettingsError
from lockfeed.controller.feed import Subscription
from lockfeed.controller.instruments.base import Instrument
from lockfeed.controller.instruments.simulation import Simulation
from lockfeed.controller.loops.bench import Bench
from lockfeed.controller.loops.wiring import Wiring
from lockfeed.controller.rig import survey
from lockfeed.controller.rig.check import check
from lockfeed.controller.rig.dispatch import Dispatcher
from lockfeed.controller.rig.results import Check, Sweep, Tuning
from lockfeed.controller.rig.runner import Runner
from lockfeed.controller.rig.session import Session
from lockfeed.controller.rig.status import run_info, snapshot
from lockfeed.controller.settings.changes import by_axis, with_changes
from lockfeed.controller.settings.rigfile import RigFile
from lockfeed.controller.settings.schema import RigSettings
from lockfeed.controller.settings.validation import validate
from lockfeed.controller.states import LockState
from lockfeed.controller.telemetry import EventKind, RunInfo, Snapshot, Update

T = TypeVar("T")
Position = float | Sequence[float] | Mapping[str, float]
PathLike = str | os.PathLike[str]

_POLL_S = 0.005


class Rig:
    """A bench of instruments, and the lock that runs on it in a thread of its own.

    Creating a rig checks its settings and touches nothing. Leaving the `with` block, in any way,
    stops the dither, parks and closes the links.

    `settings` holds a rig file's tables. `instruments` adds ready-made instruments by name, and `clock`
    and `simulation` are for rigs on emulators.
    """

    def __init__(
        self,
        settings: Mapping[str, Any] | RigSettings | RigFile,
        instruments: Mapping[str, Instrument[Any]] | None = None,
        *,
        clock: Clock | None = None,
        simulation: Simulation | None = None,
    ) -> None:
        self._file = file = settings if isinstance(settings, RigFile) else None
        if isinstance(settings, RigFile):
            settings = settings.settings()
        elif not isinstance(settings, RigSettings):
            if not isinstance(settings, Mapping):
                raise SettingsError(
                    "Rig takes a dictionary of tables", "For a file, use Rig.from_file(path)."
                )
            settings = validate(settings)
        try:
            wiring = Wiring(settings, instruments or {})
            clocks = (instrument.clock for instrument in wiring.instruments)
            bench = Bench(wiring, clock or next(filter(None, clocks), RealClock()))
            self._dispatcher = Dispatcher(settings, bench)
        except SettingsError as error:
            raise SettingsError(f"{file.source}: {error.problem}", error.remedy) if file else error from None
        plants = (getattr(instrument, "simulation", None) for instrument in wiring.instruments)
        #: The simulated experiment behind this rig, if there is one.
        self.simulation: Simulation | None = simulation or next(filter(None, plants), None)
        self._tape = self._dispatcher.tape

    @classmethod
    def from_file(cls, path: PathLike, instruments: Mapping[str, Instrument[Any]] | None = None) -> Self:
        return cls(RigFile.read(path), instruments)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.close()

    @property
    def _runner(self) -> Runner:
        return self._dispatcher.runner

    @property
    def settings(self) -> RigSettings:
        """The settings in force."""
        return self._runner.session.settings

    @property
    def info(self) -> RunInfo:
        """The mode, rate, dither frequencies, units and instrument identities."""
        return run_info(self._runner.session, self._file.text if self._file else "")

    @property
    def snapshot(self) -> Snapshot:
        """The latest values."""
        return snapshot(self._runner.session, running=self.running, recording=self._tape.path)

    @property
    def state(self) -> LockState:
        return self._runner.journal.status[0]

    @property
    def setpoint(self) -> dict[str, float]:
        return self.snapshot.setpoint

    @property
    def running(self) -> bool:
        """Whether the loop's thread is at work, be it only watching."""
        return self._runner.running

    def subscribe(self, *, samples: bool = True, updates: bool = True) -> Subscription:
        """A bounded queue of the updates, events and raw samples from now on."""
        self._dispatcher.logs = False
        return self._dispatcher.feed.add(Subscription(samples=samples, updates=updates))

    def on_update(self, callback: Callable[[Update], object]) -> None:
        """Call `callback` in the loop's thread at each update. If it raises, the run parks and ends."""
        self._dispatcher.callbacks.append(callback)

    def check(self) -> Check:
        """Connect and read every channel, moving nothing."""
        if self.running:
            raise LockfeedError("A running rig cannot be checked", "Stop it first.")
        self._dispatcher.connect()
        return check(self._runner.session, self._dispatcher.feed)

    def watch(self) -> None:
        """Connect and keep reading the detector, moving nothing."""
        if not self.running:
            self._dispatcher.connect()
            self._dispatcher.start()

    def start(self, duration_s: float | None = None, *, record: PathLike | None = None) -> None:
        """Ramp to the start and begin to lock. Returns at once; `duration_s` is loop time from then on."""
        if duration_s is not None and not (isinstance(duration_s, Real) and duration_s > 0):
            raise SettingsError(f"the duration is {duration_s!r}", "Give a number of seconds above zero.")

        def begin(session: Session) -> None:
            session.lock()
            session.end_after(duration_s or math.inf)
            if record is not None:
                self._begin_recording(duration_s)
            session.journal.event(EventKind.COMMAND, "start")

        with self._tape.claiming(record):
            self._dispatcher.ask(begin)

    def run(self, duration_s: float, *, record: PathLike | None = None) -> Snapshot:
        """Lock for `duration_s` of loop time, then park. Returns the values just before parking."""
        self.start(duration_s, record=record)
        self.wait()
        return self.stop()

    def wait(self, duration_s: float | None = None) -> None:
        """Let `duration_s` of loop time pass, or wait for the run's end. Raises what ended it."""
        self._dispatcher.refuse_in_callback()
        end_s = math.inf if duration_s is None else self._runner.journal.time_s() + duration_s
        while self.running and self._runner.journal.time_s() < end_s:
            self._runner.finished.wait(_POLL_S if duration_s else 0.1)
        self._dispatcher.raise_error()

    def wait_until_locked(self, timeout: float | None = 60.0) -> Snapshot:
        """Raises `NotLockedError` if `timeout` seconds pass, or the run ends, without a lock."""
        self._dispatcher.refuse_in_callback()
        end_s = math.inf if timeout is None else time.monotonic() + timeout
        while (latest := self.snapshot).state is not LockState.LOCKED:
            self._dispatcher.raise_error()
            # A short simulated run can be over before it is first looked at.
            if not latest.running and (final := self._runner.final) and final.state is LockState.LOCKED:
                return final
            if not latest.running or time.monotonic() >= end_s:
                when = f"after {timeout:g} s" if latest.running else "and not running"
                raise NotLockedError(
                    f"Not locked {when}: {latest.state} ({latest.reason})",
                    "Sweep to see where the peak is." if latest.running else "Call start() first.",
                )
            time.sleep(_POLL_S)
        return latest

    def hold(self) -> None:
        """Freeze the setpoint; the dither goes on. Also ends a sweep, a tuning or a move."""
        if self._runner.session.activity in ("sweeping", "tuning") or not self._runner.session.wants_lock:
            self._runner.interrupt()
        self._dispatcher.order(lambda session: session.holds.set("user", "held by command"))

    def resume(self) -> None:
        """Lock again after a hold or a move."""
        self._dispatcher.order(Session.lock)

    def lock_at(self, position: Position) -> None:
        """Ramp to `position` and lock on the peak there."""
        self._dispatcher.order(lambda session: session.lock(self._target(position)))

    def move_to(self, position: Position) -> None:
        """Stop the dither, ramp to `position` and stay there."""
        self._dispatcher.order(lambda session: session.move_to(self._target(position)))

    def retune(self, settings: RigSettings | None = None, /, **changes: Any) -> None:
        """Change settings without a jump: `retune(amplitude=0.1, search={"enabled": False})`."""
        changed = with_changes(settings or self.settings, changes)
        if self.running:
            self._dispatcher.order(lambda session: session.retune(changed))
        else:
            self._dispatcher.renew(changed)

    def sweep(self, axes: str | Sequence[str] | None = None, *, points: int | None = None) -> Sweep:
        """Scan one axis or map two (by default the first two), then return to the setpoint."""
        chosen = survey.choose_axes(self.settings, axes, points)
        return self._excursion("sweeping", lambda s: survey.sweep(s.loop, s.custody.home, chosen, points))

    def tune(self) -> Tuning:
        """Measure peak width, delay and noise, and propose a dither. Changes no setting."""
        return self._excursion("tuning", Session.tune)

    def record(self, path: PathLike) -> None:
        """Record from now on, into a file that must not exist yet."""
        with self._tape.claiming(path):
            self._dispatcher.ask(lambda _: self._begin_recording(None))

    def stop_recording(self) -> None:
        self._tape.close()

    def stop(self, *, wait: bool = True) -> Snapshot:
        """Stop the dither and park. Returns the values just before parking, or raises what ended the run.

        Without `wait` it only asks, which is safe in a signal handler.
        """
        self._dispatcher.stop(wait=wait)
        return self._runner.final or self.snapshot

    def close(self) -> None:
        """Stop, and release the instruments."""
        self._dispatcher.close()

    def _excursion(self, activity: str, work: Callable[[Session], T]) -> T:
        def command(session: Session) -> T:
            with session.excursion(activity):
                return work(session)

        return self._dispatcher.ask(command)

    def _begin_recording(self, duration_s: float | None) -> None:
        self._tape.begin(self.info, self._runner.session, duration_s)

    def _target(self, position: Position) -> list[float]:
        axes, target = self.settings.axes, list(self.setpoint.values())
        for index, value in by_axis("the position", position, [axis.name for axis in axes]).items():
            low, high = axes[index].limits
            if not (isinstance(value, Real) and low <= float(value) <= high):
                raise SettingsError(
                    f"{axes[index].name} = {value!r} is not inside its limits", f"Give {low:g} to {high:g}."
                )
            target[index] = float(value)
        return target
