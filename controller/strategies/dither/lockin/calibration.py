"""Measures the phases of ω and 2ω on the rig, as soon as there is a signal. See `phase` for how."""

import cmath
import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from lockfeed.controller.goals import FLANKS
from lockfeed.controller.hardware.context import Context
from lockfeed.controller.notices import LockinNotice
from lockfeed.controller.strategies.dither.lockin.phase import (
    SIGNIFICANT,
    Channel,
    line_through,
    phase_at_rest,
    second_harmonic,
)
from lockfeed.controller.strategies.dither.lockin.reader import Phasors, Waits
from lockfeed.controller.strategies.dither.lockin.setup import clear_frequency_hz
from lockfeed.controller.telemetry import EventKind

#: The ranges in which the phase is also measured, as shares of the frequency.
_LOWER_FREQUENCIES = ((0.87, 0.93), (0.6, 0.7), (0.27, 0.33))
_ROLLED_OFF = 2.0  # Z₁ at the lowest of them, over Z₁ at the dither's
_FALSE_ALARM = 0.01
_SURE_COSINE = 0.5
_SURE_ERROR = 0.07
_LEVEL_TRIALS = 8
_MOST_EFFORT = 4
_REFINEMENTS = 2
_PLACE_MEMORY = 100  # readings
_STEADY_REFERENCE = 1e-3  # its change in one amplitude, which shifts a usual lock by 0.02 of that
# The ratio that gives the dither's size is also bent by the shape: a little on a top, more on a tail,
# and much more as the steps widen.
_SHAPE_ERROR_ON_TOP, _SHAPE_ERROR = 0.1, 0.4


class Probe(Protocol):
    """A `Meter`, as a calibration uses it."""

    context: Context
    level: float
    power: float

    def move(self, position: float) -> float: ...

    def take(self, harmonics: Sequence[int], frequency_hz: float | None = None) -> Waits[Phasors]: ...


