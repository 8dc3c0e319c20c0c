"""`driver = "sim-daq"`: a plant behind a streaming DAQ, in the same process."""

from collections.abc import Sequence
from typing import cast

from lockfeed.controller.instruments.streaming import Block, StreamGapError, StreamingInstrument, StreamPlan
from lockfeed.sim.board import REFERENCE, SIGNAL, Board, Buffer
from lockfeed.sim.instrument import SimInstrument, SimSettings


class SimDaq(SimInstrument, StreamingInstrument[SimSettings]):
    """The keys and channels of `sim`, with a sample clock of any rate."""

    def __init__(self, name: str, settings: SimSettings) -> None:
        super().__init__(name, settings)
        self.board = Board(self.simulation)
        self._rate_hz = 1.0

    def write(self, channel: str, value: float) -> None:
        self.confirm()
        self.board.set(self._axes[channel], value)

    def stream_rate(self, outputs: Sequence[str], inputs: Sequence[str], wanted_hz: float) -> float:
        return wanted_hz

    def open_stream(self, plan: StreamPlan) -> None:
        self.confirm()
        wires = [REFERENCE if name == "reference" else SIGNAL for name in plan.inputs]
        self.board.output = Buffer([self._axes[name] for name in plan.outputs], plan.depth)
        self.board.input = Buffer(wires, 2 * plan.depth)
        self._rate_hz = plan.rate_hz

    def write_block(self, block: Block) -> None:
        self._sound(self.board.output).put(block)

    def start_stream(self) -> None:
        self.board.start([self._sound(self.board.output), self._sound(self.board.input)], self._rate_hz)

    def read_block(self, count: int) -> Block:
        self._sound(self.board.input)
        self.simulation.clock.sleep_until(self.board.ready_s(count))
        return self._sound(self.board.input, count).take(count)

    def stop_stream(self) -> None:
        self.board.advance()
        self.board.output = self.board.input = None

    def _sound(self, buffer: Buffer | None, wanted: int = 0) -> Buffer:
        self.board.advance(wanted)
        self.confirm()
        buffer = cast(Buffer, buffer)
        if buffer.halt:
            raise StreamGapError(f"{self.name}: the computer fell behind (buffer {buffer.halt.name.lower()})")
        return buffer
