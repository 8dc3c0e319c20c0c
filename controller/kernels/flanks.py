"""Proof of a peak where 2ω is too weak to give it: a slope towards it from both sides.

A slope that merely dies away is also what the edge of a plateau looks like, so `auto` steps past the
supposed top, and waits there to see the slope turn round.
"""

import math

from lockfeed.controller.kernels.basics import CLEAR, LIKELY, assign, clear, clip, dot
from lockfeed.controller.kernels.jit import part
from lockfeed.controller.kernels.layout import Record
from lockfeed.controller.kernels.moves import take_step
from lockfeed.controller.kernels.noise import level_is_steady
from lockfeed.controller.kernels.station import level_here, slope_evidence
from lockfeed.controller.kernels.status import LOCKED

_PROBE_FRAMES = 3.0  # that a probe should take
_WAIT_FRAMES = 12  # for a 2ω that should be clear; a lock-in may have none to give
_LONGEST_PROBE = 400.0


@part
def _slope_along(lock: Record, direction: Record) -> float:
    """The station's slope along a direction, in standard deviations."""
    total = variance = 0.0
    for i in range(lock.settings.axes):
        slope = lock.station.slope[i]
        if slope.count and not lock.station.disturbed:
            total += direction[i] * slope.value
            variance += direction[i] ** 2 * slope.variance
    return total / math.sqrt(variance) if variance > 0 else 0.0


@part
def _fall(lock: Record) -> float:
    """Standard deviations by which the signal falls away at the probe, by its slope, its level or both."""
    climb = lock.climb
    level, variance = level_here(lock)
    by_slope = -_slope_along(lock, climb.probe_direction)
    by_level = (climb.top_level - level) / math.sqrt(variance + climb.top_variance)
    if math.isnan(by_level) or by_slope < -2 or not level_is_steady(lock):
        return by_slope
    return max(by_slope, by_level, (by_slope + by_level) / math.sqrt(2))


@part
def _caution(lock: Record) -> float:
    """Extra standard deviations to ask of a flank, since coloured noise can linger like one."""
    ratio = lock.noise.slope
    if 0 < ratio.count < 16 and ratio.value > 2.5:
        return math.inf  # its size is not yet known
    return 0.0 if level_is_steady(lock) or math.isnan(lock.reading.level) else 1.0


@part
def _has_risen(lock: Record) -> bool:
    """Whether the level is clearly above the lowest seen, which as the least of many is itself too low."""
    level, variance = level_here(lock)
    return bool(level - 3 * math.sqrt(variance) > lock.climb.lowest_level + 0.7 * lock.climb.lowest_margin)


@part
def note_flanks(lock: Record) -> None:
    """Count the sides from which the slope has clearly pointed here, and end a probe that has seen one."""
    climb = lock.climb
    caution = _caution(lock)
    if caution == math.inf and lock.status.state != LOCKED:
        climb.sides = 0  # what was seen so far was judged against too little noise
    if climb.probe:
        climb.probe -= 1
        # Each probe is another chance for noise to pass as a flank, so each must show more than the last.
        needed = math.sqrt((LIKELY if climb.sides else 4.0) ** 2 + 4 * math.log(max(climb.probes, 1)))
        if _fall(lock) - caution > needed:
            for i in range(lock.settings.axes):
                climb.uphill[i] = -climb.probe_direction[i]
            climb.sides = min(climb.sides + 1, 2)
            climb.probe, climb.idle = 0, 0.0
            climb.rest *= climb.sides == 2
        elif _fall(lock) < -1.5:
            climb.probe = 0  # still uphill
    elif slope_evidence(lock) - caution > CLEAR and climb.sides < 2:
        climb.sides = 2 if climb.sides and _slope_along(lock, climb.uphill) < -CLEAR else 1
        for i in range(lock.settings.axes):
            climb.uphill[i] = lock.station.slope[i].value if lock.station.slope[i].count else 0.0
    elif climb.sides == 0 and _has_risen(lock):
        for i in range(lock.settings.axes):
            climb.uphill[i] = (lock.reading.centre[i] - climb.lowest[i]) / lock.settings.amplitude[i]
        climb.sides = level_is_steady(lock) and dot(climb.uphill, climb.uphill) > 0.9


@part
def start_probe(lock: Record) -> bool:
    """Step past the estimated top, if the estimate is ripe and 2ω would be slow to prove it."""
    climb, shape, step = lock.climb, lock.shape, lock.scratch.step
    climb.rest = max(climb.rest - 1, 0)
    if climb.rest or shape.weakest_score < (1.5 if climb.sides else 2.0) or shape.miss > 0:
        return False
    if climb.sides:
        assign(climb.probe_direction, climb.uphill)
    else:
        clear(climb.probe_direction)
        climb.probe_direction[0] = 1.0
    direction = climb.probe_direction
    norm, stiffness = math.sqrt(dot(direction, direction)), 0.0
    for d in range(lock.settings.axes):
        share = 0.0
        for i in range(lock.settings.axes):
            share += shape.direction[d, i] * direction[i] / norm
        stiffness += shape.stiffness[d] * share**2
    blur = math.sqrt(lock.reading.slope_variance[0]) / stiffness  # amplitudes, in one frame
    if not blur > 0.2 and lock.station.frames < _WAIT_FRAMES:
        return False
    climb.top_level, climb.top_variance = level_here(lock)
    if lock.station.frames < _PROBE_FRAMES:
        return False
    # From d away, a frame shows the slope by d / blur standard deviations, and the level by d² / 2 blur.
    needed = LIKELY * blur / math.sqrt(_PROBE_FRAMES)
    by_level = level_is_steady(lock) and not math.isnan(climb.top_level)
    length = clip(min(needed, math.sqrt(2 * needed)) if by_level else needed, 1.0, 1.5 * climb.width)
    strength = length / blur * (max(length / 2, 1.0) if by_level else 1.0)
    climb.probe = int(min(3 + (1.5 * LIKELY / strength) ** 2, _LONGEST_PROBE))
    climb.rest, climb.probes = 2 * climb.probe, climb.probes + 1
    for i in range(lock.settings.axes):
        step[i] = length * direction[i] / norm
    take_step(lock)
    return True
