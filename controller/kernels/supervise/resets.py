"""Every reset that crosses parts: for each event, which parts must forget what.

A part's record is written only by that part, so each line here is a call to its owner. The one event that
is not here is a new amplitude, for which `lock.lock_memory.rescale` recounts the estimates in Python.
"""

from lockfeed.controller.kernels.checks.edge import forget_edge, look_away
from lockfeed.controller.kernels.checks.experiment import end_experiment
from lockfeed.controller.kernels.checks.in_step import trust_blank
from lockfeed.controller.kernels.checks.pickup import forget_pickup
from lockfeed.controller.kernels.checks.side_modes import forget_peak, shift_peak
from lockfeed.controller.kernels.checks.steps import forget_responses
from lockfeed.controller.kernels.constants import BLOCKS, CLEAR, LIF1, LIF2, LOCKED, READINGS
from lockfeed.controller.kernels.estimate.dwell import forget_dwell, peak_evidence, set_doubt
from lockfeed.controller.kernels.estimate.tracker import forget_estimate, shift_estimate
from lockfeed.controller.kernels.jit import part
from lockfeed.controller.kernels.records import Lock
from lockfeed.controller.kernels.signal.demodulate import empty_window, set_blind
from lockfeed.controller.kernels.signal.dither import (
    discard_pending,
    set_bound,
    set_offset,
    set_scale,
    set_settling,
    stop_gliding,
    tabulate,
)
from lockfeed.controller.kernels.signal.hum import forget_hum
from lockfeed.controller.kernels.signal.noise import forget_history, forget_noise, forget_quadrature
from lockfeed.controller.kernels.signal.phase import (
    doubt_lag,
    forget_guessed_lag,
    forget_lines,
    settling_samples,
    turns_sign_round,
)
from lockfeed.controller.kernels.signal.reading import forget_reading, shift_reading
from lockfeed.controller.kernels.steer.flanks import begin_flanks, end_probe, forget_flanks, settle_flanks
from lockfeed.controller.kernels.steer.paper import begin_frame, empty_ring, forget_swings, shift_swings
from lockfeed.controller.kernels.steer.period_adaptation import (
    blame_play,
    end_return,
    forget_leg,
    set_home,
    set_trial,
)
from lockfeed.controller.kernels.steer.progress import (
    BOTH_SIDES,
    begin_climb,
    end_climb,
    note_signal,
    recount_climb,
    resume_climb,
    shift_climb,
    widen_climb,
)
from lockfeed.controller.kernels.steer.search import end_search
from lockfeed.controller.kernels.supervise.loss_detector import (
    arm,
    disarm,
    forget_doubt,
    forget_fading,
    learn_signal,
    set_good,
    shift_good,
)
from lockfeed.controller.kernels.supervise.schedule import (
    check_at_once,
    note_speed,
    restart_schedule,
    set_alarm,
)
from lockfeed.controller.kernels.supervise.status import count_streak, fire, notify, withdraw
from lockfeed.controller.states import Notice, Reason


@part
def begin_acquisition(lock: Lock) -> None:
    """Start at the target, knowing nothing of the peak."""
    begin_climb(lock.climb, lock.dither.target)
    begin_flanks(lock.flanks)
    forget_leg(lock.adaptation)
    end_return(lock.adaptation)
    forget_estimate(lock.tracker)
    disarm(lock.detector)
    count_streak(lock.status, False)
    set_scale(lock.dither, 1.0)


@part
def begin_again(lock: Lock) -> None:
    """Acquire afresh a peak whose width we know."""
    width = lock.climb.width
    begin_acquisition(lock)
    widen_climb(lock.climb, width, 1.0)


@part
def start_over(lock: Lock) -> None:
    """After a restart or a new goal, only what is known of the noise and the actuator holds."""
    settings, dither = lock.settings, lock.dither
    end_climb(lock.climb)
    settle_flanks(lock.flanks, 0)
    begin_acquisition(lock)
    _drop_samples(lock, lock.paper.slot, dither.unsettled)
    forget_swings(lock.paper, dither.setpoint)
    forget_reading(lock.reading, dither.setpoint)
    forget_history(lock.noise, settings.axes)
    forget_dwell(lock.dwell)
    end_search(lock.search)
    set_blind(lock.fit, 0)
    restart_schedule(lock.schedule)
    _forget_ground(lock)
    for i in range(settings.axes):
        doubt_lag(lock.phase, i)
    fire(lock.status, Reason.RESTARTED)


