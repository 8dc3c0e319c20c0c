"""When each experiment runs. They cost signal: around the first lock, on suspicion, and else rarely."""

import math

from lockfeed.controller.kernels.basics import clip, dot, pair
from lockfeed.controller.kernels.checks.edge import is_beside_edge, is_near_edge, take_untried
from lockfeed.controller.kernels.checks.experiment import (
    BLANK,
    LONG_STEPS,
    SHORT_STEPS,
    SIGN_STEPS,
    WIDE_STEPS,
    begin_experiment,
    expect,
    offset_now,
    place_experiment,
)
from lockfeed.controller.kernels.checks.in_step import age_blank, begin_blank
from lockfeed.controller.kernels.checks.play import WIDE_STEP
from lockfeed.controller.kernels.checks.steps import STEP
from lockfeed.controller.kernels.constants import ACQUIRING, AUTO, CLEAR, LOCKED, RAILED, READINGS, SAMPLES
from lockfeed.controller.kernels.estimate.shape import drifts_clearly
from lockfeed.controller.kernels.jit import part
from lockfeed.controller.kernels.records import Lock
from lockfeed.controller.kernels.signal.demodulate import FREQUENT_SPIKES
from lockfeed.controller.kernels.signal.dither import set_drift, set_offset
from lockfeed.controller.kernels.signal.gate import is_frequent, watch_afresh
from lockfeed.controller.kernels.signal.reading import turned_back
from lockfeed.controller.kernels.steer.period_adaptation import home_frame
from lockfeed.controller.kernels.steer.progress import has_contrast
from lockfeed.controller.kernels.supervise.loss_detector import is_uneasy
from lockfeed.controller.kernels.supervise.moves import lengthen
from lockfeed.controller.kernels.supervise.resets import after_new_noise, begin_again
from lockfeed.controller.kernels.supervise.schedule import (
    FIRST_PATIENCE,
    count_frame,
    is_due,
    next_axis,
    note_quadrature,
    note_response,
    note_speed,
    note_spikes,
    note_trial,
    set_alarm,
    suspect,
    wait_longer,
)
from lockfeed.controller.kernels.supervise.status import fire
from lockfeed.controller.states import Notice, Reason

_BLANK_FRAMES = 130.0  # over the squared signal to noise of the curvature: what hides in the noise then shows
_LONG_BLANK, _SHORT_BLANK = 12, 3.0  # frames at most, and fewer where they are long
_LEG_FRAMES, _LONGEST_LEG = 8, 12  # half of which a pickup has to die away in
_ASKEW, _ASKEW_SHARE = 5.0, 0.004  # standard deviations and share of the curvature that are suspect
_HARMLESS = 0.25  # amplitudes of bias that a lock may have, if it says so
_UNFIT = 0.8  # amplitudes of suspected bias, at which the lock does not stand while it is checked
_IDLE, _LONG_CLIMB = 30.0, 160  # frames with no evidence, and in all, after which faintness is suspect
_TRIALS_FIRST = 2  # of wide steps, before a faint answer earns a blank
_COARSE = 0.6  # amplitudes to which one frame places the peak; steps would then show only a gross bias
_SHARP = 0.2  # likewise; a noisier lock loses more by a long pause than a hidden pickup costs it
_THOROUGH_ROUND = 1  # has the long experiment, suspicion or not
_ANSWERS, _MUTE = 2.2, 1.7  # mean power of an axis's tones over their noise
_AUDIBLE = 6.0  # squared signal to noise of the curvature in one frame
_FAST_DRIFT = 0.1  # amplitudes per frame
_SIGN_STEP = 1.5  # amplitudes: off the peak, where the levels must show the curvature too
_SHIFT = 3.0  # amplitudes by which wide steps try other ground each time, since a top shows no slope


@part
def is_vouched_for(lock: Lock) -> bool:
    """Whether the checks allow `locked`."""
    if lock.settings.method != AUTO:
        return True
    done = lock.in_step.valid > 0 or not _is_blank_first(lock)
    for i in range(lock.settings.axes):  # within play, nothing shows where the actuator is
        done = done and not (lock.adaptation.play >> i & 1 and lock.schedule.second[i] < 2 * _ANSWERS)
    return done and _swallowed_axis(lock) < 0 and lock.in_step.size <= _HARMLESS * lock.shape.largest


