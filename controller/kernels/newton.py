"""The step of the paper's appendix: Δ = −γ H⁻¹ g, from the ω and 2ω of one period and nothing older."""

import math

from lockfeed.controller.kernels.basics import clear, clip, dot, pair
from lockfeed.controller.kernels.dither import LARGE_MOVE
from lockfeed.controller.kernels.jit import part
from lockfeed.controller.kernels.layout import Record
from lockfeed.controller.kernels.paper import nudge
from lockfeed.controller.kernels.shape import diagonalise, reach

_LEAST_REACH = 2.0  # amplitudes


@part
def newton_step(lock: Record) -> None:
    """Where the curvature is zero, of the wrong sign or lost in noise, go uphill by one amplitude at most."""
    settings, reading, shape, step = lock.settings, lock.reading, lock.shape, lock.scratch.step
    spread = 0.0
    for i in range(settings.axes):
        spread = max(spread, math.sqrt(reading.curvature_variance[pair(i, i)]))
        for j in range(settings.axes):
            curvature = reading.curvature[pair(i, j)]
            if math.isnan(curvature):  # a lock-in reads it only now and then
                curvature = lock.tracker.merged[2 * settings.axes + pair(i, j)]
            lock.scratch.matrix[i, j] = -curvature
    diagonalise(lock)
    clear(step)
    blind = False
    for d in range(settings.axes):
        slope, stiffness = 0.0, shape.stiffness[d]
        for i in range(settings.axes):
            if not math.isnan(reading.slope[i]):
                slope += shape.direction[d, i] * reading.slope[i]
        if stiffness > 3 * spread:
            limit = max(_LEAST_REACH, reach(lock), stiffness / reading.roughness)
            length = clip(slope / stiffness, -limit, limit)
        else:
            length, blind = clip(slope / (3 * spread), -1.0, 1.0), True
        for i in range(settings.axes):
            step[i] += length * shape.direction[d, i]
    # After a blind step, measure twice: a lagging actuator spoils the first reading, and hides its lag.
    if blind and lock.station.frames == 1 and dot(reading.moved, reading.moved) > LARGE_MOVE**2:
        return
    for i in range(settings.axes):
        way = reading.centre[i] - lock.dither.setpoint[i] + step[i] * settings.amplitude[i]
        nudge(lock, i, settings.gain * way)
