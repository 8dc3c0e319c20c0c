"""LiF-I, LiF-II and the Newton step, against the paper."""

import math

import numpy as np
import pytest

from lockfeed.controller import DivergenceError, Seeker
from lockfeed.controller.lock.engine import Engine, EngineConfig


def parabola(x, t=0):
    return -2 * (x - 5) ** 2


def algorithm_1(x0, amplitude, period, gain, noise):
    total = 0.0
    for t, error in enumerate(noise, 1):
        reference = math.cos(2 * math.pi * t / period)
        total += (parabola(x0 + amplitude * reference) + error) * reference
        if t % period == 0:
            x0, total = x0 + gain * total / period, 0.0
        yield x0


def algorithm_2(x0, amplitude, period, gain, noise):
    products = []
    for t, error in enumerate(noise, 1):
        reference = math.cos(2 * math.pi * t / period)
        products = [*products, (parabola(x0 + amplitude * reference) + error) * reference][-period:]
        if t > period:
            x0 += gain / period * sum(products) / period
        yield x0


@pytest.mark.parametrize(("method", "algorithm"), [("lif1", algorithm_1), ("lif2", algorithm_2)])
@pytest.mark.parametrize(
    ("amplitude", "period", "gain"), [(1, 100, 0.1), (0.3, 7, 0.05), (2, 4, 0.01), (1, 3, 0.02)]
)
@pytest.mark.parametrize("goal", ["max", "min"])
def test_equal_to_a_transcription(run, method, algorithm, amplitude, period, gain, goal):
    noise, sign = np.random.default_rng(1).normal(0, 3, 1500), 1 if goal == "max" else -1
    seeker = Seeker(-5.0, amplitude, method=method, period=period, gain=gain, goal=goal)
    trace = run(seeker, lambda x, t: sign * (parabola(x) + noise[t]), noise.size)
    assert trace.setpoint == pytest.approx(list(algorithm(-5.0, amplitude, period, gain, noise)), abs=1e-9)


@pytest.mark.parametrize("start", [-5.0, 4.9, 700.0])
@pytest.mark.parametrize("period", [6, 12, 101])
def test_newton_lands_on_the_vertex_in_one_period(run, start, period):
    seeker = Seeker(start, 0.5, method="newton", period=period)
    trace = run(seeker, parabola, period)
    assert trace.setpoint[-2] == start
    assert seeker.setpoint == pytest.approx(5, abs=1e-6)
    assert (seeker.slope, seeker.curvature) == pytest.approx((-4 * (start - 5), -4), rel=1e-3)


def test_newton_uses_the_cross_terms(run):
    hessian = np.array([[3.0, 2.5], [2.5, 3.0]])
    seeker = Seeker([4, -7], [0.2, 0.5], method="newton")
    run(seeker, lambda x, t: -(x - 1) @ hessian @ (x - 1), round(2 * seeker.period[0]))
    assert seeker.setpoint == pytest.approx([1, 1], abs=1e-6)


@pytest.mark.parametrize(
    ("plant", "step"), [(lambda x, t: 3 * x, 1), (lambda x, t: x * x, 1), (lambda x, t: 7, 0)]
)
def test_newton_is_safe_without_the_right_curvature(run, plant, step):
    trace = run(Seeker(2.0, 1, method="newton", period=10), plant, 100)
    assert trace.setpoint[9::20] == pytest.approx(2 + step * np.arange(1, 6), abs=1e-9)
    assert trace.share("locked") == 0


@pytest.mark.parametrize(
    "options",
    [
        {"method": "lif2", "gain": 0.5},
        {"method": "lif2", "gain": 0.9, "period": 10},
        {"method": "lif2", "gain": 5, "limits": (-30, 30)},
        {"method": "lif1", "gain": 1.1},
        {"method": "lif1", "gain": 50, "limits": (-30, 30)},
        {"method": "newton", "gain": 2.5},
    ],
    ids=str,
)
def test_a_diverging_gain_says_so(run, options):
    seeker = Seeker(-5.0, 1, **options)
    with pytest.raises(DivergenceError, match=r"gain of .* is too high"):
        run(seeker, parabola, 10_000)
    assert seeker.state == "lost"
    assert math.isfinite(seeker.ask())


def test_a_lower_gain_recovers_from_divergence(run):
    seeker = Seeker(-5.0, 1, (-30, 30), method="lif1", gain=50)
    with pytest.raises(DivergenceError):
        run(seeker, parabola, 10_000)
    seeker.retune(gain=0.2)
    run(seeker, parabola, 5000)
    assert (seeker.state, seeker.setpoint) == ("locked", pytest.approx(5, abs=1e-3))


def test_a_steady_cycle_is_neither_divergence_nor_a_lock(run):
    trace = run(Seeker(-5.0, 10, method="lif1", gain=0.1, period=100), parabola, 10_000)
    assert trace.setpoint[[-101, -1]] == pytest.approx([15, -5])
    assert trace.share("locked") == 0


@pytest.mark.parametrize("method", ["lif1", "lif2"])
def test_locked_only_once_the_slow_approach_is_over(run, method):
    trace = run(Seeker(-5.0, 1, method=method, gain=0.03, period=50), parabola, 10_000, noise=1)
    assert np.abs(trace.setpoint[trace.state == "locked"] - 5).max() < 0.6
    assert trace.share("locked", 5000) == 1


@pytest.mark.parametrize("method", ["lif1", "lif2"])
def test_a_skipped_sample_does_not_let_the_level_through(run, method):
    seeker = Seeker(5.0, 1, method=method, period=20)
    trace = run(seeker, lambda x, t: math.nan if t % 37 == 3 else 1e3 + parabola(x), 2000)
    assert np.abs(trace.setpoint - 5).max() < 1e-6


def test_the_phase_does_not_depend_on_the_time():
    """All that is kept of time is the place in the frame, so sample 10¹² + 1 is like any other."""
    engine = Engine(EngineConfig((0.0, 0.0), (1.0, 1.0), ((-9, 9),) * 2, periods=(1000 / 37, 1000 / 53)))
    engine.hold("to see the dither alone")
    frame, asked = engine.block, []
    for _ in range(200 * frame):
        asked.append(engine.ask())
        engine.tell(0.0)
    frames = np.reshape(asked, (200, frame, 2))
    assert (frames == frames[0]).all()
    turns = [(10**12 + 1) * round(frame / period) % frame / frame for period in engine.periods]
    assert frames[0, 10**12 % frame] == pytest.approx(np.cos(2 * np.pi * np.array(turns)), abs=1e-14)
