"""Lock-in feedback as Kaptein and Iannuzzi give it, and the watch for a gain that is too high.

With S = Σ y cos ωt over the last T samples:

    LiF-I    x₀ ← x₀ + γ S / T     after every T-th sample
    LiF-II   x₀ ← x₀ + γ S / T²    after every sample beyond the T-th

A skipped sample leaves in the sum the one from a period before, so that the steady level still cancels.
"""

import math

from lockfeed.controller.kernels.basics import buffer
from lockfeed.controller.kernels.dither import confine
from lockfeed.controller.kernels.jit import hot_part, part
from lockfeed.controller.kernels.layout import COSINE, LIF1, LIF2, RING, Record
from lockfeed.controller.kernels.moves import wrapped
from lockfeed.controller.kernels.status import HELD, fire
from lockfeed.controller.states import Reason

_RUNAWAY = 1e12  # amplitudes in one swing; soon after, rounding swallows the dither
_WIDE_SWING = 100.0  # amplitudes
_GROWTHS = 12  # successive swings, each wider than the last
_CROSSINGS = 6  # from one limit to the other, each within _CROSSING_CYCLES
_CROSSING_CYCLES = 8


@part
def empty_ring(lock: Record) -> None:
    paper, ring = lock.paper, buffer(lock, RING)
    for slot in range(paper.cycle):
        ring[slot] = math.nan
    paper.missing, paper.fresh = paper.cycle, 0


@hot_part
def apply_law(lock: Record, y: float) -> None:
    """Take one sample; NaN if it was skipped."""
    add_sample(lock, y, lock.settings.axes)
    if lock.paper.slot == lock.paper.cycle:
        _end_cycle(lock)


@hot_part
def add_sample(lock: Record, y: float, axes: int) -> None:
    """All of `apply_law`, for a sample that does not end a cycle."""
    settings, paper, ring, cosine = lock.settings, lock.paper, buffer(lock, RING), buffer(lock, COSINE)
    if not math.isnan(y):
        old, ring[paper.slot] = ring[paper.slot], y
        paper.fresh += 1
        if paper.missing:
            if math.isnan(old):
                paper.missing -= 1
            if not paper.missing:
                _sum_ring(lock)
        elif settings.method == LIF2:
            rate = settings.gain / (paper.cycle * paper.cycle)
            for i in range(axes):
                # Grouped so that as little as possible waits for y.
                reference, known = (
                    cosine[lock.dither.index[i]],
                    lock.dither.setpoint[i] + rate * paper.total[i],
                )
                paper.total[i] += (y - old) * reference
                _aim(lock, i, known + (y - old) * (rate * reference))
    paper.slot += 1


@hot_part
def nudge(lock: Record, i: int, step: float) -> None:
    """Move one axis by a step in the user's units, unless held."""
    _aim(lock, i, lock.dither.setpoint[i] + step)


@hot_part
def _aim(lock: Record, i: int, position: float) -> None:
    if lock.status.state != HELD and not lock.paper.diverged:
        if confine(lock, i, position) != position:
            position = _meet_limit(lock, i, position)
        lock.dither.target[i] = position


@part
def _sum_ring(lock: Record) -> None:
    """Add up afresh, so that rounding cannot build up in the running sum."""
    ring, cosine, frame = buffer(lock, RING), buffer(lock, COSINE), lock.dither.frame
    for i in range(lock.settings.axes):
        total, index, stride = 0.0, 0, lock.settings.cycles[i]
        for slot in range(lock.paper.cycle):
            index = index + stride - frame if index + stride >= frame else index + stride
            total += ring[slot] * cosine[index]
        lock.paper.total[i] = total


@part
def _end_cycle(lock: Record) -> None:
    settings, paper = lock.settings, lock.paper
    if not paper.missing:
        _sum_ring(lock)
        if settings.method == LIF1 and 2 * paper.fresh > paper.cycle:
            for i in range(settings.axes):
                nudge(lock, i, settings.gain * (paper.total[i] / paper.cycle))
    paper.slot = paper.fresh = 0
    check_swings(lock)


@part
def _meet_limit(lock: Record, i: int, position: float) -> float:
    """Stop at a limit or wrap round it. A setpoint thrown from limit to limit has diverged."""
    settings, paper = lock.settings, lock.paper
    side = 1.0 if position > confine(lock, i, position) else -1.0
    if paper.clock - paper.touched[i] > _CROSSING_CYCLES:
        paper.crossings[i] = 0
    elif side != paper.rail[i] and settings.high[i] - settings.low[i] > 4 * settings.amplitude[i]:
        paper.crossings[i] += 1
    paper.rail[i], paper.touched[i] = side, paper.clock
    return wrapped(lock, i, position)


@part
def check_swings(lock: Record) -> None:
    """Once a cycle, look for a setpoint that swings ever wider."""
    paper = lock.paper
    paper.clock += 1
    for i in range(lock.settings.axes):
        # `heading` is the way from the last turn to the furthest point since.
        travel = (lock.dither.target[i] - paper.turn[i]) / lock.settings.amplitude[i]
        if (travel - paper.heading[i]) * paper.heading[i] < 0:
            swing = abs(paper.heading[i])
            paper.growths[i] = paper.growths[i] + 1 if swing > 1.01 * paper.swing[i] else 0
            paper.swing[i] = swing
            paper.turn[i] += paper.heading[i] * lock.settings.amplitude[i]
            travel -= paper.heading[i]
        paper.heading[i] = travel
        growing = paper.growths[i] >= _GROWTHS and paper.swing[i] > _WIDE_SWING
        if not paper.diverged and (growing or paper.crossings[i] > _CROSSINGS or not abs(travel) < _RUNAWAY):
            paper.diverged = 1
            fire(lock, Reason.DIVERGED)