@part
def _swallowed_axis(lock: Lock) -> int:
    """An axis that does not answer the dither, though the curvature that its steps met would show; or −1."""
    untried = lock.schedule.trials < _TRIALS_FIRST * lock.settings.axes and not lock.adaptation.trial_from
    if untried and lock.climb.frames > FIRST_PATIENCE / 2:
        for i in range(lock.settings.axes):
            audible = lock.shape.metric[i, i] ** 2 > _AUDIBLE * lock.reading.curvature_variance[pair(i, i)]
            if audible and lock.schedule.second[i] < _MUTE and lock.settings.source != READINGS:
                return i
    return -1


@part
def _is_blank_first(lock: Lock) -> bool:
    """A blank follows the lock where it takes a stream's whole queue, or where the peak would run off."""
    moving = (
        math.sqrt(dot(lock.shape.drift, lock.shape.drift)) > _FAST_DRIFT and lock.shape.weakest_score > CLEAR
    )
    return lock.settings.source == SAMPLES and not (moving or is_fast(lock))


@part
def plan_checks(lock: Lock) -> None:
    """After each reading that `auto` has acted on."""
    settings, schedule, reading, state = lock.settings, lock.schedule, lock.reading, lock.status.state
    age_blank(lock.in_step)
    doubting = lock.detector.armed and lock.detector.doubt
    doubting = doubting or (state == LOCKED and lock.status.streak)  # an experiment would put off the verdict
    busy = lock.experiment.kind or lock.flanks.probe or lock.adaptation.returning or doubting
    if state not in (ACQUIRING, LOCKED, RAILED) or busy or not lock.tracker.started:
        return
    _gather_suspicion(lock)
    locked, length = state == LOCKED, lock.dither.frame // home_frame(lock.adaptation, settings)
    if locked and note_spikes(schedule, lock.fit.spike_rate > FREQUENT_SPIKES):
        after_new_noise(lock)
    # With no noise patience is soon out, so a signal that a search found by its level is checked sooner.
    length = 1 if lock.dither.settle or not _is_mute(lock, 0) else length  # play may have lengthened it
    count_frame(schedule, locked, lock.climb.idle if lock.search.returns else 0.0, state == RAILED, length)
    due = is_due(schedule, locked) and not lock.multistart.active and (locked or not is_fast(lock))
    # One axis that has lately shown some evidence needs only time, unless its level shows far more than ω.
    faint = not locked and settings.axes == 1 and _is_faint(lock, 0)
    contrast = has_contrast(lock.climb, reading)
    patient = (
        lock.climb.idle < _IDLE and lock.climb.frames < _LONG_CLIMB and not (contrast or lock.held.known)
    )
    faint = faint and not is_frequent(lock.gate)
    due = due and not (faint and patient)
    blank_due = due and (lock.held.known or not faint or schedule.trials >= _TRIALS_FIRST)
    blank_due = blank_due and not (locked and _is_coarse(lock, schedule.axis))
    arriving = state == ACQUIRING and lock.status.streak > 1 and _is_blank_first(lock)
    if (
        not lock.in_step.valid
        and settings.source != READINGS
        and (blank_due or arriving or (locked and schedule.alarmed))
    ):
        start_blank(lock)
    elif state == ACQUIRING and lock.status.streak and _swallowed_axis(lock) >= 0:
        try_wide_steps(lock, _swallowed_axis(lock))
    elif locked and take_untried(lock.edge):
        start_steps(lock, SIGN_STEPS, lock.edge.axis)
    elif due and math.isnan(reading.level):
        wait_longer(schedule, locked)
    elif due and locked:
        _check_lock(lock)
    elif due:
        _check_climb(lock, next_axis(schedule, settings.axes, False))


