"""One NI multifunction device and its tasks, as NI-DAQmx presents them.

`ai0` is wired to the detector, `ai1` to the reference, and `ai8` onwards to `ao0` onwards.
"""

import re
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from lockfeed.sim.board import FIRST_OUTPUT, GROUND, REFERENCE, SIGNAL, Array, Board, Buffer, Halt

NAME = "Dev1"
INPUTS = 16
INPUT_RANGES_V = (0.2, 1.0, 5.0, 10.0)
_FIRST_LOOPBACK = 8
_TIMEBASE_HZ = 100e6
_MAX_RATE_HZ = 2e6  # shared by the channels of a task
_INPUT_OFFSET_V = 0.001  # of a measured output
_HALT_CODES = {Halt.UNDERFLOW: -200290, Halt.OVERFLOW: -200279}


class DaqmxError(Exception):
    def __init__(self, code: int, text: str = "") -> None:
        super().__init__(text or f"NI-DAQmx error {code}")
        self.code = code


@dataclass(frozen=True)
class Traits:
    """Where devices differ, or their behaviour is not documented."""

    output_range: tuple[float, float] = (-10.0, 10.0)
    bits: int = 16
    #: Whether the outputs have a sample clock.
    clocked: bool = True
    #: Whether inputs such as `_ao0_vs_aognd` exist.
    internal_channels: bool = True
    #: Whether a task tells how many samples it has generated.
    counts_samples: bool = True
    #: An output whose task ends holds its value, falls to zero, or falls to zero unless asked to hold.
    idle: Literal["hold", "zero", "choice"] = "hold"
    #: By how many samples the inputs see the outputs late.
    input_lag: int = 0


@dataclass
class Task:
    is_output: bool = False
    channels: list[int] = field(default_factory=list)
    range_v: tuple[float, float] = (0.0, 0.0)
    rate_hz: float | None = None
    triggered: bool = False
    regenerates: bool = True
    holds_when_idle: bool = False
    capacity: int | None = None
    started: bool = False
    buffer: Buffer | None = None
    error: int = 0


