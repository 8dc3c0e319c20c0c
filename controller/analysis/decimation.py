"""Thins a long trace for drawing without losing a spike."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

_PAUSE_STEPS = 10


class Envelope(NamedTuple):
    """The least and greatest value in each bin that has data, at the time of its first value."""

    time_s: NDArray[np.float64]
    low: NDArray[np.float64]
    high: NDArray[np.float64]

    def line(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Times and values of one line through every low and high. NaN breaks the line."""
        return np.repeat(self.time_s, 2), np.column_stack((self.low, self.high)).ravel()

    def broken_before(self, bins: NDArray[np.intp]) -> "Envelope":
        """With a NaN before each of these bins, so that no line is drawn up to it."""
        low, high = (np.insert(values, bins, np.nan) for values in (self.low, self.high))
        return Envelope(np.insert(self.time_s, bins, self.time_s[bins - 1]), low, high)

    def broken_at_pauses(self) -> "Envelope":
        """For updates, which stop with the dither."""
        if not len(steps_s := np.diff(self.time_s)):
            return self
        return self.broken_before(np.flatnonzero(steps_s > _PAUSE_STEPS * np.median(steps_s)) + 1)


class EnvelopeBuilder:
    """Folds any amount of data between two times into equal bins, in pieces and in any order."""

    def __init__(self, start_s: float, stop_s: float, bins: int) -> None:
        self._edges_s = np.linspace(start_s, stop_s, bins + 1)[:-1]
        self._time_s, self._low, self._high = np.full((3, bins), np.nan)

    def add(self, time_s: NDArray[np.float64], low: NDArray[np.float64], high: NDArray[np.float64]) -> None:
        """Take in one piece, whose times ascend."""
        starts = np.searchsorted(time_s, self._edges_s)
        filled = np.flatnonzero(np.diff(starts, append=len(time_s)) > 0)
        if len(filled):
            starts = starts[filled]
            self._time_s[filled] = np.fmin(self._time_s[filled], time_s[starts])
            self._low[filled] = np.fmin(self._low[filled], np.fmin.reduceat(low, starts))
            self._high[filled] = np.fmax(self._high[filled], np.fmax.reduceat(high, starts))

    def envelope(self) -> Envelope:
        filled = ~np.isnan(self._time_s)
        return Envelope(self._time_s[filled], self._low[filled], self._high[filled])


def min_max(time_s: ArrayLike, values: ArrayLike, bins: int = 1000) -> Envelope:
    """The envelope of a trace in at most `bins` bins. A trace that short comes back as it is."""
    times, trace = np.asarray(time_s, float), np.asarray(values, float)
    if len(times) <= bins:
        return Envelope(times, trace, trace)
    builder = EnvelopeBuilder(times[0], times[-1], bins)
    builder.add(times, trace, trace)
    return builder.envelope()
