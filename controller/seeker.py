"""Ask where to measure, tell what was read (a first, plain version)."""

import math
from typing import Any

import numpy as np

from lockfeed.controller.engine import Engine, EngineConfig
from lockfeed.controller.states import LockState


class Seeker:
    def __init__(self, start: Any, amplitude: Any, limits: Any = None, **options: Any) -> None:
        self._scalar = np.ndim(start) == 0
        point = tuple(np.atleast_1d(start).astype(float).tolist())
        pairs = np.broadcast_to((-math.inf, math.inf) if limits is None else limits, (len(point), 2))
        amplitudes = tuple(np.broadcast_to(amplitude, len(point)).astype(float).tolist())
        self._engine = Engine(EngineConfig(point, amplitudes, tuple(map(tuple, pairs.tolist())), **options))

    def _shaped(self, values: Any) -> Any:
        return values[0] if self._scalar else np.array(values)

    def ask(self) -> Any:
        return self._shaped(self._engine.ask())

    def tell(self, y: float) -> None:
        self._engine.tell(y)

    def skip(self) -> None:
        self.tell(math.nan)

    @property
    def setpoint(self) -> Any:
        return self._shaped(self._engine.setpoint)

    @property
    def slope(self) -> Any:
        return self._shaped(self._engine.update(0, 0).slope)

    @property
    def curvature(self) -> Any:
        return self._shaped(self._engine.update(0, 0).curvature)

    @property
    def state(self) -> LockState:
        return self._engine.state
