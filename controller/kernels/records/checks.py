"""The records of `checks`."""

from collections.abc import Sequence
from typing import Annotated

from lockfeed.controller.kernels.constants import (
    BLANK_MEMORY,
    LEGS,
    TONES,
)
from lockfeed.controller.kernels.records.shared import (
    Floats,
    Vector,
)


class Leg:
    level: float  # means
    cosine: float
    sine: float
    cosine2: float  # at 2ω
    sine2: float
    first_level: float


class Experiment:
    kind: int
    axis: int
    on_peak: int
    middle: float
    size: float
    swapped: int
    frames: int  # in each leg
    skipped: int
    leg: int
    frame: int
    count: int  # frames used
    level_before: float
    level: float  # of the last frame
    trend: float
    usual_variance: float  # of a tone, before the experiment
    usual_level_variance: float
    tone_variance: float  # sums over the frames used
    level_variance: float
    wobble: float
    legs: Annotated[Sequence[Leg], LEGS]


class InStep:
    valid: int  # frames for which the last blank still holds
    size: float  # of the tone that it found, and that could not be avoided
    frames: int
    least: int
    repeated: int
    level: float  # of the first frame
    white: float
    found: float
    last_level: float
    ramps: float  # the sum of the level's changes
    last: Annotated[Floats, 2, TONES]
    changes: Annotated[Floats, TONES]  # the sum of each phasor's squared changes
    history: Annotated[Floats, 2, BLANK_MEMORY]  # the slowest tone's phasor in the first frames
    cosine: Annotated[Floats, TONES]  # means
    sine: Annotated[Floats, TONES]
    squares: Annotated[Floats, TONES]


class Steps:
    slope: float  # from the levels
    slope_variance: float
    cosine: float  # the mean phasor at ω
    sine: float
    variance: float
    bend: float  # the sides' level less the middle's, in standard deviations
    cosine2: float  # the mean phasor at 2ω
    sine2: float
    response_cosine: float  # the change of the phasor at ω, per amplitude
    response_sine: float
    response_variance: float
    real: Vector  # each axis's mean response, signed as on a peak
    imag: Vector
    weight: Vector


class Pickup:
    """One for each axis."""

    present: int  # experiments that found it, less those that did not
    along: float  # in phase with the response
    across: float
    along_variance: float
    across_variance: float
    cosine: float  # what is subtracted at ω
    sine: float
    doubt: float  # the variance that this leaves in the slope


class HeldPeak:
    known: int
    position: Vector
    level: float
    variance: float
    stiffness: float
    sunk: int  # frames
    age: int  # updates since it was last seen
    walk: float  # variance that its position gains in each
    speed: float
    fickle: int  # the source has been seen to change
    surveys: int  # lesser peaks met since
    best: Vector  # of them
    best_level: float
    lesser: int  # the lock has settled for one
    regained_level: float
    fallen: int  # before the first lock, the level has dropped at once from `level`
    glimpsed: int  # `level` and `position` are those of the climb


class Edge:
    seen: int
    usual_place: Vector  # of the recent sound reading that a fall is measured from
    level: float
    level_sigma: float
    sigma: float  # of one sample
    swing: float
    age: int
    lowest: float
    before: float  # the level before the last fall, and the lowest sample in it
    bottom: float
    furthest: Vector  # since that reading
    trail: Vector  # the setpoint's running mean
    sound: int  # frames since the last fall
    since: int
    axis: int
    side: float  # 0 with no suspicion
    place: float
    vague: int  # the fall came somewhere in a long step beyond the place
    sudden: int
    waiting: int  # frames left behind it
    backed: int
    previous: float  # the level of the last reading
    highest: float  # of late
    pushed: int  # frames for which a fall may still be an experiment's doing
    untried: int  # a long step fell off near this peak, and no steps have yet looked beyond it
    calm: int  # frames in lock
    passed: int
    rest: int
    mistakes: int
    proved: int
    bounded: int
    bound: float
    stood: int  # frames at the bound
    tests: int
