"""A lock's state: one record for each part, which only that part writes.

The classes are never built. `layout` lays their fields out in one array, and mypy checks kernels by them.
Positions are in the user's units. Everything else counts distance in dither amplitudes, and has the sign of
the signal turned so that the goal is always a maximum. A *frame* is the samples behind one reading.
A field called `work` or `proposal` holds nothing from one reading to the next.
Fields may be renamed or moved: `lock.saved_state` says where each stands in a saved seeker.
"""

from collections.abc import Sequence
from typing import Annotated

from lockfeed.controller.kernels.constants import MAX_AXES
from lockfeed.controller.kernels.records.checks import Edge, Experiment, HeldPeak, InStep, Leg, Pickup, Steps
from lockfeed.controller.kernels.records.estimate import Dwell, Shape, Tracker, TrackerWork
from lockfeed.controller.kernels.records.flank import (
    Bank,
    Filter,
    FlankBlank,
    FlankCommand,
    FlankLag,
    FlankLock,
    FlankSettings,
    FlankShape,
    Follow,
    Point,
    Proof,
    Sense,
    Spot,
    Walk,
)
from lockfeed.controller.kernels.records.shared import (
    Counts,
    Floats,
    Integers,
    Matrix,
    Mean,
    Settings,
    Vector,
)
from lockfeed.controller.kernels.records.signal import (
    Dither,
    Fit,
    Gate,
    Hum,
    Meter,
    Noise,
    Phase,
    Phasor,
    Ratio,
    Reading,
)
from lockfeed.controller.kernels.records.steer import (
    Climb,
    Flanks,
    Multistart,
    Newton,
    Paper,
    PeriodAdaptation,
    Search,
    SearchProposal,
)
from lockfeed.controller.kernels.records.supervise import LossDetector, Schedule, Status

__all__ = [
    "Bank",
    "Climb",
    "Counts",
    "Dither",
    "Dwell",
    "Edge",
    "Experiment",
    "Filter",
    "Fit",
    "FlankBlank",
    "FlankCommand",
    "FlankLag",
    "FlankLock",
    "FlankSettings",
    "FlankShape",
    "Flanks",
    "Floats",
    "Follow",
    "Gate",
    "HeldPeak",
    "Hum",
    "InStep",
    "Integers",
    "Leg",
    "Lock",
    "LossDetector",
    "Matrix",
    "Mean",
    "Meter",
    "Multistart",
    "Newton",
    "Noise",
    "Paper",
    "PeriodAdaptation",
    "Phase",
    "Phasor",
    "Pickup",
    "Point",
    "Proof",
    "Ratio",
    "Reading",
    "Schedule",
    "Search",
    "SearchProposal",
    "Sense",
    "Settings",
    "Shape",
    "Spot",
    "Status",
    "Steps",
    "Tracker",
    "TrackerWork",
    "Vector",
    "Walk",
]


class Lock:
    settings: Settings
    dither: Dither
    meter: Meter
    gate: Gate
    paper: Paper
    fit: Fit
    noise: Noise
    hum: Annotated[Sequence[Hum], MAX_AXES]
    phase: Phase
    reading: Reading
    shape: Shape
    dwell: Dwell
    newton: Newton
    climb: Climb
    flanks: Flanks
    search: Search
    multistart: Multistart
    adaptation: PeriodAdaptation
    experiment: Experiment
    in_step: InStep
    steps: Steps
    pickup: Annotated[Sequence[Pickup], MAX_AXES]
    held: HeldPeak
    edge: Edge
    schedule: Schedule
    detector: LossDetector
    status: Status
    tracker: Tracker
    flank: FlankLock
