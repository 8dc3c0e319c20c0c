"""Plot axes whose every label carries its unit."""

import math
from collections.abc import Sequence

import pyqtgraph as pg
from PyQt6.QtCore import QRectF

from lockfeed.gui.quantities import localised, prefixed, show_duration, show_number, show_steady

_MOST_DIGITS = 6
_TIME_STEPS_S = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400)
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")

Ticks = list[tuple[float, list[float]]]


def _round_step(least: float) -> float:
    decade = 10.0 ** math.floor(math.log10(least))
    return next(factor * decade for factor in (1, 2, 5, 10) if factor * decade >= least)


class UnitAxis(pg.AxisItem):  # type: ignore[misc]
    """If the labels would be too long, they count from `origin`, which the plot's heading names."""

    def __init__(self, side: str) -> None:
        self.unit = ""
        self.origin = 0.0
        self._upright = side == "left"
        self._blank = True
        super().__init__(side)
        self.enableAutoSIPrefix(False)
        self.setStyle(tickLength=0, tickTextOffset=5, maxTickLevel=0)

    def set_blank(self, blank: bool) -> None:
        """An empty plot has no scale."""
        if blank != self._blank:
            self._blank, self.picture = blank, None
            self.update()

    def set_unit(self, unit: str) -> None:
        self.unit, self.picture = unit.replace("^2", "²"), None
        self.update()

    def boundingRect(self) -> QRectF:
        """With room for the labels at both ends, which would be left out."""
        across, up = (0, 8) if self._upright else (20, 0)
        return QRectF(super().boundingRect()).adjusted(-across, -up, across, up)

    def _step(self, least: float) -> float:
        return _round_step(least)

    def tickValues(self, low: float, high: float, size: float) -> Ticks:
        low, high = sorted((low, high))
        if self._blank or not (0 < high - low < math.inf and size > 0):
            return []
        count = max(size / (22 if self._upright else 62), 3.5)
        least = (high - low) / count
        step = max(1, math.ceil(least)) if self.logMode else self._step(least)
        ticks = [step * n for n in range(math.ceil(low / step), math.floor(high / step) + 1)]
        self.origin = 0.0
        if self.logMode and (len(ticks) < 2 or least < 0.3):
            decades = range(math.floor(low), math.ceil(high))
            ticks = [t for d in decades for f in (1, 2, 5) if low <= (t := d + math.log10(f)) <= high]
        elif ticks and max(abs(low), abs(high)) > step * 10**_MOST_DIGITS:
            self.origin = round(low / (100 * step)) * 100 * step
        return [(step, ticks)]

    def tickStrings(self, values: Sequence[float], scale: float, spacing: float) -> list[str]:
        if self.logMode:
            return [self._power(10**value) for value in values]
        shifted = [value - self.origin for value in values]
        size, unit = prefixed(max(map(abs, shifted), default=0), self.unit)
        sign = "+" if self.origin else ""
        decimals = max(0, math.ceil(-math.log10(spacing / size) - 1e-6))
        plain = decimals <= _MOST_DIGITS and spacing / size < 1e6
        form = f"{sign}z.{decimals}f" if plain else f"{sign}z.{_MOST_DIGITS}g"
        return [f"{localised(format(value / size, form))} {unit}".rstrip() for value in shifted]

    def _power(self, value: float) -> str:
        size, unit = prefixed(value, self.unit)
        if 1e-3 <= value / size < 1e4:
            return f"{show_number(value / size)} {unit}".rstrip()
        factor, exponent = f"{value / size:.0e}".split("e")
        power = f"10{str(int(exponent)).translate(_SUPERSCRIPTS)} {unit}".rstrip()
        return power if factor == "1" else f"{factor}·{power}"


class TimeAxis(UnitAxis):
    """Seconds at first, then a clock. If it is `relative`, zero is now."""

    relative = False

    def _step(self, least: float) -> float:
        whole = (step for step in _TIME_STEPS_S if step >= least)
        return _round_step(least) if least < 1 else next(whole, 86400 * _round_step(least / 86400))

    def tickStrings(self, values: Sequence[float], scale: float, spacing: float) -> list[str]:
        if self.relative:
            size, unit = (60, "min") if spacing >= 60 else (1, "s")
            return [
                f"{show_number(value / size)} {unit}" if abs(value) > spacing / 2 else "now"
                for value in values
            ]
        if max(values, default=0) < 100 and spacing >= 0.01:
            return [show_steady(value, "", spacing) + " s" for value in values]
        fractions = (show_steady(round(value, 9) % 1, "", spacing)[1:] for value in values)
        clocks = (show_duration(round(value, 9)) for value in values)
        return [clock + fraction for clock, fraction in zip(clocks, fractions, strict=True)]
