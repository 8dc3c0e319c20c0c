"""The kinds of field, the settings, and the records that several parts use."""

from typing import Annotated, TypeAlias

import numpy as np
from numpy.typing import NDArray

from lockfeed.controller.kernels.constants import (
    MAX_AXES,
    MAX_STARTS,
    TONES,
)

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
Vector: TypeAlias = Annotated[Floats, MAX_AXES]
Counts: TypeAlias = Annotated[Integers, MAX_AXES]
Matrix: TypeAlias = Annotated[Floats, MAX_AXES, MAX_AXES]


class Settings:
    """Written by Python alone. It comes first, so that the buffers can be found from it."""

    axes: int
    method: int
    source: int
    sign: float
    gain: float
    adaptive: int
    search: int
    hold_samples: int
    capacity: int
    amplitude: Vector
    low: Vector
    high: Vector
    max_step: Vector
    room: Vector  # what the dither leaves of max_step
    wrap: Vector  # 0 for none
    search_low: Vector  # for the setpoint
    search_high: Vector
    cycles: Counts  # per frame
    tones: int
    tone_cycles: Annotated[Integers, TONES]
    first_frame: int
    longest_frame: int  # for a lag
    roomiest_frame: int  # to step aside from an interference
    any_peak: int
    minds_meter: int  # waits for a repeating meter, and reads minus infinity as dark
    starts: int
    start: Annotated[Floats, MAX_STARTS, MAX_AXES]


class Mean:
    value: float
    variance: float
    count: float
