"""The estimate: slope g, its rate of change r, curvature H and level L, at the place of the last reading.

The unknowns lie in that order in each filter of the bank. A reading measures all but r directly.
"""

import math

from lockfeed.controller.kernels.bank import (
    NEW_RAMP,
    PRIOR,
    RAMP,
    SHAPE_ERROR,
    hand_over,
    merge,
    reweigh,
    slope_noise,
    stiffening,
    unknowns,
)
from lockfeed.controller.kernels.basics import clear, pair
from lockfeed.controller.kernels.jit import part
from lockfeed.controller.kernels.layout import TINY, Record
from lockfeed.controller.kernels.prediction import predict
from lockfeed.controller.kernels.records import MODELS
from lockfeed.controller.kernels.status import LOCKED


@part
def track(lock: Record) -> None:
    """Bring the estimate to the place and time of the reading, and correct it by the reading."""
    tracker, reading, scratch, axes = lock.tracker, lock.reading, lock.scratch, lock.settings.axes
    fresh = not tracker.started
    for i in range(axes):
        way = 0.0 if fresh else reading.centre[i] - tracker.position[i]
        tracker.moved[i], tracker.position[i] = way / lock.settings.amplitude[i], reading.centre[i]
    if not fresh:
        hand_over(lock)
        predict(lock)
    else:
        _start(lock)
    for m in range(MODELS):
        scratch.misfit[m], scratch.volume[m] = 0.0, 1.0
    for i in range(axes):
        floor = (0.01 * reading.slope[i]) ** 2 + (1e-7 * lock.shape.largest) ** 2
        _correct(lock, i, reading.slope[i], reading.slope_variance[i] + floor)
    factor = stiffening(lock)
    for p in range(axes * (axes + 1) // 2):
        variance = reading.curvature_variance[p] + (SHAPE_ERROR * reading.curvature[p]) ** 2
        _correct(lock, 2 * axes + p, factor * reading.curvature[p], factor**2 * variance)
    reweigh(lock)
    _use_level(lock, fresh)
    merge(lock)
    tracker.elapsed = 0


@part
def _start(lock: Record) -> None:
    """Know nothing, on the scale of the first reading."""
    tracker, reading, axes, size = lock.tracker, lock.reading, lock.settings.axes, unknowns(lock)
    lock.shape.largest = 0.0
    scale = 16 * slope_noise(lock)
    for i in range(axes):
        for value in (reading.slope[i], reading.curvature[pair(i, i)]):
            if not math.isnan(value):
                scale += value**2
    for a in range(size):
        for m in range(MODELS):
            tracker.mean[a, m] = 0.0
            for b in range(size):
                tracker.covariance[a, b, m] = 0.0
            if a < axes:
                tracker.covariance[a, a, m] = 1e4 * scale
            elif a < 2 * axes:
                tracker.covariance[a, a, m] = RAMP[m] * NEW_RAMP * slope_noise(lock)
            elif a < size - 1:
                tracker.covariance[a, a, m] = scale * (
                    0.25 if math.isnan(reading.curvature[a - 2 * axes]) else 1e4
                )
    for m in range(MODELS):
        tracker.weight[m] = PRIOR[m]
    clear(tracker.path)
    tracker.started, tracker.surprise, tracker.walk = 1, slope_noise(lock), 0.0


@part
def _use_level(lock: Record, fresh: bool) -> None:
    """On the way up, the level shows slope and curvature over long steps far better than the dither does.

    It also follows the source's power, so it has no say in lock, in the choice of model, or when surprising.
    """
    tracker, reading, level = lock.tracker, lock.reading, unknowns(lock) - 1
    if math.isnan(reading.level):
        return
    error, variance = reading.level, reading.level_variance
    for m in range(MODELS):
        error -= tracker.weight[m] * tracker.mean[level, m]
        variance += tracker.weight[m] * tracker.covariance[level, level, m]
    if not fresh and lock.status.state != LOCKED and error**2 < 16 * variance:
        _correct(lock, level, reading.level, reading.level_variance)
        return
    for m in range(MODELS):
        for a in range(level):
            tracker.covariance[a, level, m] = tracker.covariance[level, a, m] = 0.0
        tracker.mean[level, m], tracker.covariance[level, level, m] = reading.level, reading.level_variance


@part
def _correct(lock: Record, unknown: int, value: float, variance: float) -> None:
    """The Kalman update for a direct measurement of one unknown."""
    if math.isnan(value):
        return
    tracker, scratch, size = lock.tracker, lock.scratch, unknowns(lock)
    column, inverse, error = scratch.rows, scratch.first, scratch.second
    reference = tracker.covariance[unknown, unknown, 0] + variance + TINY
    for m in range(MODELS):
        # The small excess keeps the covariance positive when a reading is far sharper than the estimate.
        inverse[m] = 1 / (abs(tracker.covariance[unknown, unknown, m]) * (1 + 1e-10) + variance + TINY)
        error[m] = value - tracker.mean[unknown, m]
        scratch.misfit[m] += error[m] ** 2 * inverse[m]
        scratch.volume[m] *= abs(reference) * inverse[m]
    for a in range(size):
        for m in range(MODELS):
            column[a, m] = tracker.covariance[a, unknown, m]
            tracker.mean[a, m] += column[a, m] * inverse[m] * error[m]
    for a in range(size):
        for b in range(size):
            for m in range(MODELS):
                tracker.covariance[a, b, m] -= column[a, m] * column[b, m] * inverse[m]
