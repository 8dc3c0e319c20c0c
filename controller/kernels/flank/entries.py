"""What `Engine` calls in place of `samples.digest` and `report.report`, and after `commands.command`."""

import math

from lockfeed.controller.kernels import commands
from lockfeed.controller.kernels.constants import HELD, LOST, SAMPLES
from lockfeed.controller.kernels.flank.proof import begin_proof
from lockfeed.controller.kernels.flank.sense import forget_frames, forget_lag, scale_lag, sense
from lockfeed.controller.kernels.flank.supervisor import (
    FOLLOWING,
    PROVING,
    WAITING,
    after_blank,
    start_following,
    start_walk,
    stop_blank,
    supervise_flank,
    wait_for_signal,
)
from lockfeed.controller.kernels.jit import brief_kernel, part
from lockfeed.controller.kernels.layout import Memory, view
from lockfeed.controller.kernels.records import Lock
from lockfeed.controller.kernels.samples import end_digest, is_blind
from lockfeed.controller.kernels.signal.gate import GATED, take_gate_news
from lockfeed.controller.kernels.signal.meter import LIGHT, PACED, take_news
from lockfeed.controller.kernels.signal.reading import set_timing
from lockfeed.controller.kernels.supervise.status import fire, notify, withdraw
from lockfeed.controller.states import Notice, Reason

NEW_TARGET = -1  # a command, beside those of `commands`
_SAME_PLACE = 0.3  # widths from the last lock, within which a restart needs no new proof
_SKEW = 0.07  # A² / width; 2ω vanishes twice as far from the steepest point of a Lorentzian
_LAGS = 0.2  # radians; with more, the response depends on the frequency


@brief_kernel
def digest(memory: Memory) -> int:
    """Carry out a command that waits, or act on a full frame, a block or a lock-in's reading."""
    lock = view(memory)
    if lock.flank.work.pending:
        lock.flank.work.pending = 0
        _obey(lock, lock.flank.work.command, lock.flank.work.value)
        return 0
    if lock.meter.news:
        _heed_meter(lock)
    if lock.gate.news:
        _heed_gate(lock)
    settings, dither, reading, updated = lock.settings, lock.dither, lock.reading, False
    if settings.source != SAMPLES or dither.slot + 1 == dither.frame:
        set_timing(reading, reading.elapsed + 1, reading.lead)
        blanking = lock.flank.blank.active
        updated = sense(lock)
        if blanking and not lock.flank.blank.active:
            after_blank(lock)
    if updated:
        supervise_flank(lock)
        set_timing(reading, 0, reading.lead)
    if (
        is_blind(lock)
        and lock.status.state != HELD
        and (lock.status.state != LOST or lock.flank.stage != WAITING)
    ):
        wait_for_signal(lock, lock.flank.good if lock.flank.proved else dither.target[0], Reason.NO_READINGS)
    return end_digest(lock, updated)


@part
def _heed_meter(lock: Lock) -> None:
    news = take_news(lock.meter)
    if news == PACED:
        _start_paced(lock, lock.meter.origin[0], Reason.PACED)
        notify(lock.status, Notice.REPEATS)
    elif news != LIGHT:
        withdraw(lock.status, Notice.REPEATS)


@part
def _heed_gate(lock: Lock) -> None:
    if take_gate_news(lock.gate) == GATED:
        _start_paced(lock, lock.gate.origin[0], Reason.GATED)
        notify(lock.status, Notice.GATED)
    else:
        withdraw(lock.status, Notice.GATED)


@part
def _start_paced(lock: Lock, origin: float, reason: Reason) -> None:
    """What was measured so far was the doing of the meter or the source."""
    if lock.flank.blank.active:
        stop_blank(lock)
    forget_lag(lock.flank.lag)
    forget_frames(lock.flank.sense)
    fire(lock.status, reason)
    start_walk(lock, origin, 0)


@part
def _obey(lock: Lock, what: int, value: float) -> None:
    flank, here = lock.flank, lock.dither.target[0]
    following = flank.stage == FOLLOWING
    forget_frames(flank.sense)
    if flank.blank.active:
        stop_blank(lock)
        flank.vetted = 0
    if what == commands.NEW_FRAME:
        if abs(flank.lag.angle) > _LAGS and flank.proved:
            fire(lock.status, Reason.RESTARTED)
            start_walk(lock, here, 0)
        scale_lag(flank.lag, value)
    elif (
        what == commands.RESTART and flank.proved and abs(here - flank.good) < _SAME_PLACE * flank.shape.width
    ):
        wait_for_signal(lock, here, Reason.RESTARTED)
    elif what == NEW_TARGET and following:
        flank.attempts = flank.told = 0
        fire(lock.status, Reason.RESTARTED)
        start_following(lock, here, flank.shape.width**2)
    elif what in (commands.RESTART, commands.NEW_GOAL, NEW_TARGET):
        flank.attempts = flank.told = 0
        flank.point.level = flank.point.slope = flank.point.curvature = math.nan
        flank.shape.response = flank.shape.response or 1.0
        fire(lock.status, Reason.RESTARTED)
        start_walk(lock, here, 0)
    elif what == commands.NEW_LAW and following:  # the amplitude has changed, and with it the foot
        flank.follow.foot = math.nan
    elif flank.stage == PROVING and what != commands.RESUME:
        begin_proof(flank.proof, lock.settings, here, flank.proof.span)
    elif flank.stage > WAITING and what != commands.HOLD and lock.status.state != HELD:
        fire(lock.status, Reason.RESTARTED)
        start_walk(lock, here, 0)


@brief_kernel
def report(memory: Memory, out: Memory) -> None:
    """As `report.report`, for the one axis."""
    lock = view(memory)
    flank, point, follow, sign = lock.flank, lock.flank.point, lock.flank.follow, lock.settings.sign
    out[0], out[1], out[2] = lock.dither.setpoint[0], math.nan, lock.settings.amplitude[0]
    if flank.stage == FOLLOWING and follow.readings:
        way = follow.place + follow.speed * lock.reading.lead - lock.dither.setpoint[0]
        skew = _SKEW * out[2] ** 2 / follow.width if math.isnan(flank.settings.target) else 0.0
        out[1] = math.sqrt(follow.variance + follow.growth + way**2 + flank.shape.stray**2 + skew**2)
    out[3], out[4] = sign * point.slope, _sigma(point.slope, point.slope_variance)
    out[5], out[6] = sign * point.curvature, _sigma(point.curvature, point.curvature_variance)
    out[7], out[8] = sign * point.level, _sigma(point.level, point.level_variance)


@part
def _sigma(value: float, variance: float) -> float:
    return value if math.isnan(value) else math.sqrt(variance)
