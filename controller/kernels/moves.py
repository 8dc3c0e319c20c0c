"""Steps of the setpoint that may wrap round a periodic plant."""

from lockfeed.controller.kernels.dither import confine, move_to
from lockfeed.controller.kernels.jit import part
from lockfeed.controller.kernels.layout import Record
from lockfeed.controller.kernels.status import LOCKED, fire
from lockfeed.controller.states import Reason


@part
def wrapped(lock: Record, i: int, position: float) -> float:
    """The position, or the same point one period further in if it is past a limit of a periodic axis."""
    inside = confine(lock, i, position)
    if inside == position or lock.settings.wrap[i] == 0:
        return inside
    shift = lock.settings.wrap[i] if position < inside else -lock.settings.wrap[i]
    # What has been learnt holds one period away as well.
    lock.tracker.position[i] += shift
    lock.reading.previous[i] += shift
    lock.climb.origin[i] += shift
    lock.climb.anchor[i] += shift
    lock.climb.best[i] += shift
    lock.climb.lowest[i] += shift
    lock.watch.good[i] += shift
    lock.paper.turn[i] += shift
    if lock.status.state == LOCKED:
        fire(lock, Reason.WRAPPED)
    return confine(lock, i, position + shift)


@part
def take_step(lock: Record) -> None:
    """Move by `scratch.step` amplitudes from where the reading was taken."""
    step = lock.scratch.step
    for i in range(lock.settings.axes):
        step[i] = wrapped(lock, i, lock.reading.centre[i] + step[i] * lock.settings.amplitude[i])
    move_to(lock, step)
