"""Pickup of the drive: the part of the phasor at ω that the step experiment's levels do not bear out."""

import math

from lockfeed.controller.kernels.jit import part
from lockfeed.controller.kernels.records import Pickup, Steps

_SUSPECT, _PROVED, _GONE = 3.5, 5.0, 2.0  # standard deviations
_SHAPE = 0.004  # of the curvature: by so much the two slopes differ on a peak that is no cubic
_OFF_PEAK = 10.0  # times that, with the longer steps of a climb
_KINK = 0.25  # of the change of slope per amplitude; off a peak, all of it may come at one place
_LEAST = 0.025  # of the curvature; so little may be the peak's own, and hardly moves the lock
_GAIN = 0.05  # of the slope, and more with a lag: the dither and the steps meet different gains
_LAGGED_GAIN = 0.5  # per radian
_CHANGE = 0.15  # of the pickup, from one experiment to the next
_MOST_FINDS = 4  # a pickup that changes may pass through zero
_SLOW_PART = 0.15  # of the pickup: so much may outlast a leg, and pass for a true slope


@part
def _foreign(steps: Steps, lag: float, stiffness: float, kink: float) -> tuple[float, float, float, float]:
    """The pickup in phase with the response and in quadrature, and the variance of each."""
    cosine, sine = math.cos(lag), math.sin(lag)
    along = steps.cosine * cosine + steps.sine * sine - abs(cosine) * steps.slope
    across = steps.sine * cosine - steps.cosine * sine
    gain = (_GAIN + _LAGGED_GAIN * min(abs(lag), 1.0)) * steps.slope
    variance = steps.variance + (_SHAPE * stiffness) ** 2 + gain**2
    return along, across, variance + steps.slope_variance + kink**2, variance


@part
def hinted_bias(steps: Steps, lag: float, stiffness: float) -> float:
    """The size of the pickup that a short experiment points to, or 0."""
    along, across, along_variance, across_variance = _foreign(steps, lag, stiffness, 0.0)
    hinted = along**2 / along_variance + across**2 / across_variance > _SUSPECT**2 + 2
    return math.hypot(along, across) if hinted else 0.0


@part
def learn_pickup(pickup: Pickup, steps: Steps, lag: float, stiffness: float, on_peak: bool) -> float:
    """Take in a long experiment. Gives by how much the correction has changed."""
    kink = 0.0 if on_peak else _KINK * math.hypot(steps.response_cosine, steps.response_sine)
    stiffness *= 1.0 if on_peak else _OFF_PEAK
    along, across, along_variance, across_variance = _foreign(steps, lag, stiffness, kink)
    if pickup.along_variance == 0:
        first = second = 1.0
    else:
        change = _CHANGE**2 * (pickup.along**2 + pickup.across**2)
        surprise = (along - pickup.along) ** 2 - _SUSPECT**2 * (along_variance + pickup.along_variance)
        first, second = pickup.along_variance + change + max(surprise, 0.0), pickup.across_variance + change
        first, second = first / (first + along_variance), second / (second + across_variance)
    pickup.along += first * (along - pickup.along)
    pickup.across += second * (across - pickup.across)
    pickup.along_variance, pickup.across_variance = first * along_variance, second * across_variance
    power = pickup.along**2 / pickup.along_variance + pickup.across**2 / pickup.across_variance
    matters = math.hypot(pickup.along, pickup.across) > _LEAST * stiffness
    found = power > _GONE**2 + 2 if pickup.present else matters and power > _PROVED**2 + 2
    pickup.present = min(pickup.present + 1, _MOST_FINDS) if found else max(pickup.present - 1, 0)
    cosine, sine = found * math.cos(lag), found * math.sin(lag)
    real, imag = pickup.along * cosine - pickup.across * sine, pickup.along * sine + pickup.across * cosine
    change = math.hypot(real - pickup.cosine, imag - pickup.sine)
    pickup.cosine, pickup.sine = real, imag
    pickup.doubt = pickup.along_variance + _SLOW_PART**2 * (real**2 + imag**2)
    if not pickup.present:  # too little to name, and left in
        pickup.doubt = max(pickup.along**2 - _GONE**2 * pickup.along_variance, 0.0)
    return change


@part
def is_unsettled(pickup: Pickup) -> bool:
    """Whether another long experiment is called for."""
    if pickup.present or pickup.along_variance == 0:
        return pickup.present > 0
    return pickup.along**2 / pickup.along_variance + pickup.across**2 / pickup.across_variance > _SUSPECT**2


@part
def forget_pickup(pickup: Pickup) -> None:
    pickup.present = 0
    pickup.along = pickup.across = pickup.along_variance = pickup.cosine = pickup.sine = pickup.doubt = 0.0
