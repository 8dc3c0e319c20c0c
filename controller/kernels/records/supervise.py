"""The records of `supervise`."""

from collections.abc import Sequence
from typing import Annotated

from lockfeed.controller.kernels.constants import (
    LOG_LENGTH,
    MAX_AXES,
)
from lockfeed.controller.kernels.records.shared import (
    Integers,
    Mean,
    Vector,
)


class Schedule:
    waited: int  # frames in lock since the last round
    interval: int
    stuck: int  # frames out of lock
    patience: int
    axis: int  # next in the round
    trials: int  # of wide steps
    spiked: int  # spikes have become common enough to be looked into
    alarmed: int  # the noise has changed since the last blank
    speed: float  # the peak's greatest of late, in amplitudes per frame
    rounds: int
    interruptions: int
    rest: int
    longest_rest: int
    bias: Vector  # suspected
    first: Vector  # running means of the power at ω and at 2ω, over their noise
    second: Vector
    quadrature: Annotated[Sequence[Mean], MAX_AXES]


class LossDetector:
    armed: int
    good: Vector  # the last position known to be on the peak
    proved: Vector  # where the peak was last proved, and the level then
    proved_level: float
    level: float
    mean: float  # over a longer time
    trend: float  # per update
    fresh: int  # the trend was learnt from the reading before
    scatter: float
    count: float
    allowance: float
    outdated: int  # the level is that under another amplitude: compare with it once, then learn afresh
    shift: float  # evidence that the level has changed
    stiffness: Mean  # from 2ω alone
    fading: float  # evidence that 2ω has gone
    presence: float  # log odds that 2ω is still there, since the level changed
    doubt: int  # frames
    proved_noise: float  # the variance of the curvature when the peak was last proved
    buried: float  # samples in a row with noise that would hide a loss
    band: float  # single samples stay this close to the level; 0 for no check
    strays: int


class Status:
    state: int
    reason: int
    streak: int  # frames for which the evidence has pointed to another state
    waited: int  # samples in `lost`
    logged: int
    log_state: Annotated[Integers, LOG_LENGTH]
    log_reason: Annotated[Integers, LOG_LENGTH]
    notices: int  # a bit for each
    withdrawn: int
    news: int
