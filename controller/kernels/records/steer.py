"""The records of `steer`."""

from collections.abc import Sequence
from typing import Annotated

from lockfeed.controller.kernels.records.shared import (
    Counts,
    Mean,
    Vector,
)


class Paper:
    cycle: int  # the paper's T
    slot: int
    missing: int  # slots of the ring never yet filled
    fresh: int  # valid samples in this cycle
    total: Vector  # Σ y cos ωt over the ring
    began: Vector  # the setpoint when the frame began
    turn: Vector  # where the setpoint last turned round
    heading: Vector
    swing: Vector  # between the last two turns
    growths: Counts
    rail: Vector  # the side last touched
    touched: Counts  # and when, in cycles
    crossings: Counts
    clock: int
    diverged: int


class Newton:
    proposal: Vector  # a step


class Climb:
    origin: Vector
    anchor: Vector  # where there was last evidence of a signal
    anchor_level: float
    anchor_variance: float
    width: float  # over which the curvature may change
    radius: float  # of the trust region
    bracket: float  # the way back to where the slope last pointed the other way
    capped: int
    gentle: int
    best: Vector
    best_level: float
    best_variance: float
    highest: Vector
    highest_level: float  # less its doubt
    fallen: int  # frames in a row far under that, with no answer to the dither
    lowest: Vector
    lowest_level: float  # plus its margin
    lowest_margin: float
    floor: float  # the same, of places that only a search or wide steps have seen
    floored: int
    patience: float
    idle: float  # frames without evidence
    frames: int
    evident: int  # the frame of the last evidence
    trough: int  # curvature of the wrong sign has been seen, with no slope
    proposal: Vector  # a step, or a place to go back to


class Flanks:
    uphill: Vector  # the last clear direction of the slope
    sides: int  # flanks seen
    probe: int  # frames left
    overtime: int  # and as many more, while it is on its way to a proof
    probes: int  # begun since the last lock
    probe_direction: Vector
    top_level: float
    top_variance: float
    rest: int  # frames until the next probe
    proposal: Vector  # a step


class SearchProposal:
    place: Vector
    width: float  # to assume of a peak there
    patience: float  # times the usual
    inverted: int  # two passes have met only dips


class Search:
    active: int
    origin: Vector
    lap: int
    radius: float
    index: int
    visits: int
    stage: int
    dwelt: int
    baseline: float
    baseline_variance: float
    candidate: Vector
    candidate_level: float
    candidate_variance: float
    rim: Annotated[Sequence[Mean], 2]  # the level far out, to either side
    floor: Mean  # and over both, not relative to the origin
    hollow: int
    hollow_passes: int
    returns: int  # searches that ended on a signal too weak to lock to
    higher: int  # the origin is a peak, and only a better one will do
    proposal: SearchProposal


class Multistart:
    active: int
    index: int
    frames: int
    total: float
    count: int
    best: Vector
    best_score: float
    proposal: Vector  # a place


class PeriodAdaptation:
    trial_from: int  # the frame before it was lengthened on a suspicion
    frames: int  # in this leg of the climb
    origin: Vector  # where the leg began, and the level there
    level: float
    place: Vector  # of the last reading, and its slope
    slope: Vector
    rise: float
    predicted: float  # the rise that the slopes account for
    variance: float
    power: float  # sum of their squared signal to noise
    returning: int  # frames left back at the origin
    rest: int  # frames until the next leg
    mistakes: int
    home: int  # the frame that keeps clear of an interference; 0 for the first
    play: int  # a bit for an axis whose faint response is due to play, which no period cures
