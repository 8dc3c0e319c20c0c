"""Noticing that a peak has gone, by two cumulative-sum tests.

One looks for a change of level, in either direction, since a blocked beam deepens a dip. That alone may be
a change of power or a jump of the peak, so the setpoint waits a few frames for the dither to tell which.
The other weighs the 2ω signal seen in lock against none at all, and needs no level. Both go blind if the
noise rises far enough, so that ends a lock too.
"""

import math
from enum import IntEnum

from lockfeed.controller.kernels.basics import assign, average, clip, distance
from lockfeed.controller.kernels.constants import LIKELY, READINGS
from lockfeed.controller.kernels.estimate.dwell import is_level, peak_evidence, slope_evidence
from lockfeed.controller.kernels.estimate.kalman_bank import stiffening
from lockfeed.controller.kernels.jit import hot_part, part
from lockfeed.controller.kernels.records import (
    Dwell,
    LossDetector,
    Noise,
    Reading,
    Settings,
    Shape,
    Tracker,
    Vector,
)
from lockfeed.controller.kernels.signal.reading import read_stiffness
from lockfeed.controller.states import Reason

STRAY_SAMPLES = 300  # in a row, far from the level: ends a lock whose frames are too long to wait for
_SUSPECT, _SHIFTED = (
    2.0,
    8.0,
)  # standard deviations, summed: to stop learning the level, and to doubt the lock
_FADED = 9.0  # log odds that 2ω has gone
_PRESENT = 5.0  # and that it is still there
_DOUBT_SAMPLES = 240  # for which a lock may be in doubt, so that a loss is told within 500
_DOUBT_FRAMES = 20.0  # and the most frames
_BURIED = 10.0  # times the noise at the proof, and times the curvature
_CLEAR_TREND = 5.0  # updates in which a trend outgrows the scatter; such a one goes on through a doubt
_KNOWN = 3.0  # standard deviations by which 2ω must have been seen for its absence to count
_SUNK = 4.0  # standard deviations of the level, beyond what a near miss costs
_FAINT = 8.0  # frames that 2ω takes to equal its noise; a fainter one cannot vouch for the peak
_TRAVELLED = 2.0  # amplitudes from where the peak was proved
_SLOPED = 4.0  # standard deviations of slope that show a moved peak


class Verdict(IntEnum):
    CALM = 0
    WAIT = 1  # the reading is suspect: do not act on it
    SUSPECT = 2  # likewise, and the doubt has just begun
    RENEWED = 3  # the peak is there, at another level
    MOVED = 4
    GONE = 5  # see `cause_of_loss`


@part
def arm(detector: LossDetector, reading: Reading) -> None:
    """Take the present signal as that of a good lock. `learn_signal` must follow."""
    detector.armed = 1
    detector.count = detector.shift = detector.fading = detector.band = detector.buried = 0.0
    detector.stiffness.count = detector.doubt = detector.strays = 0
    assign(detector.proved, reading.centre)
    detector.proved_level, detector.proved_noise = reading.level, _noise(reading)


@part
def disarm(detector: LossDetector) -> None:
    detector.armed = 0


@part
def forget_doubt(detector: LossDetector) -> None:
    detector.doubt, detector.presence = 0, 0.0


@part
def forget_fading(detector: LossDetector) -> None:
    detector.fading = detector.buried = 0.0


@part
def set_good(detector: LossDetector, position: Vector) -> None:
    assign(detector.good, position)


@part
def shift_good(detector: LossDetector, i: int, shift: float) -> None:
    detector.good[i] += shift


@hot_part
def count_stray(detector: LossDetector, y: float) -> None:
    far = abs(y - detector.level) > detector.band
    detector.strays = detector.strays + 1 if far else max(detector.strays - 2, 0)


@part
def end_strays(detector: LossDetector, locked: bool) -> None:
    """So many samples have strayed that, in a lock, the level has gone."""
    detector.strays, detector.band = 0, 0.0
    if locked:
        detector.shift = math.inf


