"""Proof of a peak where 2ω is too weak to give it: a slope towards it from both sides.

A slope that merely dies away is also what the edge of a plateau looks like, so `auto` steps past the
supposed top, and waits there to see the slope turn round.
"""

import math

from lockfeed.controller.kernels.basics import CLEAR, LIKELY, assign, clear, clip, dot
from lockfeed.controller.kernels.jit import part
from lockfeed.controller.kernels.layout import Record
from lockfeed.controller.kernels.moves import take_step
from lockfeed.controller.kernels.station import slope_evidence

_PROBE_FRAMES = 3.0  # that a probe should take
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
def note_flanks(lock: Record) -> None:
    """Count the sides from which the slope has clearly pointed here, and end a probe that has seen one."""
    climb = lock.climb
    if climb.probe:
        climb.probe -= 1
        if _slope_along(lock, climb.probe_direction) < (-LIKELY if climb.sides else -4.0):
            for i in range(lock.settings.axes):
                climb.uphill[i] = -climb.probe_direction[i]
            climb.sides += 1
            climb.probe = climb.rest = 0
            climb.idle = 0.0
    elif slope_evidence(lock) > CLEAR and climb.sides < 2:
        climb.sides = 2 if climb.sides and _slope_along(lock, climb.uphill) < -CLEAR else 1
        for i in range(lock.settings.axes):
            climb.uphill[i] = lock.station.slope[i].value if lock.station.slope[i].count else 0.0


@part
def start_probe(lock: Record) -> bool:
    """Step past the estimated top, if the estimate is ripe and 2ω would be slow to prove it."""
    climb, shape, step = lock.climb, lock.shape, lock.scratch.step
    climb.rest = max(climb.rest - 1, 0)
    if climb.sides == 2 or climb.rest or shape.weakest_score < 2 or shape.miss > 0:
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
    if not blur > 0.2:
        return False
    length = clip(LIKELY * blur / math.sqrt(_PROBE_FRAMES), 1.0, climb.width)
    climb.probe = int(min(3 + (2 * LIKELY * blur / length) ** 2, _LONGEST_PROBE))
    climb.rest = 2 * climb.probe
    for i in range(lock.settings.axes):
        step[i] = length * direction[i] / norm
    take_step(lock)
    return True
