"""Acting on what the lock remembers of the ground: the peak that it held, and where the signal fell off."""

import math

from lockfeed.controller.kernels.basics import dot
from lockfeed.controller.kernels.checks.edge import (
    Event,
    allows_probe,
    furthest_allowed,
    lift_bound,
    look_away,
    watch_for_edge,
)
from lockfeed.controller.kernels.checks.side_modes import (
    has_settled,
    is_elsewhere,
    is_exhausted,
    is_far_lower,
    is_lower,
    is_regained,
    note_lesser,
    note_motion,
    remember,
    settle_for_less,
)
from lockfeed.controller.kernels.constants import AUTO, HELD, LOCKED, LOST, READINGS, SEARCHING
from lockfeed.controller.kernels.estimate.dwell import level_here
from lockfeed.controller.kernels.jit import part
from lockfeed.controller.kernels.records import Lock
from lockfeed.controller.kernels.signal.dither import set_bound
from lockfeed.controller.kernels.steer.search import end_search, look_higher, set_origin
from lockfeed.controller.kernels.supervise.moves import begin_search
from lockfeed.controller.kernels.supervise.resets import after_edge
from lockfeed.controller.kernels.supervise.status import fire, notify, withdraw
from lockfeed.controller.states import Notice, Reason

_ANSWER = 2.5  # mean power of a tone over its noise
_CLEAR_SLOPE = 4.0  # mean power at ω, over its noise


@part
def mind_edges(lock: Lock) -> None:
    """Before a reading is acted on: bound the setpoint by what is known or suspected of an edge."""
    settings, edge, reading, state = lock.settings, lock.edge, lock.reading, lock.status.state
    # Where the dither gets no answer, the level falls late or in steps with no edge at all.
    answers = state == LOCKED or edge.side != 0
    for i in range(settings.axes):
        answers |= max(lock.schedule.first[i], lock.schedule.second[i]) > _ANSWER
    if state in (SEARCHING, HELD) or lock.adaptation.play or not answers:
        look_away(edge)
        if state == SEARCHING and lock.search.lap:  # there is nothing left on this side
            lift_bound(edge)
    else:
        sigma, swing = (
            math.sqrt(reading.level_variance if settings.source == READINGS else lock.noise.variance),
            0.0,
        )
        for tone in range(max(settings.tones, settings.axes)):
            swing += math.hypot(lock.fit.cosine[tone], lock.fit.sine[tone])
        for i in range(settings.axes):
            swing += math.hypot(lock.pickup[i].cosine, lock.pickup[i].sine)
        event = watch_for_edge(
            edge, settings, reading, lock.fit, lock.dither.frame, sigma, swing, state == LOCKED
        )
        heed_edge(lock, event)
    if state != HELD:
        bound = furthest_allowed(
            edge,
            settings,
            reading,
            state in (SEARCHING, LOST) or (lock.flanks.probe > 0 and allows_probe(edge)),
            lock.schedule.first[edge.axis] < _CLEAR_SLOPE,
        )
        firm = edge.bounded > 0 and bound == edge.bound
        set_bound(lock.dither, settings, edge.axis, edge.side if bound < math.inf else 0.0, bound, firm)
        if state == LOCKED and edge.waiting:  # backing off takes the setpoint off the top
            fire(lock.status, Reason.CHECKING)


@part
def heed_edge(lock: Lock, event: Event) -> None:
    if event == Event.FOUND:
        after_edge(lock)
        notify(lock.status, Notice.EDGE)
    elif event == Event.GONE:
        withdraw(lock.status, Notice.EDGE)


@part
def is_own_peak(lock: Lock) -> bool:
    """On a peak, in lock or about to be. False if it is a lesser one, and the search for ours has begun."""
    settings, held, shape, centre = lock.settings, lock.held, lock.shape, lock.reading.centre
    if settings.method != AUTO or settings.any_peak:
        return True
    level, variance = level_here(lock.dwell, lock.reading)
    locked = lock.status.state == LOCKED
    if is_lower(held, shape, settings.axes, level, variance):
        other = held.surveys > 0 or is_elsewhere(held, settings, shape, centre)
        searched = lock.search.active + lock.search.returns > 0
        far = is_far_lower(held, shape, settings.axes, level, lock.reading.level_wander, searched)
        # Just after a small knock the curvature seems low, so with no level beside it, it must last.
        at_once = (other and not math.isnan(level)) if locked else (other or far)
        if not (at_once or (locked and has_settled(held))):
            return True
        if (other or far) and settings.search and not is_exhausted(held):
            note_lesser(held, centre, level, variance)
            if not (lock.search.active and lock.search.higher):
                end_search(lock.search)
            if locked:
                fire(lock.status, Reason.SUNK)
            set_origin(lock.search, settings, held.best)
            begin_search(lock, held.best, Reason.LESSER)
            look_higher(lock.search)
            return False
        if other or far:
            settle_for_less(held, level)
            notify(lock.status, Notice.LESSER)
    if is_regained(held, level):
        withdraw(lock.status, Notice.LESSER)
    if lock.detector.shift == 0 or not locked:
        remember(held, settings, shape, centre, level, variance)
        note_motion(held, lock.tracker.walk / shape.largest**2, math.sqrt(dot(shape.drift, shape.drift)))
    return True
