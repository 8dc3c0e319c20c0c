"""What follows from each reading: the estimate, the state, and the next setpoint.

`locked` needs curvature of the right sign in every direction, proved by 2ω or by both flanks; a slope
consistent with zero; and a setpoint clear of the limits, for several readings in a row. Only `auto` is
steered from here. For the other methods the state is a report.
"""

import math

from lockfeed.controller.kernels.basics import dot
from lockfeed.controller.kernels.checks.edge import is_near_edge, stays_dark
from lockfeed.controller.kernels.checks.experiment import SIGN_STEPS
from lockfeed.controller.kernels.checks.side_modes import age_peak, glimpse, is_dark
from lockfeed.controller.kernels.constants import (
    ACQUIRING,
    AUTO,
    CLEAR,
    HELD,
    LIKELY,
    LOCKED,
    LOST,
    NEWTON,
    RAILED,
    SAMPLES,
    SEARCHING,
)
from lockfeed.controller.kernels.estimate.dwell import (
    add_reading,
    forget_dwell,
    peak_evidence,
    slope_evidence,
    turns_over,
)
from lockfeed.controller.kernels.estimate.shape import drifts_clearly
from lockfeed.controller.kernels.jit import part
from lockfeed.controller.kernels.records import Lock
from lockfeed.controller.kernels.signal.dither import ON_RAIL, is_at_bound, move_to, rail_side, set_scale
from lockfeed.controller.kernels.signal.noise import steady_trend
from lockfeed.controller.kernels.signal.phase import check_sign, doubt_second_lag, trust_sign
from lockfeed.controller.kernels.steer.climb import adapted_scale
from lockfeed.controller.kernels.steer.flanks import end_probe, note_flanks
from lockfeed.controller.kernels.steer.multistart import score_start
from lockfeed.controller.kernels.steer.period_adaptation import lags_far, may_lengthen, start_return
from lockfeed.controller.kernels.steer.progress import (
    BOTH_SIDES,
    below_top,
    has_fallen,
    is_fruitless,
    note_signal,
    on_plain,
    out_of_patience,
    weigh_progress,
)
from lockfeed.controller.kernels.supervise.checks import (
    is_fast,
    is_vouched_for,
    plan_checks,
    start_steps,
    suspect_slowness,
)
from lockfeed.controller.kernels.supervise.laws import apply_law_to_reading
from lockfeed.controller.kernels.supervise.loss_detector import (
    Verdict,
    cause_of_loss,
    disarm,
    inspect,
    known_stiffness,
    learn_signal,
    look_for_return,
    needs_proof,
)
from lockfeed.controller.kernels.supervise.memory import is_own_peak, mind_edges
from lockfeed.controller.kernels.supervise.moves import (
    begin_search,
    continue_return,
    continue_search,
    go_to_next_start,
    go_uphill,
    lengthen,
    turn_round,
    update_estimate,
)
from lockfeed.controller.kernels.supervise.resets import (
    after_loss,
    after_return,
    after_slip,
    begin_acquisition,
    begin_again,
    distrust_readings,
    on_lock,
    rearm,
)
from lockfeed.controller.kernels.supervise.status import count_streak, count_wait, fire, notify
from lockfeed.controller.states import Notice, Reason

_STREAK = 3  # readings that must agree, so that no one frame changes the state
_CENTRED = 0.25  # amplitudes from the peak, beyond what noise explains, to gain a lock
_ASTRAY = 1.0  # and to lose it
_CURVED, _STILL_CURVED = 2.0, 1.0  # standard deviations along the weakest direction, likewise
_STEEP = 2.0  # standard deviations of a slope that is worth following
_METER_PATIENCE = 4.0  # times as long as usual that a doubt may last behind a repeating meter
_TROUGH = 2.0  # standard deviations of the wrong curvature that show a signal, and so no loss
_PEAK_IS_BACK = 4.0  # standard deviations of 2ω; a wait gives noise many tries
_SECOND_LOOKS = 2  # readings at rest, from which a lag can be measured
_NEAR_RAIL = 0.1  # amplitudes; `railed` ends beyond it, so that noise does not toggle the state
_BESIDE_RAIL = 0.02  # amplitudes that a law with a gain jitters off its limit
_NO_READINGS = Reason.NO_READINGS.value
_BY_LEVEL = (Reason.LEVEL_GONE.value, Reason.BURIED.value)  # losses that the old level can end


