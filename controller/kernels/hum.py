"""Cancelling a steady interfering tone, such as mains hum, from the slope.

A tone near ω leaks into both phases of each reading as a phasor that turns from frame to frame. Two earlier
quadrature values fix its size and phase, so a regression on them predicts the leak into the next slope. A
true change of slope cannot be predicted from the past, and so is left alone. A single step of the signal
fits the regression too, so a prediction is used only while the ones before it have proved right.
"""

import math

from lockfeed.controller.kernels.basics import dot, pair
from lockfeed.controller.kernels.jit import part
from lockfeed.controller.kernels.layout import Record

_MEMORY = 200.0  # frames
_LEAST_SHARE = 0.3  # of the variance, that the regression must explain to be used
_SKILL_MEMORY, _LEAST_SKILL = 16.0, 0.05
_LONGEST_MOVE = 2.9  # amplitudes; beyond it, the surprise is mostly the shape of the peak


@part
def cancel_hum(lock: Record, i: int, quadrature: float) -> None:
    """Correct one axis's slope, given its quadrature signal."""
    hum, reading = lock.noise.hum[i], lock.reading
    steady = (
        reading.elapsed == 1
        and not reading.disturbed
        and dot(reading.moved, reading.moved) < _LONGEST_MOVE**2
    )
    hum.run = hum.run + 1 if steady else 0
    if hum.run > 2:
        surprise = reading.slope[i] - _expected(lock, i)
        if hum.count > 8:
            _subtract(lock, i, surprise)
        else:
            hum.skill = 0.0
        if lock.tracker.started:
            _learn(hum, surprise)
    # A steady part would let the regression explain away a true slope.
    shaken = reading.disturbed or lock.station.disturbed  # the station still holds the reading before
    share = 0.3 if hum.count and not shaken else 1.0
    hum.mean = (1 - share) * hum.mean + share * quadrature
    hum.before, hum.last = hum.last, quadrature - hum.mean


@part
def _subtract(lock: Record, i: int, surprise: float) -> None:
    hum, reading = lock.noise.hum[i], lock.reading
    power = 1.001 * hum.power
    determinant = power**2 - hum.overlap**2
    first = (power * hum.first - hum.overlap * hum.second) / determinant
    second = (power * hum.second - hum.overlap * hum.first) / determinant
    share = (first * hum.first + second * hum.second) / hum.total
    leak = first * hum.last + second * hum.before
    if share > max(_LEAST_SHARE, 12 / (hum.count + 8)) and hum.skill > _LEAST_SKILL:
        reading.slope[i] -= leak
        left = hum.total * max(1 - share, 2 / hum.count)
        reading.slope_variance[i] = min(reading.slope_variance[i], max(left, reading.slope_variance[i] / 16))
    # Between -1 and 1, so that no one frame decides.
    gain = (surprise**2 - (surprise - leak) ** 2) / (surprise**2 + (surprise - leak) ** 2)
    if lock.tracker.started and not math.isnan(gain):
        hum.skill += (gain - hum.skill) / _SKILL_MEMORY


@part
def _expected(lock: Record, i: int) -> float:
    merged, axes = lock.tracker.merged, lock.settings.axes
    slope = merged[i] + merged[axes + i]
    for j in range(axes):
        slope += merged[2 * axes + pair(i, j)] * lock.reading.moved[j]
    return float(slope)


@part
def _learn(hum: Record, surprise: float) -> None:
    hum.count = min(hum.count + 1, _MEMORY)
    share = min(2 / (hum.count + 1), 1.0)  # the newest count more, so that a rough start is soon forgotten
    hum.power = (1 - share) * hum.power + share * (hum.last**2 + hum.before**2) / 2
    hum.overlap = (1 - share) * hum.overlap + share * hum.last * hum.before
    hum.first = (1 - share) * hum.first + share * hum.last * surprise
    hum.second = (1 - share) * hum.second + share * hum.before * surprise
    hum.total = (1 - share) * hum.total + share * surprise**2
