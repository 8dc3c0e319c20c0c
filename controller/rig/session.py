"""The operations of one run: take over the outputs, dither, move, retune, park. One thread only."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from lockfeed.controller.engine import Engine, EngineConfig
from lockfeed.controller.errors import InstrumentError, LockfeedError, SettingsError
from lockfeed.controller.feed import Feed
from lockfeed.controller.loops.actuators import Actuators
from lockfeed.controller.loops.base import Loop, Station
from lockfeed.controller.loops.bench import Bench
from lockfeed.controller.loops.holds import Holds
from lockfeed.controller.loops.journal import Journal
from lockfeed.controller.loops.modes import make_loop
from lockfeed.controller.rig import survey
from lockfeed.controller.rig.results import Tuning
from lockfeed.controller.settings.changes import describe_changes, refuse_rewiring
from lockfeed.controller.settings.schema import RigSettings
from lockfeed.controller.states import LockState
from lockfeed.controller.telemetry import EventKind

_PARK_WAITS_S = (0.0, 0.0, 0.3, 1.0)  # before each attempt
_UNTUNED = 1e-4  # of the range: stands in for amplitude = "auto" in checks, and is never output


class Session:
    def __init__(
        self, settings: RigSettings, bench: Bench, feed: Feed, checkpoint: Callable[[], None]
    ) -> None:
        """Checks the settings against the instruments, touching none."""
        self.bench = bench
        self.journal = Journal(bench.clock, feed)
        self.actuators = Actuators(bench, settings.axes)
        self.holds = Holds(self.journal, settings.detector)
        self.station = Station(settings, bench, self.actuators, self.journal, self.holds, checkpoint)
        self.loop = make_loop(self.station)
        self.config = self._checked(settings, self.loop)
        self.activity = "idle"
        self.wants_lock = False
        self.dithering = False
        #: Where the outputs rest with the dither off; None until they have been taken over.
        self.home: list[float] | None = None
        self._engine: Engine | None = None
        self._tuning: Tuning | None = None
        self._located = False
        self._placed = False  # the user has chosen a point, or a lock has begun: `start` no longer applies
        self._in_charge = False  # of the outputs, so that there is something to park
        self._arrival = "started"

    @property
    def settings(self) -> RigSettings:
        return self.station.settings

    @property
    def engine(self) -> Engine:
        return self._engine or self.compile()

    def _checked(self, settings: RigSettings, loop: Loop) -> EngineConfig:
        self.bench.wiring.check(settings)
        loop.check(settings)
        axes, table = settings.axes, settings.loop
        limits = tuple(self.actuators.reachable_limits(axes))
        starts = zip(*(axis.starts for axis in axes), strict=True)
        try:
            config = EngineConfig(
                start=tuple(low + (high - low) / 2 for low, high in limits),  # `restart` gives the real one
                amplitude=tuple(
                    _UNTUNED * (high - low) if axis.amplitude == "auto" else axis.amplitude
                    for axis, (low, high) in zip(axes, limits, strict=True)
                ),
                limits=limits,
                goal=table.goal,
                method=table.method,
                gain=table.gain,
                adaptive=table.adaptive,
                search=settings.search.enabled,
                search_limits=tuple(axis.search_limits or axis.limits for axis in axes),
                starts=tuple(starts),
                wrap=tuple(axis.wrap for axis in axes),
            )
            return loop.configure(config, settings)
        except SettingsError as error:
            raise SettingsError(f"loop: {error.problem}", error.remedy) from None

    def plan(self) -> None:
        """Settle what only the connected instruments can tell. Moves nothing."""
        self.actuators.configure(self.settings.axes)
        self.actuators.peek()
        self.loop.plan()
        self.config = self._checked(self.settings, self.loop)

    def compile(self) -> Engine:
        self.actuators.guard.compile()
        self._engine = Engine(self.config)
        return self._engine

    def locate(self) -> None:
        """Find the outputs, so that the next move starts from where they are. Moves nothing."""
        unreadable = self.actuators.locate()
        for index in unreadable if not self.actuators.moved else ():
            axis, channel = self.settings.axes[index], self.actuators.channels[index]
            if axis.start is None:
                raise SettingsError(
                    f"axes[{index + 1}].start is missing, and the present value of {channel} cannot be read",
                    "Give start = the value that the output has now, or give the instrument a readback.",
                )
            self.actuators.guard.place(index, axis.start)
            self.actuators.sent[index] = axis.start
            self.journal.warn(
                f"start {index}",
                f"{channel} cannot be read back, so the first write goes straight to start = {axis.start:g}",
            )
        if self.home is None or not self.wants_lock:
            self.home = self.actuators.position

    def take_over(self) -> None:
        """Make the instruments ready to be moved."""
        if names := ", ".join(sorted(instrument.name for instrument in self.bench.down)):
            raise InstrumentError(f"The link to {names} is down", "Try again when it is back.")
        if not self._located:
            self.locate()
        self.bench.prepare()
        self._located = self._in_charge = True
        self.rest()

    def rest(self) -> None:
        """End the dither, and remember the setpoint."""
        if self.dithering:
            self.dithering = False
            self.home = self.actuators.inside(self.engine.setpoint)
        if self._in_charge:
            self.loop.stop()
        self.journal.flush()

    def _go_home(self) -> None:
        self.loop.ramp(self.home or self.actuators.position)

    def work(self) -> None:
        """One small piece of whatever is due."""
        if self.dithering:
            self.loop.step(self.engine)
        elif self.wants_lock:
            self._engage()
        else:
            self.activity = "idle"
            self._located = False  # someone may turn a knob meanwhile
            self.journal.begin()
            self.loop.measure()
            self.journal.flush()
            self.journal.enter(LockState.HELD, self.holds.reason or "the dither is off")

    def lock(self, position: Sequence[float] | None = None) -> None:
        if position is not None or not self.dithering:
            self.take_over()
            self.wants_lock = True
        if position is not None:
            self.home, self._placed, self._arrival = list(position), True, "locking at the chosen point"
        self.holds.set("user", None)

    def _engage(self) -> None:
        self.take_over()
        if not self._placed:
            self._find_start()
        if any(axis.amplitude == "auto" for axis in self.settings.axes):
            self._tune_at_start()
        self.activity = "ramping"
        self.home = self.actuators.inside(self.home or [], self.config.amplitude)
        self.journal.enter(LockState.HELD, self.holds.reason or "ramping to the setpoint")
        self._go_home()
        self.journal.begin()
        self.journal.update = None
        self.holds.attach(self.engine)
        self.engine.restart(self.home, self._arrival)
        self.engine.transitions()  # the journal has been saying `held` since the dither stopped
        self.journal.enter(self.engine.state, self.holds.reason or self.engine.reason)
        self._arrival = "the dither is back on"
        self.loop.start(self.engine)
        self.journal.restart_rate()
        self.dithering, self.activity = True, "locking"

    def _find_start(self) -> None:
        pairs = zip(self.settings.axes, self.home or [], strict=True)
        self.home = [here if axis.start is None else axis.start for axis, here in pairs]
        if self.settings.search.sweep_first:
            with self.excursion("sweeping"):
                best = survey.best_peak(self.loop, self.home)
                self.home = best or self.home
            if best is None:
                self.journal.warn("sweep", "The sweep found no peak, so the lock begins at the start")
        self._placed = True

    def tune(self, timing: bool = True) -> Tuning:
        from lockfeed.controller.rig.tune import tune  # scipy is slow to import

        return tune(self.loop, self.home or [], lambda trial: self._checked(trial, self.loop), timing=timing)

    def _tune_at_start(self) -> None:
        with self.excursion("tuning"):
            self._tuning = self.tune(timing=not self.settings.names_frequency)
            self.home = list(self._tuning.peak.values())
        self.retune(self.settings)

    @contextlib.contextmanager
    def excursion(self, activity: str) -> Iterator[None]:
        """Leave the setpoint with the dither off, and come back to it."""
        self.take_over()
        self.activity = activity
        self.journal.begin()
        self.journal.enter(LockState.HELD, activity)
        try:
            yield
        except InstrumentError:
            raise
        except LockfeedError:
            self._return()
            raise
        self._return()

    def _return(self) -> None:
        self.rest()
        self._go_home()

    def move_to(self, position: Sequence[float]) -> None:
        self.take_over()
        self.wants_lock, self._placed, self.activity = False, True, "ramping"
        self.journal.enter(LockState.HELD, "moving by hand")
        try:
            self.loop.ramp(position)
        finally:
            self.home = self.actuators.position

    def retune(self, settings: RigSettings) -> None:
        """Take new settings, or raise and keep the old."""
        old = self.settings
        refuse_rewiring(old, settings)
        if self._tuning:
            settings = self._tuning.fill(settings)
        new_rate = (old.loop.sample_rate, old.loop.settle) != (
            settings.loop.sample_rate,
            settings.loop.settle,
        )
        trial = make_loop(replace(self.station, settings=settings)) if new_rate else self.loop
        trial.rate_hz = trial.rate_hz or self.loop.rate_hz
        config = self._checked(settings, trial)
        self._clear_the_way(config)
        new_tables = (old.lockin, old.streamed) != (settings.lockin, settings.streamed)
        if new_rate or new_tables or any(axis.amplitude == "auto" for axis in settings.axes):
            self.rest()
        self.station.settings, self.holds.detector = settings, settings.detector
        self.actuators.configure(settings.axes)
        if new_rate or new_tables:
            self.loop.plan()
        self.config = self._checked(settings, self.loop)
        self.engine.retune(self.config)
        self.journal.event(EventKind.COMMAND, f"retuned: {describe_changes(old, settings)}")
        if self.dithering:
            self.loop.retune(self.engine)
            self.journal.follow(self.engine)

    def _clear_the_way(self, config: EngineConfig) -> None:
        """Before the limits narrow past the dither, ramp inside them under the old ones."""
        if not self.actuators.moved or config.limits == self.config.limits:
            return
        centre = self.engine.setpoint if self.dithering else self.actuators.position
        inside = [
            min(max(x, low + room), high - room)
            for x, (low, high), room in zip(centre, config.limits, config.amplitude, strict=True)
        ]
        if inside != list(centre):
            self.take_over()
            self.home = inside
            self._go_home()

    def break_off(self) -> None:
        """After a fault or an interruption, leave what can be reached resting at the setpoint."""
        with contextlib.suppress(InstrumentError):
            self.rest()
        if self._located and self.actuators.moved:
            with contextlib.suppress(InstrumentError):
                self._go_home()
        self._located = False

    def park(self) -> None:
        """Stop the dither, go to the parking values and confirm them. Raises if an output is out of reach."""
        if not self._in_charge:
            return
        if self.activity == "ramping" and not self.journal.samples:
            self.home = self.actuators.position  # there has been no setpoint yet
        self.activity, self.wants_lock = "parking", True  # so that locating keeps `home`
        self.journal.enter(LockState.HELD, "parking")
        failures: list[LockfeedError] = []
        for wait_s in _PARK_WAITS_S:
            self.loop.wait_until(self.bench.clock.now_s() + wait_s)
            failures = self._try_to_park()
            if not failures:
                self.journal.enter(LockState.HELD, f"parked at {self._described(self.actuators.sent)}")
                return
        self.journal.enter(LockState.HELD, "could not park")
        raise InstrumentError(
            f"Could not park; the last values sent were {self._described(self.actuators.sent)}. "
            f"{failures[0].problem}",
            "Check the outputs by hand.",
        )

    def _try_to_park(self) -> list[LockfeedError]:
        failures: list[LockfeedError] = []

        def attempt(action: Callable[[], object]) -> None:
            try:
                action()
            except LockfeedError as error:
                failures.append(error)

        attempt(self.rest)
        owners = {channel.instrument for channel in self.actuators.channels}
        if failures or owners & self.bench.down:
            failures.clear()
            self._located = False
            with contextlib.suppress(InstrumentError):
                self.bench.connect()
            attempt(self.bench.prepare)
            attempt(self.rest)
        if not self._located:
            attempt(self.locate)
        pairs = zip(self.settings.axes, self.home or [], strict=True)
        target = [here if axis.park == "hold" else axis.park for axis, here in pairs]
        attempt(lambda: self.actuators.ramp(target, self.loop.ramp_interval_s, lambda: None))
        names = ", ".join(sorted(instrument.name for instrument in owners & self.bench.down))
        return failures or ([InstrumentError(f"{names} does not answer")] if names else [])

    def _described(self, position: Sequence[float]) -> str:
        pairs = zip(self.settings.axes, position, strict=True)
        return ", ".join(f"{axis.name} = {x:.9g}" for axis, x in pairs if not math.isnan(x))
