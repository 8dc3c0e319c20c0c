"""Making the moves that the parts of `steer` propose for `auto`."""

import math

from lockfeed.controller.kernels.basics import dot
from lockfeed.controller.kernels.checks.edge import allows_probe
from lockfeed.controller.kernels.checks.side_modes import doubt_surveys, give_up
from lockfeed.controller.kernels.constants import LIF1, LIF2, LOCKED, SAMPLES
from lockfeed.controller.kernels.estimate.dwell import forget_dwell
from lockfeed.controller.kernels.estimate.shape import describe, drifts_clearly, resolve
from lockfeed.controller.kernels.estimate.tracker import forget_estimate, track
from lockfeed.controller.kernels.jit import part
from lockfeed.controller.kernels.records import Lock, Vector
from lockfeed.controller.kernels.signal.demodulate import set_blind
from lockfeed.controller.kernels.signal.dither import (
    aim,
    confine,
    discard_pending,
    move_to,
    set_bound,
    set_drift,
    set_settling,
)
from lockfeed.controller.kernels.signal.phase import turn_lag
from lockfeed.controller.kernels.signal.reading import set_slope, set_timing
from lockfeed.controller.kernels.steer.climb import (
    backtrack,
    keep_on_leash,
    pinned_axes,
    plan_step,
    trust_radius,
)
from lockfeed.controller.kernels.steer.flanks import start_probe
from lockfeed.controller.kernels.steer.period_adaptation import level_came_back, may_lengthen, set_trial
from lockfeed.controller.kernels.steer.progress import end_climb, note_floor, widen_climb
from lockfeed.controller.kernels.steer.search import Outcome, end_search, search_on, start_search, turn_back
from lockfeed.controller.kernels.supervise.resets import (
    adopt_frame,
    after_new_lag,
    after_wrap,
    before_search,
    begin_acquisition,
)
from lockfeed.controller.kernels.supervise.status import fire, notify, withdraw
from lockfeed.controller.states import Notice, Reason

_FELT = 3.0  # standard deviations by which a move must change the slope to be waited for


@part
def wrapped(lock: Lock, i: int, position: float) -> float:
    """The position, or the same point one period further in if it is past a limit of a periodic axis."""
    settings = lock.settings
    inside = confine(settings, i, position)
    if inside == position or settings.wrap[i] == 0:
        return inside
    shift = settings.wrap[i] if position < inside else -settings.wrap[i]
    after_wrap(lock, i, shift)
    if lock.status.state == LOCKED:
        fire(lock.status, Reason.WRAPPED)
    return confine(settings, i, position + shift)


@part
def take_step(lock: Lock, step: Vector) -> None:
    """Move by so many amplitudes from where the reading was taken."""
    settings, dither = lock.settings, lock.dither
    if not math.isfinite(dot(step, step)):
        forget_estimate(lock.tracker)
        return
    for i in range(settings.axes):
        aim(dither, i, wrapped(lock, i, lock.reading.centre[i] + step[i] * settings.amplitude[i]))
    move_to(dither, settings, dither.target)


@part
def update_estimate(lock: Lock) -> None:
    settings, reading, shape, width = lock.settings, lock.reading, lock.shape, lock.climb.width
    track(lock.tracker, settings, reading, shape, lock.phase, width, lock.status.state == LOCKED)
    describe(shape, lock.tracker, settings.axes, width)
    set_settling(
        lock.dither, lock.dither.settle, _FELT * math.sqrt(reading.slope_variance[0]) / shape.largest
    )


@part
def go_uphill(lock: Lock, arrived: bool) -> None:
    """Go back from a lower level, look past a supposed top, or take Newton's step."""
    settings, reading, climb, flanks = lock.settings, lock.reading, lock.climb, lock.flanks
    if backtrack(climb, settings, reading, lock.dwell, lock.status.state == LOCKED):
        move_to(lock.dither, settings, climb.proposal)
    elif not arrived and start_probe(
        flanks,
        reading,
        lock.noise,
        lock.dwell,
        lock.shape,
        settings.axes,
        climb.width,
        lock.adaptation.trial_from > 0,
    ):
        if allows_probe(lock.edge) and not lock.dither.bound_firm:
            set_bound(lock.dither, settings, 0, 0.0, 0.0, False)
        take_step(lock, flanks.proposal)
    else:
        _step_uphill(lock)