@part
def supervise(lock: Lock) -> None:
    """Act on a new reading."""
    settings, reading, state = lock.settings, lock.reading, lock.status.state
    steered = settings.method in (AUTO, NEWTON) and lock.dither.bound_side == 0
    vague = state == ACQUIRING and lock.tracker.started and not lock.flanks.probe
    add_reading(lock.dwell, settings, reading, lock.shape.largest if vague else math.inf)
    if settings.method == AUTO:
        mind_edges(lock)
        age_peak(lock.held, reading.elapsed)
        glimpse(lock.held, settings, reading)
    # Look again before acting on a response that seems out of phase.
    if reading.askew and reading.rested < _SECOND_LOOKS and state in (ACQUIRING, RAILED) and steered:
        return
    if state == SEARCHING:
        continue_search(lock)
    elif state == LOST:
        _wait(lock)
    elif _present(lock):
        fresh = not lock.tracker.started
        update_estimate(lock)
        if state != HELD:
            _follow(lock, fresh)
    if settings.method == AUTO:
        plan_checks(lock)
    elif settings.method == NEWTON or settings.source != SAMPLES:
        apply_law_to_reading(lock)


@part
def lose(lock: Lock, reason: Reason) -> None:
    """Declare the signal lost, and hold the setpoint at the last good point."""
    status, dither = lock.status, lock.dither
    if status.state == HELD or (status.state == LOST and status.reason == reason.value):
        return
    if lock.settings.method == AUTO:
        # A climb from what a search found may have stepped to where there are no readings.
        strayed = reason == Reason.NO_READINGS and lock.search.active and status.state == ACQUIRING
        place = lock.search.origin if strayed else dither.setpoint
        move_to(dither, lock.settings, lock.detector.good if lock.detector.armed else place)
    after_loss(lock)
    fire(status, reason)


@part
def _wait(lock: Lock) -> None:
    """In `lost`: look for the signal to come back, and search when it has taken too long."""
    status, settings, dwell = lock.status, lock.settings, lock.dwell
    count_wait(status, int(lock.dither.block * lock.reading.elapsed * max(lock.meter.interval, 1.0)))
    fallen = (
        is_near_edge(lock.edge, settings, lock.reading) and dwell.frames > _STREAK
    )  # waiting will not help
    if lock.paper.diverged:
        return
    if status.reason == _NO_READINGS or (lock.detector.armed and _is_back(lock)):
        after_return(lock)
        fire(status, Reason.RETURNED)
    elif dwell.frames > 1 and (
        slope_evidence(dwell, settings.axes) > CLEAR or peak_evidence(dwell) > _PEAK_IS_BACK
    ):
        begin_again(lock)
        fire(status, Reason.RETURNED)
    elif settings.search and (status.waited >= settings.hold_samples or fallen):
        begin_search(lock, lock.dither.target, Reason.WAITED)


@part
def _is_back(lock: Lock) -> bool:
    axes, trend = lock.settings.axes, steady_trend(lock.noise) * lock.dither.block
    usual = known_stiffness(lock.shape, lock.tracker, axes)
    verdict = look_for_return(lock.detector, lock.reading, axes, trend, usual)
    if verdict == Verdict.RENEWED:
        rearm(lock)
    return verdict == Verdict.RENEWED or (verdict == Verdict.CALM and lock.status.reason in _BY_LEVEL)


@part
def _present(lock: Lock) -> bool:
    """Check on the peak that we have had. False if this reading is not to be acted on."""
    detector, block = lock.detector, lock.dither.block
    if not detector.armed:
        return True
    trend, usual = (
        steady_trend(lock.noise) * block,
        known_stiffness(lock.shape, lock.tracker, lock.settings.axes),
    )
    samples = int(block * max(lock.meter.interval / _METER_PATIENCE, 1.0))
    verdict = inspect(detector, lock.settings, lock.reading, lock.dwell, samples, trend, usual)
    if verdict == Verdict.MOVED:
        begin_again(lock)
        if lock.status.state == LOCKED:
            fire(lock.status, Reason.MOVED)
    elif verdict == Verdict.RENEWED:
        rearm(lock)
    elif verdict == Verdict.GONE:
        lose(lock, cause_of_loss(detector))
        return False
    elif verdict != Verdict.CALM:
        if verdict == Verdict.SUSPECT:
            forget_dwell(lock.dwell)  # this frame may hold the change itself, which looks like a slope
        if detector.doubt:
            set_scale(lock.dither, 1.0)
        return False
    return True


