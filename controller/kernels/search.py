"""Looking for a signal: dwell at each point of the pattern, and compare it with the origin.

A slope or a peak's curvature ends the search. So does a higher level, once a second look at the origin has
ruled out a drift of the background. If all around is lower, the origin is itself on a broad peak.
"""

import math

from lockfeed.controller.kernels.basics import CLEAR, LIKELY, assign, average, clip, distance
from lockfeed.controller.kernels.climb import begin
from lockfeed.controller.kernels.dither import move_to
from lockfeed.controller.kernels.jit import part
from lockfeed.controller.kernels.layout import Record, Vector
from lockfeed.controller.kernels.pattern import FIRST_RADIUS, LAST_LAP, extent, next_point
from lockfeed.controller.kernels.station import level_here, peak_evidence, slope_evidence
from lockfeed.controller.kernels.status import fire, notify
from lockfeed.controller.states import Notice, Reason

_AT_ORIGIN, _AT_POINT, _CONFIRMING = range(3)
_HINT = 2.0  # standard deviations that earn a longer look
_RETURN_EVERY = 128  # points; the beam may be back at the origin


@part
def start_search(lock: Record, origin: Vector) -> None:
    """Search around an origin, or go on with a search whose last find came to nothing."""
    search = lock.search
    if not search.active:
        for i in range(lock.settings.axes):
            search.origin[i] = clip(origin[i], lock.settings.search_low[i], lock.settings.search_high[i])
        search.active, search.radius = 1, FIRST_RADIUS
        search.lap = search.index = search.hollow = search.hollow_passes = 0
        search.rim[0].count = search.rim[1].count = 0
    lock.watch.armed = lock.tracker.started = 0
    lock.dither.scale = 1.0
    search.stage, search.baseline = _AT_ORIGIN, math.nan
    _visit(lock, search.origin)


@part
def _visit(lock: Record, position: Vector) -> None:
    move_to(lock, position)
    lock.search.dwelt = lock.station.frames = 0
    lock.dither.epoch += 1


@part
def _found(lock: Record, position: Vector, width: float) -> None:
    """Acquire at a position. With a width, only the level showed the peak: be patient, and range wider."""
    move_to(lock, position)
    lock.climb.gentle = 0
    begin(lock)
    if width > 0:
        lock.climb.width = max(lock.climb.width, width)
        lock.search.returns += 1
        lock.climb.patience *= 3.0 ** min(lock.search.returns, 6)
        lock.search.active = 0
    fire(lock, Reason.FOUND)


@part
def search_on(lock: Record) -> None:
    """Act on one reading."""
    search = lock.search
    search.dwelt += 1
    level, variance = level_here(lock)
    rise = (level - search.baseline) / math.sqrt(variance + search.baseline_variance)
    if search.stage != _AT_POINT or math.isnan(rise):
        rise = 0.0
    response = max(slope_evidence(lock), peak_evidence(lock)) if rise > -LIKELY else 0.0
    dwell = 2 ** max(search.lap - 1, 0)
    if response > CLEAR:
        _found(lock, lock.reading.centre, 0.0)
    elif search.stage != _AT_POINT:
        if search.dwelt >= (1 if lock.reading.silent else 8 * dwell):
            _leave_origin(lock, level, variance)
    elif rise > CLEAR and (search.dwelt > 1 or lock.reading.silent):
        assign(search.candidate, lock.reading.centre)
        search.candidate_level, search.candidate_variance, search.stage = level, variance, _CONFIRMING
        _visit(lock, search.origin)
    elif search.dwelt >= (8 * dwell if max(rise, response) > _HINT or lock.reading.disturbed else dwell):
        if distance(lock, lock.reading.centre, search.origin) > 0.6 * min(search.radius, extent(lock)):
            side = search.rim[1 if lock.reading.centre[0] > search.origin[0] else 0]
            average(side, level - search.baseline, variance, math.inf)
        search.hollow |= rise < -2 * CLEAR
        _go_on(lock)


@part
def _leave_origin(lock: Record, level: float, variance: float) -> None:
    search = lock.search
    changed = (level - search.baseline) ** 2 > (2 * CLEAR) ** 2 * (variance + search.baseline_variance)
    search.baseline, search.baseline_variance = level, variance
    margin = LIKELY * math.sqrt(variance + search.candidate_variance)
    if search.stage == _CONFIRMING and search.candidate_level > level + margin:
        _found(lock, search.candidate, distance(lock, search.candidate, search.origin) / 2)
    elif changed:  # the beam may be back
        _found(lock, search.origin, 0.0)
    else:
        _go_on(lock)


@part
def _go_on(lock: Record) -> None:
    search = lock.search
    search.visits += 1
    if search.visits % _RETURN_EVERY:
        if next_point(lock):
            search.stage = _AT_POINT
            _visit(lock, lock.scratch.step)
            return
        if _is_lower(search, search.rim[0]) and _is_lower(search, search.rim[1]):
            _found(lock, search.origin, search.radius / 2)
            return
        if _next_pass(lock) and not lock.reading.silent:
            _retry(lock)
            return
    search.stage = _AT_ORIGIN
    _visit(lock, search.origin)


@part
def _is_lower(search: Record, side: Record) -> bool:
    return bool(side.count > 0 and side.value < -2.5 * math.sqrt(side.variance + search.baseline_variance))


@part
def _next_pass(lock: Record) -> bool:
    """True if that ends a lap."""
    search = lock.search
    search.hollow_passes = search.hollow_passes + 1 if search.hollow else 0
    if search.hollow_passes == 2:
        notify(lock, Notice.INVERTED)
    search.index = search.hollow = search.rim[0].count = search.rim[1].count = 0
    if search.radius >= extent(lock):
        search.lap, search.radius = min(search.lap + 1, LAST_LAP), FIRST_RADIUS
        return True
    search.radius = min(search.radius * (3 if lock.settings.axes == 1 else 2), extent(lock))
    return False


@part
def _retry(lock: Record) -> None:
    """A signal too faint for a quick look may be right at the origin. The search goes on if it is not."""
    move_to(lock, lock.search.origin)
    begin(lock)
    lock.climb.width *= 2
    lock.climb.patience *= 3.0 ** min(lock.search.lap, 3)
    fire(lock, Reason.RETRY)
