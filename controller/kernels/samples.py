"""The lock, one sample at a time. These are what `Engine`, `Seeker` and compiled simulations call.

`memory` is `Engine.memory`. From compiled code: x = ask(memory, axis), then tell(memory, y). `tell` is
`take`, then `digest` when that asks for it; Python calls those two itself, so that the
large `digest` is compiled once for every source of readings.
"""

import math

from lockfeed.controller.kernels.constants import (
    BLOCKS,
    HELD,
    HUGE,
    LIF1,
    LIF2,
    LOCKED,
    READINGS,
    SAMPLES,
    SEARCHING,
)
from lockfeed.controller.kernels.estimate.tracker import age_estimate
from lockfeed.controller.kernels.jit import brief_kernel, hot_part, part
from lockfeed.controller.kernels.layout import Memory, view
from lockfeed.controller.kernels.records import Lock, Vector
from lockfeed.controller.kernels.signal.demodulate import add_to_window, set_blind
from lockfeed.controller.kernels.signal.dither import advance, glide, move_to
from lockfeed.controller.kernels.signal.gate import GATED, is_on, take_gate_news
from lockfeed.controller.kernels.signal.meter import LIGHT, PACED, above_floor, is_new, take_news
from lockfeed.controller.kernels.signal.reading import set_timing
from lockfeed.controller.kernels.supervise.findings import continue_experiment
from lockfeed.controller.kernels.supervise.laws import add_sample, apply_law
from lockfeed.controller.kernels.supervise.loss_detector import STRAY_SAMPLES, count_stray, end_strays
from lockfeed.controller.kernels.supervise.measure import measure
from lockfeed.controller.kernels.supervise.moves import leave_blind_spot
from lockfeed.controller.kernels.supervise.resets import after_new_signal, after_pacing, forget_edges
from lockfeed.controller.kernels.supervise.status import fire, notify, withdraw
from lockfeed.controller.kernels.supervise.supervisor import lose, supervise
from lockfeed.controller.states import Notice, Reason

UPDATED, NEWS = 1, 2  # bits of what `digest` returns
_BLIND_SAMPLES = 48  # bad ones in a row that end a lock
_BLIND_READINGS = 5  # of a lock-in, each of which is a frame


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
        advance(lock.dither, settings, 1)
    else:
        apply_law(lock, settings.sign * y if abs(y) < HUGE else math.nan)
        advance(lock.dither, settings, settings.axes)


@brief_kernel
def take(memory: Memory, y: float) -> bool:
    """Take a sample. True if `digest` must follow."""
    return _take(view(memory), y)


@hot_part
def _take(lock: Lock, y: float) -> bool:
    settings, dither, fit, detector = lock.settings, lock.dither, lock.fit, lock.detector
    if settings.minds_meter and (abs(y) < HUGE or y == -math.inf):
        y = above_floor(lock.meter, y)
        if not (is_new(lock.meter, settings, dither, y) and is_on(lock.gate, dither.setpoint, y)):
            return False
    if abs(y) < HUGE:
        y *= settings.sign
        add_to_window(fit, settings, dither, y)
        if dither.gliding:
            glide(dither, settings)
        if detector.band > 0:
            count_stray(detector, y)
    else:
        y = math.nan
        set_blind(fit, fit.blind + 1)
    if settings.method in (LIF1, LIF2):
        apply_law(lock, y)
    alarmed = fit.blind == _BLIND_SAMPLES or detector.strays == STRAY_SAMPLES
    if dither.slot + 1 == dither.frame or alarmed or lock.meter.news or lock.gate.news:
        return True
    advance(dither, settings, settings.axes)
    return False


@brief_kernel
def digest(memory: Memory) -> int:
    """Act on a full frame, a block or a lock-in's reading, and work out the next output."""
    lock = view(memory)
    settings, dither, reading, updated = lock.settings, lock.dither, lock.reading, False
    if lock.meter.news:
        _heed_meter(lock)
    if lock.gate.news:
        _heed_gate(lock)
    if lock.detector.strays >= STRAY_SAMPLES:
        end_strays(lock.detector, lock.status.state == LOCKED)
        if lock.status.state == LOCKED:
            lose(lock, Reason.LEVEL_GONE)
    if settings.source != SAMPLES or dither.slot + 1 == dither.frame:
        set_timing(reading, reading.elapsed + 1, reading.lead)
        age_estimate(lock.tracker)
        if lock.experiment.kind or lock.fit.stale:
            updated = continue_experiment(lock)
        elif measure(lock):
            updated = True
            supervise(lock)
            set_timing(reading, 0, reading.lead)
    if lock.status.state == SEARCHING and lock.fit.blind >= min(dither.frame, _BLIND_SAMPLES):
        leave_blind_spot(lock)
    if is_blind(lock):
        lose(lock, Reason.NO_READINGS)
    return end_digest(lock, updated)


@part
def is_blind(lock: Lock) -> bool:
    return lock.fit.blind >= (_BLIND_READINGS if lock.settings.source == READINGS else _BLIND_SAMPLES)


@part
def end_digest(lock: Lock, updated: bool) -> int:
    """Work out the next output, and say what there is to collect."""
    if lock.settings.source != BLOCKS:
        advance(lock.dither, lock.settings, lock.settings.axes)
    return UPDATED * updated + NEWS * lock.status.news


@part
def _heed_meter(lock: Lock) -> None:
    news, state = take_news(lock.meter), lock.status.state
    if news == PACED:
        _start_paced(lock, lock.meter.origin, Reason.PACED)
        notify(lock.status, Notice.REPEATS)
    elif news != LIGHT:
        withdraw(lock.status, Notice.REPEATS)
    elif state != LOCKED and state != HELD:
        after_new_signal(lock)
        fire(lock.status, Reason.FOUND)


@part
def _heed_gate(lock: Lock) -> None:
    if take_gate_news(lock.gate) != GATED:
        withdraw(lock.status, Notice.GATED)
        return
    if lock.status.state != LOCKED or lock.dither.frame != lock.settings.first_frame:
        _start_paced(lock, lock.gate.origin, Reason.GATED)
    forget_edges(lock)
    notify(lock.status, Notice.GATED)


@part
def _start_paced(lock: Lock, origin: Vector, reason: Reason) -> None:
    after_pacing(lock)
    if lock.status.state != HELD:
        move_to(lock.dither, lock.settings, origin)
    after_new_signal(lock)
    fire(lock.status, reason)
