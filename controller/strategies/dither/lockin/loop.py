"""The lock-in dithers and demodulates: move the dc level, wait for the filter, read X and Y.

A reading waits until the filter has forgotten the one before, so readings are independent, and each belongs
to one dc level. Nothing has a deadline: a slow link only lowers the rate.
"""

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from lockfeed.controller.errors import OverloadError, ReadingError
from lockfeed.controller.goals import FLANKS
from lockfeed.controller.hardware.actuators import SLEW_SHARE
from lockfeed.controller.hardware.context import Context
from lockfeed.controller.hardware.sampler import POLL_S
from lockfeed.controller.hardware.wiring import Wiring
from lockfeed.controller.instruments.lockin import SIGNAL, LockIn
from lockfeed.controller.lock.engine import Engine, EngineConfig
from lockfeed.controller.notices import LockinNotice
from lockfeed.controller.settings.schema import RigSettings
from lockfeed.controller.states import NOTICES, LockState, Notice
from lockfeed.controller.strategies.dither.base import Loop
from lockfeed.controller.strategies.dither.lockin.checks import Checks
from lockfeed.controller.strategies.dither.lockin.meter import Meter
from lockfeed.controller.strategies.dither.lockin.reader import Phasors, Waits
from lockfeed.controller.strategies.dither.lockin.setup import (
    SETTLING,
    USUAL_HZ,
    Setup,
    check_wiring,
    choose_setup,
    mains_distance_hz,
)
from lockfeed.controller.strategies.dither.lockin.sweep import integrate_slope, scan_slope

_CURVATURE_EVERY = 4  # readings, while locked, if the harmonic has to be switched for it
_AMPLITUDE_PLAY = 0.1  # an adaptive amplitude is followed in steps of this share
_LEVEL_SCAN_HZ = 100.0
_SLOWEST_HZ = 10.0  # a frequency under this is not lowered further
_SIDESTEP, _MOST_SIDESTEPS = 0.9, 3  # of the frequency; what follows it each time comes from the lock-in
_COUPLING_S = 3.0  # a step of the detector's level takes this long to die away behind the AC coupling
_LEAST_SHARE = 1 / 8  # of the amplitude, if it overloads the input


def _curvature_every(settings: RigSettings) -> int:
    """The steepest point of a flank is held by 2ω itself."""
    return 1 if settings.loop.goal in FLANKS and settings.loop.target is None else _CURVATURE_EVERY


