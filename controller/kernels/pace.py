"""Lengthening a period that `auto` chose itself, for an actuator that cannot follow it.

A clear response shows its lag. But a slow actuator may shrink the response into the noise, while it still
follows the setpoint's steps: the level then changes by far more than the slopes on the way account for.
Where single frames show so little, longer ones cost little, so a suspicion is enough.
"""

import math

from lockfeed.controller.kernels.basics import CLEAR, assign, distance
from lockfeed.controller.kernels.dither import move_to, tabulate
from lockfeed.controller.kernels.jit import part
from lockfeed.controller.kernels.layout import Record
from lockfeed.controller.kernels.phase import STRONG, forget_lines, is_straight
from lockfeed.controller.kernels.status import notify
from lockfeed.controller.states import Notice

_SLOW = 0.9  # radians of lag at which a longer period gains signal
_LEG_FRAMES = 40  # over a longer time, the level may have drifted
_SPANNED = 2.2  # amplitudes; the dithers at the two ends of such a step miss nothing between them
_RETURN_FRAMES = 8
_REST_FRAMES = 16  # after a false suspicion, and four times as many after each further one
_SHORT = 0.35  # of a rise
_FAINT = 9.0  # mean squared signal to noise of the slopes


@part
def _set_frame(lock: Record, frame: int) -> None:
    dither = lock.dither
    ratio = dither.frame / frame
    dither.frame = dither.block = frame
    tabulate(lock)
    forget_lines(lock, ratio)
    lock.tracker.started = lock.station.frames = lock.pace.frames = lock.climb.probe = 0


@part
def lengthen(lock: Record, factor: int, notice: Notice) -> bool:
    """False if the period is the user's, or as long as it may be."""
    frame = min(factor * lock.dither.frame, lock.settings.longest_frame)
    if frame <= lock.dither.frame:
        return False
    if notice != Notice.SLOWED and lock.pace.trial_from == 0:
        lock.pace.trial_from = lock.dither.frame
    _set_frame(lock, frame)
    notify(lock, notice)
    return True


@part
def end_trial(lock: Record) -> None:
    """Before a search, which long frames make slow: go back on a suspicion that no lag bore out."""
    if lock.pace.trial_from and lock.dither.settle == 0:
        _set_frame(lock, lock.pace.trial_from)
    lock.pace.trial_from = 0


@part
def lags_far(lock: Record) -> bool:
    for i in range(lock.settings.axes):
        line = lock.phase.first[i]
        sure = line.weight > STRONG and is_straight(line, 0.7)
        if (sure and lock.phase.lag[i] > _SLOW) or lock.phase.lag[i] > math.pi - _SLOW:
            return True
    return False


@part
def _falls_short(lock: Record) -> bool:
    """Add the reading to this leg of the climb. True if its slopes explain little of its rise."""
    pace, reading, axes = lock.pace, lock.reading, lock.settings.axes
    spanned = distance(lock, pace.place, reading.centre) < max(_SPANNED, lock.climb.width / 2)
    going = 0 < pace.frames < _LEG_FRAMES and spanned and not reading.disturbed
    for i in range(axes):
        step = (reading.centre[i] - pace.place[i]) / lock.settings.amplitude[i]
        pace.predicted += (pace.slope[i] + reading.slope[i]) / 2 * step
        pace.variance += reading.slope_variance[i] * step**2
        pace.power += reading.slope[i] ** 2 / reading.slope_variance[i] / axes
    assign(pace.place, reading.centre)
    assign(pace.slope, reading.slope)
    pace.frames += 1
    pace.rise = reading.level - pace.level
    noise = pace.variance + reading.level_variance + 4 * reading.level_wander
    if going and not (pace.rise**2 > CLEAR**2 * noise and distance(lock, pace.origin, reading.centre) > 1.5):
        return False
    if going and abs(pace.predicted / pace.rise) < _SHORT and pace.power < _FAINT * pace.frames:
        return True
    assign(pace.origin, reading.centre)
    pace.level, pace.variance, pace.frames = reading.level, reading.level_variance, not reading.disturbed
    pace.predicted = pace.power = 0.0
    return False


@part
def start_return(lock: Record) -> bool:
    """If this leg falls short, go back to its start: a drifting background will not go back as well."""
    pace = lock.pace
    pace.rest = max(pace.rest - 1, 0)
    free = lock.dither.frame < lock.settings.longest_frame and not lock.climb.gentle
    if pace.rest or not (free and _falls_short(lock)):
        return False
    pace.returning, pace.frames, lock.climb.probe = _RETURN_FRAMES, 0, 0
    move_to(lock, pace.origin)
    return True


@part
def return_on(lock: Record) -> bool:
    """Act on a reading at the start of the leg. True if the level has come back, and the period is longer."""
    pace = lock.pace
    pace.returning -= 1
    if (lock.reading.level - pace.level) / pace.rise < 0.5:
        pace.returning = 0
        return lengthen(lock, 4, Notice.FAINT)
    if pace.returning == 0:
        pace.rest, pace.mistakes = _REST_FRAMES * 4**pace.mistakes, min(pace.mistakes + 1, 5)
        move_to(lock, pace.place)
    return False
