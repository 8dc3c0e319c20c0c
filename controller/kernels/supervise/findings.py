"""Taking an experiment's frames, and acting on what it finds."""

import math

from lockfeed.controller.kernels.checks.edge import (
    falls_in_steps,
    follow_source,
    look_away,
    pass_in_steps,
    take_fall_in_steps,
)
from lockfeed.controller.kernels.checks.experiment import (
    BLANK,
    LONG_STEPS,
    SIGN_STEPS,
    WIDE_STEPS,
    add_frame,
    note_level,
    offset_now,
)
from lockfeed.controller.kernels.checks.in_step import Finding, trust_blank, weigh_blank
from lockfeed.controller.kernels.checks.pickup import hinted_bias, is_unsettled, learn_pickup
from lockfeed.controller.kernels.checks.play import WIDE_STEP, Slack, better_offset, judge_play
from lockfeed.controller.kernels.checks.side_modes import is_dark
from lockfeed.controller.kernels.checks.steps import (
    PROMPT,
    contradicts,
    evaluate_steps,
    is_curvature_false,
    is_level_ground,
    measure_lag,
)
from lockfeed.controller.kernels.constants import BLOCKS, LIKELY, LOCKED, RAILED, READINGS
from lockfeed.controller.kernels.estimate.dwell import set_doubt
from lockfeed.controller.kernels.jit import part
from lockfeed.controller.kernels.records import Lock
from lockfeed.controller.kernels.signal.dither import aim, confine, move_to, set_offset
from lockfeed.controller.kernels.signal.gate import is_suspected
from lockfeed.controller.kernels.signal.noise import colour
from lockfeed.controller.kernels.signal.phase import (
    confirm_sign,
    doubt_lag,
    forget_guessed_lag,
    set_measured_lag,
    trust_sign,
)
from lockfeed.controller.kernels.signal.reading import turned_back
from lockfeed.controller.kernels.steer.period_adaptation import blame_play, home_frame, set_home
from lockfeed.controller.kernels.steer.progress import lose_patience, note_floor, note_signal, widen_climb
from lockfeed.controller.kernels.supervise.checks import start_blank, try_wide_steps
from lockfeed.controller.kernels.supervise.measure import measure_plainly
from lockfeed.controller.kernels.supervise.memory import heed_edge
from lockfeed.controller.kernels.supervise.moves import begin_search, lengthen, turn_round
from lockfeed.controller.kernels.supervise.resets import (
    adopt_frame,
    after_lag_jump,
    after_new_lag,
    after_new_noise,
    after_play,
    begin_again,
    distrust_readings,
    forget_edges,
    forget_lag,
    stop_experiment,
)
from lockfeed.controller.kernels.supervise.schedule import (
    close_suspicion,
    hasten,
    note_interruption,
    suspect,
    wait_longer,
)
from lockfeed.controller.kernels.supervise.status import count_streak, fire, notify, withdraw
from lockfeed.controller.states import Notice, Reason

_BLANK_HOLDS = 192  # frames
_ASIDE = 41 / 12  # times the frame: the old ω then lies well above the new 2ω, and is no multiple of it
_FURTHER_ASIDE = 1.29  # and again, should that frame be in step too
_ASIDE_IN_BLOCKS = 1.13  # a block of many frames parts tones that lie much closer
_JUMP = 6.0  # standard deviations of the level or of the slope, beyond what the steps explain
_LEVEL_MISS, _SLOPE_MISS = 1.5, 0.8  # of the curvature, which the steps may explain of each
_SHORTER = 0.75  # radians of lag that a shorter period may bring, doubt included
_TOWARDS_TOP = 1.0  # amplitudes: the least that the levels have shown it to be away
_SLOWER = 8  # times the period, for an actuator that is still moving a frame after a step
_STALE = 3  # frames of a blank, after which the readings before it no longer count towards a lock
_PLAIN = 10.0  # standard deviations of a contrary slope that needs no suspicion beside it
_MOVES_LOCK = 0.3  # of the curvature: a new correction that makes the estimate useless


