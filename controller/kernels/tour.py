"""Several starting points: climb from each in turn, then return to the highest peak."""

import math

from lockfeed.controller.kernels.basics import assign
from lockfeed.controller.kernels.climb import begin
from lockfeed.controller.kernels.dither import move_to
from lockfeed.controller.kernels.jit import part
from lockfeed.controller.kernels.layout import Record
from lockfeed.controller.kernels.status import fire
from lockfeed.controller.states import Reason

_MEASURE = 16  # frames on a peak
_LONGEST = 200  # frames from one start


@part
def tour_on(lock: Record, arrived: bool, hopeless: bool) -> bool:
    """Score the present peak. True when the setpoint has been sent elsewhere."""
    tour, reading = lock.tour, lock.reading
    tour.frames += 1
    # Behind an ac-coupled lock-in, the sharpest peak is taken for the highest.
    height = lock.shape.stiffness[0] if math.isnan(reading.level) else reading.level
    if arrived and not reading.disturbed:
        tour.total, tour.count = tour.total + height, tour.count + 1
    if tour.count < _MEASURE and tour.frames < _LONGEST and not hopeless:
        return False
    if tour.count:
        height = tour.total / tour.count
    if tour.index == 0 or height > tour.best_score:
        assign(tour.best, reading.centre)
        tour.best_score = height
    tour.total, tour.count, tour.frames = 0.0, 0, 0
    tour.active = tour.index < lock.settings.starts
    for i in range(lock.settings.axes):
        lock.scratch.step[i] = lock.settings.start[tour.index, i] if tour.active else tour.best[i]
    tour.index += 1
    move_to(lock, lock.scratch.step)
    begin(lock)
    fire(lock, Reason.NEXT_START if tour.active else Reason.BEST_START)
    return True
