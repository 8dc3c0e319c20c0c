"""The update law and supervisor behind `Seeker` and the three loops: a Python face on the kernels."""

import math
from collections import deque
from collections.abc import Sequence

import numba
import numpy as np
from numpy.typing import NDArray

from lockfeed.controller.errors import DivergenceError, SettingsError
from lockfeed.controller.kernels import blocks, commands, layout, samples
from lockfeed.controller.kernels.constants import LOG_LENGTH, STATES
from lockfeed.controller.kernels.flank.entries import NEW_TARGET
from lockfeed.controller.kernels.jit import load
from lockfeed.controller.kernels.layout import Memory
from lockfeed.controller.lock import lock_memory
from lockfeed.controller.lock.engine_config import EngineConfig
from lockfeed.controller.lock.frequencies import dither_step
from lockfeed.controller.lock.laws import flank_words, load_law
from lockfeed.controller.notices import Notices
from lockfeed.controller.states import REASONS, LockState, Notice, Reason
from lockfeed.controller.telemetry import Update

__all__ = ["Engine", "EngineConfig"]

_ARRAY = numba.float64[::1]
_BACKLOG = 1000  # changes of state kept for a caller that never collects them
_WORDS = {
    "max": {"peak": "peak", "dip": "dip", "other": "min"},
    "min": {"peak": "dip", "dip": "peak", "other": "max"},
}


