"""How an acquisition is getting on: what it has seen of a signal, and when to give up. Part of `climb`."""

import math

from lockfeed.controller.kernels.basics import assign, distance, dot
from lockfeed.controller.kernels.constants import CLEAR, LIKELY
from lockfeed.controller.kernels.estimate.dwell import level_here, peak_evidence, slope_evidence
from lockfeed.controller.kernels.jit import part
from lockfeed.controller.kernels.records import Climb, Dwell, Flanks, Reading, Settings, Shape, Vector

NARROWEST = 2.0  # amplitudes: the width assumed of a peak until more is known, and the first trust radius
GENTLE_RADIUS = 0.5  # after a hold
HINT = 1.7  # standard deviations that make it worth staying longer
SAME_PLACE = 0.45  # amplitudes; levels this close together tell of time, and not of the peak
BOTH_SIDES = 2  # flanks, which prove a peak
_EVIDENT = 3.2  # standard deviations; a false alarm costs only some patience
_LEVEL_MARGIN = 2.5  # standard deviations that keep noise from setting a record
_IN_TROUGH = 0.7  # amplitudes from the bottom
_SILENT_WEIGHT = 10.0  # a frame with no signal and no noise says as much as this many
_PATIENCE = 40.0  # frames without evidence
_PLAIN_FRAMES = 150  # of a climb, by when a top would have shown
_CONTRAST = 25.0  # standard deviations between the levels of a climb, whose slope the dither should see
_BOTTOM = 0.2  # of the levels that a climb has seen
_FAR = 8.0  # amplitudes
_FALLEN = 8  # frames
_CLEAR_CLIMB = 20.0  # standard deviations of the level, which no drift of it fakes


@part
def begin_climb(climb: Climb, position: Vector) -> None:
    """Start at a position, knowing nothing of the peak."""
    assign(climb.origin, position)
    assign(climb.anchor, position)
    climb.width, climb.radius = NARROWEST, GENTLE_RADIUS if climb.gentle else NARROWEST
    climb.anchor_level, climb.patience = math.nan, _PATIENCE
    climb.best_level, climb.lowest_level, climb.idle = -math.inf, math.inf, 0.0
    climb.highest_level, climb.bracket = -math.inf, 0.0
    climb.capped = climb.frames = climb.evident = climb.trough = climb.fallen = climb.floored = 0


@part
def widen_climb(climb: Climb, width: float, patience: float) -> None:
    """Expect a peak at least so wide, and wait so many times as long for it."""
    climb.width = max(climb.width, width)
    climb.patience *= patience


@part
def resume_climb(climb: Climb, position: Vector) -> None:
    """After a hold, go on with short steps."""
    assign(climb.anchor, position)
    climb.radius, climb.gentle, climb.idle, climb.best_level = GENTLE_RADIUS, 1, 0.0, -math.inf
    climb.capped = 0


@part
def end_climb(climb: Climb) -> None:
    climb.best_level, climb.gentle = -math.inf, 0


@part
def recount_climb(climb: Climb) -> None:
    """After a slip, the time in lock earns no patience, and its level is no record."""
    climb.frames = climb.evident = 0
    climb.highest_level = -math.inf


@part
def note_signal(climb: Climb, position: Vector) -> None:
    assign(climb.anchor, position)
    climb.idle = 0.0


@part
def lose_patience(climb: Climb) -> None:
    """Wide steps have found level ground, which says as much as a long wait."""
    climb.idle += _PATIENCE / 2


@part
def shift_climb(climb: Climb, i: int, shift: float) -> None:
    climb.origin[i] += shift
    climb.anchor[i] += shift
    climb.best[i] += shift
    climb.lowest[i] += shift
    climb.highest[i] += shift


