"""What follows from each reading: the estimate, the state, and the next setpoint.

`locked` needs curvature of the right sign in every direction, proved by 2ω or by both flanks; a slope
consistent with zero; and a setpoint clear of the limits, for several readings in a row. Only `auto` is
steered from here. For the other methods the state is a report.
"""

import math

from lockfeed.controller.kernels.basics import CLEAR, LIKELY, assign
from lockfeed.controller.kernels.climb import (
    adapt_dither,
    backtrack,
    begin,
    below_top,
    on_plain,
    out_of_patience,
    step_uphill,
    weigh_progress,
)
from lockfeed.controller.kernels.dither import move_to, rail_side
from lockfeed.controller.kernels.flanks import note_flanks, start_probe
from lockfeed.controller.kernels.jit import part
from lockfeed.controller.kernels.layout import AUTO, NEWTON, SAMPLES, Record
from lockfeed.controller.kernels.newton import newton_step
from lockfeed.controller.kernels.pace import end_trial, lags_far, lengthen, return_on, start_return
from lockfeed.controller.kernels.paper import check_swings, nudge
from lockfeed.controller.kernels.phase import check_sign, doubt_second_lag
from lockfeed.controller.kernels.search import search_on, start_search
from lockfeed.controller.kernels.shape import describe
from lockfeed.controller.kernels.station import add_reading, peak_evidence, slope_evidence, turns_over
from lockfeed.controller.kernels.status import ACQUIRING, HELD, LOCKED, LOST, RAILED, SEARCHING, fire, notify
from lockfeed.controller.kernels.tour import tour_on
from lockfeed.controller.kernels.tracker import track
from lockfeed.controller.kernels.watch import Verdict, arm, inspect, is_back, learn_signal, needs_proof
from lockfeed.controller.states import Notice, Reason

_STREAK = 3  # readings
_CENTRED = 0.25  # amplitudes from the peak, beyond what noise explains, to gain a lock
_ASTRAY = 1.0  # and to lose it
_NO_READINGS = Reason.NO_READINGS.value
_BY_LEVEL = (Reason.LEVEL_GONE.value, Reason.BURIED.value)  # losses that the old level can end


@part
def supervise(lock: Record) -> None:
    """Act on a new reading."""
    settings, state = lock.settings, lock.status.state
    steered = settings.method in (AUTO, NEWTON)
    add_reading(lock)
    # Look again before acting on a response that seems out of phase: at rest, its lag can be measured.
    if lock.reading.askew and lock.reading.rested < 2 and state in (ACQUIRING, RAILED) and steered:
        return
    if state == SEARCHING:
        search_on(lock)
    elif state == LOST:
        _wait(lock)
    elif _present(lock):
        fresh = not lock.tracker.started
        track(lock)
        describe(lock)
        if state != HELD:
            _follow(lock, fresh)
    if settings.method == NEWTON:
        newton_step(lock)
        check_swings(lock)
    elif settings.method != AUTO and settings.source != SAMPLES:
        for i in range(settings.axes):  # LiF-I, with one update as the period
            nudge(lock, i, settings.gain * lock.reading.in_phase[i] / 2)
        check_swings(lock)


@part
def lose(lock: Record, reason: Reason) -> None:
    """Declare the signal lost, and hold the setpoint at the last good point."""
    if lock.status.state == HELD or (lock.status.state == LOST and lock.status.reason == reason.value):
        return
    if lock.settings.method == AUTO:
        move_to(lock, lock.watch.good if lock.watch.armed else lock.dither.setpoint)
    lock.dither.scale = 1.0
    lock.station.frames = lock.climb.probe = lock.pace.returning = lock.watch.doubt = lock.dither.gliding = 0
    lock.watch.presence = 0.0
    fire(lock, reason)


@part
def _begin_again(lock: Record) -> None:
    """Acquire afresh a peak whose width we know."""
    width = lock.climb.width
    begin(lock)
    lock.climb.width = width


@part
def _wait(lock: Record) -> None:
    """In `lost`: look for the signal to come back, and search when it has taken too long."""
    status, watch, settings = lock.status, lock.watch, lock.settings
    status.waited += lock.dither.block * lock.reading.elapsed
    if lock.paper.diverged:
        return
    if status.reason == _NO_READINGS or (watch.armed and is_back(lock, status.reason in _BY_LEVEL)):
        watch.fading = watch.buried = lock.climb.idle = 0.0
        fire(lock, Reason.RETURNED)
    elif lock.station.frames > 1 and (slope_evidence(lock) > CLEAR or peak_evidence(lock) > LIKELY + 0.5):
        _begin_again(lock)
        fire(lock, Reason.RETURNED)
    elif settings.search and status.waited >= settings.hold_samples:
        end_trial(lock)
        start_search(lock, lock.dither.target)
        fire(lock, Reason.WAITED)


@part
def _present(lock: Record) -> bool:
    """Check on the peak that we have had. False if this reading is not to be acted on."""
    if not lock.watch.armed:
        return True
    verdict = inspect(lock)
    if verdict == Verdict.MOVED:
        _begin_again(lock)
        if lock.status.state == LOCKED:
            fire(lock, Reason.MOVED)
    elif verdict == Verdict.LEVEL_GONE:
        lose(lock, Reason.LEVEL_GONE)
    elif verdict == Verdict.CURVATURE_GONE:
        lose(lock, Reason.CURVATURE_GONE)
    elif verdict == Verdict.BURIED:
        lose(lock, Reason.BURIED)
    elif verdict == Verdict.WAIT and lock.watch.doubt:
        lock.dither.scale = 1.0
    return verdict == Verdict.CALM or verdict == Verdict.MOVED


