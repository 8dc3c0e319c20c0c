"""What a driver adds to be used in streamed mode."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lockfeed.controller.errors import ReadingError
from lockfeed.controller.instruments.base import Instrument, S

#: Samples as a C-ordered array of shape (channels, n).
Block = NDArray[np.float64]


class StreamGapError(ReadingError):
    """The output ran out of samples, or the input lost some. The device is sound, and can start again."""

    def __init__(
        self,
        problem: str,
        remedy: str = "If it recurs, lengthen streamed.queue or lower loop.sample_rate.",
    ) -> None:
        super().__init__(problem, remedy)


class StreamPlan(NamedTuple):
    outputs: Sequence[str]
    inputs: Sequence[str]
    rate_hz: float
    #: The most samples that are ever written and not yet read.
    depth: int


class StreamingInstrument(Instrument[S]):
    """An instrument whose outputs and inputs run on one sample clock: input k is taken at output k.

    A stream is `open_stream`, some `write_block`, `start_stream`, then `read_block` and `write_block` in
    turn, and last `stop_stream`. No sample is ever repeated, and no on-demand call is made meanwhile.
    """

    #: A reading this far from zero is railed.
    input_range: float = math.inf

    @abstractmethod
    def stream_rate(self, outputs: Sequence[str], inputs: Sequence[str], wanted_hz: float) -> float | None:
        """The nearest rate that these channels share, or None if they have no clock. Moves nothing."""

    @abstractmethod
    def open_stream(self, plan: StreamPlan) -> None:
        """Get ready, leaving the outputs where they are."""

    @abstractmethod
    def write_block(self, block: Block) -> None:
        """Queue samples, which nobody changes later. Raises `StreamGapError` if the output has halted."""

    @abstractmethod
    def start_stream(self) -> None: ...

    @abstractmethod
    def read_block(self, count: int) -> Block:
        """Wait for the next `count` samples of each input, and return them in a new array."""

    @abstractmethod
    def stop_stream(self) -> None:
        """Called once the outputs have come to rest, also after an error. Never raises.

        Afterwards `read_output` gives the value at which they really stopped, or None: never a guess.
        """
