"""The steps of `auto`: Newton's, inside a trust region, with the level as a check.

The region doubles while the slope keeps its direction and halves when it turns. A step that clearly lowers
the level is taken half back. Until there is evidence of a signal, the setpoint stays on a short leash.
"""

import math

from lockfeed.controller.kernels.basics import CLEAR, LIKELY, assign, clear, clip, distance, dot
from lockfeed.controller.kernels.dither import move_to, rail_side
from lockfeed.controller.kernels.jit import part
from lockfeed.controller.kernels.layout import SAMPLES, Record
from lockfeed.controller.kernels.moves import take_step
from lockfeed.controller.kernels.shape import along, cautious_stiffness, reach, resolve
from lockfeed.controller.kernels.station import level_here, peak_evidence, slope_evidence
from lockfeed.controller.kernels.status import LOCKED

NARROWEST = 2.0  # amplitudes: the width assumed of a peak until more is known, and the first trust radius
GENTLE_RADIUS = 0.5  # after a hold
_HINT, _EVIDENT = 1.7, 3.2  # standard deviations
_SILENT_PACE = 10.0  # a frame with no signal and no noise says as much as this many
_PATIENCE = 40.0  # frames without evidence
_PLAIN_FRAMES = 150
_SMALLEST_DITHER = 0.2  # of the amplitude
_DITHER_PER_SIGMA = 2.5


@part
def begin(lock: Record) -> None:
    """Start an acquisition at the target, knowing nothing of the peak."""
    climb = lock.climb
    assign(climb.origin, lock.dither.target)
    assign(climb.anchor, lock.dither.target)
    climb.width, climb.radius = NARROWEST, GENTLE_RADIUS if climb.gentle else NARROWEST
    climb.anchor_level, climb.patience = math.nan, _PATIENCE
    climb.best_level, climb.lowest_level, climb.idle = -math.inf, math.inf, 0.0
    climb.highest_level, climb.bracket = -math.inf, 0.0
    climb.capped = climb.sides = climb.probe = climb.rest = lock.pace.frames = lock.pace.returning = 0
    climb.frames = climb.evident = climb.trough = 0
    lock.tracker.started = lock.watch.armed = lock.status.streak = 0
    lock.dither.scale = 1.0


@part
def weigh_progress(lock: Record) -> None:
    """Note whether this frame gave evidence of a signal, and how wide the peak seems."""
    climb, shape, reading = lock.climb, lock.shape, lock.reading
    climb.frames += 1
    level, variance = level_here(lock)
    margin = 2.5 * math.sqrt(variance)
    if level - margin > climb.highest_level and not reading.disturbed:
        climb.highest_level = level - margin
    if level + margin < climb.lowest_level:
        assign(climb.lowest, reading.centre)
        climb.lowest_level, climb.lowest_margin = level + margin, margin
    rise = (level - climb.anchor_level) / math.sqrt(variance + climb.anchor_variance)
    near = distance(lock, climb.anchor, reading.centre) < 0.45
    evidence = max(shape.slope_score, slope_evidence(lock), shape.strongest_score, peak_evidence(lock))
    evident = not reading.silent and evidence > _EVIDENT
    if evident or (rise > _EVIDENT and not near):
        assign(climb.anchor, reading.centre)
        climb.idle, climb.evident = 0.0, climb.frames
        if shape.strongest_score < -CLEAR:
            climb.trough |= dot(shape.slope, shape.slope) < (0.7 * shape.stiffness[0]) ** 2
    elif level - margin > climb.lowest_level or climb.sides == 2:  # perhaps a flat top, or a weak peak
        climb.idle += (_SILENT_PACE if reading.silent else 1) / (16 if climb.sides == 2 else 6)
    else:
        climb.idle += _SILENT_PACE if reading.silent else 1 / 4 if evidence > _HINT else 1
    if near or climb.idle == 0:
        climb.anchor_level, climb.anchor_variance = level, variance
    if not lock.watch.armed and (climb.idle == 0 or climb.sides):
        travelled, top = 0.0, climb.best if level < climb.best_level else reading.centre
        for i in range(lock.settings.axes):
            for j in range(lock.settings.axes):
                first = (top[i] - climb.origin[i]) / lock.settings.amplitude[i]
                second = (top[j] - climb.origin[j]) / lock.settings.amplitude[j]
                travelled += first * shape.metric[i, j] * second
        climb.width = max(climb.width, math.sqrt(abs(travelled) / shape.largest))


@part
def below_top(lock: Record) -> bool:
    """Whether this climb has seen a level that is better by more than a near miss explains."""
    level, variance = level_here(lock)
    return bool(lock.climb.highest_level - level > LIKELY * math.sqrt(variance) + lock.shape.largest)


@part
def on_plain(lock: Record) -> bool:
    """Whether a clear climb has long since ended on level ground, with no far side."""
    climb = lock.climb
    risen = lock.reading.level - climb.lowest_level > 20 * math.sqrt(lock.reading.level_variance)
    return bool(risen and climb.sides < 2 and climb.idle > 0 and climb.frames > _PLAIN_FRAMES)


@part
def out_of_patience(lock: Record) -> bool:
    """Whether to give up here. Evidence that took long to come earns a long wait."""
    climb = lock.climb
    patience = climb.patience + min(climb.evident, 4 * _PATIENCE)
    stranded = on_plain(lock) and climb.frames > _PLAIN_FRAMES + 2 * patience
    return bool((climb.idle > patience or stranded) and climb.probe == 0)


