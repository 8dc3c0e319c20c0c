"""The lock, one sample at a time. These are what `Engine`, `Seeker` and compiled simulations call.

`memory` is `Engine.memory`. From compiled code: x = ask(memory, axis), then tell(memory, y). `tell` is
`take`, then `digest` when that asks for it, then `proceed`; Python calls those three itself, so that the
large `digest` is compiled once for every source of readings.
"""

import math

from lockfeed.controller.kernels.basics import assign, buffer
from lockfeed.controller.kernels.demodulate import is_complete
from lockfeed.controller.kernels.dither import advance, confine, empty_window
from lockfeed.controller.kernels.jit import brief_kernel, hot_part, part
from lockfeed.controller.kernels.layout import (
    BLOCKS,
    HUGE,
    LIF1,
    LIF2,
    READINGS,
    SAMPLES,
    WINDOW,
    Memory,
    Record,
    view,
)
from lockfeed.controller.kernels.paper import add_sample, apply_law
from lockfeed.controller.kernels.reading import read_lock_in, read_window
from lockfeed.controller.kernels.status import LOCKED
from lockfeed.controller.kernels.supervisor import lose, supervise
from lockfeed.controller.kernels.watch import STRAY_SAMPLES
from lockfeed.controller.states import Reason

UPDATED, NEWS = 1, 2  # bits of what `digest` returns
_BLIND_SAMPLES = 48  # bad ones in a row that end a lock
_BLIND_READINGS = 5


@hot_part
def ask(memory: Memory, axis: int) -> float:
    return float(view(memory).dither.output[axis])


@hot_part
def setpoint(memory: Memory, axis: int) -> float:
    return float(view(memory).dither.setpoint[axis])


@hot_part
def tell(memory: Memory, y: float) -> None:
    if _take(view(memory), y):
        digest(memory)


@hot_part
def tell_law(memory: Memory, y: float) -> None:
    """`tell` for LiF-I or LiF-II when only the setpoint matters: the same steps, and no lock state."""
    lock = view(memory)
    settings, paper = lock.settings, lock.paper
    # Each sample waits for the last, so the usual case gets a path with no loop and no call.
    if settings.axes == 1 and settings.sign > 0 and abs(y) < HUGE and paper.slot + 1 < paper.cycle:
        add_sample(lock, y, 1)
        advance(lock, 1)
    else:
        apply_law(lock, settings.sign * y if abs(y) < HUGE else math.nan)
        advance(lock, settings.axes)


@brief_kernel
def take(memory: Memory, y: float) -> bool:
    """Take a sample. True if `digest` must follow."""
    return _take(view(memory), y)


@hot_part
def _take(lock: Record, y: float) -> bool:
    dither, watch, method = lock.dither, lock.watch, lock.settings.method
    if abs(y) < HUGE:
        y *= lock.settings.sign
        watch.blind = 0
        if not dither.unsettled:
            buffer(lock, WINDOW)[dither.slot] = y
        if dither.gliding:
            for i in range(lock.settings.axes):
                dither.target[i] = confine(lock, i, dither.target[i] + dither.velocity[i])
        if watch.band > 0:
            watch.strays = watch.strays + 1 if abs(y - watch.level) > watch.band else max(watch.strays - 2, 0)
    else:
        y = math.nan
        watch.blind += 1
    if method in (LIF1, LIF2):
        apply_law(lock, y)
    if dither.slot + 1 == dither.frame or watch.blind == _BLIND_SAMPLES or watch.strays == STRAY_SAMPLES:
        return True
    advance(lock, lock.settings.axes)
    return False


@brief_kernel
def digest(memory: Memory) -> int:
    """Act on a full frame, a block or a lock-in's reading, and work out the next output."""
    lock = view(memory)
    source, watch, updated = lock.settings.source, lock.watch, False
    if watch.strays >= STRAY_SAMPLES:
        watch.strays, watch.band = 0, 0.0
        if lock.status.state == LOCKED:
            watch.shift = math.inf
            lose(lock, Reason.LEVEL_GONE)
    if source != SAMPLES or lock.dither.slot + 1 == lock.dither.frame:
        lock.reading.elapsed += 1
        lock.tracker.elapsed += 1
        updated = _read(lock)
    if updated:
        supervise(lock)
        lock.reading.elapsed = 0
    if watch.blind >= (_BLIND_READINGS if source == READINGS else _BLIND_SAMPLES):
        lose(lock, Reason.NO_READINGS)
    if source != BLOCKS:
        advance(lock, lock.settings.axes)
    return int(UPDATED * updated + NEWS * lock.status.news)


@part
def _read(lock: Record) -> bool:
    settings, dither, reading = lock.settings, lock.dither, lock.reading
    if settings.source != BLOCKS:
        reading.scale, reading.lead = dither.scale, 1
        for i in range(settings.axes):
            reading.centre[i] = dither.setpoint[i]
            if settings.method == LIF2 and settings.source == SAMPLES:  # it moves all through the frame
                reading.centre[i] = (lock.paper.began[i] + dither.setpoint[i]) / 2
            elif dither.gliding:
                reading.centre[i] -= dither.velocity[i] * (dither.frame - 1) / 2
        assign(lock.paper.began, dither.setpoint)
        dither.gliding = 0
    if settings.source == READINGS:
        return lock.watch.blind == 0 and not dither.unsettled and read_lock_in(lock)
    complete = is_complete(lock)
    if complete:
        read_window(lock)
    lock.fit.carried += 1
    # Samples from the next frame can fill the gaps, as long as the setpoint waits for them.
    if complete or lock.fit.carried > 8 or settings.method in (LIF1, LIF2):
        empty_window(lock)
    return complete
