"""What the user can do to a running lock. Arguments are written into the memory beforehand."""

import math

from lockfeed.controller.kernels.basics import assign
from lockfeed.controller.kernels.climb import GENTLE_RADIUS, begin
from lockfeed.controller.kernels.dither import advance, confine, empty_window, move_to, rewind, tabulate
from lockfeed.controller.kernels.jit import brief_kernel, part
from lockfeed.controller.kernels.layout import BLOCKS, Memory, Record, view
from lockfeed.controller.kernels.noise import forget_noise
from lockfeed.controller.kernels.paper import empty_ring
from lockfeed.controller.kernels.phase import forget_lines
from lockfeed.controller.kernels.status import HELD, LOCKED, SEARCHING, fire
from lockfeed.controller.states import Reason

RESTART, HOLD, RESUME, NEW_FRAME, NEW_SETTINGS, NEW_GOAL, NEW_LAW = range(7)


@brief_kernel
def command(memory: Memory, what: int, value: float) -> None:
    lock = view(memory)
    lock.dither.gliding = 0
    if what == RESTART:
        _restart(lock, value != 0)
    elif what == HOLD:
        move_to(lock, lock.dither.setpoint)
        fire(lock, Reason.HELD)
    elif what == RESUME:
        _resume(lock)
    elif what == NEW_FRAME:
        _new_frame(lock, value)
    elif what == NEW_SETTINGS:
        _new_settings(lock)
    elif what == NEW_GOAL:
        _start_over(lock)
    else:
        _new_law(lock)


@part
def _start_over(lock: Record) -> None:
    paper = lock.paper
    lock.climb.gentle = lock.climb.probes = 0
    begin(lock)
    empty_ring(lock)
    empty_window(lock)
    assign(paper.began, lock.dither.setpoint)
    assign(paper.turn, lock.dither.setpoint)
    assign(lock.reading.previous, lock.dither.setpoint)
    for i in range(lock.settings.axes):
        paper.heading[i] = paper.growths[i] = paper.crossings[i] = 0
        lock.noise.last_slope[i] = math.nan
    paper.diverged = lock.station.frames = lock.search.active = lock.search.returns = lock.watch.blind = 0
    lock.reading.level, lock.noise.trend_count = math.nan, 0.0
    lock.dither.epoch += 1
    fire(lock, Reason.RESTARTED)


@part
def _restart(lock: Record, from_rest: bool) -> None:
    """The output rests at `dither.output`. With a slew limit, the first sample may stay there."""
    dither = lock.dither
    for i in range(lock.settings.axes):
        dither.setpoint[i] = dither.target[i] = confine(lock, i, dither.output[i])
        dither.step_limit[i] = (
            0.0 if from_rest and lock.settings.max_step[i] < math.inf else lock.settings.max_step[i]
        )
    rewind(lock)
    lock.paper.slot, dither.unsettled = 0, dither.settle + 1
    _start_over(lock)
    if lock.settings.source != BLOCKS:
        advance(lock, lock.settings.axes)
    assign(dither.step_limit, lock.settings.max_step)


@part
def _resume(lock: Record) -> None:
    if lock.status.state == HELD:
        climb = lock.climb
        assign(climb.anchor, lock.dither.target)
        assign(lock.watch.good, lock.dither.target)
        climb.radius, climb.gentle, climb.idle, climb.best_level = GENTLE_RADIUS, 1, 0.0, -math.inf
        climb.probe = climb.capped = lock.pace.returning = 0
        fire(lock, Reason.RESUMED)


@part
def _new_frame(lock: Record, ratio: float) -> None:
    """The dither's frequency has changed by a ratio. The pending output stands as that of t = 0."""
    lock.pace.trial_from = 0
    tabulate(lock)
    forget_lines(lock, ratio)
    empty_ring(lock)
    lock.paper.slot = lock.paper.cycle - 1
    lock.dither.unsettled = 1
    if lock.noise.quiet and lock.status.state != LOCKED:
        lock.tracker.started = 0  # it was made in a noise that has just ended
    forget_noise(lock)


@part
def _new_settings(lock: Record) -> None:
    dither = lock.dither
    move_to(lock, dither.target)
    if not lock.settings.adaptive:
        dither.scale = 1.0
    for i in range(lock.settings.axes):
        if lock.settings.max_step[i] == math.inf:
            dither.setpoint[i] = confine(lock, i, dither.setpoint[i])
    if lock.status.state == SEARCHING or (lock.paper.diverged and lock.status.state != LOCKED):
        _start_over(lock)


@part
def _new_law(lock: Record) -> None:
    """The method or the amplitude has changed: the samples so far are of no use to it."""
    dither = lock.dither
    empty_ring(lock)
    empty_window(lock)
    assign(lock.paper.began, dither.setpoint)
    lock.paper.slot = dither.slot % lock.paper.cycle
    dither.scale, dither.unsettled = 1.0, dither.settle + 1
    dither.epoch += 1
    lock.climb.probe = lock.pace.returning = 0
