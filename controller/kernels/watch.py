"""Noticing that a peak has gone, by two cumulative-sum tests.

One looks for a change of level, in either direction, since a blocked beam deepens a dip. That alone may be
a change of power or a jump of the peak, so the setpoint waits a few frames for the dither to tell which.
The other weighs the 2ω signal seen in lock against none at all, and needs no level. Both go blind if the
noise rises far enough, so that ends a lock too.
"""

import math
from enum import IntEnum

from lockfeed.controller.kernels.bank import stiffening
from lockfeed.controller.kernels.basics import LIKELY, assign, average, clip, distance
from lockfeed.controller.kernels.jit import part
from lockfeed.controller.kernels.layout import READINGS, Record
from lockfeed.controller.kernels.noise import steady_trend
from lockfeed.controller.kernels.station import is_level, peak_evidence, read_stiffness, slope_evidence

STRAY_SAMPLES = 300  # in a row, far from the level: ends a lock whose frames are too long to wait for
_SUSPECT, _SHIFTED = 2.0, 8.0  # standard deviations, summed
_FADED = 9.0  # log odds
_DOUBT_SAMPLES = 240
_PRESENT = 5.0  # log odds
_BURIED = 10.0  # times the noise at the proof, and times the curvature


class Verdict(IntEnum):
    CALM = 0
    WAIT = 1  # the reading is suspect: do not act on it
    MOVED = 2
    LEVEL_GONE = 3
    CURVATURE_GONE = 4
    BURIED = 5


@part
def arm(lock: Record) -> None:
    """Take the present signal as that of a good lock."""
    watch = lock.watch
    watch.armed = 1
    watch.count = watch.shift = watch.fading = watch.band = watch.buried = 0.0
    watch.stiffness.count = watch.doubt = watch.strays = 0
    assign(watch.good, lock.reading.centre)
    assign(watch.proved, lock.reading.centre)
    watch.proved_level, watch.proved_noise = lock.reading.level, _noise(lock)
    learn_signal(lock)


@part
def learn_signal(lock: Record) -> None:
    """Follow the slow changes of a good lock."""
    watch, reading = lock.watch, lock.reading
    stiffness, variance = read_stiffness(lock)
    # Remember 2ω for as long as it takes to know it within a tenth.
    memory = clip(100 * variance / lock.shape.largest**2, 16.0, 1e6)
    average(watch.stiffness, stiffness, variance, 4 * memory)
    watch.allowance = 1.5 * lock.shape.largest  # what a miss of under two amplitudes costs
    if math.isnan(reading.level):
        return
    if watch.shift > _SUSPECT:  # learning now would explain a step away before it is proved
        watch.fresh = 25 * watch.trend**2 > watch.scatter
        return
    if watch.count == 0 or watch.outdated:
        watch.count = watch.outdated = 0
        watch.level, watch.trend, watch.scatter = reading.level, 0.0, 3 * reading.level_variance
    watch.count, watch.fresh = watch.count + 1, 1
    bound = max(3 * math.sqrt(watch.scatter), watch.allowance)
    deviation = clip(reading.level - watch.level, -bound, bound)
    # A straight line through the last levels: few if a loss would stand out anyway, to follow the power.
    span = min(watch.count + 3, clip(24 * math.sqrt(reading.level_variance) / watch.allowance, 12.0, 80.0))
    watch.level += deviation * (4 * span - 2) / (span * (span + 1))
    watch.trend += deviation * 6 / (span * (span + 1))
    share = 1 / min(watch.count, 128)
    watch.mean = (1 - share) * watch.mean + share * reading.level
    watch.scatter += (deviation**2 - watch.scatter) / min(watch.count + 4, 64)
    if lock.dither.frame > STRAY_SAMPLES // 2:
        swing = 2 * lock.settings.axes * watch.allowance
        watch.band = swing + 2 * math.sqrt(lock.noise.variance) + 5 * math.sqrt(watch.scatter)


@part
def needs_proof(lock: Record) -> bool:
    """Whether we may have slid off: the setpoint has travelled, the level has sunk, and 2ω is too faint."""
    watch = lock.watch
    sunk = watch.proved_level - watch.level > 2 * watch.allowance + 4 * math.sqrt(watch.scatter)
    faint = 8 * lock.shape.largest**2 < lock.reading.curvature_variance[0]
    return bool(sunk and faint and distance(lock, watch.proved, lock.reading.centre) > 2)


@part
def _noise(lock: Record) -> float:
    """The variance that a reading of the curvature would have at the full amplitude."""
    return float(lock.reading.curvature_variance[0] * lock.reading.scale**4)


