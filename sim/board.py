"""A DAQ's sample clock and buffers, wired to a plant. `SimDaq` and the NI emulator share it.

Nothing runs in the background: each call first plays the samples that have fallen due on the plant's clock.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from itertools import repeat

import numpy as np
from numpy.typing import NDArray

from lockfeed.sim.emulators.device import Applied
from lockfeed.sim.plants.plant import Plant

Array = NDArray[np.float64]

#: What an input can be wired to. Output k is FIRST_OUTPUT + k.
SIGNAL, REFERENCE, GROUND, FIRST_OUTPUT = range(4)
_LEAST_OUTPUTS = 4


class Halt(Enum):
    """Why a buffer has stopped."""

    UNDERFLOW = auto()
    OVERFLOW = auto()
    INJECTED = auto()


@dataclass
class Buffer:
    """Samples between the computer and some channels, first in, first out."""

    channels: Sequence[int]
    capacity: int
    running: bool = False
    halt: Halt | None = None
    held: int = 0
    taken: int = 0
    blocks: deque[Array] = field(default_factory=deque)

    def put(self, block: Array) -> None:
        self.blocks.append(block)
        self.held += block.shape[1]

    def take(self, count: int) -> Array:
        self.held -= count
        self.taken += count
        parts = [np.empty((len(self.channels), 0))]
        while count:
            block = self.blocks.popleft()
            if block.shape[1] > count:
                self.blocks.appendleft(block[:, count:])
            parts.append(block[:, :count])
            count -= parts[-1].shape[1]
        return np.concatenate(parts, axis=1)

    def stop(self, halt: Halt) -> None:
        self.running, self.halt = False, halt


class Board:
    """Outputs drive the plant's axes in order; any beyond them are wired to nothing.

    `applied` is given every value that reaches an actuator, unless it has no room at all. Inputs see the
    outputs `input_lag` samples late.
    """

    def __init__(self, plant: Plant, applied: deque[Applied] | None = None, input_lag: int = 0) -> None:
        self.plant = plant
        self.applied: deque[Applied] = deque(maxlen=0) if applied is None else applied
        self.levels = np.zeros(max(plant.axes, _LEAST_OUTPUTS))
        self.output: Buffer | None = None
        self.input: Buffer | None = None
        self._input_lag = input_lag
        self._rate_hz = 1.0
        self._origin_s = 0.0
        self._ticks = 0

    def set(self, channel: int, value: float, *, by_reset: bool = False) -> None:
        """Move one output on demand."""
        self.levels[channel] = value
        if channel < self.plant.axes:
            self.plant.set(channel, value)
            self.applied.append(Applied(self.plant.clock.now_s(), channel, value, by_reset))

    def sample(self, wires: Sequence[int]) -> Array:
        """One reading of each wire on demand, as a column."""
        readings = [[self.plant.read()], [self.plant.reference()]]
        return _wired(wires, np.array(readings), self._resting(1))

    def start(self, buffers: Sequence[Buffer], rate_hz: float) -> None:
        """Start these on the same tick."""
        self.advance()
        if not self._running():
            self.plant.advance()
            self._rate_hz, self._origin_s, self._ticks = rate_hz, self.plant.clock.now_s(), 0
        for buffer in buffers:
            buffer.running = True
            for _ in range(self._input_lag if buffer is self.input else 0):
                buffer.put(self.sample(buffer.channels))

    def advance(self, wanted: int | None = None) -> None:
        """Play what is due; or, if no buffer is spent by now, only until the input holds `wanted` samples.

        Computing a whole backlog at once would make a late loop later still, as no real device does.
        """
        due = math.floor((self.plant.clock.now_s() - self._origin_s) * self._rate_hz + 1e-4)
        if wanted is not None and self.input and due - self._ticks <= min(self._room(), default=0):
            due = min(due, self._ticks + wanted - self.input.held)
        while self._ticks < due and (room := self._room()):
            if count := min(due - self._ticks, *room):
                self._play(count)
            else:
                spent = self._running()[room.index(0)]
                spent.stop(Halt.UNDERFLOW if spent is self.output else Halt.OVERFLOW)

    def ready_s(self, count: int) -> float:
        """When the input will hold `count` samples."""
        if not (self.input and self.input.running):
            return math.inf
        return self._origin_s + (self._ticks + count - self.input.held) / self._rate_hz

    def _running(self) -> list[Buffer]:
        return [buffer for buffer in (self.output, self.input) if buffer and buffer.running]

    def _room(self) -> list[int]:
        """The samples until each running buffer is empty or full."""
        return [b.held if b is self.output else b.capacity - b.held for b in self._running()]

    def _resting(self, count: int) -> Array:
        self.levels[: self.plant.axes] = [self.plant.position(axis) for axis in range(self.plant.axes)]
        return np.repeat(self.levels[:, None], count, axis=1)

    def _play(self, count: int) -> None:
        drive = self._resting(count)
        if self.output and self.output.running:
            drive[self.output.channels] = self.output.take(count)
            self.levels[:] = drive[:, -1]
            self._log(self.output.channels, drive)
        readings = self.plant.respond_with_reference(drive[: self.plant.axes], 1 / self._rate_hz)
        if self.input and self.input.running:
            self.input.put(_wired(self.input.channels, readings, drive))
        self._ticks += count

    def _log(self, channels: Sequence[int], drive: Array) -> None:
        if self.applied.maxlen != 0:
            times_s = (self._origin_s + (self._ticks + np.arange(drive.shape[1])) / self._rate_hz).tolist()
            rows = [
                map(Applied, times_s, repeat(axis), drive[axis].tolist())
                for axis in channels
                if axis < self.plant.axes
            ]
            self.applied.extend(entry for tick in zip(*rows, strict=True) for entry in tick)


def _wired(wires: Sequence[int], readings: Array, drive: Array) -> Array:
    sources = [*readings, np.zeros(drive.shape[1]), *drive]
    return np.array([sources[wire] for wire in wires])
