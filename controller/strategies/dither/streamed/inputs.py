"""Turns streamed input rows into the signal: railed samples out, the reference divided, holds applied."""

import math

import numpy as np
from numpy.typing import NDArray

from lockfeed.controller.errors import OverloadError, ReadingError
from lockfeed.controller.hardware.context import Context
from lockfeed.controller.hardware.wiring import Channel
from lockfeed.controller.instruments.streaming import Block

_NEVER_LIT = -200.0  # dB: under whatever light is to come


class Floor:
    """Minus infinity as the lowest finite sample so far, as the kernels take it from single samples."""

    def __init__(self) -> None:
        self._lowest = math.inf

    def lift(self, signal: NDArray[np.float64]) -> NDArray[np.float64]:
        if (lowest := float(signal.min())) > -math.inf:
            self._lowest = min(self._lowest, lowest)
            return signal
        self._lowest = float(signal.min(where=np.isfinite(signal), initial=self._lowest))
        return np.maximum(signal, self._lowest if self._lowest < math.inf else _NEVER_LIT)


class StreamInputs:
    def __init__(self, context: Context, input_range: float) -> None:
        self._wiring, self._journal, self._holds = context.bench.wiring, context.journal, context.holds
        self._range = input_range
        #: The channels to acquire, in the order of their rows.
        self.names = list(dict.fromkeys(channel.name for channel in self._wiring.inputs))
        self._gate_seen: list[float] = []

    def signal(self, rows: Block, ends_block: bool) -> NDArray[np.float64]:
        """The signal of one piece, with NaN where it is unusable and −∞ where dark. Changes `rows`."""
        wiring = self._wiring
        faults: list[ReadingError] = []
        if wiring.gate:
            self._check_gate(wiring.gate, rows, faults)
        if ends_block:
            self._gate_seen = []
        signal = self._sound(wiring.detector, rows, faults)
        if wiring.reference:
            signal = self._divided(signal, self._sound(wiring.reference, rows, faults))
        if faults:
            self._journal.bad_reading(faults[0])
        else:
            self._journal.good_reading()
        return signal

    def _sound(self, channel: Channel, rows: Block, faults: list[ReadingError]) -> NDArray[np.float64]:
        row: NDArray[np.float64] = rows[self.names.index(channel.name)]
        if row.min() > -self._range and row.max() < self._range:  # NaN fails this too
            return row
        dark = np.isneginf(row) & (channel == self._wiring.detector)
        unusable = ~(dark | (np.abs(row) < self._range))
        if not unusable.any():
            return row
        if np.isfinite(row[unusable]).all():
            faults.append(
                OverloadError(
                    f"{channel} is railed at ±{self._range:g} V",
                    "Attenuate the signal, or widen input_range.",
                )
            )
        else:
            faults.append(_not_numbers(channel))
        row[unusable] = math.nan
        return row

    def _divided(self, signal: NDArray[np.float64], power: NDArray[np.float64]) -> NDArray[np.float64]:
        low, high = float(np.fmin.reduce(power)), float(np.fmax.reduce(power))
        # The weakest sample decides, since each one is a divisor.
        if not math.isnan(low) and self._holds.check_reference(min(max(0.0, low), high)):
            return signal / power
        return np.full_like(signal, math.nan)

    def _check_gate(self, gate: Channel, rows: Block, faults: list[ReadingError]) -> None:
        """A hold lasts to the end of its block, so that no update is made from held samples."""
        row = rows[self.names.index(gate.name)]
        extremes = [float(row.min()), float(row.max())]
        if math.isnan(extremes[0]):
            faults.append(_not_numbers(gate))
            rows[:] = math.nan
            return
        extremes += self._gate_seen
        self._gate_seen = [min(extremes), max(extremes)]
        self._holds.check_gate(*self._gate_seen)


def _not_numbers(channel: Channel) -> ReadingError:
    return ReadingError(f"{channel} gave samples that are not numbers", "Check the device and its input.")
