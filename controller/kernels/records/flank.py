"""The records of `flank`, which count distance in the user's units."""

from collections.abc import Sequence
from typing import Annotated

from lockfeed.controller.kernels.constants import (
    FLANK_MODELS,
    PROOF_FIGURES,
)
from lockfeed.controller.kernels.records.shared import (
    Floats,
    Mean,
)


class Point:
    position: float
    level: float
    level_variance: float
    slope: float
    slope_variance: float
    curvature: float
    curvature_variance: float


class Sense:
    ramp: float  # per sample, in the last frame
    colour: float  # the variance at 2ω over that of white noise
    looks: float
    level_change: float  # beyond what the move explains
    level_noise: float
    level_looks: float


class FlankLag:
    angle: float  # radians at ω
    sigma: float
    guide: float  # from the middle of the usual half turn to that of the one in use
    real: float  # the sum of the phasors, at twice their angles
    imag: float
    variance: float


class FlankBlank:
    active: int
    frames: int
    spiky: int  # of those
    response: float  # at ω, before the dither stopped
    real: Annotated[Floats, 2]  # the last tones at ω and 2ω
    imag: Annotated[Floats, 2]
    same: Annotated[Floats, 2]  # squared sums of successive ones
    apart: Annotated[Floats, 2]  # and squared differences
    second: float


class Spot:
    level: Mean
    slope: Mean
    curvature: Mean


class Walk:
    origin: float
    place: float  # to go to next
    direction: float
    stride: float
    lap: int
    legs: int
    points: int  # in this leg
    blanks: int  # points in a row with no response
    closed: int  # a bit for each side that has been covered
    seen: int  # a response, in this lap
    strongest: float  # slope, of either sign
    position: float  # the point before
    level: float
    slope: float
    sigmas: float
    best: float  # the steepest point of this flank so far
    best_slope: float
    turn_gap: float  # from the level at the last turn to the target
    repeats: int  # the turn before had the same
    crossed: int  # the level has passed the target upwards, in this lap
    nearest: float  # where the level came nearest to the target
    nearest_level: float
    edge: float  # a limit that the place sought lies beyond
    centre: float  # of a candidate
    span: float


class Proof:
    centre: float
    span: float
    visit: int
    rounds: int
    changes: int
    first_level: float  # of this round
    first_slope: float
    levels: Annotated[Floats, 3]  # of this round, from the lowest place
    slopes: Annotated[Floats, 3]
    curvatures: Annotated[Floats, 3]
    counts: Annotated[Floats, PROOF_FIGURES]  # sums over the rounds
    total: Annotated[Floats, PROOF_FIGURES]
    squares: Annotated[Floats, PROOF_FIGURES]
    noise: Annotated[Floats, PROOF_FIGURES]


class FlankShape:
    place: float
    variance: float
    slope: float  # the usual one, as ω shows it
    response: float  # the level's slope over that
    width: float
    reach: float  # the way to the steepest point, over curvature / slope
    stray: float  # how far a false 2ω signal may move that point


class Filter:
    weight: float
    value: float
    rate: float
    variance: float
    covariance: float
    rate_variance: float


class Bank:
    value: float  # over all models
    rate: float
    variance: float
    covariance: float
    rate_variance: float
    walk: float  # variance that the value gains per update
    models: Annotated[Sequence[Filter], FLANK_MODELS]


class Follow:
    place: float
    variance: float
    speed: float  # per update
    growth: float  # of the variance, until the next reading
    width: float
    readings: int
    curvature: float  # a running mean
    curvature_variance: float
    foot: float  # of the tangent
    first_slope: float  # when the account by the foot began
    dimming: float  # that over the present one
    odds: float  # logarithm, that the flank moves with the foot
    slope: Bank
    direct: Bank
    offset: Bank
    path: Bank


class FlankSettings:
    target: float  # NaN for the steepest point


class FlankCommand:
    pending: int
    command: int
    value: float


class FlankLock:
    """All of a lock on a flank. `Flanks` is something else: the two sides by which a peak is proved."""

    settings: FlankSettings
    work: FlankCommand
    stage: int
    proved: int  # `shape` holds
    good: float  # the last position known to be on the place
    attempts: int  # at following, since the last lock
    told: int  # of a place that is not to be found
    unsure: int  # readings in a row
    lagging: int  # likewise
    wary: int  # a proof has failed, so each move is waited for
    vetted: int  # in this walk: 1 after a blank in the dark, 2 after one on a flank
    asides: int  # changes of period
    point: Point
    sense: Sense
    lag: FlankLag
    blank: FlankBlank
    spot: Spot
    walk: Walk
    proof: Proof
    shape: FlankShape
    follow: Follow