@part
def _gather_suspicion(lock: Lock) -> None:
    """On the peak nothing answers at ω, so what stands in quadrature there is foreign."""
    settings, schedule, reading, fit = lock.settings, lock.schedule, lock.reading, lock.fit
    if lock.status.state == LOCKED and drifts_clearly(lock.shape, lock.tracker, settings.axes):
        note_speed(schedule, math.sqrt(dot(lock.shape.drift, lock.shape.drift)))
    else:
        note_speed(schedule, 0.0)
    for i in range(settings.axes):
        variance, tone2 = reading.slope_variance[i] * reading.scale**2, settings.axes + i * i + 2 * i
        power = (fit.cosine[i] ** 2 + fit.sine[i] ** 2) / variance / 2
        note_response(schedule, i, power, (fit.cosine[tone2] ** 2 + fit.sine[tone2] ** 2) / variance / 2)
        mean = schedule.quadrature[i]
        if lock.status.state == LOCKED and not reading.disturbed and settings.source != READINGS:
            # A level that ramps through the frame leaks into quadrature too.
            leak = 0.0 if math.isnan(reading.level_change) else reading.level_change**2 / 8
            note_quadrature(schedule, i, turned_back(fit, i, lock.phase.lag[i])[1], variance + leak)
            least = _ASKEW_SHARE * lock.shape.metric[i, i]
            if mean.value**2 > _ASKEW**2 * mean.variance + least**2 and not schedule.rest:
                suspect(schedule, i, abs(mean.value))


@part
def _check_lock(lock: Lock) -> None:
    settings, schedule, seen = lock.settings, lock.schedule, lock.detector.stiffness
    coarse = _is_coarse(lock, schedule.axis)
    thorough = schedule.rounds == _THOROUGH_ROUND and settings.source == SAMPLES
    i = next_axis(schedule, settings.axes, True)
    if is_beside_edge(lock.edge, settings, lock.reading):
        return
    bias, stiffness = schedule.bias[i], lock.shape.metric[i, i]
    slow = lock.dither.settle > 0 or lock.dither.frame > home_frame(lock.adaptation, settings)
    fast = is_fast(lock)
    # Where the peak wanders, the lock is too coarse for a bias that only the long experiment shows.
    quiet = _LEG_FRAMES * lock.tracker.walk < lock.tracker.merged_covariance[i, i]
    quiet = quiet and lock.reading.slope_variance[i] < (_SHARP * stiffness) ** 2
    unheard = seen.value + 2 * math.sqrt(seen.variance) < stiffness / 2 or _is_outdone(lock)
    if _is_mute(lock, i) and unheard:
        try_wide_steps(lock, i)
    elif coarse and not slow:
        return
    elif (bias > 0 or (thorough and quiet)) and not fast and lock.phase.measured[i] >= slow:
        if start_steps(lock, LONG_STEPS, i) and bias > _UNFIT * stiffness:
            fire(lock.status, Reason.CHECKING)
    elif not fast or (slow and not lock.phase.measured[i]):
        start_steps(lock, SHORT_STEPS, i)


@part
def is_fast(lock: Lock) -> bool:
    """Whether the peak moves too fast to be left alone for long."""
    return lock.schedule.speed > _FAST_DRIFT


@part
def _is_coarse(lock: Lock, i: int) -> bool:
    """Whether routine checks after the first would cost more in noise than they could find in bias."""
    coarse = lock.reading.slope_variance[i] > (_COARSE * lock.shape.metric[i, i]) ** 2
    return bool(coarse and lock.schedule.rounds and not lock.schedule.bias[i])


@part
def _is_faint(lock: Lock, i: int) -> bool:
    return bool(max(lock.schedule.first[i], lock.schedule.second[i]) < _ANSWERS)


@part
def _is_outdone(lock: Lock) -> bool:
    """Whether some axis answers loudly, so that 2ω proves a peak though another may have play."""
    loudest = 0.0
    for i in range(lock.settings.axes):
        loudest = max(loudest, lock.schedule.second[i])
    return loudest > 2 * _ANSWERS and lock.schedule.trials < _TRIALS_FIRST


@part
def _is_mute(lock: Lock, i: int) -> bool:
    return bool(max(lock.schedule.first[i], lock.schedule.second[i]) < _MUTE)


@part
def try_wide_steps(lock: Lock, i: int) -> None:
    if lock.settings.search and not lock.adaptation.play:
        start_steps(lock, WIDE_STEPS, i)
    note_trial(lock.schedule)


@part
def suspect_slowness(lock: Lock) -> None:
    """Wide steps tell a slow actuator from play. Where they cannot run, a longer period is the only test."""
    if lock.settings.search and lock.settings.axes == 1:
        try_wide_steps(lock, 0)
    if not lock.experiment.kind and lengthen(lock, 4, Notice.FAINT):
        begin_again(lock)


@part
def _check_climb(lock: Lock, i: int) -> None:
    """A climb that does not end: a slope may be false, or an axis may not be moving at all."""
    if _is_faint(lock, i):
        try_wide_steps(lock, i)
    elif (
        lock.schedule.first[i] > _MUTE
        and not lock.edge.proved
        and not is_near_edge(lock.edge, lock.settings, lock.reading)
    ):
        start_steps(lock, LONG_STEPS, i)


