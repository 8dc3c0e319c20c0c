"""The lock, a block at a time, for streams of up to a million samples a second.

A block is a whole number of frames. Averaging them slot by slot costs one pass, and leaves one quiet frame
for the usual fit. A ticket remembers what was output for each block until its samples come back.
"""

import math

import numpy as np
from numpy.typing import NDArray

from lockfeed.controller.kernels.basics import buffer
from lockfeed.controller.kernels.demodulate import SPIKE
from lockfeed.controller.kernels.dither import advance, empty_window
from lockfeed.controller.kernels.jit import block_kernel, part, vector_part
from lockfeed.controller.kernels.layout import (
    COUNTS,
    HUGE,
    KEPT,
    RESIDUAL,
    WINDOW,
    Memory,
    Pointer,
    Record,
    Vector,
    view,
)
from lockfeed.controller.lock.engine_config import MAX_AXES

ROW = 512  # least samples in a row of whole frames: long enough for vector instructions to pay
_EPOCH, _SCALE, _SETTLED = range(MAX_AXES, MAX_AXES + 3)  # a ticket is the centre, then these
TICKET_LENGTH = MAX_AXES + 3
_SPIKY = 8.0  # kurtosis; that of normal noise is 3


@block_kernel
def fill_block(memory: Memory, out: NDArray[np.float64], ticket: Vector) -> None:
    """Write the next block of outputs, one row for each axis."""
    lock = view(memory)
    dither, axes = lock.dither, lock.settings.axes
    done = steady = settled = 0
    # Sample by sample until the setpoint has arrived; from then on every frame is the same.
    while done < dither.block and (steady <= dither.frame or done % dither.frame):
        advance(lock, lock.settings.axes)
        steady += 1
        for i in range(axes):
            out[i, done] = dither.output[i]
            if dither.setpoint[i] != dither.target[i]:
                steady = 0
        done += 1
        if dither.unsettled:
            steady, settled = 0, done
    for i in range(axes):
        ticket[i] = dither.setpoint[i]
        _repeat(out[i], done, dither.frame)
    ticket[_EPOCH], ticket[_SCALE], ticket[_SETTLED] = dither.epoch, dither.scale, settled


@part
def _repeat(row: Vector, done: int, frame: int) -> None:
    first = done - frame
    while done < row.size:
        length = min(done - first, row.size - done, frame * (1 + ROW // frame))
        source, destination = row[first : first + length], row[done : done + length]
        for k in range(length):
            destination[k] = source[k]
        done += length


@block_kernel
def fold_block(memory: Memory, y: Vector, ticket: Vector, outstanding: int) -> None:
    """Average a block into the window, for `digest`. A block from before a large move leaves it empty."""
    lock = view(memory)
    dither, reading, window = lock.dither, lock.reading, buffer(lock, WINDOW)
    last = y.size
    while last > 0 and not abs(y[last - 1]) < HUGE:
        last -= 1
    # A gap at the end of a block that has given a reading is not yet a loss.
    lock.watch.blind = lock.watch.blind + y.size if last == 0 else 0
    empty_window(lock)
    if ticket[_EPOCH] != dither.epoch or last == 0:
        return
    for i in range(lock.settings.axes):
        reading.centre[i] = ticket[i]
    reading.scale, reading.lead = ticket[_SCALE], outstanding + 1
    settled = int(ticket[_SETTLED])
    whole = (settled + dither.frame - 1) // dither.frame * dither.frame
    if y.size - whole < 2 * dither.frame or not _fold_clean(lock, y[whole:]):
        _fold_with_care(lock, y, settled)
    for slot in range(dither.frame):
        window[slot] *= lock.settings.sign


@vector_part
def _add_row(y: Vector, reference: Pointer, totals: Pointer) -> tuple[float, float]:
    squares = fourths = 0.0
    for k in range(y.size):
        deviation = y[k] - reference[k]
        totals[k] += deviation
        squares += deviation * deviation
        fourths += (deviation * deviation) * (deviation * deviation)
    return squares, fourths


@part
def _fold_clean(lock: Record, y: Vector) -> bool:
    """One pass. False if the block turns out to hold a bad sample or a spike."""
    frame, window = lock.dither.frame, buffer(lock, WINDOW)
    reference, totals = buffer(lock, KEPT), buffer(lock, RESIDUAL)
    row = min(frame * (1 + ROW // frame), y.size)
    for start in range(0, row, frame):
        for slot in range(frame):
            reference[start + slot], totals[start + slot] = y[slot], 0.0
    squares = fourths = 0.0
    for start in range(0, y.size, row):
        second, fourth = _add_row(y[start : start + row], reference, totals)
        squares, fourths = squares + second, fourths + fourth
    if not (fourths < HUGE**4 and fourths * y.size <= _SPIKY * squares**2):
        return False
    for slot in range(frame):
        total = 0.0
        for start in range(0, row, frame):
            total += totals[start + slot]
        window[slot] = reference[slot] + total * frame / y.size
    return True


@part
def _fold_with_care(lock: Record, y: Vector, first: int) -> None:
    """Average the good samples from `first` on, then again without those far from their slot's mean."""
    frame, window = lock.dither.frame, buffer(lock, WINDOW)
    totals, counts = buffer(lock, RESIDUAL), buffer(lock, COUNTS)
    limit = math.inf
    for attempt in range(4):
        for slot in range(frame):
            totals[slot] = counts[slot] = 0.0
        slot = first % frame
        for k in range(first, y.size):
            if abs(y[k]) < HUGE and not abs(y[k] - window[slot]) > limit:
                totals[slot] += y[k]
                counts[slot] += 1
            slot = slot + 1 if slot + 1 < frame else 0
        for slot in range(frame):
            window[slot] = totals[slot] / counts[slot] if counts[slot] else math.nan
        tighter = SPIKE * _scatter(lock, y, first, limit)
        # With no scatter but the spikes, they are the signal: single photons, say.
        if attempt == 3 or not 0 < tighter < 0.8 * limit:
            return
        limit = tighter


@part
def _scatter(lock: Record, y: Vector, first: int, limit: float) -> float:
    frame, window = lock.dither.frame, buffer(lock, WINDOW)
    squares, count, slot = 0.0, 0, first % frame
    for k in range(first, y.size):
        if abs(y[k]) < HUGE and abs(y[k] - window[slot]) <= limit:
            squares, count = squares + (y[k] - window[slot]) ** 2, count + 1
        slot = slot + 1 if slot + 1 < frame else 0
    return math.sqrt(squares / max(count, 1))