@part
def weigh_progress(
    climb: Climb, settings: Settings, reading: Reading, dwell: Dwell, shape: Shape, sides: int, known: bool
) -> None:
    """Note whether this frame gave evidence of a signal, and how wide the peak seems unless it is `known`."""
    climb.frames += 1
    level, variance = level_here(dwell, reading)
    margin = _LEVEL_MARGIN * math.sqrt(variance)
    if level - margin > climb.highest_level and not reading.disturbed:
        assign(climb.highest, reading.centre)
        climb.highest_level = level - margin
    if level + margin < climb.lowest_level:
        assign(climb.lowest, reading.centre)
        climb.lowest_level, climb.lowest_margin = level + margin, margin
    rise = (level - climb.anchor_level) / math.sqrt(variance + climb.anchor_variance)
    near = distance(settings, climb.anchor, reading.centre) < SAME_PLACE
    evidence = max(slope_evidence(dwell, settings.axes), peak_evidence(dwell))
    sunk = climb.highest_level - level > _CLEAR_CLIMB * math.sqrt(reading.level_variance)
    sunk = sunk and level - climb.lowest_level < _BOTTOM * (climb.highest_level - climb.lowest_level)
    climb.fallen = climb.fallen + 1 if sunk and evidence < CLEAR else 0
    if dot(dwell.doubt, dwell.doubt) == 0:  # the estimate takes a bias for a slope
        evidence = max(evidence, shape.slope_score)
    evidence = max(evidence, shape.strongest_score)
    floor = min(climb.lowest_level, climb.floor) if climb.floored else climb.lowest_level
    evident = not reading.silent and evidence > _EVIDENT
    if evident or (rise > _EVIDENT and not near):
        assign(climb.anchor, reading.centre)
        climb.idle, climb.evident = 0.0, climb.frames
        if shape.strongest_score < -CLEAR:
            climb.trough |= dot(shape.slope, shape.slope) < (_IN_TROUGH * shape.stiffness[0]) ** 2
    elif level - margin > floor or sides == BOTH_SIDES:  # perhaps a flat top, or a weak peak
        climb.idle += (_SILENT_WEIGHT if reading.silent else 1) / 16
    else:
        climb.idle += _SILENT_WEIGHT if reading.silent else 1 / 4 if evidence > HINT else 1
    if near or climb.idle == 0:
        climb.anchor_level, climb.anchor_variance = level, variance
    if not known and (climb.idle == 0 or sides):
        travelled, top = 0.0, climb.best if level < climb.best_level else reading.centre
        for i in range(settings.axes):
            for j in range(settings.axes):
                first = (top[i] - climb.origin[i]) / settings.amplitude[i]
                second = (top[j] - climb.origin[j]) / settings.amplitude[j]
                travelled += first * shape.metric[i, j] * second
        climb.width = max(climb.width, math.sqrt(abs(travelled) / shape.largest))


@part
def below_top(climb: Climb, reading: Reading, dwell: Dwell, shape: Shape) -> bool:
    """Whether this climb has seen a level that is better by more than a near miss explains."""
    level, variance = level_here(dwell, reading)
    return climb.highest_level - level > LIKELY * math.sqrt(variance) + shape.largest


@part
def has_contrast(climb: Climb, reading: Reading) -> bool:
    """Whether the levels of this climb differ by far more than their noise."""
    return climb.highest_level - climb.lowest_level > _CONTRAST * math.sqrt(reading.level_variance)


@part
def is_fruitless(climb: Climb, settings: Settings, reading: Reading) -> bool:
    """Whether the climb has gone far, and the level is no better for it."""
    risen = reading.level - climb.lowest_level > CLEAR * math.sqrt(reading.level_variance)
    return not risen and distance(settings, climb.origin, reading.centre) > _FAR


@part
def has_fallen(climb: Climb) -> bool:
    """Whether the climb has come down to level ground, far under what it has seen."""
    return climb.fallen > _FALLEN


@part
def note_floor(climb: Climb, level: float, variance: float) -> None:
    """A search has seen this level all around. A better one is no cause to search again soon."""
    floor = level + math.sqrt(variance)
    climb.floor, climb.floored = min(climb.floor, floor) if climb.floored else floor, 1


@part
def on_plain(climb: Climb, reading: Reading, sides: int) -> bool:
    """Whether a clear climb has long since ended on level ground, with no far side."""
    risen = reading.level - climb.lowest_level > _CLEAR_CLIMB * math.sqrt(reading.level_variance)
    return risen and sides < BOTH_SIDES and climb.idle > 0 and climb.frames > _PLAIN_FRAMES


@part
def out_of_patience(climb: Climb, reading: Reading, flanks: Flanks) -> bool:
    """Whether to give up here. Evidence that took long to come earns a long wait."""
    patience = climb.patience + min(climb.evident, 4 * _PATIENCE)
    stranded = on_plain(climb, reading, flanks.sides) and climb.frames > _PLAIN_FRAMES + 2 * patience
    return (climb.idle > patience or stranded) and flanks.probe == 0
