"""Proof of a peak where 2ω is too weak to give it: a slope towards it from both sides.

A slope that merely dies away is also what the edge of a plateau looks like, so `auto` steps past the
supposed top, and waits there to see the slope turn round.
"""

import math

from lockfeed.controller.kernels.basics import assign, clear, clip, dot
from lockfeed.controller.kernels.constants import CLEAR, LIKELY
from lockfeed.controller.kernels.estimate.dwell import level_here, slope_along, slope_evidence
from lockfeed.controller.kernels.jit import part
from lockfeed.controller.kernels.records import Climb, Dwell, Flanks, Noise, Reading, Settings, Shape
from lockfeed.controller.kernels.signal.noise import COLOURED, level_is_steady
from lockfeed.controller.kernels.steer.progress import BOTH_SIDES, has_contrast

_PROBE_FRAMES = 3.0  # that a probe should take
_WAIT_FRAMES = 12  # for a 2ω that should be clear; a lock-in may have none to give
_LONGEST_PROBE = 400.0
_FIRST_FLANK = 4.0  # standard deviations; more than for the second, which is expected
_STILL_UPHILL = 1.5  # standard deviations at which a probe is given up
_CONTRARY = 2.0  # standard deviations of slope that overrule a fall of the level
_COLOUR_KNOWN = 16  # values; before that, coloured noise may be far larger than it seems
_RISEN = 3.0  # standard deviations above the lowest level
_RECORD_BIAS = 0.7  # of its margin, by which the least of many levels is still too low
_APART = 0.9  # squared amplitudes between two levels, for their difference to be a flank
_RIPE, _RIPE_BESIDE_FLANK = 2.0, 1.5  # standard deviations of the curvature that make a top worth a probe
_SHARP = 0.2  # amplitudes; if one frame places the top this well, 2ω will soon prove it


@part
def forget_flanks(flanks: Flanks) -> None:
    flanks.sides = 0


@part
def end_probe(flanks: Flanks) -> None:
    flanks.probe = 0


@part
def begin_flanks(flanks: Flanks) -> None:
    flanks.sides = flanks.probe = flanks.rest = 0


@part
def settle_flanks(flanks: Flanks, sides: int) -> None:
    """Take so many sides as seen, and count probes afresh."""
    flanks.sides, flanks.probe, flanks.probes = sides, 0, 0


@part
def _fall(flanks: Flanks, reading: Reading, noise: Noise, dwell: Dwell, axes: int) -> float:
    """Standard deviations by which the signal falls away at the probe, by its slope, its level or both."""
    level, variance = level_here(dwell, reading)
    by_slope = -slope_along(dwell, axes, flanks.probe_direction)
    by_level = (flanks.top_level - level) / math.sqrt(variance + flanks.top_variance)
    if math.isnan(by_level) or by_slope < -_CONTRARY or not level_is_steady(noise):
        return by_slope
    return max(by_slope, by_level, (by_slope + by_level) / math.sqrt(2))


@part
def _caution(reading: Reading, noise: Noise) -> float:
    """Extra standard deviations to ask of a flank, since coloured noise can linger like one."""
    if 0 < noise.slope.count < _COLOUR_KNOWN and noise.slope.value > COLOURED:
        return math.inf
    return 0.0 if level_is_steady(noise) or math.isnan(reading.level) else 1.0


