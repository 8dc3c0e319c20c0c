"""Plain averages of the readings taken at one place: evidence that owes nothing to a model."""

import math

from lockfeed.controller.kernels.basics import assign, average, clip, distance, score
from lockfeed.controller.kernels.constants import CLEAR
from lockfeed.controller.kernels.jit import part
from lockfeed.controller.kernels.records import Dwell, Mean, Reading, Settings, Vector
from lockfeed.controller.kernels.signal.dither import LARGE_MOVE
from lockfeed.controller.kernels.signal.reading import read_stiffness

_MEMORY = 4096.0  # frames
_UNFELT = 0.25  # standard deviations of one slope, by which a move within one place may change it
_WIDEST = 2.0  # amplitudes
_TURNS = 3.0  # standard deviations by which 2ω must exceed ω
_NEAR_TOP = 0.5  # amplitudes; a top this close is inside the dither


@part
def _differs(mean: Mean, value: float, variance: float) -> bool:
    return mean.count > 0 and (value - mean.value) ** 2 > CLEAR**2 * (variance + mean.variance)


@part
def add_reading(dwell: Dwell, settings: Settings, reading: Reading, curvature: float) -> None:
    """Add the reading, afresh if the signal or the place has changed. Places are wide on a blunt peak."""
    stiffness, variance = read_stiffness(reading, settings.axes)
    changed = dwell.disturbed or reading.disturbed or _differs(dwell.stiffness, stiffness, variance)
    changed = changed or _differs(dwell.level, reading.level, reading.level_variance)
    for i in range(settings.axes):
        changed = changed or _differs(dwell.slope[i], reading.slope[i], reading.slope_variance[i])
    reach = clip(_UNFELT * math.sqrt(reading.slope_variance[0]) / curvature, LARGE_MOVE, _WIDEST)
    if changed or dwell.frames == 0 or distance(settings, dwell.position, reading.centre) > reach:
        assign(dwell.position, reading.centre)
        dwell.frames = dwell.level.count = dwell.stiffness.count = 0
        for i in range(settings.axes):
            dwell.slope[i].count = 0
    dwell.frames += 1
    dwell.disturbed = reading.disturbed
    average(dwell.level, reading.level, reading.level_variance - reading.level_wander, _MEMORY)
    average(dwell.stiffness, stiffness, variance, _MEMORY)
    for i in range(settings.axes):
        average(dwell.slope[i], reading.slope[i], reading.slope_variance[i], _MEMORY)


@part
def set_doubt(dwell: Dwell, i: int, variance: float) -> None:
    dwell.doubt[i] = variance


@part
def forget_dwell(dwell: Dwell) -> None:
    """Begin afresh with the next reading."""
    dwell.frames = 0


@part
def level_here(dwell: Dwell, reading: Reading) -> tuple[float, float]:
    """The level and its variance; NaN behind an ac-coupled lock-in."""
    level = dwell.level
    return (level.value if level.count else math.nan), level.variance + reading.level_wander


@part
def slope_evidence(dwell: Dwell, axes: int) -> float:
    """Standard deviations by which there is a slope. A disturbed frame proves nothing."""
    chi_square = 0.0
    for i in range(axes):
        slope = dwell.slope[i]
        if slope.count and not dwell.disturbed:
            chi_square += slope.value**2 / (slope.variance + dwell.doubt[i])
    return score(chi_square, axes)


@part
def slope_along(dwell: Dwell, axes: int, direction: Vector) -> float:
    """The slope along a direction, in standard deviations."""
    total = variance = 0.0
    for i in range(axes):
        slope = dwell.slope[i]
        if slope.count and not dwell.disturbed:
            total += direction[i] * slope.value
            variance += direction[i] ** 2 * slope.variance
    return total / math.sqrt(variance) if variance > 0 else 0.0


@part
def peak_evidence(dwell: Dwell) -> float:
    """Standard deviations by which 2ω has the sign of a peak."""
    if dwell.stiffness.count == 0 or dwell.disturbed:
        return 0.0
    return dwell.stiffness.value / math.sqrt(dwell.stiffness.variance)


@part
def _slope_sums(dwell: Dwell, axes: int) -> tuple[float, float]:
    """The squared slope and its variance, summed over the axes."""
    square = variance = 0.0
    for i in range(axes):
        square, variance = square + dwell.slope[i].value ** 2, variance + dwell.slope[i].variance
    return square, variance


@part
def is_level(dwell: Dwell, axes: int) -> bool:
    """Whether the slope could put the top, by the curvature that 2ω shows, inside the dither."""
    square, variance = _slope_sums(dwell, axes)
    return math.sqrt(square) - 2 * math.sqrt(variance) < _NEAR_TOP * dwell.stiffness.value


@part
def turns_over(dwell: Dwell, axes: int) -> bool:
    """Whether the top lies inside the dither. On a mere knee, the 2ω signal cannot exceed that at ω."""
    square, variance = _slope_sums(dwell, axes)
    excess = dwell.stiffness.value / 4 - math.sqrt(max(square - variance, 0.0))
    doubt = math.sqrt(dwell.stiffness.variance / 16 + variance / axes)
    return excess > _TURNS * doubt
