"""How well `auto` tracks, beside LiF-II tuned with hindsight, over many shapes, noises and disturbances.

Run `python tests/benchmarks/tracking.py [WORD ...]`; words pick the scenarios whose names hold them.

A score is the mean distance from setpoint to optimum over a whole run, in dither amplitudes. Both methods get
the same start, limits and amplitude. LiF-II then gets the best of 124 pairs of gain and period.
"""

import math
import sys
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lockfeed.controller.kernels.jit import kernel, part
from lockfeed.controller.kernels.samples import ask, setpoint, tell_law
from lockfeed.controller.lock.engine import Engine, EngineConfig

SAMPLES = 12_000
SEEDS = 8
TIME = np.arange(1, SAMPLES + 1)
SHAPES = ("gaussian", "lorentzian", "parabola", "fringe", "skewed", "flat-top", "cusp", "sinc", "price")


class Scenario(NamedTuple):
    """The amplitude is 1, the peak is 1 high at 0, and `start` counts in widths."""

    shape: str = "gaussian"
    width: float = 5.0
    noise: float = 0.02
    start: float = -1.5
    motion: str = "slow walk"
    effect: str = ""

    @property
    def name(self) -> str:
        return (
            f"{self.shape} w={self.width:g} σ={self.noise:g} from {self.start:g}, {self.motion} {self.effect}"
        )


@part
def response(shape, x, width):
    u = x / width
    if shape == 0:
        return math.exp(-u * u / 2)
    if shape == 1:
        return 1 / (1 + u * u)
    if shape == 2:
        return 1 - u * u / 2
    if shape == 3:
        return math.cos(u / 2) ** 2
    if shape == 4:
        return math.exp((1 - u - math.exp(-u)) / 2)
    if shape == 5:
        return math.exp(-(u**4) / 2)
    if shape == 6:
        return math.exp(-abs(u))
    if shape == 7:
        return (math.sin(u) / u) ** 2 if u else 1.0
    return 1 / (1 + math.exp(u - 1.953))  # the chance of a sale, at a price of 8.047 + u


@kernel
def measure(plant, history, t, x):
    """One reading. `plant` is the settings, then the actuator's state; `history` has a row per input."""
    shape, width, lag, delay, play, step, shot = plant[:7]
    history[3, t] = x
    plant[7] += (history[3, max(t - int(delay), 0)] - plant[7]) * (1 / (1 + lag) if t else 1)
    plant[8] = min(max(plant[8], plant[7] - play), plant[7] + play)
    offset, chance, gain = plant[8] - history[0, t], history[1, t], history[2, t]
    y = response(int(shape), offset, width)
    if shape == 8:
        return (8.047 + offset / width) * (chance < y)
    y = gain * y + chance * (math.sqrt(abs(y) + 0.01) if shot else 1)
    return step * round(y / step) if step else y


@kernel
def run_paper(memory, plant, history):
    error = 0.0
    for t in range(history.shape[1]):
        tell_law(memory, measure(plant, history, t, ask(memory, 0)))
        error += abs(setpoint(memory, 0) - history[0, t])
    return error / history.shape[1]


