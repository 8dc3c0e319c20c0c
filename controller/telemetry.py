"""What a running lock tells its recorder, window and terminal. Times are seconds of loop time."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from lockfeed.controller.progress import Progress
from lockfeed.controller.states import LockState

#: Readings have a gap once none has come for this long, and for this many of their usual intervals.
LEAST_GAP_S = 0.35
GAP_INTERVALS = 3.5
#: The reasons for the states in an outage. Recordings are read by these words.
SILENCE = "the readings have stopped"
LINK_FAULT = "link fault"
DARKNESS = "the detector reads minus infinity: such samples count as dark, and are recorded with no value"


class Update(NamedTuple):
    """One reading and the setpoint that followed from it, in the user's units.

    Tuples have one entry per axis. A sigma is one standard deviation; NaN means not measured.
    """

    time_s: float
    sample: int
    state: LockState
    level: float
    level_sigma: float
    setpoint: tuple[float, ...]
    setpoint_sigma: tuple[float, ...]
    amplitude: tuple[float, ...]
    slope: tuple[float, ...]
    slope_sigma: tuple[float, ...]
    curvature: tuple[float, ...]
    curvature_sigma: tuple[float, ...]


class Samples(NamedTuple):
    """Consecutive raw samples. A bad reading has a NaN signal, and so has one of minus infinity."""

    first: int
    time_s: NDArray[np.float64]  # (n,)
    output: NDArray[np.float64]  # (axes, n): what passed the guard
    signal: NDArray[np.float64]  # (n,)


class Offloads(NamedTuple):
    """Where the slow outputs are, for the updates that follow: one value for each axis that has one."""

    positions: tuple[float, ...]


class EventKind(StrEnum):
    STATE = "state"  # the lock state changed; the message is the reason
    COMMAND = "command"  # start, hold, resume, retune, move, sweep, park
    WARNING = "warning"  # overrun, overload, a rate out of reach
    FAULT = "fault"  # a link or stream broke
    RECOVERY = "recovery"
    GAP = "gap"  # data that a reader or the disk missed


class Event(NamedTuple):
    """Something that happened, in words, and the lock state after it."""

    time_s: float
    kind: EventKind
    state: LockState
    message: str


@dataclass(frozen=True)
class Peak:
    """A peak; or, if that is the goal, a dip or a flank.

    A flank's position is the point to hold. Its width is its height over its steepest slope.
    """

    position: dict[str, float]
    width: dict[str, float]  # full width at half its height
    level: float
    height: float  # over the background beside it


@dataclass(frozen=True)
class Sweep:
    """The response along one axis, or its map over two: `signal[i, j]` is at the first axis's point i.

    Positions rise. On a slow bench they lie closer together on a peak.
    """

    positions: dict[str, NDArray[np.float64]]
    signal: NDArray[np.float64]
    peaks: list[Peak]  # the best first
    complete: bool = True  # False while it is being measured, and if it was cancelled


class Activity(StrEnum):
    """What the controller is doing. Each member equals a plain word, so tell members apart with `is`."""

    IDLE = "idle"
    RAMPING = "ramping"
    LOCKING = "locking"
    SWEEPING = "sweeping"
    REPEATING = "repeating", "sweeping"  # a sweep that goes on until another command ends it
    TUNING = "tuning"
    RECONNECTING = "reconnecting"
    PARKING = "parking"
    PARKED = "parked", "idle"  # scripts wait for "idle" at the end of a run

    def __new__(cls, value: str, word: str = "") -> Self:
        member = str.__new__(cls, word or value)
        member._value_ = value
        return member


@dataclass(frozen=True)
class OffloadInfo:
    """The slow output behind an axis."""

    output: str
    unit: str
    limits: tuple[float, float]


@dataclass(frozen=True)
class AxisInfo:
    name: str
    unit: str
    limits: tuple[float, float]
    dither_hz: float
    offload: OffloadInfo | None = None


@dataclass(frozen=True)
class RunInfo:
    """What a reader needs in order to label a run."""

    mode: str
    goal: str
    sample_rate_hz: float
    axes: tuple[AxisInfo, ...]
    signal_unit: str
    identities: dict[str, str]  # by instrument name
    settings: dict[str, object]  # the validated settings, defaults included, fit for JSON
    rig_text: str  # the rig file as written; empty for a rig built in a script

    @property
    def target(self) -> float | None:
        """The signal that is held on a flank, if one is named."""
        loop = self.settings.get("loop")
        target = loop.get("target") if isinstance(loop, dict) else None
        return float(target) if isinstance(target, int | float) else None


@dataclass(frozen=True)
class Snapshot:
    """The latest values of a rig. Dictionaries are by axis name; NaN means not yet measured."""

    running: bool
    state: LockState
    reason: str
    activity: Activity
    time_s: float
    time_in_lock_s: float  # since the lock was last gained; 0 when not locked
    samples: int
    signal: float
    setpoint: dict[str, float]
    setpoint_sigma: dict[str, float]
    amplitude: dict[str, float]
    slope: dict[str, float]
    curvature: dict[str, float]
    rate_hz: float  # achieved
    overruns: int
    bad_readings: int
    overload: bool
    recording: str | None  # the file being written
    outages: int = 0
    outage_s: float = 0.0  # in all, each from the last good reading before it to the first one after
    progress: Progress | None = None  # of whatever slow work is in hand
    offload: dict[str, float] = field(default_factory=dict)  # the slow output of each axis that has one
    dither_hz: dict[str, float] = field(default_factory=dict)  # as it is played now
    notices: tuple[str, ...] = ()  # what the lock has found out, and has not taken back
