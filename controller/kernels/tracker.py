"""The estimate of slope and curvature: a bank of Kalman filters, one for each way that a peak may move.

The unknowns are the slope g, its rate of change r, and the curvature H, at the place of the last reading.
After a step Δ,

    g ← g + HΔ + r + (drift)        H ← H + (change of shape)

so our own steps measure the curvature, often far better than 2ω does. The filters differ in the drift that
they expect, counted in units of the reading's own noise, which leaves the bank with no scale of its own.
Each is weighted by how well it predicts, and with a small probability hands over to another (interacting
multiple models). The model is the last index of each array, so that all are worked on at once.
"""

import math

import numpy as np

from lockfeed.controller.kernels.basics import clear, clip, dot, pair
from lockfeed.controller.kernels.jit import part
from lockfeed.controller.kernels.layout import MODELS, TINY, Record
from lockfeed.controller.kernels.status import LOCKED

_WALK, _TURN, _RAMP, _WILD, _PRIOR, _LEAVE = np.array(
    [
        # Standard deviations per update of g and of r; whether r exists; whether those two are counted
        # in recent innovations instead of noise; the prior; the chance per update of handing over.
        [0.000, 0.0, 0, 0, 0.400, 2e-4],  # at rest
        [0.010, 0.0, 0, 0, 0.100, 2e-4],  # random walks
        [0.035, 0.0, 0, 0, 0.100, 5e-4],
        [0.110, 0.0, 0, 0, 0.100, 1e-3],
        [0.350, 0.0, 0, 0, 0.060, 4e-3],
        [0.900, 0.0, 0, 1, 0.030, 2e-2],
        [0.000, 1e-5, 1, 0, 0.120, 2e-4],  # a steady ramp
        [0.010, 1e-3, 1, 0, 0.040, 1e-3],  # smooth motion
        [0.030, 8e-3, 1, 0, 0.025, 3e-3],
        [0.100, 6e-2, 1, 0, 0.015, 1e-2],
        [0.200, 0.5, 1, 1, 0.010, 3e-2],
        [0.000, 0.0, 0, 0, 0.000, 1.0],  # a jump, of whatever size the reading shows
    ]
).T.copy()
_JUMP, _AFTER_JUMP = MODELS - 1, 4
_JUMP_CHANCE = 2e-5
_NEW_RAMP = 0.03  # variance of r when a ramp begins, in mean square innovations
_SHAPE_ERROR = 0.07  # of the curvature from 2ω, because no peak is a parabola
_CURVATURE_PRECISION = 0.04  # older readings of the curvature are forgotten once it is known this well
_BEND = 0.4  # relative change of the curvature over one width
_LEVEL_ERROR = 0.25  # of a predicted change of level
_LEVEL_WALK = 0.15  # of the level per update, in its own noise: a drift too slow to have been learnt