@part
def _follow(lock: Record, fresh: bool) -> None:
    """In `acquiring`, `locked` and `railed`."""
    climb, auto = lock.climb, lock.settings.method == AUTO
    if lock.pace.returning:
        if return_on(lock):
            _begin_again(lock)
        return
    if (lock.status.state != LOCKED or lock.status.streak) and not fresh and check_sign(lock):
        if auto and climb.best_level > -math.inf:
            move_to(lock, climb.best)
        begin(lock)
        if lock.status.state == LOCKED:
            fire(lock, Reason.MOVED)
        lock.station.frames = 0
        return
    if lock.status.state != LOCKED and lock.shape.strongest_score < -CLEAR and doubt_second_lag(lock):
        lock.tracker.started = lock.station.frames = 0
        return
    weigh_progress(lock)
    note_flanks(lock)
    arrived = _judge(lock)
    if lock.status.state == ACQUIRING and on_plain(lock):
        notify(lock, Notice.INVERTED if climb.trough else Notice.PLAIN)
    if not lock.tracker.started:
        return
    if not auto:
        if lock.status.state == RAILED and out_of_patience(lock):
            lose(lock, Reason.NO_SIGNAL)
        return
    locked = lock.status.state == LOCKED
    hopeless = not locked and out_of_patience(lock)
    if lock.tour.active and tour_on(lock, arrived, hopeless):
        return
    if hopeless:
        _give_up(lock)
    elif not locked and start_return(lock):
        return
    elif not climb.probe and not backtrack(lock) and (arrived or not start_probe(lock)):
        step_uphill(lock)
    if lock.settings.adaptive:
        adapt_dither(lock)
    if not locked and lags_far(lock):
        lengthen(lock, 2, Notice.SLOWED)


@part
def _judge(lock: Record) -> bool:
    """Change between `acquiring`, `locked` and `railed`. True on a peak or against a limit."""
    status, shape = lock.status, lock.shape
    near, pressed = _at_limits(lock)
    if status.state == RAILED:
        if shape.strongest_score < -CLEAR:
            notify(lock, Notice.CURVES_AWAY)
        if not near:
            fire(lock, Reason.FREED)
        return near
    if pressed:
        fire(lock, Reason.AT_LIMIT)
        return True
    if status.state == LOCKED:
        _keep_lock(lock)
        return True
    proved = lock.climb.sides == 2 or (peak_evidence(lock) > CLEAR and turns_over(lock))
    arrived = proved and shape.weakest_score > 2 and shape.miss < _CENTRED and not lock.reading.silent
    if arrived and peak_evidence(lock) < CLEAR and below_top(lock):  # the flanks were not where we thought
        _begin_again(lock)
        return False
    for i in range(lock.settings.axes):
        arrived = arrived and rail_side(lock, i, 1e-6) == 0
    status.streak = status.streak + 1 if arrived else 0
    if status.streak >= _STREAK and status.state == ACQUIRING and not lock.tour.active:
        fire(lock, Reason.SETTLED)
        lock.climb.sides, lock.climb.best_level = 2, -math.inf
        lock.climb.probe = lock.climb.probes = lock.climb.gentle = 0
        lock.search.active = lock.search.returns = 0
        arm(lock)
    return bool(arrived)


@part
def _at_limits(lock: Record) -> tuple[bool, bool]:
    """Whether any axis is near a limit, and whether any is on it with cause to go further."""
    near = pressed = False
    for i in range(lock.settings.axes):
        near |= rail_side(lock, i, 0.1) != 0
        side = rail_side(lock, i, 1e-6 if lock.settings.method == AUTO else 0.02)
        if side != 0 and lock.settings.wrap[i] == 0:
            outward = side * lock.shape.slope[i] / math.sqrt(lock.tracker.merged_covariance[i, i])
            pressed |= lock.status.state == LOCKED or outward > LIKELY
    return near, pressed


@part
def _keep_lock(lock: Record) -> None:
    status, shape = lock.status, lock.shape
    if lock.settings.method == AUTO and needs_proof(lock):
        _begin_again(lock)
        fire(lock, Reason.SUNK)
        return
    curved = shape.weakest_score > 1 and not lock.reading.silent
    if curved and shape.miss < _ASTRAY:
        status.streak, lock.climb.idle = 0, 0.0
        assign(lock.watch.good, lock.reading.centre)
        assign(lock.climb.anchor, lock.reading.centre)
        learn_signal(lock)
        return
    status.streak += 1
    if status.streak >= _STREAK:
        lock.climb.sides = lock.climb.frames = lock.climb.evident = lock.pace.frames = 0
        lock.climb.highest_level = -math.inf
        lock.watch.armed &= shape.weakest_score > -2  # a trough is a signal, so this is no loss
        fire(lock, Reason.MOVED if shape.slope_score > LIKELY else Reason.UNCURVED)
        if shape.slope_score < LIKELY and lock.watch.armed and lock.dither.settle == 0:
            lengthen(lock, 4, Notice.FAINT)  # an unseen lag wears the curvature down


@part
def _give_up(lock: Record) -> None:
    climb = lock.climb
    if lock.watch.armed:
        lose(lock, Reason.NO_SIGNAL)
    elif lock.settings.search:
        end_trial(lock)
        start_search(lock, climb.anchor)
        fire(lock, Reason.NOTHING_HERE)
    else:
        lose(lock, Reason.NO_SIGNAL)
        move_to(lock, climb.anchor)
