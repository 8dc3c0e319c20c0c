"""Edges: places beyond which the signal falls off a step, as at a mode hop or the end of a thermal triangle.

A fall may as well be a blink of the source, so one proves nothing. The lock backs off and comes up again in
short steps. Only if the signal is sound on the way, and falls again at the same place, is that an edge; it
then bounds the setpoint like a limit. Positions along the edge's axis count in amplitudes, towards the edge.
"""

import math
from enum import IntEnum

from lockfeed.controller.kernels.basics import assign, buffer, clip, distance
from lockfeed.controller.kernels.constants import CLEAR, READINGS
from lockfeed.controller.kernels.jit import part
from lockfeed.controller.kernels.layout import COSINE
from lockfeed.controller.kernels.records import Edge, Fit, Reading, Settings

_NOISE = 8.0  # standard deviations of a fall
_DEEP = 0.3  # of the height over the lowest level seen
_STEEP = 0.22  # of the signal's range, within one frame
_HEIGHT_MEMORY = 512  # frames
_SWINGS = 2.0  # times what the dither changes the signal by
_NEAR = 2.2  # amplitudes; a fall over a longer step may be the peak's own far flank
_BESIDE = 3.0  # amplitudes
_RECENT, _RECENT_AWAY = 6, 12  # frames for which a higher level stays the one to compare with
_CREST = 0.8  # of the dither's swing
_TRAIL = 24  # frames over which the setpoint's heading is taken
_HEADING, _HEADING_WEIGHT = 0.3, 1.5  # amplitudes that make a heading clear, and its say against the dither's
_SAME_PLACE, _SAME_PLACE_SLOW = 1.0, 2.5  # amplitudes, for a sudden fall and for one that takes frames
_MARGIN, _MARGIN_SLOW = 0.15, 1.0  # amplitudes kept from the last sound place, likewise
_BACK_OFF = 1.0  # amplitudes
_AS_DEEP = 0.2  # of a fall; another one ends this close to its bottom
_STANDING = 3.0  # the say of a suspicion that is being tested
_SIGMA_GROWTH = 1.3  # per frame: the fall itself must not pass for noise
_CALM = 100  # frames in lock, after which a fall is no longer the approach's doing
_BACKED = 0.7  # amplitudes behind the fall, from where an approach counts as a test
_WAIT = 10  # frames behind the fall, or sound ones past it
_CREEP, _STRIDE = 0.25, 0.5  # amplitudes per frame, near the fall and further off
_SOUND = 3  # frames of an approach before a fall can be its result
_REST = 48  # frames after a false suspicion, and four times as many after each further one
_RETEST = 4000  # frames until an edge is tried again, and twice as many each time that it is still there
_DOUBTS = 4
_RESTLESS, _RESTLESS_FRAMES = 0.04, 16  # of the range in a frame, and how often, for an early retest
_MOST_DOUBLINGS = 5
_MOST_GIVEN = 4.0  # amplitudes that further falls may move the bound back by


class Event(IntEnum):
    NOTHING = 0
    FOUND = 1
    GONE = 2


@part
def forget_edge(edge: Edge) -> None:
    edge.side = 0.0
    edge.seen = edge.untried = edge.proved = edge.bounded = edge.backed = edge.waiting = edge.rest = 0


@part
def look_away(edge: Edge) -> None:
    """The next reading does not follow on from the last."""
    edge.seen = edge.sound = edge.waiting = 0


@part
def follow_source(edge: Edge, change: float) -> None:
    """The level has changed while the output stood still, which is no edge's doing."""
    if not math.isnan(change):
        edge.level, edge.previous = edge.level + min(change, 0.0), edge.previous + min(change, 0.0)


@part
def allows_probe(edge: Edge) -> bool:
    """Whether the last fall is old enough for a probe of the far flank to step past its place."""
    return edge.since > _CALM


@part
def lift_bound(edge: Edge) -> None:
    edge.bounded = 0


@part
def _along(edge: Edge, settings: Settings, reading: Reading) -> float:
    return float(edge.side * reading.centre[edge.axis] / settings.amplitude[edge.axis])


@part
def is_near_edge(edge: Edge, settings: Settings, reading: Reading) -> bool:
    """Whether the lock is testing an edge, or stands at one."""
    if edge.bounded:
        return _along(edge, settings, reading) > edge.bound - _NEAR
    return edge.side != 0 and edge.backed + edge.waiting > 0