class LockinLoop(Loop):
    mode = "lockin"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._lockin = cast(LockIn[Any], self.wiring.detector.instrument)
        self._meter = Meter(self, self._lockin)
        self._checks, self._sidesteps = Checks(self._meter), 0
        self._link_s, self._ceiling_hz = 0.0, USUAL_HZ
        self._work: Waits[None] | None = None
        self._deadline_s = self._paced_s = -math.inf
        self._calibrating = False
        self._curvature = 0.0
        self._shares: dict[float | str, float] = {}  # by the amplitude asked for
        self._overloaded_since_s = math.inf
        self._has_locked = False

    @classmethod
    def obstacle(cls, wiring: Wiring) -> str | None:
        if isinstance(wiring.detector.instrument, LockIn) and wiring.detector.name == SIGNAL:
            return None
        return f"the detector, {wiring.detector}, is not the signal input of a lock-in"

    def check(self, settings: RigSettings) -> None:
        check_wiring(self.wiring, settings)
        self._choose(settings)

    def _choose(self, settings: RigSettings) -> Setup:
        share = self._shares.get(settings.axes[0].amplitude, 1.0)
        return choose_setup(self._lockin, settings, self._ceiling_hz, share)

    @property
    def _setup(self) -> Setup:
        return self._choose(self.context.settings)

    def _rate_hz(self, settings: RigSettings) -> float:
        """While locked."""
        wait_s = SETTLING * self._choose(settings).time_constant_s + settings.loop.settle
        waits = 1 if self._lockin.dual_harmonic else 1 + 1 / _curvature_every(settings)
        return min(1 / (waits * (wait_s + self._link_s)), settings.loop.sample_rate or math.inf)

    def plan(self) -> None:
        began_s = self.clock.now_s()
        for channel in self.wiring.inputs:
            with contextlib.suppress(ReadingError):
                self.bench.read(channel)
        self._link_s = 2 * (self.clock.now_s() - began_s)  # a reading also moves the dc level
        settings, frequency_hz = self.context.settings, self._setup.frequency_hz
        self.rate_hz = self._rate_hz(settings)
        if self.rate_hz < 0.7 * (settings.loop.sample_rate or 0):
            self.journal.warn(
                "rate",
                f"The lock-in cannot reach the {settings.loop.sample_rate:g} readings/s asked for: its "
                f"filter and link allow about {self.rate_hz:.2g}. Leave loop.sample_rate out.",
            )
        if mains_distance_hz(frequency_hz) < 1:
            self.journal.warn("mains", f"A dither of {frequency_hz:g} Hz meets a harmonic of the mains")
        for caution in self.bench.call(self._lockin.cautions, self.wiring.channels_of(self._lockin)[0]):
            self.journal.warn(caution, caution)

    def configure(self, config: EngineConfig, settings: RigSettings) -> EngineConfig:
        setup, rate_hz, wait_s = self._choose(settings), self._rate_hz(settings), settings.search.wait
        spare_per_s = (settings.axes[0].max_slew or math.inf) - 2 * math.pi * setup.frequency_hz * setup.peak
        return replace(
            config,
            source="readings",
            amplitude=(setup.peak,),
            max_step=(SLEW_SHARE * spare_per_s / rate_hz,),
            hold_samples=None if wait_s is None else round(wait_s * rate_hz),
        )

    def dither_hz(self, config: EngineConfig) -> tuple[float, ...]:
        return (self._setup.frequency_hz,)

    def start(self, engine: Engine) -> None:
        self._begin(self._setup.peak)

    def stop(self) -> None:
        self._work = None
        self._meter.oscillator.silence(self._setup)

    def retune(self, engine: Engine) -> None:
        self._work, setup = None, self._setup
        if setup == self._meter.setup._replace(peak=setup.peak):
            self._meter.dither(setup.peak)
        else:
            self.stop()
            self._checks.forget()
            self._begin(setup.peak)
            if self._meter.calibration.channels[1].phase is None:  # no evidence of a lock until then
                engine.restart(engine.setpoint, "calibrating at the new frequency")
                self.journal.follow(engine)

    def _begin(self, peak: float) -> None:
        self.rate_hz, self._curvature = self._rate_hz(self.context.settings), 0.0
        self._meter.begin(self._setup, peak)

    def _slow_down(self) -> bool:
        """Lower a frequency that the actuator has been found not to follow, if it is ours to choose."""
        meter, frequency_hz = self._meter, self._meter.setup.frequency_hz
        if not meter.calibration.too_fast:
            return False
        problem = f"The actuator does not follow a dither of {frequency_hz:g} Hz"
        if self.context.settings.names_frequency or frequency_hz < _SLOWEST_HZ:
            self.journal.warn(problem, f"{problem}, so the sign is in doubt. Lower loop.frequency")
            return False
        self._lower_to(frequency_hz / 3)
        self.journal.warn(problem, f"{problem}, so it is lowered to {self._setup.frequency_hz:g} Hz")
        return True

    def _lower_to(self, ceiling_hz: float) -> None:
        self._ceiling_hz = ceiling_hz
        self.journal.dither_hz = (self._setup.frequency_hz,)
        self.stop()
        self._checks.forget()
        self._begin(self._meter.peak)

    def _blank(self, engine: Engine, phasors: Phasors, locked: bool) -> Waits[None]:
        """Look for something that keeps time with the dither, and take another frequency if there is."""
        meter, journal, frequency_hz = self._meter, self.journal, self._meter.setup.frequency_hz
        fixed = self.context.settings.names_frequency or frequency_hz < _SLOWEST_HZ
        if not (yield from self._checks.blank(phasors[1], locked)):
            journal.take_back(NOTICES[Notice.IN_STEP])
        elif fixed or self._sidesteps == _MOST_SIDESTEPS:
            journal.take_back(LockinNotice.STEPPED_ASIDE)
            journal.give(NOTICES[Notice.IN_STEP])
        else:
            self._sidesteps += 1
            self._lower_to(_SIDESTEP * frequency_hz)
            journal.give(LockinNotice.STEPPED_ASIDE.format(frequency_hz=meter.setup.frequency_hz))
            engine.retune(self.configure(engine.config, self.context.settings))
            engine.restart(engine.setpoint, "calibrating at the new frequency")
            journal.follow(engine)
        meter.dither(meter.peak)

    def _turn_down(self, engine: Engine) -> None:
        """Halve a dither that keeps overloading the top range. After a lock it is not the dither's fault."""
        settings, now_s = self.context.settings, self.clock.now_s()
        asked, before = settings.axes[0].amplitude, self._setup.peak
        self._overloaded_since_s = min(self._overloaded_since_s, now_s)
        if self._has_locked or settings.lockin.sensitivity or now_s < self._overloaded_since_s + _COUPLING_S:
            return
        self._overloaded_since_s = now_s
        self._shares[asked] = max(self._shares.get(asked, 1.0) / 2, _LEAST_SHARE)
        if (peak := self._setup.peak) < before:
            message = f"{self._lockin.name} is overloaded, so the amplitude is lowered to {peak:.2g}"
            self.journal.warn(message, f"{message}. Attenuate the detector to use all of it")
            engine.retune(self.configure(engine.config, settings))
            self._meter.dither(peak)

    def step(self, engine: Engine) -> None:
        if self._work is None or (self._calibrating and self.holds.reason):
            self._work, self._deadline_s, self._calibrating = self._track(engine), -math.inf, False
        if self._deadline_s - self.clock.now_s() > POLL_S and not self.clock.simulated:
            self.clock.sleep_until(self.clock.now_s() + POLL_S)
            return
        self.clock.sleep_until(self._deadline_s)
        try:
            self._deadline_s = next(self._work)
            self.journal.allow_wait(self._deadline_s)
        except ReadingError as error:
            self._work = None
            self._meter.skip(error)
            self._tell(engine, {}, 0.0)
            if isinstance(error, OverloadError):
                self._turn_down(engine)

    def _track(self, engine: Engine) -> Waits[None]:
        meter, checks = self._meter, self._checks
        meter.dither(meter.peak)  # a blank may have been broken off
        for count in itertools.count():
            yield self._paced_s
            self._paced_s = self.clock.now_s() + 1 / (self.context.settings.loop.sample_rate or math.inf)
            (asked,), locked = engine.ask(), engine.state is LockState.LOCKED
            short = asked - meter.move(asked)
            both = meter.calibration.seeded and not (
                locked and count % _curvature_every(self.context.settings)
            )
            phasors = yield from meter.observe((1, 2) if both else (1,))
            if not meter.calibration.seeded:
                continue
            may_check = engine.config.method == "auto" and not self.holds.reason
            if may_check and checks.is_blank_due(locked):
                self._calibrating = True
                yield from self._blank(engine, phasors, locked)
                self._calibrating = False
            elif not self.holds.reason and meter.calibration.is_due(not locked and self._near_top(phasors)):
                self._calibrating = True
                yield from meter.calibrate()
                self._calibrating = False
                if self._slow_down():
                    engine.retune(self.configure(engine.config, self.context.settings))
            else:
                self._tell(engine, phasors, short)
                self._overloaded_since_s = math.inf
                self._has_locked |= locked
                if locked:
                    checks.watch_lock(phasors, on_top=not engine.config.on_flank)
                leaps = abs(engine.setpoint[0] - asked) > meter.peak / 2
                if locked and (leaps or engine.state is not LockState.LOCKED):
                    self.bench.call(self._lockin.audit)  # a turned phase knob would send the setpoint away

    def _near_top(self, phasors: Phasors) -> bool:
        meter = self._meter
        slope, curvature = (meter.derivative(phasors, harmonic)[0] for harmonic in (1, 2))
        upright = curvature if self.context.settings.loop.goal == "min" else -curvature
        return abs(slope) < upright * meter.peak / 2 and meter.calibration.channels[2].has_signal

    def _tell(self, engine: Engine, phasors: Phasors, short: float) -> None:
        """`short` is how far the output's steps have left the dc level under the point asked for."""
        meter = self._meter
        (slope, slope_sigma), (curvature, curvature_sigma) = (meter.derivative(phasors, n) for n in (1, 2))
        if math.isfinite(curvature):
            self._curvature = curvature
        level = meter.level
        if engine.config.on_flank:
            level += slope * short
            if meter.calibration.channels[2].phase is None:  # an unknown 2ω must not pass for its zero
                curvature = math.nan
        slope += self._curvature * short
        if engine.tell_reading(level, [slope], [curvature], [slope_sigma], [curvature_sigma]):
            self.journal.report(engine)
        if self.context.settings.loop.adaptive and self.journal.update:
            (peak,) = self.journal.update.amplitude
            if abs(peak - meter.peak) > _AMPLITUDE_PLAY * meter.peak:
                meter.dither(min(peak, self._setup.peak))

    def _read(self, output: Sequence[float] | None) -> float:
        """With the dither off."""
        if self._meter.oscillator.in_use:
            self.stop()  # a restart switches the oscillator on
        return self.bench.read(self.wiring.level or self.wiring.detector)

    @property
    def scan_rate_hz(self) -> float:
        return min(_LEVEL_SCAN_HZ, 1 / (self._link_s or 1e-9)) if self.wiring.level else super().scan_rate_hz

    @property
    def scans_levels(self) -> bool:
        return self.wiring.level is not None

    def scan(self, path: NDArray[np.float64]) -> Iterator[float]:
        """The dc input if there is one. Else the integral of the slope, which starts at zero."""
        if self.wiring.level:
            yield from super().scan(path)
            return
        wanted, peak = path[:, 0], self._setup.peak
        if self.context.settings.axes[0].amplitude == "auto":
            peak = min(peak, 2 * float(abs(wanted[1] - wanted[0])))
        self._begin(peak)
        reached, slopes = scan_slope(self, self._meter, wanted, self._slow_down)
        self.stop()
        yield from integrate_slope(reached, slopes, wanted)
