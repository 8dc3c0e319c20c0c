"""The step experiment: the dither goes on to either side of the setpoint, in the order ABBA.

With the sides ±d amplitudes out, and Z the phasor at ω,

    slope     (L₊ − L₋) / 2d    from the mean levels, which owe nothing to ω
    response  (Z₊ − Z₋) / 2d    the curvature, turned by the true lag: all that is foreign cancels
    pickup    (Z₊ + Z₋) / 2     less what that slope accounts for

At d = √(3/8), the skew of a peak changes the first and the last alike, and so is not taken for pickup.
"""

import math

from lockfeed.controller.kernels.checks.experiment import leg_variances
from lockfeed.controller.kernels.constants import CLEAR, LIKELY
from lockfeed.controller.kernels.jit import part
from lockfeed.controller.kernels.records import Experiment, Steps

STEP = math.sqrt(3 / 8)
PROMPT = 0.9  # radians; a lag under this needs no longer period
_MEASURED = 6.0  # standard deviations of the response, which give its angle within 10°
_AGREES = 4.0  # standard deviations between one response and those before
_LONGEST_MEMORY = 8.0  # experiments
_WANDER = 0.1  # of a level that goes on ramping, that the order of the legs leaves
_CONTRARY = 2.0  # standard deviations, to confirm what the climb suspected
_UPRIGHT = 2.0  # times its quadrature, for a 2ω that shows no lag
_NO_SLOPE = 0.15  # of the phasor; a level that changes less does not bear it out


@part
def evaluate_steps(steps: Steps, experiment: Experiment, wander: float) -> None:
    """`wander` is the variance that the level gained in a frame while the setpoint stood."""
    first, second, third, last = (
        experiment.legs[0],
        experiment.legs[1],
        experiment.legs[2],
        experiment.legs[3],
    )
    variance, of_level = leg_variances(experiment)
    span = 4 * experiment.size
    # Only a steady drift cancels, and no drift is steady for sure: all of it counts as doubt.
    drift = ((last.level - first.level) ** 2 + (third.level - second.level) ** 2) / 4
    steps.slope = (first.level + last.level - second.level - third.level) / span
    steps.slope_variance = 4 * max(of_level, drift / 2, _WANDER * wander * experiment.frames**2) / span**2
    sides = (first.level + second.level + third.level + last.level) / 4
    steps.bend = (sides - experiment.level_before) / math.sqrt(
        experiment.usual_level_variance + of_level + 2 * drift
    )
    steps.cosine = (first.cosine + second.cosine + third.cosine + last.cosine) / 4
    steps.sine = (first.sine + second.sine + third.sine + last.sine) / 4
    wander = (last.cosine - first.cosine) ** 2 + (last.sine - first.sine) ** 2
    wander += (third.cosine - second.cosine) ** 2 + (third.sine - second.sine) ** 2
    ramp = drift / (math.pi * experiment.frames) ** 2  # what a changing level leaks into ω
    steps.variance = max(variance, wander / 16) / 4 + ramp
    steps.response_cosine = (first.cosine + last.cosine - second.cosine - third.cosine) / span
    steps.response_sine = (first.sine + last.sine - second.sine - third.sine) / span
    steps.response_variance = 4 * variance / span**2
    steps.cosine2 = (first.cosine2 + second.cosine2 + third.cosine2 + last.cosine2) / 4
    steps.sine2 = (first.sine2 + second.sine2 + third.sine2 + last.sine2) / 4


@part
def forget_responses(steps: Steps, axes: int) -> None:
    for i in range(axes):
        steps.weight[i] = 0.0


@part
def measure_lag(steps: Steps, i: int, on_peak: bool) -> tuple[float, float]:
    """One axis's lag and its standard deviation, or NaN while the responses are too faint to give them."""
    sign = -1.0
    if not on_peak:  # the levels or 2ω must give the sign of the curvature
        upright = abs(steps.cosine2) > max(CLEAR * math.sqrt(steps.variance), _UPRIGHT * abs(steps.sine2))
        if not (upright or abs(steps.bend) > CLEAR):
            return math.nan, math.nan
        sign, steps.weight[i] = (
            math.copysign(1.0, steps.bend if abs(steps.bend) > CLEAR else steps.cosine2),
            0.0,
        )
    real, imag, weight = sign * steps.response_cosine, sign * steps.response_sine, 1 / steps.response_variance
    change = (real - steps.real[i]) ** 2 + (imag - steps.imag[i]) ** 2
    if steps.weight[i] and change > _AGREES**2 * (1 / weight + 1 / steps.weight[i]):
        steps.weight[i] = 0.0
    steps.weight[i] = min(steps.weight[i], _LONGEST_MEMORY * weight) + weight
    steps.real[i] += (real - steps.real[i]) * weight / steps.weight[i]
    steps.imag[i] += (imag - steps.imag[i]) * weight / steps.weight[i]
    strength = math.hypot(steps.real[i], steps.imag[i]) * math.sqrt(steps.weight[i])
    if not strength > _MEASURED:
        return math.nan, math.nan
    return math.atan2(steps.imag[i], steps.real[i]), 1 / strength


@part
def is_curvature_false(steps: Steps) -> bool:
    """Whether 2ω claims a far sharper peak than the slopes to either side show."""
    excess = 4 * math.hypot(steps.cosine2, steps.sine2) - 2 * math.hypot(
        steps.response_cosine, steps.response_sine
    )
    return excess > LIKELY * math.sqrt(10 * steps.response_variance)


@part
def is_level_ground(steps: Steps) -> bool:
    """Whether ω shows a slope where the level shows none, as pickup does in the dark."""
    most = abs(steps.slope) + 2 * math.sqrt(steps.slope_variance)
    phasor = math.hypot(steps.cosine, steps.sine)
    return phasor > CLEAR * math.sqrt(steps.variance) and (
        most < _NO_SLOPE * phasor
        or (abs(steps.slope) < 2 * math.sqrt(steps.slope_variance) and most < phasor / 2)
    )


@part
def contradicts(steps: Steps, lag: float) -> bool:
    """Whether the level rises on the side that the slope at ω calls downhill."""
    slope = steps.cosine * math.cos(lag) + steps.sine * math.sin(lag)
    against = -math.copysign(1.0, slope) * steps.slope / math.sqrt(steps.slope_variance)
    return against > _CONTRARY and _NO_SLOPE * abs(slope) < abs(steps.slope) < abs(slope) / _NO_SLOPE
