"""Wide steps along an axis that the dither gets no answer from, in the order +, 0, −, −, 0, +.

If the level at the middle lies on a slope between the sides, or depends on the side that it was reached from,
the dither should have seen that slope. An actuator that ends each step at once is not slow: it has play.
"""

import math
from enum import IntEnum

from lockfeed.controller.kernels.basics import clip
from lockfeed.controller.kernels.checks.experiment import leg_variances
from lockfeed.controller.kernels.constants import CLEAR
from lockfeed.controller.kernels.jit import part
from lockfeed.controller.kernels.records import Experiment

WIDE_STEP = 5.0  # amplitudes
_INSIDE = 0.08  # of the rise, by which the middle must be clear of each side: a plateau is level with one
_SWALLOWED = 0.3  # of the slope between the sides; a dither that sees less has been shrunk
_CLEAR_CREEP = 0.2  # which takes a time constant of a quarter of a frame, and needs no other sign
_SURE = 2.5  # standard deviations
_GAP = 2.5  # amplitudes between the two middles, for a play of about twice the dither's swing
_STEPPED, _AGREED = (1, 2, 4, 5), 3  # the legs that begin with a step, and how many must creep
_CREEP = 0.1  # of a step's effect, that comes after its first frame only on a slow actuator


class Slack(IntEnum):
    NOT_SEEN = 0
    SLOW = 1
    PLAY = 2
    FLAT = 3  # the level does not depend on the axis either


@part
def judge_play(experiment: Experiment) -> Slack:
    legs = experiment.legs
    variance, of_level = leg_variances(experiment)
    one, other = (legs[0].level + legs[5].level) / 2, (legs[2].level + legs[3].level) / 2
    middle, gap = (legs[1].level + legs[4].level) / 2, legs[1].level - legs[4].level
    drift = ((legs[5].level - legs[0].level) ** 2 + (legs[3].level - legs[2].level) ** 2) / 4
    sigma, rise = math.sqrt(max(of_level, drift)), abs(one - other)
    white = experiment.level_variance / experiment.count / (experiment.frames - experiment.skipped)
    margin = max(CLEAR * sigma, _INSIDE * rise)
    between = min(one, other) + margin < middle < max(one, other) - margin
    slope = rise / (2 * abs(experiment.size)) if between else 0.0
    if abs(gap) > 2 * CLEAR * sigma:
        slope = max(slope, abs(gap) / _GAP)
    creep = _creep(experiment)
    if creep > _CLEAR_CREEP:
        return Slack.SLOW
    contrast = max(rise, abs(gap), abs(middle - one), abs(middle - other))
    if contrast < CLEAR * sigma:
        # A scatter of so few values is often too large by chance.
        return Slack.FLAT if contrast < _SURE * max(math.sqrt(white), sigma / 2) else Slack.NOT_SEEN
    power = legs[1].cosine ** 2 + legs[1].sine ** 2 + legs[4].cosine ** 2 + legs[4].sine ** 2
    answer = math.sqrt(max(power / 2 - variance, 0.0))
    bend = math.hypot(legs[1].cosine2 + legs[4].cosine2, legs[1].sine2 + legs[4].sine2) / 2
    if bend > CLEAR * math.sqrt(variance / 2) or not answer + math.sqrt(variance) < _SWALLOWED * slope:
        return Slack.NOT_SEEN
    return Slack.SLOW if creep > _CREEP else Slack.PLAY


@part
def _creep(experiment: Experiment) -> float:
    """The least share of the steps' effect that came after their first frames."""
    legs, late, whole, agreed = experiment.legs, 0.0, 0.0, 0
    trend = 0.0  # the steps end where they began, so what they have in common is the source's
    for leg in _STEPPED:
        trend += (legs[leg].level - legs[leg - 1].level) / len(_STEPPED)
    for leg in _STEPPED:
        step = legs[leg].level - legs[leg - 1].level - trend
        product = step * (legs[leg].level - legs[leg].first_level - trend / 2)
        late, whole, agreed = late + product, whole + step**2, agreed + (product > 0)
    variance = experiment.level_variance / experiment.count
    return (late - _SURE * math.sqrt(3 * variance * whole)) / whole if agreed >= _AGREED else 0.0


@part
def better_offset(experiment: Experiment, least: float) -> tuple[float, float, float]:
    """The way to a place that is `least` sigmas better, or 0; then the worst level, and its variance."""
    legs, variance = experiment.legs, leg_variances(experiment)[1]
    one, other = (legs[0].level + legs[5].level) / 2, (legs[2].level + legs[3].level) / 2
    middle = (legs[1].level + legs[4].level) / 2
    slope, bend = (one - other) / 2, one + other - 2 * middle
    here = -experiment.middle / experiment.size
    top = clip(-slope / bend, -1.0, 1.0) if bend < 0 else math.copysign(1.0, slope)
    gain = slope * (top - here) + bend * (top**2 - here**2) / 2
    offset = (top - here) * experiment.size if gain > least * math.sqrt(variance) else 0.0
    return offset, min(one, other, middle), variance / 2