@part
def continue_experiment(lock: Lock) -> bool:
    """Take a frame, a block or a lock-in's reading. False if there is none."""
    settings, experiment, fit, noise = lock.settings, lock.experiment, lock.fit, lock.noise
    if not measure_plainly(lock):
        return False
    if experiment.kind > BLANK and experiment.on_peak and not fit.stale and _fell_off(lock):
        stop_experiment(lock)
        return True
    if experiment.kind and experiment.on_peak and _is_upset(lock):
        note_interruption(lock.schedule, True)
        stop_experiment(lock)
        return True
    if fit.stale:
        note_level(experiment, fit.mean)
        return True
    white = 0.0 if settings.source == READINGS else 2 * fit.variance * lock.dither.frame / fit.used**2
    if experiment.kind == BLANK:
        _weigh_blank(lock, white)
    elif add_frame(
        experiment,
        settings,
        fit,
        lock.dither.scale,
        white * colour(noise.slope),
        white / 2 * colour(noise.level),
    ):
        kind = experiment.kind
        note_interruption(lock.schedule, False)
        stop_experiment(lock)
        if kind == WIDE_STEPS:
            _conclude_wide(lock)
        else:
            _conclude_steps(lock, kind)
    else:
        set_offset(lock.dither, settings, experiment.axis, offset_now(experiment), False)
    note_level(experiment, fit.mean)
    return True


@part
def _fell_off(lock: Lock) -> bool:
    """Whether a step from the peak has crossed an edge, or the source has blinked."""
    experiment, i, offset = lock.experiment, lock.experiment.axis, offset_now(lock.experiment)
    lowest = lock.fit.mean if lock.settings.source == READINGS else lock.fit.lowest
    before = experiment.level if lock.reading.level_wander else experiment.level_before
    if not falls_in_steps(lock.edge, before, lowest, lock.shape.largest * (1 + abs(offset)) ** 2):
        return False
    side = math.copysign(1.0, offset)
    place = side * (lock.dither.target[i] / lock.settings.amplitude[i] + offset)
    heed_edge(lock, take_fall_in_steps(lock.edge, i, side, place, experiment.kind == SIGN_STEPS))
    note_interruption(lock.schedule, True)
    return True


@part
def _is_upset(lock: Lock) -> bool:
    """Whether the peak has gone or moved, which the lock must not wait to hear of."""
    experiment, fit, shape, i = lock.experiment, lock.fit, lock.shape, lock.experiment.axis
    allowed = _LEVEL_MISS * shape.largest + 3 * experiment.trend
    allowed += _JUMP * math.sqrt(2 * experiment.usual_level_variance)
    # Under a large bias the steps themselves change the level, so a second try goes through with them.
    stepping = experiment.frame <= experiment.skipped and experiment.kind != BLANK
    if abs(fit.mean - experiment.level) > allowed and not (stepping and lock.schedule.interruptions):
        return True
    if experiment.kind != LONG_STEPS or fit.stale or experiment.frame < experiment.skipped:
        return False
    lag, pickup = lock.phase.lag[i], lock.pickup[i]
    slope = turned_back(fit, i, lag)[0] / lock.dither.scale + shape.metric[i, i] * offset_now(experiment)
    slope -= pickup.cosine * math.cos(lag) + pickup.sine * math.sin(lag)
    return bool(abs(slope) > _SLOPE_MISS * shape.largest + _JUMP * math.sqrt(experiment.usual_variance))