@part
def start_blank(lock: Lock) -> None:
    reading, schedule, least = lock.reading, lock.schedule, 1.0
    if lock.status.state == LOCKED and is_uneasy(lock.detector):  # the blank will put off the verdict
        fire(lock.status, Reason.CHECKING)
    for i in range(lock.settings.axes):
        least = max(least, _BLANK_FRAMES * reading.slope_variance[i] / lock.shape.metric[i, i] ** 2)
    if lock.status.state == LOCKED and lock.in_step.size == 0 and not schedule.alarmed:
        least = min(least, 2.0)
    if dot(schedule.bias, schedule.bias) > 0 or schedule.stuck >= FIRST_PATIENCE:
        least = max(least, _LONG_BLANK / 3)
    if schedule.alarmed or (is_frequent(lock.gate) and schedule.stuck >= FIRST_PATIENCE):
        least = _LONG_BLANK
    least = 1.0 if is_fast(lock) else least
    wary = schedule.alarmed or (schedule.stuck >= FIRST_PATIENCE and not lock.status.streak)
    most = _LONG_BLANK if wary else 2 * _LONG_BLANK / 3
    most = most if lock.settings.source == SAMPLES else _LONG_BLANK / 3
    length = lock.dither.frame // home_frame(lock.adaptation, lock.settings)
    most = max(most / max(length, lock.meter.interval / _SHORT_BLANK), _SHORT_BLANK)
    set_alarm(schedule, False)
    watch_afresh(lock.gate)
    begin_blank(lock.in_step, int(min(least, most)))
    begin_experiment(lock.experiment, BLANK, 0, 1, 0)
    place_experiment(lock.experiment, 0.0, 0.0, lock.status.state == LOCKED)
    _launch(lock)


@part
def start_steps(lock: Lock, kind: int, i: int) -> bool:
    """False if the limits leave no room."""
    settings, dither, locked = lock.settings, lock.dither, lock.status.state == LOCKED
    size, middle, frames = STEP * dither.scale, 0.0, 2
    low, high = settings.low[i] + settings.amplitude[i], settings.high[i] - settings.amplitude[i]
    if kind == WIDE_STEPS:
        size, middle, frames = WIDE_STEP, _SHIFT * ((lock.schedule.trials + 1) % 3 - 1), 3
        low, high = settings.search_low[i], settings.search_high[i]
    elif kind == SIGN_STEPS:
        size = _SIGN_STEP
    elif kind == LONG_STEPS:
        size = size if locked else _SIGN_STEP
        frames = _LONGEST_LEG if lock.pickup[i].present else _LEG_FRAMES
        frames = max(frames * settings.first_frame // dither.block, 2)
    elif dither.settle == 0 and dither.frame <= home_frame(lock.adaptation, lock.settings):
        frames = 1
    low, high = (
        (low - dither.target[i]) / settings.amplitude[i],
        (high - dither.target[i]) / settings.amplitude[i],
    )
    if high - low < 2 * size:
        return False
    middle = clip(middle, low + size, high - size)
    begin_experiment(lock.experiment, kind, i, frames, frames // 2)
    place_experiment(lock.experiment, middle, size, locked and kind != WIDE_STEPS)
    _launch(lock)
    return True


@part
def _launch(lock: Lock) -> None:
    experiment, reading, i = lock.experiment, lock.reading, lock.experiment.axis
    variance = reading.slope_variance[i] * reading.scale**2
    expect(experiment, reading.level, reading.level_change, variance, reading.level_variance)
    set_offset(lock.dither, lock.settings, i, offset_now(experiment), experiment.kind == BLANK)
    if lock.settings.source == SAMPLES and (experiment.kind == BLANK or lock.dither.gliding):
        shape = lock.shape
        # A drift that the estimate's own doubt hides over a few frames may not be there at all.
        plain = (
            _LEG_FRAMES * dot(shape.drift, shape.drift) > shape.uncertainty[i]
            or experiment.kind == LONG_STEPS
        )
        drifting = plain and not lock.edge.side and drifts_clearly(shape, lock.tracker, lock.settings.axes)
        set_drift(lock.dither, lock.settings, shape.drift, drifting)
