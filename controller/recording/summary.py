"""Least, greatest and mean values in bins of time, which make a week as quick to draw as a minute."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lockfeed.controller.recording.batch import give_way
from lockfeed.controller.recording.format import FLOAT, SUMMARY_SCALES

_LEAST_SAMPLES_PER_BIN = 256


def summary_width_s(sample_rate_hz: float) -> float:
    """The narrowest bin: a second, or more on a slow rig."""
    return max(1.0, _LEAST_SAMPLES_PER_BIN / sample_rate_hz) if sample_rate_hz > 0 else 1.0


class _Bin(NamedTuple):
    number: int
    start_s: float
    end_s: float
    rows: int
    data: NDArray[np.float64]  # least, greatest, sum and count of the valid values, by channel

    def join(self, later: "_Bin") -> "_Bin":
        data = self.data + later.data
        np.fmin(self.data[0], later.data[0], out=data[0])
        np.fmax(self.data[1], later.data[1], out=data[1])
        return _Bin(self.number, self.start_s, later.end_s, self.rows + later.rows, data)


def _bins(values: NDArray[np.float64], width_s: float) -> list[_Bin]:
    time_s, channels = values[0], values[1:]
    numbers = np.floor(time_s / width_s)
    starts = np.concatenate(([0], np.flatnonzero(numbers[1:] != numbers[:-1]) + 1))
    stops = np.append(starts[1:], len(time_s))
    give_way()
    data = np.empty((len(starts), 4, len(channels)))
    data[:, 0] = np.fmin.reduceat(channels, starts, axis=1).T
    data[:, 1] = np.fmax.reduceat(channels, starts, axis=1).T
    data[:, 2] = np.add.reduceat(channels, starts, axis=1).T
    data[:, 3] = (stops - starts)[:, None]
    if len(spoilt := np.flatnonzero(~np.isfinite(data[:, 2]).all(axis=0))):
        valid = np.isfinite(channels[spoilt])
        data[:, 2, spoilt] = np.add.reduceat(np.where(valid, channels[spoilt], 0), starts, axis=1).T
        data[:, 3, spoilt] = np.add.reduceat(valid, starts, axis=1, dtype=float).T
    give_way()
    columns = (numbers[starts].astype(int), time_s[starts], time_s[stops - 1], stops - starts)
    return list(map(_Bin, *(column.tolist() for column in columns), data))


class Summariser:
    """Keeps the open bin of each scale for one stream."""

    def __init__(self, stream: str, width_s: float) -> None:
        self._stream = stream
        self._width_s = width_s
        self._open: dict[int, _Bin] = {}

    def rows(self, values: NDArray[np.float64]) -> list[tuple[object, ...]]:
        """The rows of `summaries` that `values` (time, then channels) add or replace."""
        if not values.size:
            return []
        give_way()
        changed: dict[tuple[int, int], _Bin] = {}
        with np.errstate(invalid="ignore", over="ignore"):
            for part in _bins(values, self._width_s):
                for scale in SUMMARY_SCALES:
                    number, last = part.number // scale, self._open.get(scale)
                    joined = last.join(part) if last and last.number == number else _Bin(number, *part[1:])
                    self._open[scale] = changed[scale, number] = joined
        return [
            (self._stream, scale, *joined[:4], joined.data.astype(FLOAT).tobytes())
            for (scale, _), joined in changed.items()
        ]