class Calibration:
    """Holds for one frequency."""

    def __init__(self, probe: Probe, frequency_hz: float) -> None:
        self._probe, self._context, self._frequency_hz = probe, probe.context, frequency_hz
        self.channels = {1: Channel(memory=4), 2: Channel(memory=256)}
        #: The share of the dither that arrives at the experiment.
        self.transfer = 1.0
        #: Whether the response is much stronger at a lower frequency.
        self.too_fast = False
        self._attempts = self._failures = self._pause = 0
        self._refinements = _REFINEMENTS
        self._place, self._stay = math.nan, 0

    @property
    def seeded(self) -> bool:
        return all(channel.seeded for channel in self.channels.values())

    @property
    def _on_flank(self) -> bool:
        return self._context.settings.loop.goal in FLANKS

    def observe(self, phasors: Phasors, floor_v: float, peak: float) -> None:
        self._pause -= 1
        self._stay += 1
        here = self._context.actuators.sent[0]
        self._place += (here - self._place) / _PLACE_MEMORY
        if not abs(here - self._place) < 2 * peak:  # the curvature may have another sign here
            self._place, self._stay = here, 0
            self.channels[2].forget_mean()
        for harmonic, phasor in phasors.items():
            self.channels[harmonic].observe(phasor, floor_v)
        if self.channels[1].seeded and not self.seeded:
            self.channels[2].seed_from(self.channels[1])
        # On a flank Z₂ is held at zero, so what is left of it is no guide to its phase.
        if self._stay >= _PLACE_MEMORY / 4 and not self._on_flank:
            self.channels[2].align()

    def is_due(self, near_top: bool) -> bool:
        """At first; then when a signal appears; and again on reaching a top, where it works best."""
        first, second = self.channels.values()
        if self._pause > 0:
            return False
        if first.phase is None:
            return not self._attempts or first.has_signal or second.has_signal
        if second.phase is None:
            return second.has_signal or (self._on_flank and first.has_signal)
        return near_top and self._refinements > 0

    def run(self, peak: float) -> Waits[None]:
        """Step the dc level to either side of where it is. Each failure makes the next try more thorough."""
        effort = min(self._failures, _MOST_EFFORT)
        self._pause = 4**effort - 1
        self._refinements -= self.channels[2].phase is not None
        levels, count = self._levels(peak * (1 + effort / 2)), 2 * 2**effort
        first_v, second_v = [0j] * 3, [0j] * 3
        powers: list[list[float]] = [[], [], []]
        for index in (0, 1, 2, 2, 1, 0) * (count // 2):  # there and back, so that a drift cancels
            levels[index] = self._probe.move(levels[index])
            phasors = yield from self._probe.take((1, 2))
            first_v[index] += phasors[1] / count
            second_v[index] += phasors[2] / count
            powers[index].append(self._probe.power)
        self._judge_reference(np.array(powers), (levels[2] - levels[0]) / peak)
        found = yield from self._find_first(levels, first_v, count)
        # Counted only now: after a bad reading, wider steps would be no help.
        self._attempts += 1
        self._failures += 1
        if found:
            self._find_second(levels, first_v, second_v, count, peak)
        elif effort >= 2 and self.channels[1].phase is None and self.channels[1].has_mean:
            self._context.journal.warn(
                "calibration",
                "There is a signal, but too much noise or hum to calibrate its phase. Lengthen "
                "lockin.time_constant, or raise the amplitude",
            )

    def _judge_reference(self, powers: NDArray[np.float64], span: float) -> None:
        """Z₁ is divided by the reference's mean, which leaves in it any slope that the reference has."""
        if not np.isfinite(powers).all():
            return
        low, middle, high = powers.mean(axis=1) / powers.mean()
        # The scatter has few degrees of freedom, so the middle must also lie on the line.
        doubt = math.sqrt(powers.var(axis=1, ddof=1).mean()) / abs(powers.mean()) + abs(
            low - 2 * middle + high
        )
        if abs(high - low) > _STEADY_REFERENCE * span + 2 * SIGNIFICANT * doubt:
            self._context.journal.give(LockinNotice.REFERENCE)
        elif abs(high - low) + SIGNIFICANT * doubt < _STEADY_REFERENCE * span:
            self._context.journal.take_back(LockinNotice.REFERENCE)

    def _levels(self, spacing: float) -> list[float]:
        actuators = self._context.actuators
        (low, high), (instrument, name) = actuators.limits[0], actuators.channels[0]
        spacing = min(spacing, (high - low) / 2)
        centre = instrument.nearest(name, actuators.inside(actuators.position, [spacing])[0])
        spacing = instrument.nearest(name, centre + spacing) - centre
        return [centre - spacing, centre, centre + spacing]

    def _find_first(self, levels: list[float], first_v: list[complex], count: int) -> Waits[bool]:
        channel, best = self.channels[1], max(range(3), key=lambda index: abs(first_v[index]))
        if abs(first_v[best]) < SIGNIFICANT * channel.sigma_v / math.sqrt(count):
            return False
        phase = line_through(first_v)
        if channel.phase:  # the sign is known
            channel.phase = phase * math.copysign(1, channel.along(phase))
        else:
            channel.phase = yield from self._with_sign(phase, levels, first_v, best, count)
        return channel.phase is not None

    def _with_sign(
        self, phase: complex, levels: list[float], first_v: list[complex], best: int, count: int
    ) -> Waits[complex | None]:
        """`phase` or its opposite, as measured at the level with the `best` signal."""
        self._probe.move(levels[best])
        by_hz = {self._frequency_hz: (yield from self._mean_signal(self._frequency_hz, count))}
        for low, high in _LOWER_FREQUENCIES:
            hz = clear_frequency_hz(low * self._frequency_hz, high * self._frequency_hz)
            by_hz[hz] = yield from self._mean_signal(hz, count)
        high_v, *_, low_v = by_hz.values()
        if not all(by_hz.values()) or (high_v / first_v[best]).real <= 0:
            return None  # it has gone, or the peak has drifted past
        self.too_fast = abs(low_v) > _ROLLED_OFF * max(abs(high_v), abs(first_v[best]))
        rising = phase_at_rest(by_hz).real
        phase *= math.copysign(1, (high_v / phase).real * rising * self._context.settings.lockin.dither_gain)
        other = 2 if best == 1 else best
        climb_v = ((first_v[1] + first_v[other]) / phase).real * (other - 1)
        if rise := (yield from self._rise(levels[1], levels[other])):
            phase *= math.copysign(1, rise * climb_v)
        elif abs(rising) < _SURE_COSINE and not self.too_fast:
            self._context.journal.warn(
                "sign",
                f"The response lags so much at {self._frequency_hz:g} Hz that its sign is in doubt. If the "
                "lock runs off the peak, lower loop.frequency or give lockin.level_input",
            )
        return phase

    def _mean_signal(self, frequency_hz: float, count: int) -> Waits[complex]:
        """Z₁, or zero if it is lost in the noise at this frequency."""
        readings = []
        for _ in range(count):
            readings.append((yield from self._probe.take((1,), frequency_hz))[1])
        mean = sum(readings) / count
        scatter_v = math.sqrt(sum(abs(z - mean) ** 2 for z in readings) / (2 * count - 2))
        sigma_v, margin = self.channels[1].sigma_v, 3.0
        if scatter_v > 3 * sigma_v:  # interference, known only from these few readings: Fisher's test
            margin = math.sqrt(2 * (count - 1) * (_FALSE_ALARM ** (-1 / (count - 1)) - 1))
        return mean if abs(mean) * math.sqrt(count) > margin * max(scatter_v, sigma_v) else 0j

    def _rise(self, start: float, end: float) -> Waits[float]:
        """How the dc input changes from one level to the other; zero if there is none, or it is unclear."""
        if not self._context.bench.wiring.level:
            return 0.0
        rises = []
        for _ in range(_LEVEL_TRIALS):
            pair = []
            for position in (start, end):
                self._probe.move(position)
                yield from self._probe.take((1,))
                pair.append(self._probe.level)
            rises.append(pair[1] - pair[0])
        mean, scatter = float(np.mean(rises)), float(np.std(rises, ddof=1))
        return mean if abs(mean) * math.sqrt(len(rises)) > SIGNIFICANT * scatter else 0.0

    def _find_second(
        self, levels: list[float], first_v: list[complex], second_v: list[complex], count: int, peak: float
    ) -> None:
        first, second = self.channels.values()
        slopes_v = [first.along(phasor) for phasor in first_v]
        sigmas_v = first.sigma_v / math.sqrt(count), second.sigma_v / math.sqrt(count)
        spacing = (levels[2] - levels[0]) / 2
        ratio, sigma = second_harmonic(slopes_v, second_v, spacing, sigmas_v) if spacing else (0j, math.inf)
        on_top, rise_v = slopes_v[0] * slopes_v[2] < 0, slopes_v[2] - slopes_v[0]
        if abs(ratio) <= SIGNIFICANT * sigma:
            # A weak Z₂ is better known from all the readings that have been taken on this top.
            rise_sigma_v = math.sqrt(2) * sigmas_v[0]
            if not (on_top and second.has_mean and abs(rise_v) > SIGNIFICANT * rise_sigma_v):
                return
            ratio = second.mean * 2 * spacing / rise_v
            sigma = abs(ratio) * math.hypot(second.mean_sigma_v / abs(second.mean), rise_sigma_v / rise_v)
        transfer, error = 4 * abs(ratio) / peak, sigma / abs(ratio)
        bent = (_SHAPE_ERROR_ON_TOP if on_top else _SHAPE_ERROR) * max(1.0, spacing / peak) ** 4
        if abs(math.log(transfer)) < math.hypot(bent, 4 * error):
            transfer = 1.0
        if transfer > 1 and error > _SURE_ERROR and self._failures <= _MOST_EFFORT:
            return  # measure it better before the dither is turned down for it
        second.phase, self.transfer, self._failures, self._pause = ratio / abs(ratio), transfer, 0, 0
        self._refinements *= not on_top
        self._announce()

    def _announce(self) -> None:
        journal = self._context.journal
        first, second = (math.degrees(cmath.phase(channel.phase or 0)) for channel in self.channels.values())
        journal.event(EventKind.COMMAND, f"calibrated the phase: {first:.0f}° at ω, {second:.0f}° at 2ω")
        if self.transfer > 1:
            remedy = "It has been turned down to match. Check lockin.dither_gain"
        elif self.transfer < 1 and not self.too_fast:
            remedy = "That is allowed for. Check lockin.dither_gain, or lower loop.frequency"
        else:
            return
        journal.warn(
            "transfer", f"The dither arrives {self.transfer:.2g} times as large as it is sent. {remedy}"
        )
