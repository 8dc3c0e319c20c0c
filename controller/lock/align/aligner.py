"""The face of the alignment, in the user's units: what `Engine` is to the dither."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, Self

import numpy as np
from pydantic import TypeAdapter

from lockfeed.controller.errors import SettingsError
from lockfeed.controller.lock.align import peak as shape
from lockfeed.controller.lock.align import status
from lockfeed.controller.lock.align.arrays import Array
from lockfeed.controller.lock.align.climb import Climb
from lockfeed.controller.lock.align.config import AlignConfig
from lockfeed.controller.lock.align.course import Phase, Rules
from lockfeed.controller.lock.align.status import Status
from lockfeed.controller.lock.align.supervisor import Supervisor
from lockfeed.controller.lock.engine_config import EngineConfig
from lockfeed.controller.states import LockState, Trigger
from lockfeed.controller.telemetry import Update

_PATIENCE = 100  # readings to wait for a lost signal
_OPEN_LOOP_PATIENCE = 400  # longer, since such drives never come back exactly from a search
_RETRIES = 3  # readings missing at one place before the next is tried nearer to the last good one
_MOST_MISSING = 48  # in a row, before the state is `lost`
_DARKER_DB = 3.0  # minus infinity counts as this much under the lowest reading
_NO_MOVE = 1e-9  # amplitudes
_LARGEST = 1e100  # a reading beyond is no measurement, and one under its inverse is zero: squares must fit


@dataclass
class Progress:
    """All that changes during an alignment."""

    supervisor: Supervisor
    origin: Array  # the supervisor counts from here,
    unit: Array  # in these steps: the amplitudes when it began
    last: Array  # where the last reading was taken or skipped
    level: float = math.nan
    missing: int = 0  # readings, in a row
    lowest: float = math.inf  # of the finite readings
    only_dark: bool = False  # whether all so far were minus infinity


@cache
def _codec() -> TypeAdapter[Progress]:
    return TypeAdapter(Progress)


class Aligner:
    """Finds a peak in few readings, each taken after a finished move, and then rests on it.

    `outputs` is where the next reading is wanted, and `setpoints` the command that should give the best
    signal. Both arrays are rewritten in place.
    """

    def __init__(self, config: AlignConfig, progress: Progress | None = None) -> None:
        self.config = config
        self.progress = progress or self._fresh(np.array(config.start), Status(config.goal))
        self.outputs, self.setpoints = np.empty((2, config.axes))
        self.memory, self.periods = np.zeros(1), (math.nan,) * config.axes
        self._adopt(config)
        self._aim()

    def pack(self) -> Any:
        """The progress as plain lists and dictionaries."""
        return _codec().dump_python(self.progress)

    @classmethod
    def unpack(cls, config: AlignConfig, packed: Any) -> Self:
        """Raises `ValueError` if this is not what `pack` gave."""
        return cls(config, _codec().validate_python(packed))

    def _fresh(self, at: Array, state: Status) -> Progress:
        zero = np.zeros(len(at))
        supervisor = Supervisor(state, Climb.begin(zero, self.config.open_loop), zero, zero)
        return Progress(supervisor, at, np.array(self.config.amplitude, float), at)

    def _adopt(self, config: AlignConfig) -> None:
        self.config, self._supervisor = config, self.progress.supervisor
        self._status, self._sign = self._supervisor.status, 1 if config.goal == "max" else -1
        self._low, self._high = np.array(config.limits, float).T
        within = np.clip(np.transpose(config.search_limits or config.limits), self._low, self._high)
        patience = _OPEN_LOOP_PATIENCE if config.open_loop else _PATIENCE
        self._rules = Rules(
            self._inward(self._low),
            self._inward(self._high),
            (self._inward(within[0]), self._inward(within[1])) if config.search else None,
            patience if config.hold_samples is None else config.hold_samples,
            config.realign,
        )

    def _inward(self, position: Array) -> Array:
        return (position - self.progress.origin) / self.progress.unit

    def _outward(self, position: Array) -> Array:
        last = self.progress.last  # an axis that stays gets the very same number, not a move by rounding
        stays = np.abs(position - self._inward(last)) < _NO_MOVE
        place = np.where(stays, last, self.progress.origin + position * self.progress.unit)
        return np.clip(place, self._low, self._high)

    @property
    def state(self) -> LockState:
        return self._status.state

    @property
    def reason(self) -> str:
        return self._status.reason

    @staticmethod
    def take(memory: Array, y: float) -> bool:
        """The first half of a `tell`, as `Engine` has it. Raises if `y` is not one number."""
        memory[0] = y if math.isfinite(y) or y == -math.inf else math.nan
        return True

    def conclude(self) -> None:
        self.tell(float(self.memory[0]))

    def tell(self, y: float, at: Sequence[float] | None = None) -> None:
        """Give the reading at `outputs`, or `at` the nearest place that coarse drives reach. NaN skips it."""
        if self.progress.only_dark and abs(y) < _LARGEST and self.state is not LockState.HELD:
            self._meet_light()
        progress, supervisor = self.progress, self._supervisor
        on_target = np.array_equal(self.outputs, self._outward(supervisor.target))
        progress.last = self.outputs.copy()
        position = self._inward(progress.last if at is None else np.array(at, float))
        if dark := y == -math.inf:  # as a meter in decibels reads
            progress.only_dark = progress.lowest == math.inf
            y = 0.0 if progress.only_dark else progress.lowest - _DARKER_DB
        elif abs(y) < _LARGEST:
            progress.lowest = min(progress.lowest, y)
        if not abs(y) < _LARGEST:
            self._skip(position)
        else:
            if progress.missing >= _MOST_MISSING and self.state is LockState.LOST:
                self._status.change(status.RETURNED)
            progress.level, progress.missing = math.nan if dark else y, 0
            y = float(y) if abs(y) > 1 / _LARGEST else 0.0
            if self.state is LockState.HELD or not on_target:
                supervisor.pass_by(position, math.nan if self.state is LockState.HELD else self._sign * y)
            else:
                supervisor.read(position, self._sign * y, self._rules)
        self._aim()

    def _meet_light(self) -> None:
        """Begin afresh here, since darkness has so far stood for a level that nobody knew."""
        self._status.change(status.FOUND)
        self.progress = self._fresh(self.outputs.copy(), self._status)
        self._adopt(self.config)

    def _skip(self, position: Array) -> None:
        supervisor = self._supervisor
        supervisor.pass_by(position, math.nan)
        self.progress.missing += 1
        if self.state is LockState.HELD:
            return
        if self.progress.missing == _MOST_MISSING:
            self._status.change(status.NO_READINGS)
            supervisor.interrupt(self._rules)
        elif self.progress.missing in (_RETRIES, 2 * _RETRIES, 3 * _RETRIES):
            supervisor.avoid(self._rules)

    def _aim(self) -> None:
        """Head for the target in a straight line, no faster than `max_step`."""
        self.setpoints[:] = self._outward(self._supervisor.setpoint)
        self.outputs[:] = self._outward(self._supervisor.target)
        if self.config.max_step is not None:
            way = self.outputs - self.progress.last
            if (steps := float(np.max(np.abs(way) / self.config.max_step))) > 1:
                self.outputs[:] = self.progress.last + way / steps * (1 - 1e-12)

    def hold(self, reason: str, at: Sequence[float] | None = None) -> None:
        """Rest at the setpoint, or `at` the place where the drives were halted, and ignore the readings."""
        if at is not None:
            self.progress.last = np.array(at, float)
            self._supervisor.setpoint = self._inward(self.progress.last)
        self._status.fire(Trigger.HOLD, reason or "held")
        self._supervisor.target = self._supervisor.setpoint
        self._aim()

    def resume(self) -> None:
        if self.state is LockState.HELD:
            self._status.fire(Trigger.RESUME, "resumed")
            self.progress.missing = 0
            self._supervisor.interrupt(self._rules)
            self._aim()

    def restart(self, position: Sequence[float], reason: str) -> None:
        """Align from where the drives now stand. The peak's learnt shape stays, and so does a hold."""
        if len(position) != self.config.axes or not all(map(math.isfinite, position)):
            raise SettingsError(f"Cannot restart from {position}", "Give one finite value for each axis.")
        supervisor, unmoved = self._supervisor, np.array_equal(position, self.setpoints)
        self.progress.last, self.progress.missing = np.clip(position, self._low, self._high), 0
        if unmoved and supervisor.watch is not None and supervisor.phase in (Phase.WATCH, Phase.WAIT):
            supervisor.interrupt(self._rules)  # a look at the signal may spare the moves
        else:
            supervisor.restart(self._inward(self.progress.last))
        self._status.fire(Trigger.RESTART, reason or "restarted")
        self._aim()

    def retune(self, config: EngineConfig) -> None:
        """Change the settings, all but `start`. Drives that rest on a peak stay there if they may."""
        old, supervisor, setpoint = self.config, self._supervisor, self.setpoints.copy()
        if not isinstance(config, AlignConfig) or config.axes != old.axes:
            raise SettingsError(
                "The axes and the method cannot change during an alignment", "Start a new one."
            )
        self._adopt(config)
        self._aim()
        resting = supervisor.phase is Phase.WATCH and supervisor.watch is not None
        if (config.goal, config.open_loop) != (old.goal, old.open_loop) or (
            config.amplitude != old.amplitude and not resting
        ):
            last, self._status.goal = self.progress.last, config.goal
            lowest = self.progress.lowest
            self.progress = self._fresh(self.setpoints.copy(), self._status)
            self.progress.last, self.progress.lowest = last, lowest
            self.progress.supervisor.climb.arrive(self._inward(last))
            self._adopt(config)
            self._status.fire(Trigger.RESTART, "the settings changed")
        elif config.limits != old.limits and (
            self.state is not LockState.LOCKED or not np.array_equal(setpoint, self.setpoints)
        ):
            supervisor.restart(self._inward(self.progress.last))
            supervisor.start_over(self._inward(self.setpoints))
            self._status.fire(Trigger.RESTART, "the settings changed")
        self._aim()

    def update(self, time_s: float, sample: int) -> Update:
        """The latest estimates, in the user's units. Derivatives are the fit's, where the drives stand."""
        supervisor, unit = self._supervisor, self.progress.unit
        peak, axes = supervisor.climb.peak, self.config.axes
        rows, noise = np.full((5, axes), math.nan), math.nan
        if peak is not None and supervisor.climb.sees_signal and self.state is not LockState.LOST:
            noise = peak.noise
            rows[1:] = shape.derivatives(peak) / [unit * self._sign, unit, unit**2 * self._sign, unit**2]
            if (
                sigma := supervisor.uncertainty(self._rules)
            ) is not None and self.state is not LockState.HELD:
                rows[0] = sigma * unit
        sigmas, *derivatives = map(tuple, rows.tolist())
        setpoint = tuple(self.setpoints.tolist())
        return Update(
            time_s,
            sample,
            self.state,
            self.progress.level,
            noise,
            setpoint,
            sigmas,
            self.config.amplitude,
            *derivatives,
        )

    @property
    def has_news(self) -> bool:
        return bool(self._status.changes or self._status.notices)

    def transitions(self) -> list[tuple[LockState, str]]:
        """The changes of state since the last call, with their reasons."""
        changes, self._status.changes = self._status.changes, []
        return changes

    def notices(self) -> list[str]:
        """The warnings given or taken back since the last call."""
        notices, self._status.notices = self._status.notices, []
        return notices