@part
def track(lock: Record) -> None:
    """Bring the estimate to the place and time of the reading, and correct it by the reading."""
    tracker, reading, scratch, axes = lock.tracker, lock.reading, lock.scratch, lock.settings.axes
    fresh = not tracker.started
    for i in range(axes):
        way = 0.0 if fresh else reading.centre[i] - tracker.position[i]
        tracker.moved[i], tracker.position[i] = way / lock.settings.amplitude[i], reading.centre[i]
    if not fresh:
        _hand_over(lock)
        _predict(lock)
    else:
        _start(lock)
    for m in range(MODELS):
        scratch.misfit[m], scratch.volume[m] = 0.0, 1.0
    for i in range(axes):
        floor = (0.01 * reading.slope[i]) ** 2 + (1e-7 * lock.shape.largest) ** 2
        _correct(lock, i, reading.slope[i], reading.slope_variance[i] + floor)
    factor = stiffening(lock)
    for p in range(axes * (axes + 1) // 2):
        variance = reading.curvature_variance[p] + (_SHAPE_ERROR * reading.curvature[p]) ** 2
        _correct(lock, 2 * axes + p, factor * reading.curvature[p], factor**2 * variance)
    _reweigh(lock)
    _use_level(lock, fresh)
    _merge(lock)
    tracker.elapsed = 0


@part
def stiffening(lock: Record) -> float:
    """The curvature that steps meet, over that which 2ω shows. A slow actuator shrinks only the dither."""
    return math.exp(max(lock.tracker.stiffening - 0.25, 0.0))


@part
def _size(lock: Record) -> int:
    axes = lock.settings.axes
    return int(2 * axes + axes * (axes + 1) // 2 + 1)


@part
def _noise(lock: Record) -> float:
    total = 0.0
    for i in range(lock.settings.axes):
        total += lock.reading.slope_variance[i]
    return float(total / lock.settings.axes + (1e-7 * lock.shape.largest) ** 2)


@part
def _start(lock: Record) -> None:
    """Know nothing, on the scale of the first reading."""
    tracker, reading, axes, size = lock.tracker, lock.reading, lock.settings.axes, _size(lock)
    lock.shape.largest = 0.0
    scale = 16 * _noise(lock)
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
                tracker.covariance[a, a, m] = _RAMP[m] * _NEW_RAMP * _noise(lock)
            elif a < size - 1:
                tracker.covariance[a, a, m] = scale * (
                    0.25 if math.isnan(reading.curvature[a - 2 * axes]) else 1e4
                )
    for m in range(MODELS):
        tracker.weight[m] = _PRIOR[m]
    clear(tracker.path)
    tracker.started, tracker.surprise, tracker.walk = 1, _noise(lock), 0.0


@part
def _hand_over(lock: Record) -> None:
    """Mix into each filter the share of the merged estimate that has just changed over to its model."""
    tracker, size, axes = lock.tracker, _size(lock), lock.settings.axes
    share, gap, leaving = lock.scratch.first, lock.scratch.rows, 0.0
    for m in range(_JUMP):
        leaving += tracker.weight[m] * _LEAVE[m]
    for m in range(MODELS):
        entering = _JUMP_CHANCE if m == _JUMP else _PRIOR[m] * leaving
        if m == _AFTER_JUMP:  # not to the slow models, whose long memory one false alarm would wipe out
            entering += tracker.weight[_JUMP]
        tracker.weight[m] = tracker.weight[m] * (1 - _LEAVE[m]) + entering
        share[m] = entering / tracker.weight[m]
    for a in range(size):
        for m in range(MODELS):
            gap[a, m] = tracker.merged[a] - tracker.mean[a, m]
            tracker.mean[a, m] += share[m] * gap[a, m]
    for a in range(size):
        for b in range(size):
            merged = tracker.merged_covariance[a, b]
            for m in range(MODELS):
                kept = tracker.covariance[a, b, m] + share[m] * gap[a, m] * gap[b, m]
                tracker.covariance[a, b, m] = (1 - share[m]) * kept + share[m] * merged
    for a in range(axes, 2 * axes):
        for m in range(MODELS):
            tracker.covariance[a, a, m] += share[m] * _NEW_RAMP * tracker.surprise


@part
def _predict(lock: Record) -> None:
    tracker, axes, size = lock.tracker, lock.settings.axes, _size(lock)
    elapsed = float(min(tracker.elapsed, 16))
    for a in range(axes, 2 * axes):
        for m in range(MODELS):
            tracker.mean[a, m] *= _RAMP[m]
        for b in range(size):
            for m in range(MODELS):
                tracker.covariance[a, b, m] *= _RAMP[m]
                tracker.covariance[b, a, m] *= _RAMP[m]
    # Half of the change of shape comes before the step and half after, so that it bears on the slope too.
    change = _shape_change(lock, elapsed)
    _loosen_curvature(lock, change / 2, 0.0)
    _raise_level(lock, change)
    for i in range(axes):
        _add_multiple(lock, i, axes + i, elapsed)
        for j in range(axes):
            _add_multiple(lock, i, 2 * axes + pair(i, j), tracker.moved[j])
    _raise_level(lock, change)
    innovation = _innovation(lock, elapsed)
    _loosen_curvature(lock, change / 2, 1.0)
    _add_drift(lock, elapsed, innovation)


@part
def _raise_level(lock: Record, change: float) -> None:
    """Half of the step's effect on the level, by the trapezium rule, and half of the doubt about it."""
    if lock.status.state == LOCKED:
        return
    tracker, reading, level, step = lock.tracker, lock.reading, _size(lock) - 1, lock.scratch.step
    rise = lag = 0.0
    for i in range(lock.settings.axes):
        _add_multiple(lock, level, i, step[i] / 2)
        rise += tracker.merged[i] * step[i]
        lag = max(lag, abs(lock.phase.lag[i]))
    # A lagging or sticking actuator follows a step further than it follows the dither.
    doubt = ((_LEVEL_ERROR + min(lag, 1.0)) * rise) ** 2 + change * (
        lock.shape.largest * dot(step, step) / 6
    ) ** 2
    doubt += (_LEVEL_WALK**2 * reading.level_variance + reading.level_wander) * tracker.elapsed
    for m in range(MODELS):
        tracker.covariance[level, level, m] += doubt / 2


@part
def _use_level(lock: Record, fresh: bool) -> None:
    """On the way up, the level shows slope and curvature over long steps far better than the dither does.

    It also follows the source's power, so it has no say in lock, in the choice of model, or when surprising.
    """
    tracker, reading, level = lock.tracker, lock.reading, _size(lock) - 1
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
def _add_multiple(lock: Record, to: int, of: int, factor: float) -> None:
    """x[to] += factor · x[of], for the means and the covariances."""
    tracker, size = lock.tracker, _size(lock)
    for m in range(MODELS):
        tracker.mean[to, m] += factor * tracker.mean[of, m]
    for b in range(size):
        for m in range(MODELS):
            tracker.covariance[to, b, m] += factor * tracker.covariance[of, b, m]
    for b in range(size):
        for m in range(MODELS):
            tracker.covariance[b, to, m] += factor * tracker.covariance[b, of, m]


@part
def _shape_change(lock: Record, elapsed: float) -> float:
    """The relative variance that the curvature gains, from moving over the peak and from time."""
    tracker, reading, shape, step = lock.tracker, lock.reading, lock.shape, lock.scratch.step
    clear(step)
    for i in range(lock.settings.axes):
        step[i] = tracker.moved[i] - shape.drift[i] * elapsed
        tracker.path[i] = 0.7 * tracker.path[i] + step[i]
    direct = onward = 0.0
    for i in range(lock.settings.axes):
        for j in range(lock.settings.axes):
            direct += step[i] * shape.metric[i, j] * step[j]
            onward += step[i] * shape.metric[i, j] * tracker.path[j]
    # Steps in one direction add up, as one long step would.
    moving = max(direct, onward) / shape.largest * (_BEND / lock.climb.width) ** 2
    information = 1 / (_SHAPE_ERROR**2 + 16 * _noise(lock) / (reading.scale * shape.largest) ** 2)
    return float(moving + _CURVATURE_PRECISION**4 * information * elapsed)


@part
def _loosen_curvature(lock: Record, variance: float, on_jump: float) -> None:
    """Add a relative variance to the curvature along every direction, the weak ones in proportion."""
    tracker, metric, axes = lock.tracker, lock.shape.metric, lock.settings.axes
    for i in range(axes):
        for j in range(i + 1):
            for k in range(axes):
                for n in range(k + 1):
                    a, b = 2 * axes + pair(i, j), 2 * axes + pair(k, n)
                    size = (metric[i, k] * metric[j, n] + metric[i, n] * metric[j, k]) / 2
                    for m in range(MODELS):
                        tracker.covariance[a, b, m] += variance * size
                    tracker.covariance[a, b, _JUMP] += on_jump * 0.25 * size


@part
def _innovation(lock: Record, elapsed: float) -> float:
    """The mean square surprise in the slope. Steps that keep overshooting raise the stiffening."""
    tracker, reading, axes = lock.tracker, lock.reading, lock.settings.axes
    total = along = caused = 0.0
    for i in range(axes):
        if math.isnan(reading.slope[i]):
            continue
        effect = elapsed * tracker.merged[axes + i]
        for j in range(axes):
            effect += tracker.merged[2 * axes + pair(i, j)] * tracker.moved[j]
        error = reading.slope[i] - tracker.merged[i] - effect
        total, along, caused = total + error**2, along + error * effect, caused + effect**2
    if caused > 4 * _noise(lock) and lock.shape.weakest_score > 3 and dot(tracker.moved, tracker.moved) < 8:
        tracker.stiffening = clip(tracker.stiffening + 0.12 * clip(along / caused, -1.0, 1.0), 0.0, 2.5)
    return float(total / axes)


@part
def _add_drift(lock: Record, elapsed: float, innovation: float) -> None:
    """A peak that moves alike in every direction changes the slope most where it is stiffest."""
    tracker, shape, axes, noise = lock.tracker, lock.shape, lock.settings.axes, _noise(lock)
    wild = max(tracker.surprise, noise)
    for i in range(axes):
        for j in range(axes):
            size = 0.0
            for k in range(axes):
                size += shape.metric[i, k] * shape.metric[k, j] / shape.largest**2
            for m in range(MODELS):
                unit = size * elapsed * (wild if _WILD[m] else noise)
                tracker.covariance[i, j, m] += unit * _WALK[m] ** 2
                tracker.covariance[axes + i, axes + j, m] += unit * _TURN[m] ** 2
        tracker.covariance[i, i, _JUMP] += max(innovation, 4 * noise)
    for p in range(axes * (axes + 1) // 2):
        jump = stiffening(lock) * lock.reading.curvature[p] - tracker.merged[2 * axes + p]
        if jump**2 > 16 * lock.reading.curvature_variance[p]:
            tracker.covariance[2 * axes + p, 2 * axes + p, _JUMP] += jump**2
    tracker.walk = 0.0
    for m in range(MODELS):
        tracker.walk += tracker.weight[m] * _WALK[m] ** 2 * (wild if _WILD[m] else noise)
    tracker.surprise += 0.2 * (min(innovation, 25 * wild) - tracker.surprise)


@part
def _correct(lock: Record, unknown: int, value: float, variance: float) -> None:
    """The Kalman update for a direct measurement of one unknown."""
    if math.isnan(value):
        return
    tracker, scratch, size = lock.tracker, lock.scratch, _size(lock)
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


@part
def _reweigh(lock: Record) -> None:
    weight, scratch = lock.tracker.weight, lock.scratch
    best, total = -math.inf, 0.0
    temper = max(lock.reading.loudness / 1.5, 1.0)  # heavy-tailed noise is no sign of drift
    for m in range(MODELS):
        scratch.first[m] = (
            math.log(clip(weight[m] ** 2 * scratch.volume[m], 1e-300, 1e300)) - scratch.misfit[m] / temper
        ) / 2
        best = max(best, scratch.first[m])
    for m in range(MODELS):
        weight[m] = math.exp(max(scratch.first[m] - best, -60.0))
        total += weight[m]
    for m in range(MODELS):
        weight[m] /= total


@part
def _merge(lock: Record) -> None:
    tracker, gap, size = lock.tracker, lock.scratch.rows, _size(lock)
    for a in range(size):
        total = tracker.mean[a, 0]
        for m in range(MODELS):
            total += tracker.weight[m] * (tracker.mean[a, m] - tracker.mean[a, 0])
        tracker.merged[a] = total
        for m in range(MODELS):
            gap[a, m] = tracker.mean[a, m] - total
        for b in range(a + 1):
            spread = 0.0
            for m in range(MODELS):
                spread += tracker.weight[m] * (tracker.covariance[a, b, m] + gap[a, m] * gap[b, m])
            tracker.merged_covariance[a, b] = tracker.merged_covariance[b, a] = spread