def optimum(case, rng):
    walk = np.cumsum(rng.normal(0, 1, SAMPLES)) * case.width
    return {
        "at rest": 0 * walk,
        "slow walk": 5e-4 * walk,
        "fast walk": 5e-3 * walk,
        "ramp": 3e-4 * case.width * TIME,
        "sway": case.width * np.sin(TIME / 500),
        "jumps": 0.6 * case.width * (TIME // 3001 % 2),
    }[case.motion]


def noise(case, rng):
    if case.shape == "price":
        return rng.random(SAMPLES)
    white = rng.normal(0, case.noise, SAMPLES)
    if case.effect == "1/f":
        pink = np.fft.irfft(np.fft.rfft(white) / np.sqrt(np.arange(1, SAMPLES // 2 + 2)))
        return 2 * case.noise * pink / pink.std()
    if case.effect.startswith("hum"):
        return white + 5 * case.noise * np.sin(2 * np.pi * TIME / float(case.effect[4:]) + rng.uniform(0, 7))
    if case.effect == "spikes":
        return white + 50 * (rng.random(SAMPLES) < 0.004)
    return white + (1e-3 * TIME if case.effect == "rising background" else 0)


def prepare(case, seed):
    rng = np.random.default_rng(seed)
    kind, _, size = case.effect.partition(" ")
    settings = [float(size) if kind == name else 0 for name in ("lag", "delay", "backlash", "steps")]
    plant = np.array([SHAPES.index(case.shape), case.width, *settings, kind == "shot", 0, 0], float)
    power = 1 + 0.3 * np.sin(TIME / 300) * (kind == "power")
    return plant, np.array([optimum(case, rng), noise(case, rng), power, 0 * power])


def config(case, **options):
    low, high = (-8.0, 12.0) if case.shape == "price" else (-8.0, 8.0)
    return EngineConfig(
        (case.start * case.width,), (1.0,), ((low * case.width, high * case.width),), **options
    )


def run_auto(case, seed):
    """The score, and the share of the second half spent locked."""
    plant, history = prepare(case, seed)
    engine, path, locked = Engine(config(case)), np.empty(SAMPLES), 0
    for t in range(SAMPLES):
        engine.tell(measure(plant, history, t, engine.outputs[0]))
        path[t] = engine.setpoints[0]
        locked += t >= SAMPLES // 2 and engine.state == "locked"
    return np.abs(path - history[0]).mean(), locked / (SAMPLES // 2)


def tuned_paper(case):
    runs = [prepare(case, seed) for seed in range(SEEDS)]
    curvature = (1 if case.shape != "flat-top" else 0.3) / case.width ** (1 if case.shape == "cusp" else 2)
    best = math.inf
    for period in (10, 30, 100, 300):
        for gain in np.geomspace(1e-3, 8, 31) / curvature:
            memory = Engine(config(case, method="lif2", period=period, gain=gain)).memory
            best = min(best, np.mean([run_paper(memory.copy(), plant.copy(), rows) for plant, rows in runs]))
    return best


def scenarios() -> Iterator[Scenario]:
    for shape in SHAPES[:-1]:
        for level in (0.002, 0.03, 0.3):
            yield Scenario(shape, noise=level)
    for width, level in ((1.5, 0.02), (1.5, 0.3), (20, 0.002), (20, 0.05), (100, 0.001)):
        yield Scenario(width=width, noise=level, start=2)
    for motion in ("at rest", "fast walk", "ramp", "sway", "jumps"):
        for level in (0, 0.005, 0.1):
            yield Scenario("lorentzian", noise=level, start=2, motion=motion)
    for level in (1, 3):
        yield Scenario("parabola", noise=level, start=-2, motion="at rest")
    yield Scenario(noise=1, start=-1, motion="at rest")
    for start in (-6, -4, 3, 7):
        yield Scenario("price", 1, 0, start, "at rest")
    for effect in (
        "1/f",
        "shot",
        "hum 20",
        "hum 16.67",
        "hum 10",
        "hum 8.33",
        "spikes",
        "steps 0.05",
        "power",
    ):
        yield Scenario(effect=effect)
    for effect in (
        "rising background",
        "lag 1",
        "lag 5",
        "lag 20",
        "delay 1",
        "delay 3",
        "delay 6",
        "backlash 0.3",
    ):
        for level in (0.002, 0.05):
            yield Scenario(noise=level, effect=effect)
    yield Scenario(noise=0, effect="steps 0.01")


def main(words):
    ratios = []
    print(f"{'scenario':62}{'auto':>9}{'LiF-II':>9}{'ratio':>7}{'locked':>8}")
    for case in scenarios():
        if not words or any(word in case.name for word in words):
            (ours, locked), theirs = np.mean([run_auto(case, s) for s in range(SEEDS)], 0), tuned_paper(case)
            ratios.append(ours / theirs)
            print(f"{case.name:62}{ours:9.3g}{theirs:9.3g}{ratios[-1]:7.2f}{locked:8.1%}", flush=True)
    mean, above = math.exp(np.log(ratios).mean()), sum(ratio > 1 for ratio in ratios)
    print(f"{len(ratios)} scenarios: geometric mean {mean:.2f}, worst {max(ratios):.2f}, {above} above 1")


if __name__ == "__main__":
    main(sys.argv[1:])
