"""The records of `estimate`."""

from collections.abc import Sequence
from typing import Annotated

from lockfeed.controller.kernels.constants import (
    MAX_AXES,
    MODELS,
    UNKNOWNS,
)
from lockfeed.controller.kernels.records.shared import (
    Floats,
    Matrix,
    Mean,
    Vector,
)


class TrackerWork:
    noise: float  # the variance of this reading's slope
    step: Vector  # the move, less the peak's own
    rows: Annotated[Floats, UNKNOWNS, MODELS]
    first: Annotated[Floats, MODELS]
    second: Annotated[Floats, MODELS]
    misfit: Annotated[Floats, MODELS]
    volume: Annotated[Floats, MODELS]


class Tracker:
    started: int
    position: Vector
    moved: Vector  # since the last reading used
    elapsed: int  # and the updates that have passed
    path: Vector  # recent net movement
    walk: float  # variance that the slope gains per update, over all models
    surprise: float  # mean square innovation of the slope
    stiffening: float  # log of the curvature that steps meet over that which 2ω shows
    work: TrackerWork
    weight: Annotated[Floats, MODELS]
    merged: Annotated[Floats, UNKNOWNS]
    merged_covariance: Annotated[Floats, UNKNOWNS, UNKNOWNS]
    mean: Annotated[Floats, UNKNOWNS, MODELS]
    covariance: Annotated[Floats, UNKNOWNS, UNKNOWNS, MODELS]


class Shape:
    slope: Vector
    stiffness: Vector  # minus the curvature along each direction
    spread: Vector  # its standard deviation
    direction: Matrix  # by row
    metric: Matrix  # the size of the curvature, its doubt included
    largest: float
    drift: Vector  # of the peak, per update
    slope_score: float  # in standard deviations
    weakest_score: float
    strongest_score: float
    miss: float  # distance to the peak, beyond what noise explains
    uncertainty: Vector
    work: Matrix


class Dwell:
    position: Vector
    frames: int
    disturbed: int
    level: Mean
    slope: Annotated[Sequence[Mean], MAX_AXES]
    stiffness: Mean
    doubt: Vector  # the variance of a bias in the slope, which does not average away