@part
def note_flanks(
    flanks: Flanks,
    settings: Settings,
    reading: Reading,
    noise: Noise,
    dwell: Dwell,
    climb: Climb,
    locked: bool,
) -> bool:
    """Count the sides from which the slope has clearly pointed here. True if a probe has just seen one."""
    caution, axes = _caution(reading, noise), settings.axes
    level, variance = level_here(dwell, reading)
    if caution == math.inf and not locked:
        flanks.sides = 0  # what was seen so far was judged against too little noise
    if flanks.probe:
        flanks.probe -= 1
        # Each probe is another chance for noise to pass as a flank, so each must show more than the last.
        least = LIKELY if flanks.sides else _FIRST_FLANK
        least = CLEAR if has_contrast(climb, reading) else least  # a true flank is then as clear as the climb
        needed = math.sqrt(least**2 + 4 * math.log(max(flanks.probes, 1)))
        fall = _fall(flanks, reading, noise, dwell, axes)
        if fall - caution > needed:
            for i in range(axes):
                flanks.uphill[i] = -flanks.probe_direction[i]
            flanks.sides, flanks.probe = min(flanks.sides + 1, BOTH_SIDES), 0
            flanks.rest *= flanks.sides == BOTH_SIDES
            return True
        if fall < -_STILL_UPHILL:
            flanks.probe = 0
        elif flanks.probe == 0 and flanks.overtime and 2 * fall > needed:
            flanks.probe, flanks.overtime = 1, flanks.overtime - 1
    elif slope_evidence(dwell, axes) - caution > CLEAR and flanks.sides < BOTH_SIDES:
        flanks.sides = BOTH_SIDES if flanks.sides and slope_along(dwell, axes, flanks.uphill) < -CLEAR else 1
        for i in range(axes):
            flanks.uphill[i] = dwell.slope[i].value if dwell.slope[i].count else 0.0
    elif flanks.sides == 0 and (
        level - _RISEN * math.sqrt(variance) > climb.lowest_level + _RECORD_BIAS * climb.lowest_margin
    ):
        for i in range(axes):
            flanks.uphill[i] = (reading.centre[i] - climb.lowest[i]) / settings.amplitude[i]
        flanks.sides = level_is_steady(noise) and dot(flanks.uphill, flanks.uphill) > _APART
    return False


@part
def start_probe(
    flanks: Flanks,
    reading: Reading,
    noise: Noise,
    dwell: Dwell,
    shape: Shape,
    axes: int,
    width: float,
    slow: bool,
) -> bool:
    """Propose a step past the estimated top, if the estimate is ripe and 2ω would be slow to prove it.

    Under a `slow` actuator only steps show the curvature, so that waiting would not ripen the estimate.
    """
    flanks.rest = max(flanks.rest - 1, 0)
    ripe = shape.weakest_score >= (_RIPE_BESIDE_FLANK if flanks.sides else _RIPE)
    if flanks.rest or shape.miss > 0 or not (ripe or (slow and dwell.frames >= _WAIT_FRAMES)):
        return False
    if flanks.sides:
        assign(flanks.probe_direction, flanks.uphill)
    else:
        clear(flanks.probe_direction)
        flanks.probe_direction[0] = 1.0
    direction = flanks.probe_direction
    norm, stiffness = math.sqrt(dot(direction, direction)), 0.0
    if not norm > 0:
        return False
    for d in range(axes):
        share = 0.0
        for i in range(axes):
            share += shape.direction[d, i] * direction[i] / norm
        stiffness += max(shape.stiffness[d], shape.spread[d]) * share**2
    blur = math.sqrt(reading.slope_variance[0]) / stiffness  # amplitudes, in one frame
    if not blur > _SHARP and dwell.frames < _WAIT_FRAMES:
        return False
    flanks.top_level, flanks.top_variance = level_here(dwell, reading)
    if dwell.frames < _PROBE_FRAMES:
        return False
    # From d away, a frame shows the slope by d / blur standard deviations, and the level by d² / 2 blur.
    needed = LIKELY * blur / math.sqrt(_PROBE_FRAMES)
    by_level = level_is_steady(noise) and not math.isnan(flanks.top_level)
    length = clip(min(needed, math.sqrt(2 * needed)) if by_level else needed, 1.0, 1.5 * width)
    strength = length / blur * (max(length / 2, 1.0) if by_level else 1.0)
    flanks.probe = int(min(3 + (1.5 * LIKELY / strength) ** 2, _LONGEST_PROBE))
    flanks.rest, flanks.overtime, flanks.probes = 2 * flanks.probe, 3 * flanks.probe, flanks.probes + 1
    for i in range(axes):
        flanks.proposal[i] = length * direction[i] / norm
    return True