@part
def _is_buried(lock: Record) -> bool:
    watch = lock.watch
    bound = _BURIED**2 * max(watch.proved_noise, watch.allowance**2)
    return bool(watch.proved_noise > 0 and _noise(lock) > bound)


@part
def _weigh_level(lock: Record) -> None:
    watch, reading = lock.watch, lock.reading
    if watch.count and not math.isnan(reading.level):
        watch.level += (
            watch.trend if watch.fresh else steady_trend(lock) * lock.dither.block
        ) * reading.elapsed
        watch.fresh = 0
        usual = watch.scatter if reading.disturbed else max(watch.scatter, reading.level_variance)
        sigma = math.sqrt(usual)
        # The line follows a changing power, but a few odd readings can throw it; the mean is the reverse.
        deviation = min(abs(reading.level - watch.level), abs(reading.level - watch.mean))
        excess = (deviation - max(1.5 * sigma, watch.allowance)) / sigma
        watch.shift = clip(watch.shift + excess, 0.0, 1.5 * _SHIFTED)


@part
def _weigh_curvature(lock: Record) -> None:
    watch = lock.watch
    stiffness, variance = read_stiffness(lock)
    usual, error = watch.stiffness.value, math.sqrt(watch.stiffness.variance)
    if watch.stiffness.count and usual > 3 * error and not math.isnan(stiffness):
        usual -= error
        # Where the odds mount quickly there is time to ask for more, and so for fewer false alarms.
        frames = (
            clip(_DOUBT_SAMPLES / lock.dither.block, 2.0, 20.0) if lock.settings.source != READINGS else 2.0
        )
        caution = clip(frames * usual**2 / (2 * variance) / _FADED, 1.0, 3.0)
        odds = clip(usual * (usual / 2 - stiffness) / variance / caution, -_FADED, 0.55 * _FADED)
        watch.fading = clip(watch.fading + odds, 0.0, 1.3 * _FADED)


@part
def _weigh_presence(lock: Record) -> None:
    """Add this reading's odds on the curvature that we knew, against none."""
    stiffness, variance = read_stiffness(lock)
    usual = 0.0
    for d in range(lock.settings.axes):
        usual += 0.8 * lock.shape.stiffness[d] / stiffening(lock)
    if usual > 0 and not math.isnan(stiffness) and not lock.reading.disturbed:
        lock.watch.presence += clip(usual * (stiffness - usual / 2) / variance, -_PRESENT, _PRESENT + 1)


@part
def is_back(lock: Record, by_level: bool) -> bool:
    """In `lost`: whether the level, or the curvature, is again what it was."""
    watch = lock.watch
    _weigh_level(lock)
    _weigh_presence(lock)
    watch.presence = max(watch.presence, 0.0)
    if watch.presence > 2 * _PRESENT:
        arm(lock)
        return True
    return bool(by_level and watch.shift == 0 and not _is_buried(lock))


@part
def inspect(lock: Record) -> Verdict:
    """Judge a reading against the lock that we have, or had."""
    watch = lock.watch
    if _is_buried(lock):
        first = watch.buried == 0
        watch.buried += lock.dither.block if lock.settings.source != READINGS else _DOUBT_SAMPLES / 8
        return Verdict.WAIT if first or watch.buried < _DOUBT_SAMPLES else Verdict.BURIED
    watch.buried = 0.0
    _weigh_level(lock)
    _weigh_curvature(lock)
    if watch.shift < _SHIFTED and watch.fading < _FADED:
        watch.doubt = 0
        return Verdict.WAIT if lock.reading.disturbed else Verdict.CALM
    watch.doubt += 1
    if watch.doubt == 1:
        watch.presence = 0.0
        lock.station.frames = 0  # this frame may hold the edge itself, which looks like a slope
        return Verdict.WAIT
    watch.presence = max(watch.presence, -2 * _PRESENT)
    _weigh_presence(lock)
    present = watch.presence > _PRESENT or peak_evidence(lock) > LIKELY
    if slope_evidence(lock) > 4 and not (present and is_level(lock)):
        return Verdict.MOVED
    if present:
        arm(lock)
        return Verdict.CALM
    if watch.shift < _SHIFTED:
        return Verdict.CURVATURE_GONE
    waited = watch.doubt > clip(_DOUBT_SAMPLES / lock.dither.block, 1.0, 20.0)
    return Verdict.LEVEL_GONE if waited or watch.presence < 1 - 2 * _PRESENT else Verdict.WAIT
