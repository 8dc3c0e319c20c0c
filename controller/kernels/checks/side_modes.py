"""Remembering the peak that was held, to know a lesser one when the lock has been thrown onto it.

A peak is lesser if it is clearly lower and somewhere else, or far lower. One that sinks a little where it
stands is taken for the same peak under a weaker source.
"""

import math

from lockfeed.controller.kernels.basics import assign, distance
from lockfeed.controller.kernels.constants import CLEAR
from lockfeed.controller.kernels.jit import part
from lockfeed.controller.kernels.records import HeldPeak, Reading, Settings, Shape, Vector

_LOWER = 0.15  # of the level; sources wander by less
_BLUNTER = 0.7  # of the curvature, which shows a lower peak on a large background too
_FAR_LOWER, _AFTER_SEARCH = 0.35, 0.5  # of either; after a search the light has been lost anyway
_RESTLESS = 0.001  # of the level, by which a source that is not steady changes in a frame
_NEAR_MISS = 0.5  # of the curvature: what a miss of one amplitude costs
_ELSEWHERE = 0.2  # amplitudes, beyond what noise explains
_KNOCKED, _SUDDEN = 0.25, 8.0  # of the level, and standard deviations, from one reading to the next
_STANDING = 1.0  # amplitudes
_FAR = 1.0  # likewise, under a source that is known to change
_DARK = 10.0  # standard deviations of the level, under that of the peak that was held
_SETTLING = 24  # frames in lock, after which a lower peak that has not moved is the one that we hold
_MOST_SURVEYS = 10  # in a row; under a changing source they might never end


@part
def _stiffness(shape: Shape, axes: int) -> tuple[float, float]:
    total = spread = 0.0
    for d in range(axes):
        total, spread = total + shape.stiffness[d], spread + shape.spread[d]
    return total / axes, spread / axes


@part
def is_lower(held: HeldPeak, shape: Shape, axes: int, level: float, variance: float) -> bool:
    """Behind an ac-coupled lock-in the level is NaN, and the curvature decides alone."""
    stiffness, spread = _stiffness(shape, axes)
    blunter = stiffness + 2 * spread < _BLUNTER * held.stiffness
    deficit = held.level - level
    if math.isnan(deficit):
        return held.known > 0 and blunter
    clear = deficit > CLEAR * math.sqrt(variance + held.variance) + _NEAR_MISS * held.stiffness
    return held.known + held.fallen > 0 and clear and (blunter or deficit > _LOWER * abs(held.level))


@part
def is_dark(held: HeldPeak, reading: Reading) -> bool:
    return held.known > 0 and held.level - reading.level > _DARK * math.sqrt(
        held.variance + reading.level_variance
    )


@part
def is_far_lower(
    held: HeldPeak, shape: Shape, axes: int, level: float, wander: float, searched: bool
) -> bool:
    """Whether so little is left that a look around is worth the light, though the peak has not moved."""
    stiffness, spread = _stiffness(shape, axes)
    share, left = _AFTER_SEARCH if searched else _FAR_LOWER, stiffness + spread
    dim = level < share * held.level and (searched or left < _BLUNTER * held.stiffness)
    steady = not held.fickle and (searched or wander < (_RESTLESS * held.level) ** 2)
    return steady and (dim or left < share * held.stiffness)


@part
def is_elsewhere(held: HeldPeak, settings: Settings, shape: Shape, position: Vector) -> bool:
    """Further off than noise and the peak's own motion explain."""
    variance = 0.0
    for i in range(settings.axes):
        variance += shape.uncertainty[i]
    moved = min(held.speed * held.age + 3 * math.sqrt(settings.axes * held.walk * held.age), _FAR)
    least = _FAR if held.fickle else _ELSEWHERE + moved
    return distance(settings, held.position, position) > least + 2 * math.sqrt(variance)


@part
def age_peak(held: HeldPeak, updates: int) -> None:
    held.age += updates


@part
def note_motion(held: HeldPeak, walk: float, speed: float) -> None:
    held.walk, held.speed, held.age = walk, speed, 0


@part
def glimpse(held: HeldPeak, settings: Settings, reading: Reading) -> None:
    """Before a first lock: follow the level, but keep it when it drops at once where the setpoint stands."""
    if held.known or held.surveys or held.lesser or math.isnan(reading.level):
        return
    deficit = held.level - reading.level
    fallen = held.glimpsed and deficit > _KNOCKED * abs(held.level) + _SUDDEN * math.sqrt(held.variance)
    held.fallen = fallen and (held.fallen or distance(settings, held.position, reading.centre) < _STANDING)
    if not (held.fallen or reading.disturbed):
        # A frame that holds the drop itself looks like noise.
        held.variance = min(reading.level_variance, 2 * held.variance if held.glimpsed else math.inf)
        held.glimpsed, held.level, held.stiffness = 1, reading.level, 0.0
        assign(held.position, reading.centre)


@part
def remember(
    held: HeldPeak, settings: Settings, shape: Shape, position: Vector, level: float, variance: float
) -> None:
    # A peak that has changed its height where it stands shows a changing source.
    least = _LOWER * abs(level) + CLEAR * math.sqrt(variance + held.variance)
    changed = held.surveys > 0 or (held.known > 0 and abs(level - held.level) > least)
    place = held.best if held.surveys else held.position
    held.fickle |= changed and not held.lesser and distance(settings, place, position) < _FAR
    held.known, held.sunk, held.surveys, held.fallen = 1, 0, 0, 0
    held.level, held.variance = level, variance
    stiffness, spread = _stiffness(shape, settings.axes)
    held.stiffness = stiffness - spread
    assign(held.position, position)


@part
def has_settled(held: HeldPeak) -> bool:
    """Count a frame in lock at a lower level."""
    held.sunk += 1
    return held.sunk > _SETTLING


@part
def note_lesser(held: HeldPeak, position: Vector, level: float, variance: float) -> None:
    """Count a lesser peak, and keep the best of them."""
    held.surveys += 1
    if held.surveys == 1 or level > held.best_level + CLEAR * math.sqrt(2 * variance):
        assign(held.best, position)
        held.best_level = level


@part
def is_exhausted(held: HeldPeak) -> bool:
    return held.surveys >= _MOST_SURVEYS


@part
def give_up(held: HeldPeak) -> None:
    """No better peak is to be found: the next lesser one will do."""
    held.surveys = _MOST_SURVEYS


@part
def doubt_surveys(held: HeldPeak) -> None:
    """The light has gone, so a search that found nothing better may only have been in the dark."""
    held.surveys, held.best_level = min(held.surveys, 1), -math.inf


@part
def settle_for_less(held: HeldPeak, level: float) -> None:
    held.regained_level, held.lesser = min(held.level - (held.level - level) / 4, level + abs(level) / 2), 1
    held.known = held.fallen = 0


@part
def is_regained(held: HeldPeak, level: float) -> bool:
    """True once, when a lock that settled for less has regained its level, or risen by half."""
    regained = held.lesser > 0 and level > held.regained_level
    if regained:
        held.lesser, held.fickle = 0, 1
    return regained


@part
def forget_peak(held: HeldPeak) -> None:
    held.known = held.surveys = held.fallen = held.glimpsed = held.fickle = 0


@part
def shift_peak(held: HeldPeak, i: int, shift: float) -> None:
    held.position[i] += shift