@part
def backtrack(lock: Record) -> bool:
    """Go half way back to the best place if the level here is clearly lower."""
    climb, reading, step = lock.climb, lock.reading, lock.scratch.step
    level, variance = level_here(lock)
    if math.isnan(level):
        return False
    gap = distance(lock, climb.best, reading.centre)
    lower = level < climb.best_level - CLEAR * math.sqrt(variance + climb.best_variance)
    if lower and gap > 1.4:
        for i in range(lock.settings.axes):
            step[i] = (climb.best[i] + reading.centre[i]) / 2
        move_to(lock, step)
        climb.radius, climb.capped = max(gap / 4, 1.0), 0
        return True
    surely = level - 2 * math.sqrt(variance)
    if (
        lower
        or gap < 0.45
        or lock.status.state == LOCKED
        or surely > climb.best_level - 2 * math.sqrt(climb.best_variance)
    ):
        assign(climb.best, reading.centre)
        climb.best_level, climb.best_variance = level, variance
    return False


@part
def step_uphill(lock: Record) -> None:
    climb, step, pinned = lock.climb, lock.scratch.step, lock.scratch.pinned
    radius = _trust_radius(lock)
    _follow_drift(lock)
    _plan_step(lock, radius)
    # An axis pressed against its limit stays there, and the others do the best that they can without it.
    blocked = False
    for i in range(lock.settings.axes):
        pinned[i] = lock.settings.wrap[i] == 0 and rail_side(lock, i, 1e-6) * step[i] > 0
        blocked |= pinned[i] > 0
    if blocked and lock.settings.axes > 1:
        resolve(lock)
        _plan_step(lock, radius)
    if climb.idle > 0 and lock.status.state != LOCKED:
        leash = climb.width * (2 if climb.sides or lock.shape.slope_score > _HINT else 1)
        for i in range(lock.settings.axes):
            slack = (climb.anchor[i] - lock.reading.centre[i]) / lock.settings.amplitude[i]
            step[i] = clip(step[i], slack - leash, slack + leash)
    if math.isfinite(dot(step, step)):
        take_step(lock)
    else:
        lock.tracker.started = 0


@part
def _follow_drift(lock: Record) -> None:
    """Between updates, move with a drift that is clear and fast enough for the stairs to matter."""
    dither, shape, axes = lock.dither, lock.shape, lock.settings.axes
    if lock.settings.source != SAMPLES or lock.status.state != LOCKED:
        return
    for i in range(axes):
        dither.velocity[i] = shape.drift[i] * lock.settings.amplitude[i] / dither.frame
        clear_drift = (
            lock.tracker.merged[axes + i] ** 2 > 4 * lock.tracker.merged_covariance[axes + i, axes + i]
        )
        dither.gliding |= clear_drift and shape.drift[i] ** 2 > 0.1 * shape.uncertainty[i]
    if dither.gliding:
        lock.reading.lead = 0.5 + 0.5 / dither.frame


@part
def _trust_radius(lock: Record) -> float:
    climb, moved = lock.climb, lock.tracker.moved
    length, onward = math.sqrt(dot(moved, moved)), dot(moved, lock.shape.slope) > 0
    climb.bracket = max(climb.bracket - length, 0.0) if onward else length
    if onward and climb.capped and lock.shape.slope_score > 1 and length > 0.45 * climb.radius:
        # Doubling inside a step that overshot would overshoot again, for ever.
        climb.radius = max(climb.bracket / 2, 1.0) if climb.bracket > 0.5 else 2 * climb.radius
    elif not onward and length > 1.1:
        climb.radius = max(min(climb.radius, length) / 2, 1.0)
    elif not climb.capped:
        climb.radius += 0.1 * (NARROWEST - climb.radius)
    return float(climb.radius if climb.gentle else max(climb.radius, reach(lock)))


@part
def _plan_step(lock: Record, radius: float) -> None:
    shape, step, axes = lock.shape, lock.scratch.step, lock.settings.axes
    clear(step)
    lock.climb.capped = 0
    stiffest = 0.0
    for d in range(axes):
        stiffest = max(stiffest, abs(shape.stiffness[d]) + shape.spread[d])
    for d in range(axes):
        slope, variance = along(lock, d, 0)
        ahead = slope + lock.reading.lead * along(lock, d, axes)[0]
        # On the way up, an odd shape can pass for drift: that must not overrule a clear slope.
        if lock.status.state != LOCKED and slope**2 > 4 * variance:
            ahead = slope * clip(ahead / slope, 0.5, 2.0)
        length = ahead / cautious_stiffness(shape, d)
        if shape.stiffness[d] < -CLEAR * shape.spread[d] and abs(length) < 1:
            length = 1.0 if length > -1e-3 else -1.0  # off the bottom of a trough, either way
        # The peak is wider along a soft direction, so the region is too.
        limit = radius * min(math.sqrt(stiffest / (abs(shape.stiffness[d]) + shape.spread[d])), 8.0)
        lock.climb.capped |= abs(length) > limit
        for i in range(axes):
            step[i] += clip(length, -limit, limit) * shape.direction[d, i]


@part
def adapt_dither(lock: Record) -> None:
    """Keep the dither a few times the setpoint's uncertainty.

    Dither costs k a² / 4 of signal and a miss σ costs k σ² / 2, so their sum is least near a = σ. The
    margin above that is what lets a new drift be noticed.
    """
    dither, variance = lock.dither, 0.0
    for i in range(lock.settings.axes):
        variance = max(variance, lock.shape.uncertainty[i] + (8 * lock.shape.drift[i]) ** 2)
    wanted = _DITHER_PER_SIGMA * math.sqrt(variance) if lock.status.state == LOCKED else 1.0
    dither.scale = clip(clip(wanted, 0.98 * dither.scale, 1.5 * dither.scale), _SMALLEST_DITHER, 1.0)