@part
def learn_signal(
    detector: LossDetector, reading: Reading, noise: Noise, shape: Shape, axes: int, frame: int
) -> None:
    """Follow the slow changes of a good lock."""
    assign(detector.good, reading.centre)
    if detector.proved_noise == 0:  # restored from a file that lacks it
        detector.proved_noise = _noise(reading)
    stiffness, variance = read_stiffness(reading, axes)
    # Remember 2ω for as long as it takes to know it within a tenth.
    memory = clip(100 * variance / shape.largest**2, 16.0, 1e6)
    average(detector.stiffness, stiffness, variance, 4 * memory)
    detector.allowance = 1.5 * shape.largest  # what a miss of under two amplitudes costs
    if math.isnan(reading.level):
        return
    if detector.shift > _SUSPECT:  # learning now would explain a step away before it is proved
        detector.fresh = _CLEAR_TREND**2 * detector.trend**2 > detector.scatter
        return
    if detector.count == 0 or detector.outdated:
        detector.count = detector.outdated = 0
        detector.level, detector.trend, detector.scatter = reading.level, 0.0, 3 * reading.level_variance
    detector.count, detector.fresh = detector.count + 1, 1
    bound = max(3 * math.sqrt(detector.scatter), detector.allowance)
    deviation = clip(reading.level - detector.level, -bound, bound)
    # A straight line through the last levels: few if a loss would stand out anyway, to follow the power.
    span = min(
        detector.count + 3, clip(24 * math.sqrt(reading.level_variance) / detector.allowance, 12.0, 80.0)
    )
    detector.level += deviation * (4 * span - 2) / (span * (span + 1))
    detector.trend += deviation * 6 / (span * (span + 1))
    share = 1 / min(detector.count, 128)
    detector.mean = (1 - share) * detector.mean + share * reading.level
    detector.scatter += (deviation**2 - detector.scatter) / min(detector.count + 4, 64)
    if frame > STRAY_SAMPLES // 2:
        swing = 2 * axes * detector.allowance
        detector.band = swing + 2 * math.sqrt(noise.variance) + 5 * math.sqrt(detector.scatter)


@part
def needs_proof(detector: LossDetector, settings: Settings, reading: Reading, shape: Shape) -> bool:
    """Whether we may have slid off: the setpoint has travelled, the level has sunk, and 2ω is too faint."""
    sunk = detector.proved_level - detector.level > 2 * detector.allowance + _SUNK * math.sqrt(
        detector.scatter
    )
    faint = _FAINT * shape.largest**2 < reading.curvature_variance[0]
    faint = faint or detector.stiffness.value < _KNOWN * math.sqrt(detector.stiffness.variance)
    return bool(sunk and faint and distance(settings, detector.proved, reading.centre) > _TRAVELLED)


@part
def _noise(reading: Reading) -> float:
    """The variance that a reading of the curvature would have at the full amplitude."""
    return float(reading.curvature_variance[0] * reading.scale**4)


@part
def _is_buried(detector: LossDetector, reading: Reading) -> bool:
    bound = _BURIED**2 * max(detector.proved_noise, detector.allowance**2)
    return detector.proved_noise > 0 and _noise(reading) > bound


@part
def _weigh_level(detector: LossDetector, reading: Reading, trend: float) -> None:
    if detector.count and not math.isnan(reading.level):
        detector.level += (detector.trend if detector.fresh else trend) * reading.elapsed
        detector.fresh = 0
        usual = detector.scatter if reading.disturbed else max(detector.scatter, reading.level_variance)
        sigma = math.sqrt(usual)
        # The line follows a changing power, but a few odd readings can throw it; the mean is the reverse.
        deviation = min(abs(reading.level - detector.level), abs(reading.level - detector.mean))
        excess = (deviation - max(1.5 * sigma, detector.allowance)) / sigma
        detector.shift = clip(detector.shift + excess, 0.0, 1.5 * _SHIFTED)