class Engine:
    """One lock. Everything that it will call is compiled by the time it is built.

    Each source has its own pair of calls: `ask` and `tell` for samples, `ask_block` and `tell_block` for
    blocks, `ask` and `tell_reading` for a hardware lock-in. A `tell` returns True when there is a new update
    or state. `memory` is the whole state, for `kernels.samples`; `retune` replaces it.
    """

    def __init__(self, config: EngineConfig) -> None:
        self.take = load(samples.take, _ARRAY, numba.float64)
        if config.source == "blocks":
            self._fill = load(blocks.fill_block, _ARRAY, numba.float64[:, ::1], _ARRAY)
            self._fold = load(blocks.fold_block, _ARRAY, _ARRAY, _ARRAY, numba.int64)
        self.state, self.reason = LockState.ACQUIRING, ""
        self._changes: deque[tuple[LockState, str]] = deque(maxlen=_BACKLOG)
        self._notices = Notices()
        self._tickets: deque[tuple[int, Memory]] = deque()
        self._values = np.zeros(7 * config.axes + 2)
        self._adopt(config, lock_memory.allocate(config))
        self._set_frame(1.0)
        self._lock["multistart"]["active"] = bool(config.starts)
        for name in ("slope", "slope_variance", "curvature", "curvature_variance"):
            self._lock["reading"][name] = math.nan
        self._lock["reading"]["slope"][config.axes :] = 0
        self.outputs[:] = config.start
        self._order(commands.RESTART, "started")
        self._changes.clear()

    def _adopt(self, config: EngineConfig, memory: Memory) -> None:
        self._digest, self._command, self._report = load_law(config)
        lock_memory.write_settings(memory, config)
        self.config, self.memory, self._lock = config, memory, lock_memory.record_of(memory)
        self.outputs: Memory = self._lock["dither"]["output"][: config.axes]
        self.setpoints: Memory = self._lock["dither"]["setpoint"][: config.axes]

    def _set_frame(self, ratio: float) -> None:
        plan, dither = self.config.plan(), self._lock["dither"]
        dither["frame"], dither["block"], self._lock["paper"]["cycle"] = plan.frame, plan.block, plan.cycle
        self._command(self.memory, commands.NEW_FRAME, ratio)

    @property
    def setpoint(self) -> tuple[float, ...]:
        """Where the dither is centred now."""
        return tuple(self.setpoints.tolist())

    @property
    def periods(self) -> tuple[float, ...]:
        """Samples per cycle. With none given, `auto` lengthens them for a lagging actuator, and says so."""
        cycles = self._lock["settings"]["cycles"][: self.config.axes]
        return tuple((self._lock["dither"]["frame"] * self._repeats / cycles).tolist())

    @property
    def pace(self) -> float:
        """Samples per frame. It changes whenever `periods` does by itself, and is quicker to get."""
        return int(self._lock["dither"]["frame"]) * self._repeats

    @property
    def _repeats(self) -> float:
        """Samples for each one that counts."""
        return max(float(self._lock["meter"]["interval"]), 1.0)

    @property
    def block(self) -> int:
        """Samples per update."""
        return int(self._lock["dither"]["block"])

    def ask(self) -> list[float]:
        """The outputs for the next sample or reading; the same until it is told."""
        return self.outputs.tolist()  # type: ignore[no-any-return]

    def tell(self, y: float) -> bool:
        """Give the sample for the last `ask`. One that is not finite is skipped, but to `auto` −∞ is dark."""
        return self.take(self.memory, y) and self.conclude()

    def ask_block(self, out: NDArray[np.float64]) -> None:
        """Fill `out`, of shape (axes, block), with the next outputs."""
        if out.shape != (self.config.axes, self.block):
            raise ValueError(f"A block has shape {(self.config.axes, self.block)}, not {out.shape}")
        direct = out.dtype == np.float64 and out.flags.c_contiguous and out.flags.writeable
        filled, ticket = out if direct else np.empty(out.shape), np.zeros(blocks.TICKET_LENGTH)
        self._fill(self.memory, filled, ticket)
        if not direct:
            out[:] = filled
        self._tickets.append((out.shape[1], ticket))

    def tell_block(self, y: NDArray[np.float64]) -> bool:
        """Give the samples of the oldest outstanding block. NaNs are skipped."""
        y = np.ascontiguousarray(y, np.float64)
        if not self._tickets or y.shape != (self._tickets[0][0],):
            raise ValueError(f"No block of shape {y.shape} is next to be told")
        self._fold(self.memory, y, self._tickets.popleft()[1], len(self._tickets))
        return self.conclude()

    def drop_blocks(self) -> None:
        """Forget the outstanding blocks."""
        self._tickets.clear()

    def tell_reading(
        self,
        level: float,
        slope: Sequence[float],
        curvature: Sequence[float],
        slope_sigma: Sequence[float],
        curvature_sigma: Sequence[float],
    ) -> bool:
        """Give a lock-in's reading at the last `ask`, in the user's units. NaN means not measured."""
        lock_memory.write_reading(
            self._lock, level, np.array([slope, curvature, slope_sigma, curvature_sigma])
        )
        return self.conclude()

    def conclude(self) -> bool:
        """The second half of a `tell`, for a caller of `take` to call when that returns True."""
        result = self._digest(self.memory)
        if result & samples.NEWS:
            self._collect()
        return bool(result)

    def _collect(self, words: str = "") -> None:
        """Turn the kernels' log into words: ours, or those of the caller whose command it was."""
        status, vocabulary = (
            self._lock["status"],
            _WORDS.get(self.config.goal) or flank_words(self.config, self.memory),
        )
        logged = int(status["logged"])
        for entry in range(max(logged - LOG_LENGTH, 0), logged):
            state = STATES[status["log_state"][entry % LOG_LENGTH]]
            reason = Reason(status["log_reason"][entry % LOG_LENGTH])
            self.state, self.reason = state, words or REASONS[reason][1].format(**vocabulary)
            self._changes.append((self.state, self.reason))
        given, withdrawn = int(status["notices"]), int(status["withdrawn"])
        for notice in Notice if given or (withdrawn and self._notices.standing) else ():
            if withdrawn >> notice & 1:
                self._notices.withdraw(notice)
            elif given >> notice & 1:
                axis = int(self._lock["experiment"]["axis"]) + 1
                where = f" of axis {axis}" if self.config.axes > 1 else ""
                period, repeats = max(self.periods), self._repeats
                self._notices.give(notice, period=period, repeats=repeats, axis=where, **vocabulary)
        diverged = bool(self._lock["paper"]["diverged"])
        status["logged"], status["notices"], status["withdrawn"], status["news"] = 0, 0, 0, diverged
        if diverged and not words:
            raise DivergenceError(
                f"The setpoint diverges: a gain of {float(self._lock['settings']['gain']):g} is too high for "
                f"{self.config.method} on this signal",
                'Lower the gain, or use method "auto", which needs none.',
            )

    def update(self, time_s: float, sample: int) -> Update:
        """The latest estimates, in the user's units."""
        self._report(self.memory, self._values)
        *values, level, level_sigma = self._values.tolist()
        axes = self.config.axes
        rows = (tuple(values[first : first + axes]) for first in range(0, len(values), axes))
        return Update(time_s, sample, self.state, level, level_sigma, *rows)

    @property
    def has_news(self) -> bool:
        return bool(self._changes or self._notices.fresh)

    def continue_saved(self, reason: str, notices: Sequence[str]) -> None:
        """Take up a saved state that has been written into `memory`."""
        lock_memory.check_indices(self.memory, self.config)
        self.state, self.reason = STATES[self._lock["status"]["state"]], reason
        self._notices = Notices(notices)

    def transitions(self) -> list[tuple[LockState, str]]:
        """The changes of state since the last call, with their reasons."""
        changes = list(self._changes)
        self._changes.clear()
        return changes

    def notices(self) -> list[str]:
        """The warnings given or taken back since the last call."""
        notices, self._notices.fresh = self._notices.fresh, []
        return notices

    @property
    def is_exploring(self) -> bool:
        """Whether a search has led here, so that a lack of readings may be this place's doing."""
        return bool(self._lock["search"]["active"]) and self.state in (
            LockState.SEARCHING,
            LockState.ACQUIRING,
        )

    def hold(self, reason: str) -> None:
        """Freeze the setpoint. The dither and the estimates go on."""
        if (self.state, self.reason) != (LockState.HELD, reason):
            self._order(commands.HOLD, reason or "held")

    def resume(self) -> None:
        self._order(commands.RESUME, "resumed")

    def restart(self, position: Sequence[float], reason: str) -> None:
        """Acquire from a position where the output now rests with no dither. A hold stays."""
        if len(position) != self.config.axes or not all(map(math.isfinite, position)):
            raise SettingsError(f"Cannot restart from {position}", "Give one finite value for each axis.")
        self.outputs[:] = position
        self._order(commands.RESTART, reason or "restarted", value=True)

    def _order(self, command: int, words: str, value: float = 0.0) -> None:
        self._command(self.memory, command, value)
        self._collect(words)

    def retune(self, config: EngineConfig) -> None:
        """Change the settings, all but `start`, with no jump. The lock and estimates stay where they hold."""
        old, old_memory = self.config, self.memory
        old_periods = tuple(period / self._repeats for period in self.periods)
        if (config.axes, config.source) != (old.axes, old.source):
            raise SettingsError("The axes and the source cannot change during a lock", "Start a new one.")
        memory = lock_memory.allocate(config)
        same_dither = config.plan() == old.plan() and memory.size == old_memory.size
        kept = memory.size if same_dither else layout.RECORD_WORDS
        memory[:kept] = old_memory[:kept]
        self._adopt(config, memory)
        if not same_dither:
            self._set_frame(old_periods[0] / config.plan().periods[0])
        if config.amplitude != old.amplitude:
            lock_memory.rescale(memory, np.divide(config.amplitude, old.amplitude))
        self._ease(old, old_periods, changed=not same_dither or config.amplitude != old.amplitude)
        if config.starts != old.starts:
            self._lock["multistart"] = 0
            self._lock["multistart"]["active"] = bool(config.starts)
        if config.method != old.method or config.amplitude != old.amplitude:
            self._command(memory, commands.NEW_LAW, 0.0)
        new_kind = config.goal != old.goal or (config.target is None) != (old.target is None)
        if new_kind or (config.starts and config.starts != old.starts):
            self._order(commands.NEW_GOAL, "the goal changed")
        elif config.target != old.target:
            self._order(NEW_TARGET, "the target changed")
        self._order(commands.NEW_SETTINGS, "the settings changed")

    def _ease(self, old: EngineConfig, old_periods: tuple[float, ...], changed: bool) -> None:
        """Let the output go over to a new dither no faster than the old or the new one moves."""
        config, dither = self.config, self._lock["dither"]
        for axis, period in enumerate(self.periods):
            limit = float(self._lock["settings"]["max_step"][axis])
            if limit == math.inf:
                self.outputs[axis] = np.clip(self.outputs[axis], *config.limits[axis])
            if changed and config.source != "readings":
                before = old.amplitude[axis] * dither_step(old_periods[axis])
                limit = min(limit, max(before, config.amplitude[axis] * dither_step(period / self._repeats)))
            dither["step_limit"][axis] = limit
