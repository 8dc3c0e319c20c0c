"""What each of the paper's figures compares, and how its runs are summed up."""

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.random import Generator

from lockfeed.controller.lock.engine import EngineConfig
from lockfeed.sim.plants.physics import Array
from lockfeed.sim.studies.bandits import PRICES, bootstrap_thompson, epsilon_first
from lockfeed.sim.studies.closed_loop import ClosedLoop, Experiment

SEED = 2016
PERIODS = (10, 100, 1000)
NEAR = 0.5

Labels = dict[str, float | str]
Columns = dict[str, Array]


@dataclass(frozen=True)
class Series:
    """One line of a figure: its settings, and its columns against the step `t`."""

    labels: Labels
    columns: Columns = field(repr=False)


@dataclass(frozen=True)
class Case:
    """The runs behind one line. Run k of every case gets the same random numbers."""

    labels: Labels
    experiment: Experiment
    run: Callable[[Generator], Array]
    summarise: Callable[[Array, Experiment], Columns]
    runs: int

    def simulate(self, progress: Callable[[float], object] = lambda done: None) -> Series:
        traces = []
        pool = ThreadPoolExecutor(os.cpu_count())
        try:
            for trace in pool.map(lambda k: self.run(np.random.default_rng([SEED, k])), range(self.runs)):
                traces.append(trace)
                progress(len(traces) / self.runs)
        finally:
            pool.shutdown(cancel_futures=True)
        columns = self.summarise(np.array(traces), self.experiment)
        return Series(self.labels | {"runs": self.runs}, {"t": self.experiment.times} | columns)


def select(series: Sequence[Series], **labels: float | str) -> list[Series]:
    """The series with these labels. One that lacks a label, as `auto` lacks a gain, fits any value."""
    return [
        one for one in series if all(one.labels.get(key, value) == value for key, value in labels.items())
    ]


def _single(traces: Array, experiment: Experiment) -> Columns:
    """Every step at first, where the fast settings act, and then every tenth."""
    t = experiment.times
    kept = (t <= 200) | (t % 10 == 0)
    return {"t": t[kept], "x0": traces[0, kept]}


def _spread(traces: Array, experiment: Experiment) -> Columns:
    low, median, high = np.percentile(traces, [2.5, 50, 97.5], axis=0)
    return {
        "optimum": experiment.optimum,
        "mean": traces.mean(axis=0),
        "std": traces.std(axis=0, ddof=1),
        "low": low,
        "median": median,
        "high": high,
        "near": np.mean(np.abs(traces - experiment.optimum) < NEAR, axis=0),
    }


def _mean_regret(traces: Array, experiment: Experiment) -> Columns:
    return {
        "regret": traces.mean(axis=0),
        "regret_error": traces.std(axis=0, ddof=1) / math.sqrt(len(traces)),
    }


def _lock_in(
    method: str,
    experiment: Experiment,
    start: float,
    amplitude: float = 1.0,
    gain: float = 0.1,
    period: int = 100,
) -> tuple[Labels, ClosedLoop]:
    """The paper's methods run without limits, as printed. `auto` gets limits, and no gain or period."""
    labels: Labels = {"method": method, "start": start, "amplitude": amplitude}
    if method.startswith("auto"):
        limits = PRICES if experiment.pricing else (-50.0, 50.0)
        config = EngineConfig((start,), (amplitude,), (limits,), adaptive=method == "auto-adaptive")
    else:
        labels |= {"gain": gain, "period": period}
        unlimited = ((-math.inf, math.inf),)
        config = EngineConfig((start,), (amplitude,), unlimited, method=method, gain=gain, period=period)
    return labels, ClosedLoop(config, experiment)


def _tuning_grid(amplitudes: Sequence[float], gains: Sequence[float]) -> list[Case]:
    clean = Experiment(stride=1)
    loops = [
        _lock_in(method, clean, -5.0, amplitude, gain, period)
        for amplitude in amplitudes
        for gain in gains
        for period in PERIODS
        for method in ("lif1", "lif2")
    ]
    loops += [_lock_in("auto", clean, -5.0, amplitude) for amplitude in amplitudes]
    return [Case(labels, clean, loop.setpoints, _single, 1) for labels, loop in loops]


def _repeated(method: str, experiment: Experiment, start: float, gain: float = 0.1) -> Case:
    labels, loop = _lock_in(method, experiment, start, gain=gain)
    if not experiment.pricing:
        labels["variance"] = experiment.variance
    return Case(labels, experiment, loop.setpoints, _spread, 200 if method == "auto" else 1000)


def gain_cases() -> list[Case]:
    return _tuning_grid([1.0], [0.9, 0.5, 0.1, 0.01])


def amplitude_cases() -> list[Case]:
    return _tuning_grid([10.0, 2.0, 1.0, 0.1], [0.1])


def noise_cases() -> list[Case]:
    return [
        _repeated(method, Experiment(stride=20, variance=variance), -5.0)
        for variance in (10, 100, 1000, 10_000)
        for method in ("lif2", "auto")
    ]


def drift_cases() -> list[Case]:
    return [_repeated(method, Experiment(variance=10, drift=0.0025), -20.0) for method in ("lif2", "auto")]


def pricing_cases() -> list[Case]:
    return [
        _repeated(method, Experiment(stride=20, pricing=True), start, gain)
        for start in (4.0, 15.0)
        for method, gain in (("lif2", 0.1), ("lif2", 1.0), ("auto", 0.1))
    ]


def regret_cases() -> list[Case]:
    shop = Experiment(steps=100_000, stride=50, pricing=True)
    runs: list[tuple[Labels, Callable[[Generator], Array]]] = []
    for start in (4.0, 15.0):
        for method in ("lif2", "auto", "auto-adaptive"):
            labels, loop = _lock_in(method, shop, start)
            runs.append((labels, loop.regret))
    runs.append(({"method": "epsilon-first"}, partial(epsilon_first, shop)))
    runs.append(({"method": "bts"}, partial(bootstrap_thompson, shop)))
    return [Case(labels, shop, run, _mean_regret, 100) for labels, run in runs]
