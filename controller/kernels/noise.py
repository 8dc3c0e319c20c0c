"""How noisy a reading is, learnt as the lock runs.

The residuals of the fit give the variance of one sample. Real noise is seldom white, so the scatter of the
quadrature signals, which carry no information, gives the ratio of the noise at ω and at 2ω to that.
"""

import math

from lockfeed.controller.kernels.basics import clip, dot
from lockfeed.controller.kernels.jit import part
from lockfeed.controller.kernels.layout import Record
from lockfeed.controller.kernels.status import LOCKED

_MEMORY = 64  # frames
_RATIO_MEMORY = 256.0  # values
_RATIO_PRIOR = 4.0  # values' worth of belief in white noise
_QUIET_FRAMES = 12


@part
def sample_variance(lock: Record) -> float:
    """Learn from the fit, mark a frame far noisier than usual as disturbed, and return its variance."""
    fit, noise, reading = lock.fit, lock.noise, lock.reading
    if dot(reading.moved, reading.moved) > 0.6:
        noise.freedom = min(noise.freedom, 2 * fit.freedom)  # the noise may differ here
    limit = noise.variance * (2 + 6 * math.sqrt(2 / fit.freedom))
    loud = noise.freedom > 0 and fit.variance > limit
    reading.disturbed = loud and noise.alarm == 0
    noise.quiet = noise.quiet + 1 if 16 * fit.variance < noise.variance else 0
    # A few frames with no noise at all may be a run of luck, when counting sales.
    calmed = noise.quiet >= (3 if fit.variance > 1e-12 * noise.variance else _QUIET_FRAMES)
    if noise.quiet >= _QUIET_FRAMES and lock.status.state != LOCKED:
        lock.tracker.started = lock.station.frames = lock.climb.sides = 0
    if calmed or (loud and noise.alarm):
        forget_noise(lock)
    noise.alarm = 3 if reading.disturbed else max(noise.alarm - 1, 0)
    noise.freedom = min(noise.freedom + fit.freedom, _MEMORY * fit.freedom)
    value = limit if reading.disturbed else fit.variance
    share = fit.freedom / noise.freedom
    noise.variance = (1 - share) * noise.variance + share * value
    reading.silent &= 100 * fit.variance > noise.variance  # else it is a lull between rare counts
    reading.loudness = 1.0 if reading.disturbed else fit.variance / noise.variance
    if reading.disturbed:
        return float(fit.variance)
    return float(noise.variance * (1 + 4 / noise.freedom))  # few residuals may be small by chance


@part
def forget_noise(lock: Record) -> None:
    noise = lock.noise
    noise.freedom = noise.quiet = noise.trend_count = 0
    noise.slope.count = noise.curvature.count = noise.level.count = 0
    for i in range(lock.settings.axes):
        noise.hum[i].count = 0
        noise.quadrature[0, i] = noise.quadrature[1, i] = math.nan


@part
def learn_ratio(ratio: Record, observed: float) -> None:
    if ratio.count == 0:
        ratio.value, ratio.count = 1.0, _RATIO_PRIOR
    ratio.count = min(ratio.count + 1, _RATIO_MEMORY)
    ratio.value += (clip(observed, 1e-6, 16 * ratio.value) - ratio.value) / ratio.count


@part
def colour(ratio: Record) -> float:
    """The learnt ratio, or 1 while chance could explain it."""
    significant = ratio.value > 2.5 or ratio.count * (ratio.value - 1) ** 2 > 12 * ratio.value
    return float(ratio.value) if ratio.count and significant and not 0.5 < ratio.value < 1 else 1.0


@part
def learn_quadrature(lock: Record, order: int, i: int, quadrature: float, white: float) -> None:
    """Compare the scatter of the quadrature signal at ω (order 0) or 2ω (order 1) with its white variance.

    Off the peak an unknown lag puts signal in quadrature, so only the change between readings at rest counts.
    """
    noise, reading = lock.noise, lock.reading
    locked = lock.status.state == LOCKED
    share = 0.25 if locked else 1.0
    deviation = quadrature - noise.quadrature[order, i]
    if reading.disturbed or math.isnan(deviation):
        noise.quadrature[order, i] = math.nan if reading.disturbed else quadrature
        return
    noise.quadrature[order, i] += share * deviation
    if reading.rested or (locked and lock.dither.settle == 0):
        learn_ratio(noise.curvature if order else noise.slope, deviation**2 * (1 - share / 2) / white)


@part
def learn_level(lock: Record, white: float) -> None:
    """Learn the level's trend and wander from what the last move does not explain, and set its variance."""
    noise, reading = lock.noise, lock.reading
    change = reading.level_change - dot(reading.slope, reading.moved)
    if reading.rested > 1 and not reading.disturbed and not math.isnan(change):
        learn_ratio(noise.level, change**2 / (2 * white))
        bound = 4 * math.sqrt(2 * white * noise.level.value)
        rate = clip(change, -bound, bound) / (reading.elapsed * lock.dither.block)
        noise.trend_count = min(noise.trend_count + 1, 16)
        share = 1 / noise.trend_count
        noise.trend = (1 - share) * noise.trend + share * rate
        noise.trend_square = (1 - share) * noise.trend_square + share * rate**2
    reading.level_wander = 2 * white * max(colour(noise.level) - 1, 0.0)
    reading.level_variance = white + reading.level_wander


@part
def steady_trend(lock: Record) -> float:
    """The level's change per sample, if it is steady enough to subtract before the fit."""
    noise = lock.noise
    steady = noise.trend_count >= 6 and noise.trend**2 > 0.5 * noise.trend_square
    return float(noise.trend) if steady else 0.0


@part
def level_is_steady(lock: Record) -> bool:
    """Whether the noise looks white, so that a change of level can serve as proof of anything."""
    level, slope = lock.noise.level, lock.noise.slope
    return bool(level.count > 0 and level.value < 1.5 and (slope.count == 0 or slope.value < 2))