@part
def _forget_ground(lock: Lock) -> None:
    forget_peak(lock.held)
    forget_edges(lock)


@part
def forget_edges(lock: Lock) -> None:
    forget_edge(lock.edge)
    set_bound(lock.dither, lock.settings, 0, 0.0, 0.0, False)
    withdraw(lock.status, Notice.EDGE)


@part
def stop_experiment(lock: Lock) -> None:
    end_experiment(lock.experiment)
    set_offset(lock.dither, lock.settings, lock.experiment.axis, 0.0, False)


@part
def forget_lag(lock: Lock) -> None:
    """What passed for a lag had another cause."""
    for i in range(lock.settings.axes):
        if not lock.phase.measured[i]:
            forget_guessed_lag(lock.phase, i)
    set_trial(lock.adaptation, 0)
    for notice in (Notice.SLOWED, Notice.FAINT, Notice.TURNED):
        withdraw(lock.status, notice)


@part
def after_new_signal(lock: Lock) -> None:
    """The samples so far were not what they seemed: repeats, or darkness."""
    stop_experiment(lock)
    _drop_samples(lock, lock.paper.slot, lock.dither.settle + 1)
    forget_noise(lock.noise)
    after_noise_change(lock)
    forget_reading(lock.reading, lock.dither.setpoint)
    begin_acquisition(lock)
    forget_dwell(lock.dwell)


@part
def after_pacing(lock: Lock) -> None:
    """Repeats or dropouts had passed for a lag, a fall or an interference."""
    for i in range(lock.settings.axes):
        doubt_lag(lock.phase, i)
    forget_lag(lock)
    set_home(lock.adaptation, 0)
    withdraw(lock.status, Notice.STEPPED_ASIDE)
    adopt_frame(lock, lock.settings.first_frame)
    forget_edges(lock)
    end_search(lock.search)


@part
def _drop_samples(lock: Lock, ring_slot: int, unsettled: int) -> None:
    empty_ring(lock.paper, lock.settings, ring_slot)
    empty_window(lock.fit, lock.settings, lock.dither.frame)
    begin_frame(lock.paper, lock.dither.setpoint)
    discard_pending(lock.dither, unsettled)


@part
def on_lock(lock: Lock) -> None:
    end_climb(lock.climb)
    settle_flanks(lock.flanks, BOTH_SIDES)
    end_search(lock.search)
    rearm(lock)
    if peak_evidence(lock.dwell) < CLEAR:  # only the flanks vouch for it
        check_at_once(lock.schedule)
    for notice in (Notice.INVERTED, Notice.CURVES_AWAY, Notice.PLAIN):
        withdraw(lock.status, notice)


@part
def rearm(lock: Lock) -> None:
    arm(lock.detector, lock.reading)
    learn_signal(lock.detector, lock.reading, lock.noise, lock.shape, lock.settings.axes, lock.dither.frame)


@part
def after_slip(lock: Lock) -> None:
    forget_flanks(lock.flanks)
    recount_climb(lock.climb)
    forget_leg(lock.adaptation)


@part
def after_loss(lock: Lock) -> None:
    stop_experiment(lock)
    set_scale(lock.dither, 1.0)
    stop_gliding(lock.dither)
    forget_dwell(lock.dwell)
    end_probe(lock.flanks)
    end_return(lock.adaptation)
    forget_doubt(lock.detector)


@part
def after_return(lock: Lock) -> None:
    forget_fading(lock.detector)
    note_signal(lock.climb, lock.climb.anchor)


@part
def before_search(lock: Lock) -> None:
    disarm(lock.detector)
    forget_estimate(lock.tracker)
    set_scale(lock.dither, 1.0)


@part
def after_hold(lock: Lock) -> None:
    resume_climb(lock.climb, lock.dither.target)
    set_good(lock.detector, lock.dither.target)
    end_probe(lock.flanks)
    end_return(lock.adaptation)


@part
def after_wrap(lock: Lock, i: int, shift: float) -> None:
    """What has been learnt holds one period of the plant away as well."""
    shift_estimate(lock.tracker, i, shift)
    shift_reading(lock.reading, i, shift)
    shift_climb(lock.climb, i, shift)
    shift_good(lock.detector, i, shift)
    shift_swings(lock.paper, i, shift)
    shift_peak(lock.held, i, shift)
    note_speed(lock.schedule, 1.0)  # an experiment would leave a running peak behind at the limit
    look_away(lock.edge)


