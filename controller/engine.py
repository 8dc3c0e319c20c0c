"""The update law and supervisor behind `Seeker` and the three loops (a first, plain version)."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from lockfeed.controller.engine_config import METHODS, EngineConfig
from lockfeed.controller.errors import DivergenceError
from lockfeed.controller.kernels import samples as k
from lockfeed.controller.states import LockState
from lockfeed.controller.telemetry import Update

__all__ = ["Engine", "EngineConfig"]


class Engine:
    def __init__(self, config: EngineConfig) -> None:
        self.state, self.reason = LockState.ACQUIRING, "started"
        self._changes: list[tuple[LockState, str]] = []
        self._blocks: deque[NDArray[np.float64]] = deque()
        self.memory = np.zeros(k.WINDOW)
        self._asked = 0
        self.retune(config)
        self.restart(config.start, "started")
        k.tell(self.memory.copy(), 0.0)
        k.setpoint(self.memory, 0)

    def retune(self, config: EngineConfig) -> None:
        self.config, plan, n = config, config.plan(), config.axes
        self.periods, self.block = plan.periods or (1.0,) * n, plan.frame
        m = self.memory = np.concatenate([self.memory[: k.WINDOW], np.zeros(n * plan.frame)])
        gain = 0.1 if config.gain is None else config.gain
        m[:5] = n, METHODS.index(config.method), gain, 1 if config.goal == "max" else -1, plan.frame
        low, high = zip(*config.limits, strict=True)
        for at, values in (
            (k.A, config.amplitude),
            (k.LOW, low),
            (k.HIGH, high),
            (k.RATE, [1 / p for p in self.periods]),
            (k.STEP, config.max_step or math.inf),
            (k.Q, 0),
        ):
            m[at : at + n] = values

    def _get(self, at: int) -> tuple[float, ...]:
        return tuple(self.memory[at : at + self.config.axes].tolist())

    def _enter(self, state: LockState, reason: str) -> None:
        if state != self.state:
            self.state, self.reason = state, reason
            self._changes.append((state, reason))

    @property
    def setpoint(self) -> tuple[float, ...]:
        return self._get(k.X)

    def ask(self) -> list[float]:
        if self.config.source == "readings":
            return list(self.setpoint)
        return [k.ask(self.memory, axis) for axis in range(self.config.axes)]

    def tell(self, y: float) -> bool:
        return k.tell(self.memory, float(y)) and self._judge()

    def _judge(self) -> bool:
        m, axes = self.memory, range(self.config.axes)
        if not all(abs(x) < 1e100 for x in self.setpoint):
            raise DivergenceError("The setpoint diverges", "Lower the gain.")
        if m[k.HELD]:
            return True
        if not m[k.GOOD]:
            self._enter(LockState.LOST, "no valid readings")
        elif any(not m[k.LOW + i] + m[k.A + i] < m[k.X + i] < m[k.HIGH + i] - m[k.A + i] for i in axes):
            self._enter(LockState.RAILED, "at a limit")
        elif m[k.FRAMES] > 5 and all(
            m[k.SIGN] * m[k.CURVE + i] < 0 and abs(m[k.MEAN + i]) < 0.5 for i in axes
        ):
            self._enter(LockState.LOCKED, "on the peak")
        else:
            self._enter(LockState.ACQUIRING, "off the peak")
        return True

    def ask_block(self, out: NDArray[np.float64]) -> None:
        t = self._asked + 1 + np.arange(self.block)
        self._asked += self.block
        wave = np.cos(2 * np.pi * t / np.array(self.periods)[:, None])
        out[:] = np.array(self.setpoint)[:, None] + np.array(self.config.amplitude)[:, None] * wave
        self._blocks.append(wave)

    def tell_block(self, y: NDArray[np.float64]) -> bool:
        wave, a = self._blocks.popleft(), np.array(self.config.amplitude)
        slope, curve = 2 * wave @ y / y.size / a, 8 * (2 * wave**2 - 1) @ y / y.size / a**2
        return self.tell_reading(float(y.mean()), slope, curve, (), ())

    def drop_blocks(self) -> None:
        self._blocks.clear()

    def tell_reading(
        self,
        level: float,
        slope: Sequence[float],
        curvature: Sequence[float],
        slope_sigma: Sequence[float],
        curvature_sigma: Sequence[float],
    ) -> bool:
        m = self.memory
        m[k.FRAMES] += 1
        m[k.LEVEL], m[k.GOOD] = level, np.isfinite([slope, curvature]).any()
        for axis, (s, c) in enumerate(zip(slope, curvature, strict=True)):
            k.law(m, axis, float(s) if math.isfinite(s) else 0.0, float(c))
        return self._judge()

    def update(self, time_s: float, sample: int) -> Update:
        unknown = (math.nan,) * self.config.axes
        level, slope, curve = float(self.memory[k.LEVEL]), self._get(k.SLOPE), self._get(k.CURVE)
        head = time_s, sample, self.state, level, math.nan
        return Update(*head, self.setpoint, unknown, self._get(k.A), slope, unknown, curve, unknown)

    def transitions(self) -> list[tuple[LockState, str]]:
        changes, self._changes = self._changes, []
        return changes

    def notices(self) -> list[str]:
        return []

    def hold(self, reason: str) -> None:
        self.memory[k.HELD] = 1
        self._enter(LockState.HELD, reason)

    def resume(self) -> None:
        if self.memory[k.HELD]:
            self.memory[k.HELD] = 0
            self._enter(LockState.ACQUIRING, "resumed")

    def restart(self, position: Sequence[float], reason: str) -> None:
        m = self.memory
        m[k.FRAMES] = 0
        for i, x in enumerate(position):
            m[k.OUT + i] = x
            m[k.X + i] = min(max(x, m[k.LOW + i] + m[k.A + i]), m[k.HIGH + i] - m[k.A + i])
        if not m[k.HELD]:
            self._enter(LockState.ACQUIRING, reason)