@part
def _step_uphill(lock: Lock) -> None:
    settings, reading, tracker, shape, climb = (
        lock.settings,
        lock.reading,
        lock.tracker,
        lock.shape,
        lock.climb,
    )
    axes, dither, locked = settings.axes, lock.dither, lock.status.state == LOCKED
    radius = trust_radius(climb, reading, tracker, shape, axes)
    if locked and settings.source == SAMPLES:
        set_drift(dither, settings, shape.drift, drifts_clearly(shape, tracker, axes))
        if dither.gliding:
            set_timing(reading, reading.elapsed, 0.5 + 0.5 / dither.frame)
    plan_step(climb, tracker, shape, axes, radius, reading.lead, locked)
    # An axis pressed against its limit stays there, and the others do the best that they can without it.
    pinned = pinned_axes(climb, settings, dither)
    if pinned and axes > 1:
        resolve(shape, tracker, axes, pinned)
        plan_step(climb, tracker, shape, axes, radius, reading.lead, locked)
    if climb.idle > 0 and not locked:
        keep_on_leash(climb, settings, reading, shape, lock.flanks.sides)
    take_step(lock, climb.proposal)


@part
def go_to_next_start(lock: Lock) -> None:
    move_to(lock.dither, lock.settings, lock.multistart.proposal)
    begin_acquisition(lock)
    fire(lock.status, Reason.NEXT_START if lock.multistart.active else Reason.BEST_START)


@part
def begin_search(lock: Lock, origin: Vector, reason: Reason) -> None:
    # Long frames make a search slow: go back on a suspicion that no lag bore out.
    if lock.adaptation.trial_from and lock.dither.settle == 0:
        adopt_frame(lock, lock.adaptation.trial_from)
        withdraw(lock.status, Notice.FAINT)
    set_trial(lock.adaptation, 0)
    if reason != Reason.LESSER and not lock.search.active:
        doubt_surveys(lock.held)
    start_search(lock.search, lock.settings, origin)
    before_search(lock)
    _visit(lock)
    fire(lock.status, reason)


@part
def _visit(lock: Lock) -> None:
    move_to(lock.dither, lock.settings, lock.search.proposal.place)
    discard_pending(lock.dither, lock.dither.unsettled)
    forget_dwell(lock.dwell)


@part
def continue_search(lock: Lock) -> None:
    outcome, proposal = search_on(lock.search, lock.settings, lock.reading, lock.dwell), lock.search.proposal
    if proposal.inverted and not lock.adaptation.play:
        notify(lock.status, Notice.INVERTED)
    if outcome == Outcome.VISIT:
        _visit(lock)
    elif outcome != Outcome.STAY:
        move_to(lock.dither, lock.settings, proposal.place)
        if outcome == Outcome.FOUND:
            end_climb(lock.climb)
        begin_acquisition(lock)
        widen_climb(lock.climb, proposal.width, proposal.patience)
        if outcome == Outcome.FOUND and lock.search.floor.count and lock.search.returns:
            note_floor(lock.climb, lock.search.floor.value, lock.search.floor.variance)
        if outcome == Outcome.NOTHING_BETTER:
            give_up(lock.held)
            end_search(lock.search)
            fire(lock.status, Reason.BEST_START)
        else:
            fire(lock.status, Reason.FOUND if outcome == Outcome.FOUND else Reason.RETRY)


@part
def leave_blind_spot(lock: Lock) -> None:
    """A search has come to a place with no valid readings, such as where the reference is dark."""
    if turn_back(lock.search, lock.settings):
        set_blind(lock.fit, 0)
        _visit(lock)


@part
def turn_round(lock: Lock, i: int) -> None:
    """A slope has the wrong sign: correct its lag and begin again."""
    settings, reading = lock.settings, lock.reading
    turn_lag(lock.phase, i)
    set_slope(reading, i, -reading.slope[i], reading.slope_variance[i])
    if math.cos(lock.phase.lag[i]) < 0 and settings.method not in (LIF1, LIF2):
        notify(lock.status, Notice.TURNED)
    after_new_lag(lock)
    begin_acquisition(lock)
    forget_dwell(lock.dwell)
    if lock.status.state == LOCKED:
        fire(lock.status, Reason.MOVED)


@part
def lengthen(lock: Lock, factor: int, notice: Notice) -> bool:
    """Take a longer period. False if the period is the user's, as long as it may be, or known to do."""
    frame = min(factor * lock.dither.frame, lock.settings.longest_frame)
    if not may_lengthen(lock.adaptation, lock.settings, lock.phase, lock.dither.frame):
        return False
    if notice != Notice.SLOWED and lock.adaptation.trial_from == 0:
        set_trial(lock.adaptation, lock.dither.frame)
    adopt_frame(lock, frame)
    notify(lock.status, notice)
    return True


@part
def continue_return(lock: Lock) -> bool:
    """Back at the start of a leg. True if the level has followed, though the dither saw little of it."""
    adaptation = lock.adaptation
    followed = level_came_back(adaptation, lock.reading.level)
    if not adaptation.returning and (adaptation.rise > 0 or not followed):
        move_to(lock.dither, lock.settings, adaptation.place)
    return followed
