"""Looking for a signal: dwell at each point of the pattern, and compare it with the origin.

A slope or a peak's curvature ends the search. So does a higher level, once a second look at the origin has
ruled out a drift of the background. If all around is lower, the origin is itself on a broad peak.
"""

import math
from enum import IntEnum

from lockfeed.controller.kernels.basics import assign, average, clip, distance
from lockfeed.controller.kernels.constants import CLEAR, LIKELY
from lockfeed.controller.kernels.estimate.dwell import level_here, peak_evidence, slope_evidence
from lockfeed.controller.kernels.jit import part
from lockfeed.controller.kernels.records import Dwell, Mean, Reading, Search, Settings, Vector
from lockfeed.controller.kernels.steer.pattern import (
    FIRST_RADIUS,
    LAST_LAP,
    extent,
    next_point,
    skip_side,
    spacing_now,
)
from lockfeed.controller.kernels.steer.progress import NARROWEST

_AT_ORIGIN, _AT_POINT, _CONFIRMING = range(3)
_HINT = 2.0  # standard deviations that earn a longer look
_LONG_LOOK = 8  # times the usual dwell, for the origin and for a hint
_RIM = 0.6  # of the radius; the level beyond it is that of the surroundings
_LOWER = 2.5  # standard deviations by which each side must be under the origin
_RETURN_EVERY = 128  # points; the beam may be back at the origin
_HOLLOW_PASSES = 2  # in a row with a dip and no peak; one may be a blink of the source


class Outcome(IntEnum):
    """What to do with the search's proposal."""

    STAY = 0
    VISIT = 1
    FOUND = 2
    RETRY = 3
    NOTHING_BETTER = 4


@part
def start_search(search: Search, settings: Settings, origin: Vector) -> None:
    """Search around an origin, or go on with a search whose last find came to nothing."""
    if not search.active:
        set_origin(search, settings, origin)
        search.active, search.radius = 1, FIRST_RADIUS
        search.higher = search.lap = search.index = search.hollow = search.hollow_passes = 0
        search.rim[0].count = search.rim[1].count = search.floor.count = 0
    search.baseline = math.nan
    _visit_origin(search, _AT_ORIGIN)


@part
def end_search(search: Search) -> None:
    search.active = search.returns = search.higher = 0


@part
def look_higher(search: Search) -> None:
    """The origin is a peak already: stop only for a better one, and give up when the range is covered."""
    search.higher = 1


@part
def set_origin(search: Search, settings: Settings, origin: Vector) -> None:
    """A search that is under way keeps its place in the pattern."""
    for i in range(settings.axes):
        search.origin[i] = clip(origin[i], settings.search_low[i], settings.search_high[i])


@part
def turn_back(search: Search, settings: Settings) -> bool:
    """There are no readings here. Propose the origin, which shows whether the place is to blame."""
    if search.stage != _AT_POINT:
        return False
    skip_side(search, settings)
    _visit_origin(search, _AT_ORIGIN)
    return True


@part
def _promises_more(search: Search, settings: Settings, reading: Reading, dwell: Dwell) -> bool:
    """Whether a slope leads away from the origin, and could pass its level before the next point."""
    outward = square = 0.0
    for i in range(settings.axes):
        outward += dwell.slope[i].value * (reading.centre[i] - search.origin[i]) / settings.amplitude[i]
        square += dwell.slope[i].value ** 2
    rise = math.sqrt(square) * spacing_now(search, settings)
    return outward > 0 and not level_here(dwell, reading)[0] + rise < search.baseline


@part
def _visit_origin(search: Search, stage: int) -> Outcome:
    assign(search.proposal.place, search.origin)
    search.stage, search.dwelt = stage, 0
    return Outcome.VISIT


@part
def _found(search: Search, position: Vector, width: float) -> Outcome:
    """Acquire at a position. With a width, only the level showed the peak: be patient, and range wider."""
    assign(search.proposal.place, position)
    search.proposal.width, search.proposal.patience = width, 1.0
    if width > 0:
        search.returns += 1
        search.proposal.patience, search.active = 3.0 ** min(search.returns, 6), 0
    return Outcome.FOUND