@part
def _follow(lock: Lock, fresh: bool) -> None:
    """In `acquiring`, `locked` and `railed`."""
    settings, reading, status, climb, flanks = (
        lock.settings,
        lock.reading,
        lock.status,
        lock.climb,
        lock.flanks,
    )
    if lock.adaptation.returning:
        if continue_return(lock):
            suspect_slowness(lock)
        return
    locked = status.state == LOCKED
    if (not locked or status.streak) and not fresh and _turned_round(lock):
        return
    if not locked and lock.shape.strongest_score < -CLEAR and doubt_second_lag(lock.phase, settings.axes):
        distrust_readings(lock)
        return
    weigh_progress(climb, settings, reading, lock.dwell, lock.shape, flanks.sides, lock.detector.armed > 0)
    if note_flanks(flanks, settings, reading, lock.noise, lock.dwell, climb, locked):
        note_signal(climb, climb.anchor)
    arrived = _judge(lock)
    if (
        status.state == ACQUIRING
        and on_plain(climb, reading, flanks.sides)
        and not (lock.adaptation.play or lock.edge.bounded)
    ):
        notify(status, Notice.INVERTED if climb.trough else Notice.PLAIN)
    if not lock.tracker.started or status.state == SEARCHING:
        return
    if settings.method == AUTO:
        _steer(lock, arrived)
    elif status.state == RAILED and out_of_patience(climb, reading, flanks):
        lose(lock, Reason.NO_SIGNAL)


@part
def _turned_round(lock: Lock) -> bool:
    """Whether the level suggests a slope of the wrong sign. So does a changing source: `auto` tests it."""
    i = check_sign(lock.phase, lock.reading, lock.settings.axes, lock.settings.method == AUTO)
    if i >= 0 and lock.settings.method == AUTO and (is_fast(lock) or _runs_ahead(lock)):
        trust_sign(lock.phase)
        return False
    if (
        i >= 0
        and lock.settings.method == AUTO
        and lock.status.state != LOCKED
        and lock.climb.highest_level > -math.inf
    ):
        move_to(lock.dither, lock.settings, lock.climb.highest)
    if i >= 0 and not (lock.settings.method == AUTO and start_steps(lock, SIGN_STEPS, i)):
        turn_round(lock, i)
    return i >= 0


@part
def _runs_ahead(lock: Lock) -> bool:
    """Whether a well known peak is on the move, which lowers the level whichever way we step."""
    return lock.shape.weakest_score > CLEAR and drifts_clearly(lock.shape, lock.tracker, lock.settings.axes)


@part
def _steer(lock: Lock, arrived: bool) -> None:
    settings, dither, reading, locked = lock.settings, lock.dither, lock.reading, lock.status.state == LOCKED
    free = may_lengthen(lock.adaptation, settings, lock.phase, dither.frame) and not dither.bound_firm
    hopeless = not locked and out_of_patience(lock.climb, reading, lock.flanks)
    if lock.adaptation.play and 2 * reading.level > lock.climb.highest_level + lock.climb.lowest_level:
        hopeless = False  # the dither will show nothing anywhere, and there is light here
    if lock.multistart.active and score_start(
        lock.multistart, settings, reading, lock.shape, arrived, hopeless
    ):
        go_to_next_start(lock)
        return
    if hopeless or (not locked and stays_dark(lock.edge, reading.level)):
        _give_up(lock)
    elif not locked and _is_astray(lock):
        begin_search(lock, lock.held.position, Reason.NOTHING_HERE)
    elif has_fallen(lock.climb) and not (locked or lock.detector.armed or lock.flanks.probe):
        _go_back_up(lock)
        return
    elif not locked and start_return(lock.adaptation, settings, reading, lock.climb, free):
        end_probe(lock.flanks)
        move_to(dither, settings, lock.adaptation.origin)
        return
    elif not lock.flanks.probe:
        go_uphill(lock, arrived)
    if settings.adaptive:
        set_scale(dither, adapted_scale(lock.shape, settings.axes, dither.scale, lock.status.state == LOCKED))
    # A clear slope leads to the top sooner at the short period.
    climbing = lock.climb.capped and lock.shape.slope_score > _STEEP
    if not (locked or climbing) and free and dither.bound_side == 0 and lags_far(lock.phase, settings.axes):
        lengthen(lock, 2, Notice.SLOWED)


