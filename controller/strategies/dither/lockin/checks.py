"""Tells what else a lock-in may be reading at ω, besides the slope of the peak.

The lock's own checks need single samples or a level, and a lock-in may give neither.
"""

import math

from lockfeed.controller.notices import LockinNotice
from lockfeed.controller.strategies.dither.lockin.meter import Meter
from lockfeed.controller.strategies.dither.lockin.phase import SIGNIFICANT
from lockfeed.controller.strategies.dither.lockin.reader import Phasors, Waits

_BLANK_READINGS = (2, 8)  # the second round only follows a suspicious first
_BLANK_EVERY = 1024  # readings in lock
_MOST_LEFT = 0.5  # of the dither: an oscillator that goes no lower than this allows no blank
_HARMLESS = 0.02  # amplitudes by which the lock is shifted
_STRETCH = 32  # readings in lock, over which the quadrature is averaged


class Checks:
    def __init__(self, meter: Meter) -> None:
        self._meter, self._journal = meter, meter.context.journal
        self.forget()

    def forget(self) -> None:
        """The frequency has changed."""
        self._blanked = False
        self._until_blank = 0
        self._quadratures: list[float] = []
        self._askew = False

    def is_blank_due(self, locked: bool) -> bool:
        """At the first signal, at the first lock, on suspicion, and now and then."""
        if locked:
            return self._until_blank <= 0
        return not self._blanked and self._meter.calibration.channels[1].has_signal

    def blank(self, dithered: complex, locked: bool) -> Waits[bool]:
        """Whether Z₁ goes on without the dither. The caller must bring the dither back, however this ends."""
        meter, before = self._meter, self._meter.oscillator.peak
        meter.oscillator.fade_to(0.0)
        left, found = meter.oscillator.peak / before, False
        for count in _BLANK_READINGS if left < _MOST_LEFT else ():
            readings = []
            for _ in range(count):
                readings.append((yield from meter.take((1,)))[1])
            mean = sum(readings) / count
            scatter_v = math.sqrt(sum(abs(z - mean) ** 2 for z in readings) / (2 * count - 2))
            noise_v = max(meter.calibration.channels[1].sigma_v, scatter_v) / math.sqrt(count)
            # What is left of the dither is still answered, though not quite in proportion.
            allowed_v = SIGNIFICANT * noise_v + left * abs(dithered) / 2 + self._harmless_v
            if not (found := abs(mean - left * dithered) > allowed_v):
                break
        self._blanked, self._quadratures = True, []
        self._until_blank = _BLANK_EVERY if locked else 0
        if self._askew and not found and not meter.context.bench.wiring.level:
            self._journal.give(LockinNotice.PICKUP)
        return found

    @property
    def _harmless_v(self) -> float:
        """One amplitude from the top, Z₁ is four times Z₂."""
        second = self._meter.calibration.channels[2]
        return 4 * _HARMLESS * abs(second.mean) if second.has_mean else 0.0

    def watch_lock(self, phasors: Phasors, *, on_top: bool) -> None:
        """On a top nothing answers at ω, so what stands in quadrature there is foreign."""
        first = self._meter.calibration.channels[1]
        self._until_blank -= 1
        if on_top:
            self._quadratures.append((phasors[1] / (first.phase or 1)).imag)
        if len(self._quadratures) < _STRETCH:
            return
        size_v, self._quadratures = abs(sum(self._quadratures)) / _STRETCH, []
        allowed_v = SIGNIFICANT * first.sigma_v / math.sqrt(_STRETCH) + self._harmless_v
        if size_v > allowed_v and not self._askew:
            self._askew, self._until_blank = True, 0
        elif size_v < allowed_v / 4 and self._askew:
            self._askew = False
            self._journal.take_back(LockinNotice.PICKUP)