@part
def distrust_readings(lock: Lock) -> None:
    """The readings so far were misjudged, so nothing may rest on them."""
    forget_estimate(lock.tracker)
    forget_dwell(lock.dwell)


@part
def after_new_noise(lock: Lock) -> None:
    """What has come may keep time with the dither."""
    after_noise_change(lock)
    trust_blank(lock.in_step, 0, lock.in_step.size)
    set_alarm(lock.schedule, lock.settings.source != READINGS)


@part
def after_edge(lock: Lock) -> None:
    """An edge, or the heat that leads to it, had passed for pickup or for a slow actuator."""
    _forget_pickups(lock)
    if lock.adaptation.trial_from and lock.dither.settle == 0:
        adopt_frame(lock, lock.adaptation.trial_from)
        forget_lag(lock)


@part
def _forget_pickups(lock: Lock) -> None:
    for i in range(lock.settings.axes):
        forget_pickup(lock.pickup[i])
        set_doubt(lock.dwell, i, 0.0)
    withdraw(lock.status, Notice.PICKUP)


@part
def after_play(lock: Lock, i: int) -> None:
    """Play had passed for an edge, or for a signal with no peak."""
    blame_play(lock.adaptation, 1 << i)
    _forget_ground(lock)
    for notice in (Notice.INVERTED, Notice.CURVES_AWAY, Notice.PLAIN):
        withdraw(lock.status, notice)


@part
def after_noise_change(lock: Lock) -> None:
    for i in range(lock.settings.axes):
        forget_hum(lock.hum[i])


@part
def after_noise_ends(lock: Lock) -> None:
    distrust_readings(lock)
    forget_flanks(lock.flanks)


@part
def after_lag_jump(lock: Lock, i: int) -> None:
    distrust_readings(lock)
    forget_flanks(lock.flanks)
    forget_quadrature(lock.noise, i)
    if lock.status.state != LOCKED:
        disarm(lock.detector)


@part
def after_new_lag(lock: Lock) -> None:
    settings, dither = lock.settings, lock.dither
    set_settling(dither, settling_samples(lock.phase, settings, dither.frame), dither.felt)
    if settings.method in (LIF1, LIF2) and turns_sign_round(lock.phase, settings.axes):
        notify(lock.status, Notice.LAGGING)


@part
def _set_frequency(lock: Lock, frame: int, block: int, ratio: float) -> None:
    tabulate(lock.dither, lock.settings, frame, block)
    empty_window(lock.fit, lock.settings, frame)
    forget_lines(lock.phase, lock.settings.axes, ratio)
    after_noise_change(lock)
    after_new_lag(lock)
    _forget_pickups(lock)
    withdraw(lock.status, Notice.IN_STEP)
    trust_blank(lock.in_step, 0, 0.0)
    forget_responses(lock.steps, lock.settings.axes)
    restart_schedule(lock.schedule)


@part
def adopt_frame(lock: Lock, frame: int) -> None:
    """`auto` has chosen another period."""
    block = frame * max(round(lock.dither.block / frame), 1) if lock.settings.source == BLOCKS else frame
    _set_frequency(lock, frame, block, lock.dither.frame / frame)
    distrust_readings(lock)
    forget_leg(lock.adaptation)
    end_probe(lock.flanks)


@part
def after_new_frequency(lock: Lock, ratio: float) -> None:
    """The user has changed the dither's frequency by a ratio. The pending output stands as that of t = 0."""
    set_trial(lock.adaptation, 0)
    set_home(lock.adaptation, 0)
    for i in range(lock.settings.axes):
        doubt_lag(lock.phase, i)
    _set_frequency(lock, lock.dither.frame, lock.dither.block, ratio)
    empty_ring(lock.paper, lock.settings, lock.paper.cycle - 1)
    discard_pending(lock.dither, 1)
    if lock.noise.quiet and lock.status.state != LOCKED:
        forget_estimate(lock.tracker)  # it was made in a noise that has just ended
    forget_noise(lock.noise)


@part
def after_new_law(lock: Lock) -> None:
    """The method or the amplitude has changed: the samples so far are of no use to it."""
    _drop_samples(lock, lock.dither.slot % lock.paper.cycle, lock.dither.settle + 1)
    set_scale(lock.dither, 1.0)
    _forget_ground(lock)
    blame_play(lock.adaptation, 0)
    withdraw(lock.status, Notice.PLAY)
    end_probe(lock.flanks)
    end_return(lock.adaptation)
