"""The records of `signal`."""

from collections.abc import Sequence
from typing import Annotated

from lockfeed.controller.kernels.constants import (
    MAX_AXES,
    PAIRS,
    REMEMBERED_VALUES,
    TONES,
)
from lockfeed.controller.kernels.records.shared import (
    Counts,
    Floats,
    Vector,
)


class Dither:
    frame: int  # samples
    block: int  # samples per update
    slot: int  # of the pending sample in its frame
    index: Counts  # into the cosine table
    setpoint: Vector
    target: Vector  # where the setpoint is gliding to
    velocity: Vector  # per sample, to follow a steady drift between updates
    gliding: int
    output: Vector
    step_limit: Vector  # max_step, or less while easing into new settings
    scale: float  # the share of the amplitude in use
    unsettled: int  # samples until the actuator is where the fit assumes
    felt: float  # amplitudes; a smaller move leaves no trace in a reading
    settle: int  # samples that it takes to follow a large move
    epoch: int  # counts large moves; blocks asked before one are stale
    offset: Vector  # of the output from the setpoint, in an experiment
    muted: int  # the dither is off
    leg: int  # counts changes of those two
    bound: float  # an edge keeps the setpoint on this side of it
    bound_axis: int
    bound_side: float  # +1 for an upper bound, −1 for a lower, 0 for none
    bound_firm: int  # it is proved, and counts as a limit


class Meter:
    last: float
    run: int  # samples for which it has stood
    values: Annotated[Floats, REMEMBERED_VALUES]  # the last that were repeated
    evidence: float
    span: int  # samples since the evidence began, the changes in them, and the setpoint then
    changes: int
    origin: Vector
    interval: float  # samples between updates; 0 while every sample counts
    waited: float
    trust: int
    refuted: int  # trials
    floor: float  # the lowest finite sample, in the user's sign
    lit: int  # there has been one
    floored: int  # the floor has stood in for minus infinity
    dark: int  # samples in a row
    news: int


class Gate:
    last: float  # sample that counted
    step: float  # to it from the one before, and to that
    step_before: float
    count: int  # steps, up to a few dozen
    calm: float  # the running mean of the least of three steps
    off: int  # samples in this dropout
    fall: float  # into it
    top: float  # its highest sample
    since: float  # samples from its start, and from the last one's start to that
    gap: float
    interval: float  # the schedule
    duration: float
    depth: float
    streak: int  # dropouts that have kept to it, and the setpoint at the first
    origin: Vector
    trust: int  # 0 while every sample counts
    proved: int
    refuted: int  # trials
    seen: int  # dropouts since the last blank began, and those of them that were not on time
    strays: int
    news: int


class Fit:
    mean: float
    cosine: Annotated[Floats, TONES]
    sine: Annotated[Floats, TONES]
    variance: float  # of the residuals
    freedom: float
    used: int  # samples
    worst: float  # residual
    flat: int  # every sample was the same
    carried: int  # frames for which an incomplete window has been kept
    spike_rate: float
    stale: int  # the block was asked for before the last change of an experiment, and shows only the level
    spiky: int  # spikes were left out
    lowest: float  # sample, spikes included
    last: float
    drop_slot: int  # where the samples fell most steeply
    blind: int  # consecutive bad samples


class Ratio:
    value: float
    count: float


class Noise:
    variance: float  # of one sample
    freedom: float
    alarm: int  # frames for which a second disturbed frame means that the noise has risen
    quiet: int  # frames in a row far quieter than expected
    slope: Ratio  # measured variance over that of white noise
    curvature: Ratio
    level: Ratio
    quadrature: Annotated[Floats, 2, MAX_AXES]  # running means, at ω and 2ω
    trend: float  # of the level, per sample
    trend_square: float
    trend_count: float
    last_slope: Vector  # from a hardware lock-in
    last_place: Vector
    scatter: Annotated[Sequence[Ratio], MAX_AXES]


class Hum:
    """One for each axis."""

    mean: float
    last: float  # quadrature signals, less that mean
    before: float
    power: float  # running means of their products, with each other and with the surprise in the slope
    overlap: float
    first: float
    second: float
    total: float
    count: float
    run: int
    skill: float  # how much the predictions have helped of late


class Phasor:
    real: float
    imag: float
    variance: float
    frames: int
    last_real: float
    last_imag: float
    line_real: float
    line_imag: float
    weight: float


class Phase:
    lag: Vector  # radians at ω
    lag2: Vector  # and at 2ω
    guide: Vector  # the lag to stay near; 0 for no opinion
    doubt: Vector  # log odds that the slope's sign is wrong
    step: Vector  # the last move, and the slope and level before it
    slope_before: Vector
    level_before: float
    looks: int  # readings since
    measured: Counts  # an experiment has given the lag, so that it is no longer guessed
    measured_sigma: Vector
    first: Annotated[Sequence[Phasor], MAX_AXES]
    second: Annotated[Sequence[Phasor], MAX_AXES]


class Reading:
    centre: Vector
    scale: float
    level: float
    level_variance: float
    level_wander: float  # the part of that variance which does not average away
    slope: Vector
    slope_variance: Vector
    in_phase: Vector  # the slope with no correction for lag
    curvature: Annotated[Floats, PAIRS]
    curvature_variance: Annotated[Floats, PAIRS]
    roughness: float  # a bound on the third derivative
    disturbed: int
    silent: int  # every sample was the same, and there is no noise
    askew: int  # much of the response is in quadrature: the lag may be wrong
    loudness: float  # the residuals' variance over the usual
    previous: Vector  # the centre of the reading before
    moved: Vector  # since then
    rested: int  # readings since the last move
    level_change: float
    elapsed: int  # updates since the reading before
    lead: float  # updates from the reading to where a move takes effect