@part
def furthest_allowed(edge: Edge, settings: Settings, reading: Reading, roaming: bool, faint: bool) -> float:
    """How far towards the edge the setpoint may go next. A search is held back only by a proved one."""
    bound, here = edge.bound if edge.bounded else math.inf, _along(edge, settings, reading)
    if roaming or edge.side == 0:
        return bound
    if edge.waiting:
        return edge.place - _BACK_OFF
    if edge.backed and not (faint and here < edge.place - _NEAR):  # in noise, that would be a ratchet
        return min(bound, here + (_CREEP if abs(here - edge.place) < _NEAR else _STRIDE))
    return bound


@part
def watch_for_edge(
    edge: Edge,
    settings: Settings,
    reading: Reading,
    fit: Fit,
    frame: int,
    sigma: float,
    swing: float,
    locked: bool,
) -> Event:
    """Take a reading. `sigma` is the noise of one sample, and `swing` what the dither changes a sample by."""
    if math.isnan(reading.level):
        return Event.NOTHING
    if not edge.seen:
        assign(edge.trail, reading.centre)
        edge.lowest = min(edge.lowest, reading.level) if edge.sigma else reading.level
        edge.highest = max(edge.highest, reading.level) if edge.sigma else reading.level
        edge.sigma = min(edge.sigma, sigma) if edge.side else sigma  # the falls themselves pass for noise
        edge.seen, edge.previous = 1, reading.level
        _take_as_usual(edge, reading, swing)
    edge.rest, edge.since, edge.age = max(edge.rest - 1, 0), edge.since + 1, edge.age + 1
    edge.pushed = _WAIT if reading.elapsed > 2 else max(edge.pushed - 1, 0)
    away = distance(settings, edge.usual_place, reading.centre)
    if away > distance(settings, edge.usual_place, edge.furthest):
        assign(edge.furthest, reading.centre)
    lowest = reading.level if settings.source == READINGS else fit.lowest
    whole, partly = _has_fallen(edge, reading.level, lowest, away)
    steep = edge.previous - lowest > _STEEP * (edge.highest - edge.lowest) * (2 if reading.elapsed > 2 else 1)
    if not (steep or edge.waiting or distance(settings, edge.usual_place, edge.furthest) > _NEAR):
        whole = partly = False  # a source that fades
    if edge.proved and reading.rested > _SOUND and abs(reading.level - edge.previous) > _restless(edge):
        edge.stood += _RETEST // _RESTLESS_FRAMES  # a source that changes by itself may have made the falls
    edge.previous, edge.lowest = reading.level, min(edge.lowest, reading.level)
    edge.highest = max(reading.level, edge.highest + (reading.level - edge.highest) / _HEIGHT_MEMORY)
    if whole or partly:
        if edge.sound and not edge.waiting:
            edge.before, edge.bottom = edge.level, lowest
        lit = 2 * reading.level > edge.before + lowest  # for most of the frame
        slot = fit.drop_slot if partly and settings.source != READINGS else -1
        event = _take_fall(edge, settings, reading, frame, slot, fit.spiky > 0 and not whole, lit, whole)
        _take_as_usual(edge, reading, edge.swing)
        edge.passed = 0
        edge.sigma, edge.since, edge.sound = edge.sigma if lit else sigma, 0, 0
        return event
    edge.sigma = min(sigma, _SIGMA_GROWTH * edge.sigma + 1e-3 * sigma)
    higher = reading.level > edge.level - 2 * edge.level_sigma - edge.swing / 4
    if higher or edge.waiting or edge.age > (_RECENT if away < _NEAR else _RECENT_AWAY):
        _take_as_usual(edge, reading, swing)
    for i in range(settings.axes):
        edge.trail[i] += (reading.centre[i] - edge.trail[i]) / _TRAIL
    edge.sound += 1
    return _follow_test(edge, settings, reading, locked) if edge.side else Event.NOTHING


@part
def _restless(edge: Edge) -> float:
    return max(_RESTLESS * (edge.highest - edge.lowest), CLEAR * edge.sigma)