@part
def _weigh_blank(lock: Lock, white: float) -> None:
    settings, in_step, frame = lock.settings, lock.in_step, lock.dither.frame
    finding = weigh_blank(in_step, settings, lock.fit, white, lock.shape.largest)
    patient = finding == Finding.IN_STEP or not (lock.status.state == LOCKED or lock.meter.interval)
    gated = is_suspected(lock.gate, patient)
    if finding == Finding.UNDECIDED or gated:  # to wait through dropouts is the better cure
        return
    stop_experiment(lock)
    follow_source(lock.edge, lock.fit.mean - lock.experiment.level_before)
    if finding == Finding.CLEAN:
        trust_blank(in_step, _BLANK_HOLDS, 0.0)
        withdraw(lock.status, Notice.IN_STEP)
        if in_step.frames > _STALE:
            count_streak(lock.status, False)
        return
    home = home_frame(lock.adaptation, settings)
    ratio = (
        _ASIDE_IN_BLOCKS if settings.source == BLOCKS else _FURTHER_ASIDE if lock.adaptation.home else _ASIDE
    )
    aside = min(round(ratio * home), settings.roomiest_frame)
    if aside in (home, frame):
        trust_blank(in_step, _BLANK_HOLDS // 2, in_step.found)
        notify(lock.status, Notice.IN_STEP)
        if lock.status.state == LOCKED and in_step.found > _MOVES_LOCK * lock.shape.largest:
            fire(lock.status, Reason.CHECKING)
        return
    set_home(lock.adaptation, aside)
    forget_lag(lock)
    forget_edges(lock)
    adopt_frame(lock, aside)
    notify(lock.status, Notice.STEPPED_ASIDE)
    _acquire_again(lock)


@part
def _acquire_again(lock: Lock) -> None:
    """The slope has been false: go back to the best place known, and climb from there."""
    if lock.held.known and lock.status.state != LOCKED:
        move_to(lock.dither, lock.settings, lock.held.position)
    elif lock.status.state != LOCKED and lock.climb.best_level > -math.inf:
        move_to(lock.dither, lock.settings, lock.climb.best)
    distrust_readings(lock)
    begin_again(lock)
    if lock.status.state in (LOCKED, RAILED):
        fire(lock.status, Reason.CHECKING)


@part
def _conclude_wide(lock: Lock) -> None:
    slack, locked = judge_play(lock.experiment), lock.status.state == LOCKED
    look_away(lock.edge)
    if slack == Slack.PLAY and lock.dither.settle and lock.dither.frame < lock.settings.longest_frame / 2:
        slack = Slack.SLOW  # waiting for a lagging actuator hides its creep
    if slack == Slack.PLAY:
        _shorten(lock, home_frame(lock.adaptation, lock.settings))
        after_play(lock, lock.experiment.axis)
        notify(lock.status, Notice.PLAY)
        fire(lock.status, Reason.CHECKING)
    elif slack == Slack.SLOW and lengthen(lock, _SLOWER, Notice.FAINT):
        _step_by(lock, lock.experiment.axis, 0.0 if locked else better_offset(lock.experiment, 1.0)[0])
        begin_again(lock)
    elif slack == Slack.FLAT and not locked and is_dark(lock.held, lock.reading):
        # A few dark counts can pass for a faint signal for ever, while the light is back elsewhere.
        begin_search(lock, lock.held.position, Reason.NOTHING_HERE)
    elif slack == Slack.FLAT and lock.settings.source == BLOCKS and not (locked or lock.held.known):
        begin_search(
            lock, lock.climb.anchor, Reason.NOTHING_HERE
        )  # the steps took as long as all our patience
    elif slack == Slack.FLAT and not (lock.climb.evident or lock.search.returns):
        lose_patience(lock.climb)
    elif slack == Slack.NOT_SEEN and not locked:  # there is a signal, and the dither only needs time
        offset, floor, variance = better_offset(lock.experiment, 1.0 if lock.climb.idle else LIKELY)
        if offset:  # the estimate has not led there, so it is out of date
            _step_by(lock, lock.experiment.axis, offset)
            begin_again(lock)
            widen_climb(lock.climb, WIDE_STEP / 2, 1.0)
        note_floor(lock.climb, floor, variance)
        note_signal(lock.climb, lock.dither.target)
        wait_longer(lock.schedule, False)


@part
def _step_by(lock: Lock, i: int, amplitudes: float) -> None:
    aim(
        lock.dither,
        i,
        confine(lock.settings, i, lock.dither.target[i] + amplitudes * lock.settings.amplitude[i]),
    )
    move_to(lock.dither, lock.settings, lock.dither.target)


@part
def _conclude_steps(lock: Lock, kind: int) -> None:
    steps, phase, i, on_peak = lock.steps, lock.phase, lock.experiment.axis, lock.experiment.on_peak > 0
    evaluate_steps(steps, lock.experiment, lock.reading.level_wander)
    frame, stiffness = lock.dither.frame, lock.shape.metric[i, i]
    if lock.settings.source != READINGS:  # a lock-in has its own phase, which its calibration measures
        lag, sigma = measure_lag(steps, i, on_peak)
        if not math.isnan(lag):
            _take_lag(lock, i, lag, sigma)
    if lock.dither.frame != frame:
        return
    unseen = abs(steps.slope) > 2 * math.hypot(steps.cosine, steps.sine)
    if (
        lock.status.state == LOCKED
        and unseen
        and abs(steps.slope) - 2 * math.sqrt(steps.slope_variance) > stiffness
    ):
        fire(lock.status, Reason.CHECKING)  # the levels put the top over an amplitude away
        _step_by(lock, i, math.copysign(_TOWARDS_TOP, steps.slope))
        begin_again(lock)
    if on_peak and lock.settings.source != READINGS and is_curvature_false(steps):
        after_new_noise(lock)
    elif kind == SIGN_STEPS:
        trust_sign(phase)
        if on_peak:
            heed_edge(
                lock, pass_in_steps(lock.edge, i, abs(lock.experiment.size), lock.settings, lock.reading)
            )
        if not (on_peak or lock.adaptation.play) and contradicts(steps, phase.lag[i]):
            if phase.measured[i]:
                hasten(lock.schedule, i)
            else:
                _step_by(lock, i, math.copysign(lock.experiment.size, steps.slope))
                turn_round(lock, i)
        elif not on_peak:
            confirm_sign(phase, i)
    elif kind != LONG_STEPS:
        bias = hinted_bias(steps, phase.lag[i], stiffness)
        if bias and not lock.schedule.rest:
            suspect(lock.schedule, i, bias)
            trust_blank(lock.in_step, 0, lock.in_step.size)
    elif on_peak or phase.measured[i] or is_level_ground(steps):
        _take_pickup(lock, i, stiffness, on_peak)
        if not on_peak and is_level_ground(steps) and is_dark(lock.held, lock.reading):
            begin_search(lock, lock.held.position, Reason.NOTHING_HERE)
    elif contradicts(steps, phase.lag[i]) and steps.slope**2 > _PLAIN**2 * steps.slope_variance:
        turn_round(lock, i)
    elif abs(steps.slope) > _PLAIN * (math.hypot(steps.cosine, steps.sine) + math.sqrt(steps.slope_variance)):
        try_wide_steps(lock, i)  # the level has a slope that the dither does not see
    else:
        trust_sign(phase)


@part
def _take_lag(lock: Lock, i: int, lag: float, sigma: float) -> None:
    """A lag that was measured overrules all that was guessed, and the long period that the guess brought."""
    settings, phase, frame = lock.settings, lock.phase, lock.dither.frame
    if abs(lag) > PROMPT:
        doubt_lag(phase, i)
        return
    if set_measured_lag(phase, i, lag, sigma):
        after_lag_jump(lock, i)
    after_new_lag(lock)
    if lock.adaptation.play == 1 << i:
        blame_play(lock.adaptation, 0)
        withdraw(lock.status, Notice.PLAY)
    worst = 0.0
    for axis in range(settings.axes):
        worst = max(
            worst, abs(phase.lag[axis]) + 2 * phase.measured_sigma[axis] if phase.measured[axis] else math.inf
        )
    home = home_frame(lock.adaptation, settings)
    while frame > home and math.tan(min(worst, 1.0)) * lock.dither.frame / max(frame // 2, home) < _SHORTER:
        frame = max(frame // 2, home)
    if frame < lock.dither.frame:
        _shorten(lock, frame)
        start_blank(lock)
    elif frame == home and worst < math.inf:
        withdraw(lock.status, Notice.TURNED)


@part
def _shorten(lock: Lock, frame: int) -> None:
    if frame < lock.dither.frame:
        adopt_frame(lock, frame)
    withdraw(lock.status, Notice.FAINT)
    if frame > home_frame(lock.adaptation, lock.settings):
        notify(lock.status, Notice.SLOWED)
    else:
        withdraw(lock.status, Notice.SLOWED)
        withdraw(lock.status, Notice.TURNED)


@part
def _take_pickup(lock: Lock, i: int, stiffness: float, on_peak: bool) -> None:
    pickup, present, known = lock.pickup[i], False, lock.pickup[i].present
    lag = lock.phase.lag[i] if on_peak or lock.phase.measured[i] else 0.0
    change = learn_pickup(pickup, lock.steps, lag, stiffness, on_peak)
    set_doubt(lock.dwell, i, pickup.doubt)
    if pickup.present and not known:  # a faint tone in step looks the same, and only a long blank tells
        after_new_noise(lock)
    large = change > _MOVES_LOCK * stiffness
    close_suspicion(lock.schedule, i, is_unsettled(pickup), change if large else 0.0)
    for axis in range(lock.settings.axes):
        present |= lock.pickup[axis].present > 0
    if present:
        notify(lock.status, Notice.PICKUP)
    else:
        withdraw(lock.status, Notice.PICKUP)
    if change and not on_peak:
        if not lock.phase.measured[i]:  # the lag was learnt from the pickup
            forget_guessed_lag(lock.phase, i)
            after_new_lag(lock)
        _acquire_again(lock)
    elif large:
        distrust_readings(lock)
