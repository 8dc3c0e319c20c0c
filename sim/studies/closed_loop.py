"""The paper's two experiments, closed around the product's kernels in one compiled loop."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from lockfeed.controller.kernels.jit import kernel
from lockfeed.controller.kernels.samples import ask, setpoint, tell, tell_law
from lockfeed.controller.lock.engine import Engine, EngineConfig
from lockfeed.sim.plants.physics import Array, best_price, purchase_probability

VERTEX = 5.0
HALF_PRICE = 10.0
#: A setpoint beyond this is on its way to infinity.
_DIVERGED = 1e6


@dataclass(frozen=True)
class Experiment:
    """y = -2 (x - 5 - drift t)² + N(0, variance); or, for pricing, x with the odds exp(10 - x) and else 0."""

    steps: int = 10_000
    stride: int = 10  # steps between the points of a trace
    variance: float = 0.0
    drift: float = 0.0
    pricing: bool = False

    @property
    def times(self) -> Array:
        return np.arange(0.0, self.steps + 1, self.stride)

    @property
    def optimum(self) -> Array:
        return self.drift * self.times + (best_price(HALF_PRICE, 1.0) if self.pricing else VERTEX)


class ClosedLoop:
    """One method on one experiment. Every run starts afresh, and runs may share the object across threads."""

    def __init__(self, config: EngineConfig, experiment: Experiment) -> None:
        self._memory = Engine(config).memory
        self._experiment = experiment
        # The paper's laws need no estimate of the lock's state, which is most of the work.
        self._law_only = config.method in ("lif1", "lif2")

    def setpoints(self, rng: Generator) -> Array:
        """x₀ at the experiment's times; NaN once it has diverged."""
        trace: Array = self._run(rng)[0]
        trace[np.logical_or.accumulate(~(np.abs(trace) < _DIVERGED))] = np.nan
        return trace

    def regret(self, rng: Generator) -> Array:
        """The expected revenue lost so far, at the experiment's times."""
        trace: Array = self._run(rng)[1]
        return trace

    def _run(self, rng: Generator) -> Array:
        e = self._experiment
        out = np.zeros((2, e.steps // e.stride + 1))
        sigma, drift = math.sqrt(e.variance), float(e.drift)
        _close(self._memory.copy(), self._law_only, e.pricing, sigma, drift, e.stride, rng, out)
        return out


@kernel
def best_revenue() -> float:
    price = best_price(HALF_PRICE, 1.0)
    return price * purchase_probability(price, HALF_PRICE, 1.0)


@kernel
def _close(
    memory: Array,
    law_only: bool,
    pricing: bool,
    sigma: float,
    drift: float,
    stride: int,
    rng: Generator,
    out: Array,
) -> None:
    best, regret, t = best_revenue(), 0.0, 0
    for point in range(out.shape[1]):
        while t < point * stride:
            t += 1
            x = ask(memory, 0)
            if pricing:
                chance = purchase_probability(x, HALF_PRICE, 1.0)
                regret += best - x * chance
                y = x if rng.random() < chance else 0.0
            else:
                # Each step waits for the one before, so as little as possible is done to x.
                y = sigma * rng.standard_normal() - 2.0 * (x - (VERTEX + drift * t)) ** 2
            if law_only:
                tell_law(memory, y)
            else:
                tell(memory, y)
        out[0, point] = setpoint(memory, 0)
        out[1, point] = regret