@part
def _has_fallen(edge: Edge, level: float, lowest: float, away: float) -> tuple[bool, bool]:
    """Whether the level has, and whether any sample has."""
    if away > _NEAR or edge.rest or not (edge.sound or edge.side):
        return False, False
    if edge.waiting:  # backing off lowers the signal too
        return False, _is_as_deep(edge, lowest)
    depth = max(edge.swing * (_SWINGS + away / 2), _DEEP * (edge.level - edge.lowest))
    return (
        level < edge.level - depth - _NOISE * edge.level_sigma,
        lowest < edge.level - depth - _NOISE * edge.sigma,
    )


@part
def _take_as_usual(edge: Edge, reading: Reading, swing: float) -> None:
    edge.level, edge.level_sigma, edge.age = reading.level, math.sqrt(reading.level_variance), 0
    edge.swing = swing
    assign(edge.usual_place, reading.centre)
    assign(edge.furthest, reading.centre)


@part
def falls_in_steps(edge: Edge, before: float, lowest: float, allowed: float) -> bool:
    """Whether a sample of an experiment lies far under a level before it, beyond what its steps allow."""
    depth = max(
        allowed + edge.swing * _SWINGS,
        _DEEP * (edge.level - edge.lowest),
        _STEEP * (edge.highest - edge.lowest),
    )
    return bool(edge.seen and not edge.rest and lowest < before - depth - _NOISE * edge.sigma)


@part
def take_fall_in_steps(edge: Edge, axis: int, side: float, place: float, tried: bool) -> Event:
    """A step fell off. If steps that are `tried` for that reason do too, there is an edge near the peak."""
    found = tried and edge.side == side and edge.axis == axis
    if tried and not found:
        _rest(edge)
    elif not edge.bounded:
        edge.axis, edge.side, edge.place, edge.vague, edge.sudden = axis, side, place, 0, 0
        edge.passed, edge.proved, edge.untried = 0, found, not tried
    look_away(edge)
    return Event.FOUND if found else Event.NOTHING


@part
def pass_in_steps(edge: Edge, axis: int, reach: float, settings: Settings, reading: Reading) -> Event:
    """Steps of so many amplitudes met no edge."""
    if (
        edge.bounded
        or edge.axis != axis
        or edge.side == 0
        or _along(edge, settings, reading) + reach < edge.place
    ):
        return Event.NOTHING
    proved, edge.proved = edge.proved, 0
    edge.side *= edge.backed
    return Event.GONE if proved else Event.NOTHING


@part
def stays_dark(edge: Edge, level: float) -> bool:
    """True once, when the light has not come back at the bound: the edge is sticky."""
    return edge.bounded > 0 and edge.since == _WAIT and _is_as_deep(edge, level)


@part
def _is_as_deep(edge: Edge, level: float) -> bool:
    return level < edge.bottom + _AS_DEEP * (edge.before - edge.bottom)


@part
def is_beside_edge(edge: Edge, settings: Settings, reading: Reading) -> bool:
    """Whether steps from here would cross a proved edge."""
    return edge.proved > 0 and _along(edge, settings, reading) > edge.place - _BESIDE


@part
def take_untried(edge: Edge) -> bool:
    """True once, when steps should look past the peak for the edge that a long step fell off."""
    untried, edge.untried = edge.untried, 0
    return untried > 0


