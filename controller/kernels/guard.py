"""The one check between any computed value and an actuator."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from lockfeed.controller.kernels.jit import brief_kernel

_LOW, _HIGH, _SLEW, _POSITION = range(4)


@brief_kernel
def _admit(state: NDArray[np.float64], values: NDArray[np.float64], interval_s: float) -> bool:
    changed = False
    for axis in range(values.shape[0]):
        low, high, last = state[axis, _LOW], state[axis, _HIGH], state[axis, _POSITION]
        step = state[axis, _SLEW] * interval_s if state[axis, _SLEW] < math.inf else math.inf
        row = values[axis]
        if row.size == 0:
            continue
        # Nearly every block is already sound, and this test of it vectorises. NaN fails it.
        faults = 0 if (low <= row[0] <= high) and abs(row[0] - last) <= step else 1
        for i in range(row.size - 1):
            value = row[i + 1]
            faults += not ((value >= low) & (value <= high) & (abs(value - row[i]) <= step))
        if faults:
            changed = True
            for i in range(row.size):
                wanted = min(max(row[i] if math.isfinite(row[i]) else last, low), high)
                if abs(wanted - last) > step:  # as tested above, so that both round alike
                    wanted = min(max(wanted, last - step), last + step)
                row[i] = last = wanted
        state[axis, _POSITION] = row[row.size - 1]
    return changed


class Guard:
    """Makes values finite, inside the limits and within the slew rate.

    A value that is not finite repeats the one before. From a position outside the limits the only
    move is towards them.
    """

    def __init__(self, axes: int) -> None:
        self._state = np.zeros((axes, 4))
        self._one = np.zeros((axes, 1))
        self._column = self._one[:, 0]

    def compile(self) -> None:
        _admit(self._state.copy(), self._one, 0.0)

    def configure(self, limits: Sequence[tuple[float, float]], slew_per_s: Sequence[float]) -> None:
        self._state[:, [_LOW, _HIGH]] = limits
        self._state[:, _SLEW] = slew_per_s

    @property
    def position(self) -> list[float]:
        """The last values admitted."""
        position: list[float] = self._state[:, _POSITION].tolist()
        return position

    def place(self, axis: int, position: float) -> None:
        """Say where an output really is."""
        self._state[axis, _POSITION] = position

    def admit(self, values: Sequence[float], interval_s: float) -> list[float]:
        """What may be sent, `interval_s` after the last values."""
        self._column[:] = values
        _admit(self._state, self._one, interval_s)
        admitted: list[float] = self._column.tolist()
        return admitted

    def admit_block(self, values: NDArray[np.float64], interval_s: float) -> bool:
        """Correct, in place, a C-ordered (axes, n) block of samples `interval_s` apart. True if it had to."""
        return _admit(self._state, values, interval_s)
