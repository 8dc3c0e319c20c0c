"""The speed of the kernels: `python tests/benchmarks/kernels.py`.

Every figure is the best of several runs, in nanoseconds of CPU time per sample.
"""

import math
import time

import numpy as np

from lockfeed.controller import Seeker
from lockfeed.controller.lock.engine import Engine, EngineConfig

STREAM_SAMPLES = 2_000_000
BLOCK = 10_000  # 100 updates a second at 1 MS/s


def best_ns(work, samples, repeats=7):
    best = math.inf
    for _ in range(repeats):
        began = time.process_time_ns()
        work()
        best = min(best, time.process_time_ns() - began)
    return best / samples


def ask_tell_ns(axes=1, period=None, before=0, samples=48_000):
    """`ask` and `tell` of a locked `auto`, without the time that the plant takes."""
    options = {"start": 0.5 if axes == 1 else [0.5] * axes, "amplitude": 0.2, "period": period}
    seeker, noise = Seeker(**options), np.random.default_rng(0).normal(0, 0.01, samples).tolist()

    def close_loop():
        readings = []
        for error in noise:
            x = seeker.ask()
            readings.append(error - (x * x if axes == 1 else float(x @ x)))
            seeker.tell(readings[-1])
        return readings

    for _ in range(1 + before // samples):
        close_loop()
    saved, readings = seeker.to_json(), close_loop()
    copies = [Seeker.from_json(saved) for _ in range(7)]

    def replay():
        copy = copies.pop()
        for y in readings:
            copy.ask()
            copy.tell(y)
        assert copy.state == "locked"

    return best_ns(replay, samples)


def peer_step_ns(samples=5000):
    """One step of cernml-extremum-seeking; NaN if it is not installed."""
    try:
        from cernml.extremum_seeking import ExtremumSeeker
    except ImportError:
        return math.nan

    def work():
        steps = ExtremumSeeker().make_generator(np.zeros(1))
        next(steps)
        for _ in range(samples):
            steps.send(1.0)

    return best_ns(work, samples)


def _stream(block):
    config = EngineConfig((0.0,), (0.2,), ((-5, 5),), period=100, source="blocks", block=block)
    engine = Engine(config)
    x = 0.2 * np.cos(2 * np.pi * np.arange(1, STREAM_SAMPLES + 1) / 100)
    return engine, np.random.default_rng(0).normal(1 - x * x, 0.01)


def sum_ns():
    y = _stream(BLOCK)[1]
    return best_ns(y.sum, y.size, 30)


def demodulation_ns():
    """From one block of 2·10⁶ samples to the update: ω and 2ω, in phase and in quadrature."""
    engine, y = _stream(STREAM_SAMPLES)
    engine.hold("so that every block counts")
    out = np.empty((1, y.size))
    for _ in range(30):
        engine.ask_block(out)
    result = best_ns(lambda: engine.tell_block(y), y.size, 30)
    assert math.isclose(engine.update(0, 0).curvature[0], -2, rel_tol=0.02)
    return result


def streamed_step_ns(admit=lambda out: None):
    """Dither, `admit` (a guard), demodulation and update, in blocks of the usual length."""
    engine, y = _stream(BLOCK)
    out = np.empty((1, BLOCK))

    def work():
        for block in y.reshape(-1, BLOCK):
            engine.ask_block(out)
            admit(out)
            engine.tell_block(block)

    result = best_ns(work, y.size)
    assert engine.state == "locked"
    return result


def main():
    ours, peer, plain_sum = ask_tell_ns(), peer_step_ns(), sum_ns()
    print(
        f"ask + tell            {ours:8.0f} ns   {peer / ours:5.1f} times faster than cernml ({peer:.0f} ns)"
    )
    for name, cost in (("block demodulation", demodulation_ns()), ("streamed step", streamed_step_ns())):
        print(f"{name:22}{cost:8.2f} ns   {cost / plain_sum:5.1f} times numpy.sum ({plain_sum:.2f} ns)")
    for period in (120, 1200, 12_000):
        print(f"period {period:<15}{ask_tell_ns(period=period, before=100_000):8.0f} ns")
    print(f"after 10⁶ samples     {ask_tell_ns(before=10**6):8.0f} ns")
    for axes in (2, 4, 8):
        print(f"{axes} axes                {ask_tell_ns(axes, samples=12_000):8.0f} ns")


if __name__ == "__main__":
    main()
