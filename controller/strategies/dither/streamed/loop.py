"""The DAQ keeps time: blocks of dither are queued ahead, and each is demodulated when it comes back.

The deadline for a block is the length of the queue. If it is missed, the output halts instead of repeating
itself; the loop finds where, ramps from there to the next block and starts the clock again.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from lockfeed.controller.errors import InstrumentError, SettingsError
from lockfeed.controller.hardware.actuators import SLEW_SHARE
from lockfeed.controller.hardware.context import Context
from lockfeed.controller.hardware.sampler import POLL_S
from lockfeed.controller.hardware.wiring import Wiring
from lockfeed.controller.instruments.streaming import Block, StreamGapError, StreamingInstrument
from lockfeed.controller.lock.engine import Engine, EngineConfig
from lockfeed.controller.settings.schema import RigSettings
from lockfeed.controller.settings.streamed import MAX_QUEUED_UPDATES
from lockfeed.controller.states import LockState
from lockfeed.controller.strategies.dither.base import Loop
from lockfeed.controller.strategies.dither.streamed.inputs import Floor
from lockfeed.controller.strategies.dither.streamed.stream import Stream
from lockfeed.controller.telemetry import EventKind

_DEFAULT_RATE_HZ = 50e3
_DEFAULT_DITHER_HZ = 730.0  # above the strong mains harmonics, and below most piezo resonances
_SHORTFALL = 0.98  # a rate under this share of the rate asked for is reported
_MAX_BLOCK = 20_000_000  # samples, which bounds the memory
_MAX_STRETCH = 4  # gaps lengthen the queue up to this many times its setting
_PLAY_ATTEMPTS = 4
_SCAN_RATE_HZ = 1000.0
_SCAN_LEG = 1_000_000  # samples
_INTERRUPTED = "the stream was interrupted"


class NoSharedClockError(SettingsError):
    """The connected DAQ turns out to be unable to stream."""


class StreamedLoop(Loop):
    mode = "streamed"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._daq = cast(StreamingInstrument[Any], self.wiring.detector.instrument)
        self._stream: Stream | None = None
        self._queue_s = context.settings.streamed.queue
        self._served_s = -math.inf
        self._samples_at_gap = -1
        self._floor = Floor()

    @classmethod
    def obstacle(cls, wiring: Wiring) -> str | None:
        if not isinstance(wiring.detector.instrument, StreamingInstrument):
            return f"{wiring.detector.instrument.name} has no sample clock"
        return "its channels are not all on one DAQ" if len(wiring.instruments) > 1 else None

    def check(self, settings: RigSettings) -> None:
        super().check(settings)
        if settings.loop.settle:
            raise SettingsError(
                "loop.settle: a sample clock does not wait between output and input",
                'Leave settle out, or set mode = "stepped".',
            )

    def plan(self) -> None:
        settings, daq = self.context.settings, self._daq
        asked_hz = settings.loop.sample_rate
        outputs, inputs = [c.name for c in self.wiring.outputs], self.wiring.channels_of(daq)[1]
        rate_hz = self.bench.call(
            daq.stream_rate, outputs, list(dict.fromkeys(inputs)), asked_hz or _DEFAULT_RATE_HZ
        )
        if rate_hz is None:
            raise NoSharedClockError(
                f"{daq.name} cannot start its outputs and inputs together on one sample clock",
                'Set mode = "stepped" under [loop].',
            )
        if asked_hz and rate_hz < _SHORTFALL * asked_hz:
            self.journal.warn(
                f"rate {rate_hz:g}",
                f"{daq.name} cannot reach the {asked_hz:.7g} samples/s asked for on these channels: it runs "
                f"at {rate_hz:.7g} samples/s",
            )
        self.rate_hz, self._queue_s = rate_hz, settings.streamed.queue

    def configure(self, config: EngineConfig, settings: RigSettings) -> EngineConfig:
        rate_hz = self.rate_hz or 0.0
        block = math.ceil(rate_hz / settings.streamed.update_rate)
        if block * config.axes > _MAX_BLOCK:
            raise SettingsError(
                f"an update would take {block} samples", "Raise streamed.update_rate, or lower sample_rate."
            )
        config = super().configure(replace(config, source="blocks", block=block), settings)
        period = round(rate_hz / _DEFAULT_DITHER_HZ)
        if not settings.names_frequency and period > max(config.plan().periods):
            return replace(config, period=period)
        return config

    def start(self, engine: Engine) -> None:
        engine.drop_blocks()
        blocks = _dither(engine)
        first = next(blocks)
        self._open(first, itertools.chain([first], blocks))

    def step(self, engine: Engine) -> None:
        try:
            signal = self._advance()
        except StreamGapError as gap:
            self._bridge(engine, gap)
            return
        if signal is not None and engine.tell_block(self._floor.lift(signal)):
            self.journal.report(engine)
            # A stream allows no read-back, so it pauses wherever a search has gained new ground.
            if engine.state is LockState.SEARCHING and self.following.is_untried(engine.setpoint):
                self.stop()
                self.ramp(engine.setpoint)
                self.start(engine)

    def stop(self) -> None:
        stream, self._stream = self._stream, None
        if self._daq in self.bench.down and self.actuators.moved:
            self.actuators.adrift = True  # also in a ramp: it may have lost power
        if stream:
            stream.close()

    def retune(self, engine: Engine) -> None:
        cast(Stream, self._stream).forget()
        engine.drop_blocks()

    def _open(self, first: Block, blocks: Iterator[Block]) -> None:
        self.ramp(first[:, 0].tolist())
        self._stream = Stream(self.context, self._daq, blocks, self.rate_hz or 1, self._queue_s)
        self._stream.open()
        self._served_s = self.clock.now_s()

    def _advance(self) -> NDArray[np.float64] | None:
        signal = cast(Stream, self._stream).advance()
        self._served_s = self.clock.now_s()
        return signal

    def _bridge(self, engine: Engine, gap: StreamGapError) -> None:
        if self.journal.samples == self._samples_at_gap:
            raise InstrumentError(gap.problem, gap.remedy) from gap  # starting again has not helped
        self._samples_at_gap = self.journal.samples
        self._note_gap(gap, _INTERRUPTED)
        self.holds.set("stream", _INTERRUPTED)
        try:
            self.stop()
            self.start(engine)
            self.journal.event(
                EventKind.RECOVERY, f"The stream runs again, with {self._queue_s:g} s queued ahead"
            )
        finally:
            self.holds.set("stream", None)

    def _note_gap(self, gap: StreamGapError, reason: str | None = None) -> None:
        table = self.context.settings.streamed
        self.journal.overruns += 1
        self.journal.fault(str(gap), reason)
        longest_s = min(_MAX_STRETCH * table.queue, MAX_QUEUED_UPDATES / table.update_rate)
        if self.clock.now_s() - self._served_s < 2 * longest_s:  # no queue would survive a suspension
            self._queue_s = min(2 * self._queue_s, longest_s)

    def play(self, drive: NDArray[np.float64]) -> NDArray[np.float64]:
        attempt = 1
        while True:
            try:
                return self._play_once(np.array(drive, np.float64, order="C"))
            except StreamGapError as gap:
                if attempt == _PLAY_ATTEMPTS:
                    raise InstrumentError(gap.problem, gap.remedy) from gap
                self._note_gap(gap)
                attempt += 1

    def _play_once(self, drive: Block) -> NDArray[np.float64]:
        try:
            self._open(drive, iter([drive]))
            while (signal := self._advance()) is None:
                self.context.checkpoint()
            return signal
        finally:
            self.stop()

    @property
    def scan_rate_hz(self) -> float:
        return min((self.rate_hz or 1) / 4, _SCAN_RATE_HZ)

    def scan(self, path: NDArray[np.float64]) -> Iterator[float]:
        """Glides to each point for as long as it then rests there, or as the slew rate needs."""
        rate_hz = self.rate_hz or 1
        rest = round(rate_hz / self.scan_rate_hz / 2)
        moves = np.diff(path, axis=0, prepend=path[:1])
        slew_per_s = [SLEW_SHARE * (axis.max_slew or math.inf) for axis in self.context.settings.axes]
        glide_s = float((np.abs(moves) / slew_per_s).max())
        if glide_s > POLL_S:  # the sample clock would gain nothing
            yield from super().scan(path)
            return
        glide = max(rest, math.ceil(glide_s * rate_hz))
        to_go = np.pad(np.linspace(1, 0, glide + 1)[1:], (0, rest))
        points = max(1, _SCAN_LEG // to_go.size)
        for first in range(0, len(path), points):
            leg = slice(first, first + points)
            drive = path[leg].T[:, :, None] - moves[leg].T[:, :, None] * to_go
            signal = self.play(drive.reshape(len(drive), -1)).reshape(-1, to_go.size)[:, glide:]
            dark = np.isneginf(signal).all(axis=1)
            yield from np.where(dark, -math.inf, self._floor.lift(signal).mean(axis=1)).tolist()


def _dither(engine: Engine) -> Iterator[Block]:
    while True:
        block = np.empty((engine.config.axes, engine.block))  # a new one, since the recorder keeps it
        engine.ask_block(block)
        yield block