@part
def search_on(search: Search, settings: Settings, reading: Reading, dwell: Dwell) -> Outcome:
    """Act on one reading."""
    search.dwelt += 1
    search.proposal.inverted = 0
    level, variance = level_here(dwell, reading)
    rise = (level - search.baseline) / math.sqrt(variance + search.baseline_variance)
    if search.stage != _AT_POINT or math.isnan(rise):
        rise = 0.0
    response = max(slope_evidence(dwell, settings.axes), peak_evidence(dwell)) if rise > -LIKELY else 0.0
    if search.higher:
        promising = search.stage == _AT_POINT and _promises_more(search, settings, reading, dwell)
        response = slope_evidence(dwell, settings.axes) if promising else 0.0
    look = 2 ** max(search.lap - 1, 0)
    if response > CLEAR:
        return _found(search, reading.centre, 0.0)
    if search.stage != _AT_POINT:
        if search.dwelt >= (1 if reading.silent else _LONG_LOOK * look):
            return _leave_origin(search, settings, level, variance, reading.silent)
    elif rise > CLEAR and (search.dwelt > 1 or reading.silent):
        assign(search.candidate, reading.centre)
        search.candidate_level, search.candidate_variance = level, variance
        return _visit_origin(search, _CONFIRMING)
    elif search.dwelt >= (_LONG_LOOK * look if max(rise, response) > _HINT or reading.disturbed else look):
        if distance(settings, reading.centre, search.origin) > _RIM * min(
            search.radius, extent(search, settings)
        ):
            side = search.rim[1 if reading.centre[0] > search.origin[0] else 0]
            average(side, level - search.baseline, variance, math.inf)
            average(search.floor, level, variance, math.inf)
        search.hollow |= rise < -2 * CLEAR
        return _go_on(search, settings, reading.silent)
    return Outcome.STAY


@part
def _leave_origin(search: Search, settings: Settings, level: float, variance: float, silent: int) -> Outcome:
    changed = (level - search.baseline) ** 2 > (2 * CLEAR) ** 2 * (variance + search.baseline_variance)
    changed = changed and (level > search.baseline or not search.higher)
    search.baseline, search.baseline_variance = level, variance
    margin = LIKELY * math.sqrt(variance + search.candidate_variance)
    if search.stage == _CONFIRMING and search.candidate_level > level + margin:
        return _found(search, search.candidate, distance(settings, search.candidate, search.origin) / 2)
    if changed:  # the beam may be back
        return _found(search, search.origin, 0.0)
    return _go_on(search, settings, silent)


@part
def _go_on(search: Search, settings: Settings, silent: int) -> Outcome:
    search.visits += 1
    if search.visits % _RETURN_EVERY:
        if next_point(search, settings):
            search.stage, search.dwelt = _AT_POINT, 0
            return Outcome.VISIT
        if not search.higher and _is_lower(search, search.rim[0]) and _is_lower(search, search.rim[1]):
            return _found(search, search.origin, search.radius / 2)
        ended = _next_pass(search, settings)
        if search.higher and ended and search.lap >= min(settings.axes, 2):
            assign(search.proposal.place, search.origin)
            search.proposal.width, search.proposal.patience = 0.0, 1.0
            return Outcome.NOTHING_BETTER
        if ended and not silent and not search.higher:
            # A signal too faint for a quick look may be right at the origin. If not, the search goes on.
            assign(search.proposal.place, search.origin)
            search.proposal.width, search.proposal.patience = 2 * NARROWEST, 3.0 ** min(search.lap, 3)
            return Outcome.RETRY
    return _visit_origin(search, _AT_ORIGIN)


@part
def _is_lower(search: Search, side: Mean) -> bool:
    return side.count > 0 and side.value < -_LOWER * math.sqrt(side.variance + search.baseline_variance)


@part
def _next_pass(search: Search, settings: Settings) -> bool:
    """True if that ends a lap."""
    search.hollow_passes = search.hollow_passes + 1 if search.hollow else 0
    search.proposal.inverted = search.hollow_passes == _HOLLOW_PASSES and not search.higher
    search.index = search.hollow = search.rim[0].count = search.rim[1].count = search.floor.count = 0
    if search.radius >= extent(search, settings):
        search.lap, search.radius = min(search.lap + 1, LAST_LAP), FIRST_RADIUS
        return True
    search.radius = min(search.radius * (3 if settings.axes == 1 else 2), extent(search, settings))
    return False
