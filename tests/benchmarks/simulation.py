"""A closed-loop simulation of LiF-II on a noisy parabola: compiled, and in plain Python."""

import math
import random
import sys
import time

import numpy as np

from lockfeed.controller.lock.engine import EngineConfig
from lockfeed.sim.studies.closed_loop import ClosedLoop, Experiment

# Each takes a few milliseconds, so that a busy machine interrupts neither more than the other.
COMPILED_STEPS, PLAIN_STEPS = 160_000, 4000
START, AMPLITUDE, GAIN, PERIOD, SIGMA = -5.0, 1.0, 0.1, 100, 10.0

# CPU time leaves out other programs, but on Windows it ticks too slowly.
now_ns = time.perf_counter_ns if sys.platform == "win32" else time.thread_time_ns


def plain_python():
    """Algorithm 2, with a running sum so that the period costs it nothing."""
    gauss = random.Random(0).gauss
    window, total, setpoint = [0.0] * PERIOD, 0.0, START
    for t in range(1, PLAIN_STEPS + 1):
        reference = math.cos(2 * math.pi * t / PERIOD)
        x = setpoint + AMPLITUDE * reference
        mixed = (-2 * (x - 5) ** 2 + gauss(0, SIGMA)) * reference
        total += mixed - window[t % PERIOD]
        window[t % PERIOD] = mixed
        if t > PERIOD:
            setpoint += GAIN * total / PERIOD**2
    return setpoint


def closed_loop_ns(repeats=100):
    """Nanoseconds per sample, compiled and plain, each the best of `repeats`. Both draw their own noise."""
    config = EngineConfig(
        (START,), (AMPLITUDE,), ((-math.inf, math.inf),), method="lif2", gain=GAIN, period=PERIOD
    )
    loop = ClosedLoop(config, Experiment(steps=COMPILED_STEPS, stride=1000, variance=SIGMA**2))
    contenders = (
        (lambda: loop.setpoints(np.random.default_rng(0))[-1], COMPILED_STEPS),
        (plain_python, PLAIN_STEPS),
    )
    best_ns = [math.inf, math.inf]
    for _ in range(repeats):
        for index, (run, steps) in enumerate(contenders):
            began_ns = now_ns()
            final = run()
            best_ns[index] = min(best_ns[index], (now_ns() - began_ns) / steps)
            assert abs(final - 5) < 0.6, "a run that misses the peak is no benchmark"
    return tuple(best_ns)


if __name__ == "__main__":
    compiled_ns, plain_ns = closed_loop_ns()
    print(
        f"compiled {compiled_ns:.1f} ns, plain {plain_ns:.0f} ns: {plain_ns / compiled_ns:.1f} times faster"
    )
