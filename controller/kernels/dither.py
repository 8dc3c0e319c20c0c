"""The output: xᵢ(t) = setpointᵢ + Aᵢ cos(2π kᵢ t / N), inside the limits and the slew rate.

A is the peak amplitude, and kᵢ the whole number of cycles in a frame of N samples. The phase is the integer
kᵢ t mod N, and one table serves the dither and every reference, so neither can drift however long the run.
"""

import math

from lockfeed.controller.kernels.basics import buffer, clip, distance
from lockfeed.controller.kernels.jit import hot_part, part
from lockfeed.controller.kernels.layout import COSINE, READINGS, SINE, WINDOW, Record, Vector

LARGE_MOVE = 0.7  # amplitudes; readings from before such a move are not mixed with those after
_ARRIVED = 0.1  # amplitudes


@part
def tabulate(lock: Record) -> None:
    """Fill the tables for the present frame length, and go to the start of a frame."""
    cosine, sine, frame = buffer(lock, COSINE), buffer(lock, SINE), lock.dither.frame
    for index in range(frame):
        cosine[index] = math.cos(2 * math.pi * index / frame)
        sine[index] = math.sin(2 * math.pi * index / frame)
    if lock.settings.source == READINGS:
        cosine[0] = 0.0  # the instrument adds the dither
    rewind(lock)


@part
def rewind(lock: Record) -> None:
    """Go to t = 0, so that the next output is the first of a frame."""
    lock.dither.slot = lock.dither.frame - 1
    lock.dither.epoch += 1
    for i in range(lock.settings.axes):
        lock.dither.index[i] = 0
    empty_window(lock)


@part
def empty_window(lock: Record) -> None:
    window = buffer(lock, WINDOW)
    for slot in range(lock.dither.frame):
        window[slot] = math.nan
    lock.fit.carried = 0


@hot_part
def advance(lock: Record, axes: int) -> None:
    """Work out the next output."""
    settings, dither, cosine = lock.settings, lock.dither, buffer(lock, COSINE)
    dither.slot = dither.slot + 1 if dither.slot + 1 < dither.frame else 0
    if dither.unsettled > 0:
        dither.unsettled -= 1
    for i in range(axes):
        index = dither.index[i] + settings.cycles[i]
        dither.index[i] = index = index - dither.frame if index >= dither.frame else index
        centre, swing = dither.target[i], settings.amplitude[i] * dither.scale * cosine[index]
        output = centre + swing
        # One branch, which the processor predicts: clamps would each delay the next sample.
        if (
            abs(centre - dither.setpoint[i]) <= settings.room[i]
            and settings.low[i] <= output <= settings.high[i]
            and abs(output - dither.output[i]) <= dither.step_limit[i]
        ):
            dither.setpoint[i], dither.output[i], dither.step_limit[i] = centre, output, settings.max_step[i]
        else:
            _restrain(lock, i, swing)


@part
def _restrain(lock: Record, i: int, swing: float) -> None:
    """The next output of an axis that the slew rate or a limit holds back."""
    settings, dither = lock.settings, lock.dither
    centre = dither.target[i]
    if abs(centre - dither.setpoint[i]) > settings.room[i]:
        centre = dither.setpoint[i] + math.copysign(settings.room[i], centre - dither.setpoint[i])
        if abs(dither.target[i] - centre) > _ARRIVED * settings.amplitude[i]:
            dither.unsettled = dither.settle + 1
    dither.setpoint[i] = centre
    output = clip(centre + swing, settings.low[i], settings.high[i])
    if abs(output - dither.output[i]) > dither.step_limit[i]:
        output = dither.output[i] + math.copysign(dither.step_limit[i], output - dither.output[i])
        dither.unsettled = dither.settle + 1
    else:
        dither.step_limit[i] = settings.max_step[i]
    dither.output[i] = output


@hot_part
def confine(lock: Record, i: int, position: float) -> float:
    """The nearest setpoint that leaves room for the dither."""
    settings = lock.settings
    return clip(position, settings.low[i] + settings.amplitude[i], settings.high[i] - settings.amplitude[i])


@part
def rail_side(lock: Record, i: int, margin: float) -> float:
    """+1 or −1 if the setpoint is within `margin` amplitudes of its upper or lower bound, else 0."""
    reach, setpoint = (1 + margin) * lock.settings.amplitude[i], lock.dither.setpoint[i]
    if setpoint + reach >= lock.settings.high[i]:
        return 1.0
    return -1.0 if setpoint - reach <= lock.settings.low[i] else 0.0


@part
def move_to(lock: Record, position: Vector) -> None:
    """Send the setpoint towards a position."""
    dither = lock.dither
    for i in range(lock.settings.axes):
        dither.target[i] = confine(lock, i, position[i])
    length = distance(lock, dither.target, dither.setpoint)
    if length > LARGE_MOVE or (dither.settle and length > dither.felt):
        dither.unsettled = dither.settle + 1
    if length > LARGE_MOVE:
        dither.epoch += 1