class DaqmxDevice:
    def __init__(self, board: Board, traits: Traits) -> None:
        self.board, self.traits = board, traits
        self.tasks: dict[str, Task] = {}

    def power_cycle(self) -> None:
        self.board.advance()
        self.board.output = self.board.input = None
        for task in self.tasks.values():
            task.error, task.started = -88709, False
        for channel in range(len(self.board.levels)):
            self.board.set(channel, 0.0, by_reset=True)

    def halt(self, code: int, *, output: bool) -> None:
        """Stop the running output or input task where it is, with this error."""
        self.board.advance()
        for task in self.tasks.values():
            if task.is_output == output and task.buffer and task.started:
                task.buffer.stop(Halt.INJECTED)
                task.error = code

    def add_output(self, task: Task, path: str, low: float, high: float) -> None:
        match = re.fullmatch(r"ao(\d+)", _channel(path))
        if not match or int(match[1]) >= len(self.board.levels):
            raise DaqmxError(-200170)
        if low < self.traits.output_range[0] or high > self.traits.output_range[1]:
            raise DaqmxError(-200077, "Requested value is not a supported value. Property: DAQmx_AO_Min")
        task.is_output, task.range_v = True, (low, high)
        task.channels.append(int(match[1]))

    def add_input(self, task: Task, path: str, low: float, high: float) -> None:
        outputs = range(len(self.board.levels))
        wires = {f"ai{number}": GROUND for number in range(INPUTS)} | {"ai0": SIGNAL, "ai1": REFERENCE}
        wires |= {f"ai{_FIRST_LOOPBACK + k}": FIRST_OUTPUT + k for k in outputs}
        if self.traits.internal_channels:
            wires |= {f"_ao{k}_vs_aognd": FIRST_OUTPUT + k for k in outputs}
        if _channel(path) not in wires:
            raise DaqmxError(-200170)
        fitting = [span for span in INPUT_RANGES_V if span >= max(-low, high)]
        if not fitting:
            raise DaqmxError(-200077, "Requested value is not a supported value. Property: DAQmx_AI_Max")
        task.range_v = -fitting[0], fitting[0]
        task.channels.append(wires[_channel(path)])

    def max_rate_hz(self, task: Task) -> float:
        return _MAX_RATE_HZ / len(task.channels)

    def set_clock(self, task: Task, rate_hz: float) -> None:
        if (task.is_output and not self.traits.clocked) or not 0 < rate_hz <= self.max_rate_hz(task):
            raise DaqmxError(
                -200077, "Requested value is not a supported value. Property: DAQmx_SampClk_Rate"
            )
        task.rate_hz = _TIMEBASE_HZ / round(_TIMEBASE_HZ / rate_hz)

    def reserve(self, task: Task) -> None:
        """There is one converter for all inputs, and one sample clock for all outputs."""
        for other in self.tasks.values():
            if other is not task and other.started and other.is_output == task.is_output:
                shared = {*task.channels} & {*other.channels} or (task.rate_hz and other.rate_hz)
                if shared or not task.is_output:
                    raise DaqmxError(-50103, "The specified resource is reserved.")

    def start(self, task: Task) -> None:
        self._require_sound(task)
        self.reserve(task)
        if task.rate_hz and task.is_output:
            if not (task.buffer and task.buffer.held):
                raise DaqmxError(-200462)
            if task.regenerates:
                raise DaqmxError(-200077, "Regeneration is not emulated.")
            self.board.advance()
            self.board.output = task.buffer
            if not task.triggered:
                self.board.start([task.buffer], task.rate_hz)
        elif task.rate_hz:
            self.board.advance()
            self.board.input = task.buffer = Buffer(task.channels, task.capacity or 10_000)
            waiting = [t.buffer for t in self.tasks.values() if t.started and t.triggered and t.buffer]
            self.board.start([task.buffer, *(b for b in waiting if not b.halt)], task.rate_hz)
        task.started = True

    def stop(self, task: Task) -> None:
        """Raises the error that has halted the task, if one has."""
        self.board.advance()
        try:
            self._require_sound(task)
        finally:
            if task.buffer:
                task.buffer.running = False
            falls = self.traits.idle == "zero" or (self.traits.idle == "choice" and not task.holds_when_idle)
            for channel in task.channels if task.is_output and task.started and falls else ():
                self.board.set(channel, 0.0, by_reset=True)
            task.started, task.buffer, task.error = False, None, 0

    def generated(self, task: Task) -> int:
        self.board.advance()
        if task.error == -88709 or not self.traits.counts_samples:
            raise DaqmxError(task.error if task.error == -88709 else -200452)
        return task.buffer.taken if task.buffer else 0

    def write(self, task: Task, block: Array) -> None:
        self.board.advance()
        self._require_sound(task)
        low, high = task.range_v
        if not (block.min() >= low and block.max() <= high):
            raise DaqmxError(-200561)
        step = (self.traits.output_range[1] - self.traits.output_range[0]) / 2**self.traits.bits
        block = np.rint(block / step) * step
        if not task.rate_hz:
            self.reserve(task)
            for channel, value in zip(task.channels, block[:, -1].tolist(), strict=True):
                self.board.set(channel, value)
            return
        task.buffer = task.buffer or Buffer(task.channels, task.capacity or block.shape[1])
        if task.buffer.held + block.shape[1] > task.buffer.capacity:
            raise DaqmxError(-200292)
        task.buffer.put(block)

    def wait_s(self, task: Task, count: int) -> float:
        """How long a read of `count` samples must wait."""
        self.board.advance()
        self._require_sound(task)
        if not task.rate_hz or (task.buffer and task.buffer.held >= count):
            return 0.0
        return self.board.ready_s(count) - self.board.plant.clock.now_s()

    def read(self, task: Task, count: int) -> Array:
        self.board.advance()
        self._require_sound(task)
        if not task.rate_hz:
            self.reserve(task)
            rows = np.hstack([self.board.sample(task.channels) for _ in range(count)])
        elif task.buffer and task.buffer.held >= count:
            rows = task.buffer.take(count)
        else:
            raise DaqmxError(-200284)
        rows[np.array(task.channels) >= FIRST_OUTPUT] += _INPUT_OFFSET_V
        return np.clip(rows, *task.range_v)

    def _require_sound(self, task: Task) -> None:
        if task.error:
            raise DaqmxError(task.error)
        if task.buffer and task.buffer.halt:
            raise DaqmxError(_HALT_CODES[task.buffer.halt])


def _channel(path: str) -> str:
    device, _, channel = path.strip("/").partition("/")
    if device.lower() != NAME.lower():
        raise DaqmxError(-200220)
    return channel.lower()
