"""Plain averages of the readings taken at one place: evidence that owes nothing to a model."""

import math

from lockfeed.controller.kernels.basics import CLEAR, assign, average, distance, pair, score
from lockfeed.controller.kernels.dither import LARGE_MOVE
from lockfeed.controller.kernels.jit import part
from lockfeed.controller.kernels.layout import Record

_MEMORY = 4096.0  # frames
_TURNS = 3.0  # standard deviations


@part
def read_stiffness(lock: Record) -> tuple[float, float]:
    """Minus the reading's curvature, summed over the axes that have one, and its variance."""
    total, variance, count = 0.0, 0.0, 0
    for i in range(lock.settings.axes):
        if not math.isnan(lock.reading.curvature[pair(i, i)]):
            total -= lock.reading.curvature[pair(i, i)]
            variance += lock.reading.curvature_variance[pair(i, i)]
            count += 1
    return (total if count else math.nan), variance


@part
def _differs(mean: Record, value: float, variance: float) -> bool:
    return bool(mean.count > 0 and (value - mean.value) ** 2 > CLEAR**2 * (variance + mean.variance))


@part
def add_reading(lock: Record) -> None:
    """Add the reading, beginning afresh if the place or the signal has changed."""
    station, reading = lock.station, lock.reading
    stiffness, variance = read_stiffness(lock)
    changed = station.disturbed or reading.disturbed or _differs(station.stiffness, stiffness, variance)
    changed = changed or _differs(station.level, reading.level, reading.level_variance)
    for i in range(lock.settings.axes):
        changed = changed or _differs(station.slope[i], reading.slope[i], reading.slope_variance[i])
    if changed or station.frames == 0 or distance(lock, station.position, reading.centre) > LARGE_MOVE:
        assign(station.position, reading.centre)
        station.frames = station.level.count = station.stiffness.count = 0
        for i in range(lock.settings.axes):
            station.slope[i].count = 0
    station.frames += 1
    station.disturbed = reading.disturbed
    average(station.level, reading.level, reading.level_variance - reading.level_wander, _MEMORY)
    average(station.stiffness, stiffness, variance, _MEMORY)
    for i in range(lock.settings.axes):
        average(station.slope[i], reading.slope[i], reading.slope_variance[i], _MEMORY)


@part
def level_here(lock: Record) -> tuple[float, float]:
    """The level and its variance; NaN behind an ac-coupled lock-in."""
    level = lock.station.level
    return (level.value if level.count else math.nan), level.variance + lock.reading.level_wander


@part
def slope_evidence(lock: Record) -> float:
    """Standard deviations by which there is a slope. A disturbed frame proves nothing."""
    chi_square = 0.0
    for i in range(lock.settings.axes):
        slope = lock.station.slope[i]
        if slope.count and not lock.station.disturbed:
            chi_square += slope.value**2 / slope.variance
    return score(chi_square, lock.settings.axes)


@part
def peak_evidence(lock: Record) -> float:
    """Standard deviations by which 2ω has the sign of a peak."""
    stiffness = lock.station.stiffness
    if stiffness.count == 0 or lock.station.disturbed:
        return 0.0
    return float(stiffness.value / math.sqrt(stiffness.variance))


@part
def _slope_sums(lock: Record) -> tuple[float, float]:
    """The squared slope and its variance, summed over the axes."""
    station, square, variance = lock.station, 0.0, 0.0
    for i in range(lock.settings.axes):
        square, variance = square + station.slope[i].value ** 2, variance + station.slope[i].variance
    return square, variance


@part
def is_level(lock: Record) -> bool:
    """Whether the slope could put the top, by the curvature that 2ω shows, within about half an amplitude."""
    station = lock.station
    square, variance = _slope_sums(lock)
    return bool(math.sqrt(square) - 2 * math.sqrt(variance) < 0.5 * station.stiffness.value)


@part
def turns_over(lock: Record) -> bool:
    """Whether the top lies inside the dither. On a mere knee, the 2ω signal cannot exceed that at ω."""
    station = lock.station
    square, variance = _slope_sums(lock)
    excess = station.stiffness.value / 4 - math.sqrt(max(square - variance, 0.0))
    return bool(excess > _TURNS * math.sqrt(station.stiffness.variance / 16 + variance / lock.settings.axes))