@part
def _take_fall(
    edge: Edge,
    settings: Settings,
    reading: Reading,
    frame: int,
    slot: int,
    spike: bool,
    lit: bool,
    whole: bool,
) -> Event:
    cosine, axis, best = buffer(settings, COSINE), 0, 0.0
    leap = distance(settings, edge.usual_place, edge.furthest) > _NEAR
    sudden = slot >= 0 and edge.age <= 1
    for i in range(settings.axes):
        heading = (edge.furthest[i] - edge.trail[i]) / settings.amplitude[i]
        vote = _HEADING_WEIGHT * clip(heading / _HEADING, -1.0, 1.0) + (0.01 * heading if leap else 0.0)
        if sudden and not leap:
            vote += cosine[settings.cycles[i] * (slot + 1) % frame]
        if (
            i == edge.axis
            and edge.backed
            and (edge.vague or _along(edge, settings, reading) > edge.place - _NEAR)
        ):
            vote += _STANDING * edge.side
        elif i == edge.axis and vote * edge.side > 0:
            vote *= 1.1  # decides a tie
        if abs(vote) > abs(best):
            axis, best = i, vote
    side, amplitude = math.copysign(1.0, best), settings.amplitude[axis]
    ahead = side * reading.slope[axis] > CLEAR * math.sqrt(reading.slope_variance[axis])
    if ahead and axis == edge.axis and side == -edge.side:  # the slope points away from the suspected edge
        side = edge.side
    elif ahead and whole and not edge.bounded:
        edge.side, edge.backed, edge.waiting = edge.side * edge.proved, 0, 0  # the peak has only gone ahead
        return Event.NOTHING
    sound = side * edge.usual_place[axis] / amplitude
    place = sound if leap else max(sound, side * edge.furthest[axis] / amplitude)
    same = edge.side == side and edge.axis == axis and not leap and not edge.vague
    same = same and abs(place - edge.place) < (_SAME_PLACE if sudden and edge.sudden else _SAME_PLACE_SLOW)
    if edge.waiting:
        edge.waiting -= 1
        if edge.waiting < _WAIT - 3:  # it falls behind the place too
            _rest(edge)
        return Event.NOTHING
    if edge.bounded:
        if _along(edge, settings, reading) > edge.bound - _SAME_PLACE and edge.sound and not spike:
            edge.bound, edge.backed = max(edge.bound - _STRIDE, edge.place - _MOST_GIVEN), 1
            edge.stood += _RETEST // _DOUBTS  # falls behind the bound cast doubt on it
        return Event.NOTHING
    if same and edge.backed and edge.sound >= _SOUND and (edge.calm <= _WAIT or edge.pushed):
        crest = sudden and side * cosine[settings.cycles[axis] * (slot + 1) % frame] > _CREST
        edge.bound = min(sound, edge.place) - (_MARGIN if crest and edge.sudden else _MARGIN_SLOW)
        edge.place, edge.bounded, edge.tests = place, 1, min(edge.tests + edge.proved, _MOST_DOUBLINGS)
        edge.proved, edge.stood = 1, 0
        return Event.FOUND
    if same and edge.since <= _WAIT and sudden and lit and not edge.backed and not spike:
        edge.waiting = _WAIT
    elif edge.sound and abs(best) > _CREST:
        edge.axis, edge.side, edge.place, edge.vague, edge.sudden = axis, side, place, leap, sudden
        edge.backed, edge.passed, edge.untried = leap, 0, 0
    return Event.NOTHING


@part
def _rest(edge: Edge) -> None:
    """The signal falls elsewhere too."""
    edge.rest, edge.mistakes = _REST * 4**edge.mistakes, min(edge.mistakes + 1, _MOST_DOUBLINGS)
    edge.side, edge.waiting, edge.backed = edge.side * edge.proved, 0, 0


@part
def _follow_test(edge: Edge, settings: Settings, reading: Reading, locked: bool) -> Event:
    """After a sound frame."""
    here = _along(edge, settings, reading)
    edge.waiting = max(edge.waiting - 1, 0)
    edge.calm = edge.calm + 1 if locked else 0
    if edge.vague and locked:
        edge.place, edge.vague, edge.sudden, edge.untried = here, 0, 0, 1
    if edge.calm > _CALM:
        edge.backed = 0
    elif here < edge.place - _BACKED and not locked:
        edge.backed = 1
    if edge.bounded:
        edge.stood += here > edge.bound - _CREEP
        if edge.stood > _RETEST * 2**edge.tests:
            edge.bounded, edge.backed, edge.passed = 0, 1, 0
        return Event.NOTHING
    if edge.proved and edge.stood > _RETEST * 2**edge.tests and not edge.backed:
        edge.untried, edge.stood, edge.tests = 1, 0, min(edge.tests + 1, _MOST_DOUBLINGS)
    beyond = here > edge.place + (_CREEP if edge.sudden and locked else _SAME_PLACE_SLOW)
    edge.passed = edge.passed + 1 if beyond else 0
    if edge.passed > (_WAIT if locked else 2) and not edge.vague:
        proved = edge.proved
        edge.side, edge.proved, edge.backed = 0.0, 0, 0
        return Event.GONE if proved else Event.NOTHING
    return Event.NOTHING
