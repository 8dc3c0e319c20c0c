"""The lock-in dithers and demodulates: move the dc level, wait for the filter, read X and Y.

A reading waits until the filter has forgotten the one before, so readings are independent, and each belongs
to one dc level. Nothing has a deadline: a slow link only lowers the rate.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from lockfeed.controller.engine import Engine, EngineConfig
from lockfeed.controller.errors import ReadingError
from lockfeed.controller.instruments.lockin import SIGNAL, LockIn
from lockfeed.controller.loops.actuators import SLEW_SHARE
from lockfeed.controller.loops.base import POLL_S, Loop, Station
from lockfeed.controller.loops.lockin_calibration import Calibration
from lockfeed.controller.loops.lockin_oscillator import Oscillator
from lockfeed.controller.loops.lockin_reader import Phasors, Reader, T, Waits
from lockfeed.controller.loops.lockin_setup import (
    SETTLING,
    Setup,
    check_wiring,
    choose_setup,
    mains_distance_hz,
)
from lockfeed.controller.loops.lockin_sweep import integrate_slope
from lockfeed.controller.loops.wiring import Wiring
from lockfeed.controller.settings.schema import RigSettings
from lockfeed.controller.states import LockState

_CURVATURE_EVERY = 4  # readings, while locked, if the harmonic has to be switched for it
_RESOLUTION = 2e-5  # of the full scale
_LEFTOVER = 1e-3  # of a reading: what settling and ripple leave
_AMPLITUDE_PLAY = 0.1  # an adaptive amplitude is followed in steps of this share
_LEVEL_SCAN_HZ = 100.0
_SWEEP_CALIBRATIONS = 3


class LockinLoop(Loop):
    mode = "lockin"

    def __init__(self, station: Station) -> None:
        super().__init__(station)
        self._lockin = cast(LockIn[Any], self.wiring.detector.instrument)
        self._oscillator = Oscillator(station, self._lockin)
        self._link_s = 0.0
        self._calibrated_for: object = None
        self._work: Waits[None] | None = None
        self._deadline_s = self._paced_s = -math.inf
        self._calibrating = False
        self._peak = self._curvature = 0.0
        self._power, self._level = 1.0, math.nan
        self._readings = 0

    @classmethod
    def obstacle(cls, wiring: Wiring) -> str | None:
        if isinstance(wiring.detector.instrument, LockIn) and wiring.detector.name == SIGNAL:
            return None
        return f"the detector, {wiring.detector}, is not the signal input of a lock-in"

    def check(self, settings: RigSettings) -> None:
        check_wiring(self.wiring, settings)
        choose_setup(self._lockin, settings)

    @property
    def _setup(self) -> Setup:
        return choose_setup(self._lockin, self.station.settings)

    def _rate_hz(self, settings: RigSettings) -> float:
        """While locked."""
        wait_s = SETTLING * choose_setup(self._lockin, settings).time_constant_s + settings.loop.settle
        waits = 1 if self._lockin.dual_harmonic else 1 + 1 / _CURVATURE_EVERY
        return min(1 / (waits * (wait_s + self._link_s)), settings.loop.sample_rate or math.inf)

    def plan(self) -> None:
        began_s = self.clock.now_s()
        for channel in self.wiring.inputs:
            with contextlib.suppress(ReadingError):
                self.bench.read(channel)
        self._link_s = 2 * (self.clock.now_s() - began_s)  # a reading also moves the dc level
        settings, frequency_hz = self.station.settings, self._setup.frequency_hz
        self.rate_hz = self._rate_hz(settings)
        if self.rate_hz < 0.7 * (settings.loop.sample_rate or 0):
            self.journal.warn(
                "rate",
                f"The lock-in cannot reach the {settings.loop.sample_rate:g} readings/s asked for: its "
                f"filter and link allow about {self.rate_hz:.2g}. Leave loop.sample_rate out.",
            )
        if mains_distance_hz(frequency_hz) < 1:
            self.journal.warn("mains", f"A dither of {frequency_hz:g} Hz meets a harmonic of the mains")

    def configure(self, config: EngineConfig, settings: RigSettings) -> EngineConfig:
        setup, rate_hz, wait_s = (
            choose_setup(self._lockin, settings),
            self._rate_hz(settings),
            settings.search.wait,
        )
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
        self._oscillator.silence(self._setup)

    def retune(self, engine: Engine) -> None:
        self._work, setup = None, self._setup
        if setup[:2] == self._reader.setup[:2]:
            self._dither(setup.peak)
        else:
            self.stop()
            self._begin(setup.peak)

    def step(self, engine: Engine) -> None:
        if self._work is None or (self._calibrating and self.holds.reason):
            self._work, self._deadline_s, self._calibrating = self._track(engine), -math.inf, False
        if self._deadline_s - self.clock.now_s() > POLL_S and not self.clock.simulated:
            self.clock.sleep_until(self.clock.now_s() + POLL_S)
            return
        self.clock.sleep_until(self._deadline_s)
        try:
            self._deadline_s = next(self._work)
        except ReadingError as error:
            self._work = None
            self._skip(error)
            self._tell(engine, {})

    def _begin(self, peak: float) -> None:
        settings, setup = self.station.settings, self._setup
        self.rate_hz = self._rate_hz(settings)
        self._oscillator.set_up(setup)
        self._reader = Reader(self.station, self._lockin, setup)
        if self._calibrated_for != (conditions := (*setup[:2], settings.lockin.dither_gain)):
            self._calibrated_for, self._calibration = conditions, Calibration(self, setup.frequency_hz)
        self._curvature = 0.0
        self._dither(peak)

    def _dither(self, peak: float) -> None:
        self._peak = peak
        (low, high), here = self.station.settings.axes[0].limits, self.actuators.position[0]
        room = self.actuators.reachable_limits(self.station.settings.axes, min(peak, (high - low) / 2))[0]
        if not room[0] <= here <= room[1]:
            self.ramp([min(max(here, room[0]), room[1])])
        self._oscillator.excess = max(1.0, self._calibration.transfer)
        self._oscillator.fade_to(peak)

    def move(self, position: float) -> float:
        """Set the dc level, and return what it has become."""
        (instrument, name), (target,) = self.wiring.outputs[0], self.actuators.inside([position])
        if instrument.nearest(name, target) != self.actuators.sent[0]:
            self.ramp([target], gentle=False)
        return self.actuators.sent[0]

    def take(self, harmonics: Sequence[int], frequency_hz: float | None = None) -> Waits[Phasors]:
        """One sample. Its signal is the dc level if there is one, else the volts at ω."""
        phasors = yield from self._reader.read(harmonics, frequency_hz)
        self._level = yield from self.level()
        self._power = self.source_power()
        self.journal.good_reading()
        first = self._calibration.channels[1]
        volts = (
            self._level if self.wiring.level else first.along(phasors[1]) if first.phase else abs(phasors[1])
        )
        self.journal.sample(self.journal.time_s(), self.actuators.sent, volts / self._power)
        return phasors

    def level(self) -> Waits[float]:
        """Two readings half a cycle apart, in which the dither cancels if the link is quick enough."""
        if not self.wiring.level:
            return math.nan
        began_s, before = self.clock.now_s(), self.bench.read(self.wiring.level)
        yield began_s + 0.5 / self._reader.setup.frequency_hz
        return (before + self.bench.read(self.wiring.level)) / 2

    def _observe(self, harmonics: Sequence[int]) -> Waits[Phasors]:
        phasors = yield from self.take(harmonics)
        self._calibration.observe(phasors, _RESOLUTION * self._reader.full_scale_v, self._peak)
        return phasors

    def _skip(self, error: ReadingError) -> None:
        self.journal.bad_reading(error)
        self.journal.sample(self.journal.time_s(), self.actuators.sent, math.nan)
        self._level = math.nan

    def _track(self, engine: Engine) -> Waits[None]:
        calibration = self._calibration
        while True:
            yield self._paced_s
            self._paced_s = self.clock.now_s() + 1 / (self.station.settings.loop.sample_rate or math.inf)
            self.move(engine.ask()[0])
            self._readings += 1
            locked = engine.state is LockState.LOCKED
            phasors = yield from self._observe(
                (1,) if locked and self._readings % _CURVATURE_EVERY else (1, 2)
            )
            if not calibration.seeded:
                continue
            if not self.holds.reason and calibration.is_due(not locked and self._near_top(phasors)):
                self._calibrating = True
                yield from self._calibrate()
                self._calibrating = False
            else:
                self._tell(engine, phasors)

    def _calibrate(self) -> Waits[None]:
        yield from self._calibration.run(self._oscillator.peak)
        self._dither(self._peak)

    def _near_top(self, phasors: Phasors) -> bool:
        slope, curvature = (self._derivative(phasors, harmonic)[0] for harmonic in (1, 2))
        upright = curvature if self.station.settings.loop.goal == "min" else -curvature
        return abs(slope) < upright * self._peak / 2 and self._calibration.channels[2].has_signal

    def _derivative(self, phasors: Phasors, harmonic: int) -> tuple[float, float]:
        """The slope (1) or the curvature (2), and its uncertainty."""
        if harmonic not in phasors:
            return math.nan, math.nan
        channel, peak = (
            self._calibration.channels[harmonic],
            self._oscillator.peak * self._calibration.transfer,
        )
        scale = math.sqrt(2) / (peak if harmonic == 1 else peak**2 / 4) / self._power
        sigma_v = math.hypot(channel.sigma_v, _LEFTOVER * abs(phasors[harmonic]))
        # With no phase there has been no signal. That is a flat response, not a missing reading.
        volts = channel.along(phasors[harmonic]) if channel.phase or channel.has_signal else 0.0
        return volts * scale, sigma_v * abs(scale)

    def _tell(self, engine: Engine, phasors: Phasors) -> None:
        (slope, slope_sigma), (curvature, curvature_sigma) = (self._derivative(phasors, n) for n in (1, 2))
        if math.isfinite(curvature):
            self._curvature = curvature
        # The output's steps keep the dc level beside the setpoint.
        slope += self._curvature * (engine.setpoint[0] - self.actuators.sent[0])
        if engine.tell_reading(
            self._level / self._power, [slope], [curvature], [slope_sigma], [curvature_sigma]
        ):
            self.journal.report(engine)
        if self.station.settings.loop.adaptive and (update := self.journal.update):
            self._adapt(update.amplitude[0])

    def _adapt(self, peak: float) -> None:
        if abs(peak - self._peak) > _AMPLITUDE_PLAY * self._peak:
            self._dither(min(peak, self._setup.peak))

    def _read(self, output: Sequence[float] | None) -> float:
        """With the dither off."""
        if self._oscillator.in_use:
            self.stop()  # a restart switches the oscillator on
        return self.bench.read(self.wiring.level or self.wiring.detector)

    @property
    def scan_rate_hz(self) -> float:
        return min(_LEVEL_SCAN_HZ, 1 / (self._link_s or 1e-9)) if self.wiring.level else super().scan_rate_hz

    def scan(self, path: NDArray[np.float64]) -> Iterator[float]:
        """The dc input if there is one. Else the integral of the slope, which starts at zero."""
        if self.wiring.level:
            yield from super().scan(path)
            return
        wanted, peak = path[:, 0], self._setup.peak
        if self.station.settings.axes[0].amplitude == "auto":
            peak = min(peak, 2 * abs(wanted[1] - wanted[0]))
        self._begin(peak)
        reached, first_v = np.empty(len(path)), np.full(len(path), complex(math.nan))
        for index, position in enumerate(wanted.tolist()):
            reached[index] = self.move(position)
            if phasors := self._finish(self.take((1,))):
                first_v[index] = phasors[1] / self._power
        peak, channel = self._oscillator.peak, self._calibration.channels[1]
        for _ in range(_SWEEP_CALIBRATIONS):
            if channel.phase is None and np.isfinite(first_v).any():
                self._finish(self._calibrate_at(reached[np.nanargmax(np.abs(first_v))]))
        self.stop()
        slopes = first_v * (math.sqrt(2) / (peak * self._calibration.transfer))
        yield from integrate_slope(reached, slopes / channel.phase if channel.phase else 0 * slopes, wanted)

    def _calibrate_at(self, position: float) -> Waits[None]:
        self.move(position)
        while not self._calibration.seeded:
            yield from self._observe((1, 2))
        yield from self._calibrate()

    def _finish(self, work: Waits[T]) -> T | None:
        """Do all of `work` now. None if a reading fails."""
        try:
            while True:
                self.wait_until(next(work))
                self.station.checkpoint()
        except StopIteration as done:
            return cast(T, done.value)
        except ReadingError as error:
            self._skip(error)
            return None
