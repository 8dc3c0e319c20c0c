"""Plot axes whose every label carries its unit."""

import math
from collections.abc import Sequence

import pyqtgraph as pg
from PyQt6.QtCore import QRectF

from lockfeed.gui.quantities import localised, prefixed, show_duration, show_number, show_steady
from lockfeed.gui.signals import Signal

LONGEST_LABEL = 11
_MOST_DIGITS = 5
_CLOCK_ROOM = 1.4  # "2 d 1:00:00" is that much longer than other labels
_TIME_STEPS_S = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400)
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")

Ticks = list[tuple[float, list[float]]]


def _round_step(least: float) -> float:
    decade = 10.0 ** math.floor(math.log10(least))
    return next(factor * decade for factor in (1, 2, 5, 10) if factor * decade >= least)


def _multiples(step: float, low: float, high: float) -> list[float]:
    return [step * n for n in range(math.ceil(low / step), math.floor(high / step) + 1)]


def _ten_to(exponent: int) -> str:
    return f"10{str(exponent).translate(_SUPERSCRIPTS)}"


def _linear_labels(values: Sequence[float], step: float, unit: str) -> tuple[list[str], str]:
    """The labels, and a note of what they leave out in order to stay short."""
    far = max(map(abs, values)) > step * 10**_MOST_DIGITS
    origin = round(values[0] / (100 * step)) * 100 * step if far else 0.0
    shifted = [value - origin for value in values]
    largest = max(step, *map(abs, shifted))

    def written(size: float, suffix: str) -> list[str]:
        form = f"{'+' * far}z.{max(0, math.ceil(-math.log10(step / size) - 1e-6))}f"
        return [f"{localised(format(value / size, form))} {suffix}".rstrip() for value in shifted]

    labels, notes = written(*prefixed(largest, unit)), [f"from {show_number(origin, unit, 15)}"] * far
    if max(map(len, labels)) > LONGEST_LABEL:
        exponent = 3 * math.floor(math.log10(largest) / 3)
        labels = written(10.0**exponent, "")
        notes.insert(0, " ".join(filter(None, ("in", _ten_to(exponent) * bool(exponent), unit))))
    return labels, ", ".join(notes)


class UnitAxis(pg.AxisItem):  # type: ignore[misc]
    """Labels that would be too long leave an offset or a unit to `note`, for the plot's heading."""

    noted = Signal()

    def __init__(self, side: str) -> None:
        self.unit = ""
        self.note = ""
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
        shown = unit[1:] if unit.startswith("1/") else unit  # "140 /V", and not "140 1/V"
        self.unit, self.picture = shown.replace("^2", "²"), None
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
        ticks = _multiples(step, low, high)
        if not self.logMode and len(ticks) < 2:  # one label gives no scale
            ticks = _multiples(step := self._step(least / 2), low, high)
        elif self.logMode and (len(ticks) < 2 or least < 0.3):
            decades = range(math.floor(low), math.ceil(high))
            ticks = [t for d in decades for f in (1, 2, 5) if low <= (t := d + math.log10(f)) <= high]
        return [(step, ticks)]

    def tickStrings(self, values: Sequence[float], scale: float, spacing: float) -> list[str]:
        if self.logMode:
            plain = all(1e-3 <= 10**value / prefixed(10**value, self.unit)[0] < 1e4 for value in values)
            return [self._power(10**value, plain) for value in values]
        labels, note = _linear_labels(values, spacing, self.unit) if values else ([], "")
        if note != self.note:
            self.note = note
            self.noted.emit()
        return labels

    def _power(self, value: float, plain: bool) -> str:
        size, unit = prefixed(value, self.unit)
        if plain:
            return f"{show_number(value / size)} {unit}".rstrip()
        factor, exponent = f"{value / size:.0e}".split("e")
        power = f"{_ten_to(int(exponent))} {unit}".rstrip()
        return power if factor == "1" else f"{factor}·{power}"


class TimeAxis(UnitAxis):
    """Seconds at first, then a clock. If it is `relative`, zero is now."""

    relative = False

    def _step(self, least: float) -> float:
        least *= 1 if self.relative else _CLOCK_ROOM
        whole = (step for step in _TIME_STEPS_S if step >= least)
        return _round_step(least) if least < 1 else next(whole, 86400 * _round_step(least / 86400))

    def tickStrings(self, values: Sequence[float], scale: float, spacing: float) -> list[str]:
        if self.relative:
            size, unit = (60, "min") if spacing >= 60 else (1, "s")
            return [f"{show_number(value / size)} {unit}" for value in values]
        if max(values, default=0) <= 60 and spacing >= 0.01:
            return [show_steady(value, "", spacing) + " s" for value in values]
        fractions = (show_steady(round(value, 9) % 1, "", spacing)[1:] for value in values)
        clocks = (show_duration(round(value, 9)) for value in values)
        return [clock + fraction for clock, fraction in zip(clocks, fractions, strict=True)]