@part
def _weigh_curvature(detector: LossDetector, settings: Settings, reading: Reading, block: int) -> None:
    stiffness, variance = read_stiffness(reading, settings.axes)
    usual, error = detector.stiffness.value, math.sqrt(detector.stiffness.variance)
    if detector.stiffness.count and usual > _KNOWN * error and not math.isnan(stiffness):
        usual -= error
        # Where the odds mount quickly there is time to ask for more, and so for fewer false alarms.
        frames = clip(_DOUBT_SAMPLES / block, 2.0, _DOUBT_FRAMES) if settings.source != READINGS else 2.0
        caution = clip(frames * usual**2 / (2 * variance) / _FADED, 1.0, 3.0)
        odds = clip(usual * (usual / 2 - stiffness) / variance / caution, -_FADED, 0.55 * _FADED)
        detector.fading = clip(detector.fading + odds, 0.0, 1.3 * _FADED)


@part
def known_stiffness(shape: Shape, tracker: Tracker, axes: int) -> float:
    """A little less than 2ω should show of the peak that the estimate knows."""
    usual = 0.0
    for d in range(axes):
        usual += 0.8 * shape.stiffness[d] / stiffening(tracker)
    return usual


@part
def _weigh_presence(detector: LossDetector, reading: Reading, axes: int, usual: float) -> None:
    """Add this reading's odds on the curvature that we knew, against none."""
    stiffness, variance = read_stiffness(reading, axes)
    if usual > 0 and not math.isnan(stiffness) and not reading.disturbed:
        detector.presence += clip(usual * (stiffness - usual / 2) / variance, -_PRESENT, _PRESENT + 1)


@part
def look_for_return(
    detector: LossDetector, reading: Reading, axes: int, trend: float, usual: float
) -> Verdict:
    """In `lost`: RENEWED if the curvature is again what it was, CALM if only the level is, else WAIT."""
    _weigh_level(detector, reading, trend)
    _weigh_presence(detector, reading, axes, usual)
    detector.presence = max(detector.presence, 0.0)
    if detector.presence > 2 * _PRESENT:
        return Verdict.RENEWED
    return Verdict.CALM if detector.shift == 0 and not _is_buried(detector, reading) else Verdict.WAIT


@part
def inspect(
    detector: LossDetector,
    settings: Settings,
    reading: Reading,
    dwell: Dwell,
    block: int,
    trend: float,
    usual: float,
) -> Verdict:
    """Judge a reading against the lock that we have, or had. `trend` is the level's, per update."""
    axes = settings.axes
    if _is_buried(detector, reading):
        first = detector.buried == 0
        detector.buried += block if settings.source != READINGS else _DOUBT_SAMPLES / 8
        if detector.level - reading.level > detector.allowance + _SHIFTED * math.sqrt(reading.level_variance):
            detector.buried += _DOUBT_SAMPLES / 2  # as on the floor of a meter in dB
        return Verdict.WAIT if first or detector.buried < _DOUBT_SAMPLES else Verdict.GONE
    detector.buried = 0.0
    _weigh_level(detector, reading, trend)
    _weigh_curvature(detector, settings, reading, block)
    if detector.shift < _SHIFTED and detector.fading < _FADED:
        detector.doubt = 0
        return Verdict.WAIT if reading.disturbed else Verdict.CALM
    detector.doubt += 1
    if detector.doubt == 1:
        detector.presence = 0.0
        return Verdict.SUSPECT
    detector.presence = max(detector.presence, -2 * _PRESENT)
    _weigh_presence(detector, reading, axes, usual)
    present = detector.presence > _PRESENT or peak_evidence(dwell) > LIKELY
    if slope_evidence(dwell, axes) > _SLOPED and not (present and is_level(dwell, axes)):
        return Verdict.MOVED
    if present:
        return Verdict.RENEWED
    waited = detector.doubt > clip(_DOUBT_SAMPLES / block, 1.0, _DOUBT_FRAMES)
    gone = detector.shift < _SHIFTED or waited or detector.presence < 1 - 2 * _PRESENT
    return Verdict.GONE if gone else Verdict.WAIT


@part
def is_uneasy(detector: LossDetector) -> bool:
    """Whether the level or the noise is no longer that of the lock."""
    return detector.buried > _DOUBT_SAMPLES / 2 or detector.shift > _SHIFTED / 2


@part
def cause_of_loss(detector: LossDetector) -> Reason:
    if detector.buried:
        return Reason.BURIED
    return Reason.CURVATURE_GONE if detector.shift < _SHIFTED else Reason.LEVEL_GONE