@part
def _judge(lock: Lock) -> bool:
    """Change between `acquiring`, `locked` and `railed`. True on a peak or against a limit."""
    settings, status, shape, dwell = lock.settings, lock.status, lock.shape, lock.dwell
    near, pressed = _at_limits(lock)
    at_edge = is_at_bound(lock.dither, settings, lock.dither.bound_axis, _NEAR_RAIL)
    if status.state == RAILED:
        if shape.strongest_score < -CLEAR and not at_edge:
            notify(status, Notice.CURVES_AWAY)
        if not near:
            fire(status, Reason.FREED)
        return near
    if pressed:
        fire(status, Reason.AT_EDGE if at_edge else Reason.AT_LIMIT)
        return True
    if status.state == LOCKED:
        _keep_lock(lock)
        return True
    proved = lock.flanks.sides == BOTH_SIDES or (
        peak_evidence(dwell) > CLEAR and turns_over(dwell, settings.axes)
    )
    arrived = proved and shape.weakest_score > _CURVED and shape.miss < _CENTRED and not lock.reading.silent
    if arrived and peak_evidence(dwell) < CLEAR and below_top(lock.climb, lock.reading, dwell, shape):
        begin_again(lock)  # the flanks were not where we thought
        return False
    for i in range(settings.axes):
        arrived = arrived and rail_side(lock.dither, settings, i, ON_RAIL) == 0
    count_streak(status, arrived)
    ready = status.streak >= _STREAK and status.state == ACQUIRING and not lock.multistart.active
    if ready and is_vouched_for(lock) and is_own_peak(lock):
        fire(status, Reason.SETTLED)
        on_lock(lock)
    return arrived


@part
def _at_limits(lock: Lock) -> tuple[bool, bool]:
    """Whether any axis is near a limit, and whether any is on it with cause to go further."""
    settings, near, pressed = lock.settings, False, False
    for i in range(settings.axes):
        near |= rail_side(lock.dither, settings, i, _NEAR_RAIL) != 0
        side = rail_side(lock.dither, settings, i, ON_RAIL if settings.method == AUTO else _BESIDE_RAIL)
        if side != 0 and settings.wrap[i] == 0:
            outward = side * lock.shape.slope[i] / math.sqrt(lock.tracker.merged_covariance[i, i])
            pressed |= lock.status.state == LOCKED or outward > LIKELY
    return near, pressed


@part
def _keep_lock(lock: Lock) -> None:
    settings, status, shape, reading = lock.settings, lock.status, lock.shape, lock.reading
    if settings.method == AUTO and needs_proof(lock.detector, settings, reading, shape):
        begin_again(lock)
        fire(status, Reason.SUNK)
        return
    good = shape.weakest_score > _STILL_CURVED and not reading.silent and shape.miss < _ASTRAY
    count_streak(status, not good)
    if good:
        if shape.miss < _CENTRED and not lock.schedule.alarmed and not is_own_peak(lock):
            return
        note_signal(lock.climb, reading.centre)
        learn_signal(lock.detector, reading, lock.noise, shape, settings.axes, lock.dither.frame)
    elif status.streak >= _STREAK:
        after_slip(lock)
        if not shape.weakest_score > -_TROUGH:
            disarm(lock.detector)
        fire(status, Reason.MOVED if shape.slope_score > LIKELY else Reason.UNCURVED)
        if shape.slope_score < LIKELY and lock.detector.armed and lock.dither.settle == 0:
            suspect_slowness(lock)  # an unseen lag wears the curvature down


@part
def _is_astray(lock: Lock) -> bool:
    """Whether a faint slope leads on through the dark to no better level, as a trace of pickup does."""
    held, reading = lock.held, lock.reading
    faint = dot(lock.shape.slope, lock.shape.slope) < (held.stiffness / 2) ** 2
    dark = is_dark(held, reading) and faint
    return bool(lock.settings.search and dark and is_fruitless(lock.climb, lock.settings, reading))


@part
def _go_back_up(lock: Lock) -> None:
    """Return to the best level seen. Beyond an edge that will not bring it back, and only a search will."""
    if lock.settings.search and is_near_edge(lock.edge, lock.settings, lock.reading):
        begin_search(lock, lock.climb.highest, Reason.NOTHING_HERE)
    else:
        move_to(lock.dither, lock.settings, lock.climb.highest)
        begin_acquisition(lock)


@part
def _give_up(lock: Lock) -> None:
    if lock.detector.armed:
        lose(lock, Reason.NO_SIGNAL)
    elif lock.settings.search:
        begin_search(lock, lock.climb.anchor, Reason.NOTHING_HERE)
    else:
        lose(lock, Reason.NO_SIGNAL)
        move_to(lock.dither, lock.settings, lock.climb.anchor)
