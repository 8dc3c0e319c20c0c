"""Blocks from a DAQ, and readings from a hardware lock-in."""

import math
from collections import deque
from dataclasses import replace

import numpy as np
import pytest

from lockfeed.controller.lock.engine import Engine, EngineConfig

NAN = math.nan


def gaussian(x):
    return np.exp(-np.sum(np.square(x), axis=0) / 2)


def streaming(start=(-1.5,), **options):
    axes, options = len(start), {"period": 100, "block": 2000, **options}
    return Engine(EngineConfig(start, (0.2,) * axes, ((-8, 8),) * axes, source="blocks", **options))


def stream(engine, plant, blocks, queue=0, noise=0.05):
    rng, waiting, outputs = np.random.default_rng(0), deque(), []
    for _ in range(blocks):
        outputs.append(np.empty((engine.config.axes, engine.block)))
        engine.ask_block(outputs[-1])
        waiting.append(plant(outputs[-1]) + rng.normal(0, noise, engine.block))
        if len(waiting) > queue:
            engine.tell_block(waiting.popleft())
    engine.drop_blocks()
    return np.hstack(outputs)


@pytest.mark.parametrize("queue", [0, 3, 11, 64])
@pytest.mark.parametrize("start", [(-1.5,), (6.5,), (1.0, -1.0)])
def test_blocks_lock_however_many_are_queued(queue, start):
    engine = streaming(start, max_step=(0.03,) * len(start))
    outputs = stream(engine, gaussian, 150 + 50 * queue, queue)
    assert (engine.state, engine.setpoint) == ("locked", pytest.approx((0,) * len(start), abs=0.01))
    assert np.abs(np.diff(outputs, prepend=np.array(start)[:, None])).max() <= 0.03
    assert engine.update(0, 0).curvature == pytest.approx((-1,) * len(start), rel=0.15)


@pytest.mark.parametrize(("method", "gain"), [("lif1", 3), ("lif2", 3), ("newton", None)])
def test_the_papers_methods_act_once_a_block(method, gain):
    engine = streaming((-0.5,), method=method, gain=gain)
    stream(engine, gaussian, 60, queue=1, noise=0.005)
    assert (engine.state, engine.setpoint[0]) == ("locked", pytest.approx(0, abs=0.005))


@pytest.mark.parametrize("block", [0, 300, 5000])
def test_a_block_gives_the_slope_and_noise_of_theory(block):
    engine = streaming((1.0,), block=block)
    engine.hold("to measure")
    stream(engine, lambda x: 1e4 + 3 * x[0] - x[0] ** 2, 100, noise=0.01)
    update = engine.update(0, 0)
    assert (update.slope[0], update.curvature[0]) == pytest.approx((1, -2), rel=0.08)
    assert update.level_sigma == pytest.approx(0.01 / math.sqrt(engine.block), rel=0.1)


def test_spikes_and_bad_samples_in_every_block_are_left_out():
    rng = np.random.default_rng(1)

    def plant(x):
        faults = rng.choice([0, 50, NAN, math.inf, 9.9e37], x.shape[1], p=[0.988, 0.004, 0.004, 0.003, 0.001])
        return gaussian(x) + faults

    engine = streaming()
    stream(engine, plant, 60, queue=2, noise=0.01)
    assert (engine.state, engine.setpoint[0]) == ("locked", pytest.approx(0, abs=0.002))
    assert engine.update(0, 0).level_sigma < 2 * 0.01 / math.sqrt(engine.block)


@pytest.mark.parametrize("signal", [0.0, NAN])
def test_a_stream_notices_a_loss_and_recovers(signal):
    engine = streaming()
    stream(engine, gaussian, 40, queue=2)
    stream(engine, lambda x: np.full(x.shape[1], signal), 6, queue=2)
    assert engine.state == "lost"
    stream(engine, gaussian, 12, queue=2)
    assert engine.state == "locked"


def test_a_retuned_stream_goes_on_from_the_last_block_asked():
    engine = streaming()
    before = stream(engine, gaussian, 40, queue=2)
    engine.retune(replace(engine.config, amplitude=(0.1,), period=64))
    after = stream(engine, gaussian, 20, queue=2)
    assert np.abs(np.diff(np.hstack([before[:, -5:], after[:, :500]]))).max() < 0.2 * 2 * math.pi / 100
    assert np.ptp(after[0, -64:]) == pytest.approx(0.2)
    assert [state for state, _ in engine.transitions()] == ["locked"]


def test_a_restart_brings_the_dither_in_from_rest():
    engine = Engine(EngineConfig((0.0,), (1.0,), ((-9, 9),), max_step=(0.1,)))
    engine.hold("by hand")
    engine.restart([4.0], "moved")
    asked = []
    for _ in range(200):
        asked += engine.ask()
        engine.tell(0.0)
    assert (asked[0], engine.state, engine.setpoint) == (4, "held", (4,))
    assert np.abs(np.diff(asked)).max() <= 0.1
    assert np.ptp(asked) == pytest.approx(2, rel=0.01)


def lock_in(start=(-1.5,), **options):
    axes = len(start)
    return Engine(EngineConfig(start, (0.2,) * axes, ((-8, 8),) * axes, source="readings", **options))


def read(engine, count, height=1.0, sigma=0.02, stated=True, level=False, every=4):
    """Feed the derivatives of a Gaussian at 0; return the states."""
    rng, states = np.random.default_rng(count), []
    for index in range(count):
        x = np.array(engine.ask())
        y, sigmas = height * gaussian(x), np.full((2, x.size), [[sigma], [20 * sigma]])
        slope, curvature = np.array([-x * y, (x * x - 1) * y]) + rng.normal(0, sigmas)
        if index % every:
            curvature[:] = NAN
        dc = y + rng.normal(0, sigma / 7) if level else NAN
        engine.tell_reading(dc, slope, curvature, *(sigmas if stated else NAN * sigmas))
        states.append(engine.state)
    return states


@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.parametrize("level", [True, False])
@pytest.mark.parametrize("start", [(-1.5,), (0.0,), (6.5,), (1.0, -1.0)])
@pytest.mark.parametrize("sigma", [0.0, 0.01])
def test_readings_lock(stated, level, start, sigma):
    engine = lock_in(start)
    states = read(engine, 500, sigma=sigma, stated=stated, level=level)
    assert set(states[300:]) == {"locked"}
    assert engine.setpoint == pytest.approx((0,) * len(start), abs=0.02)


@pytest.mark.parametrize("start", np.linspace(-1.2, 1.2, 9).tolist())
def test_a_peak_hardly_wider_than_the_dither_is_not_stepped_away_from(start):
    engine, visited = lock_in((start,)), []
    for _ in range(60):
        u = engine.ask()[0] / 0.3
        slope, curvature = -2 * u / (1 + u * u) ** 2 / 0.3, (6 * u * u - 2) / (1 + u * u) ** 3 / 0.09
        engine.tell_reading(NAN, [slope], [curvature], [0.01], [10.0])
        assert abs(slope) < 0.1 or (engine.ask()[0] - 0.3 * u) * slope >= 0
        visited.append(engine.ask()[0])
    assert np.abs(visited).max() < 1.5
    assert (engine.state, visited[-1]) == ("locked", pytest.approx(0, abs=0.01))


@pytest.mark.parametrize("with_2w", [True, False])
@pytest.mark.parametrize("width", [0.4, 0.6, 1, 2])
def test_a_lorentzian_is_not_orbited_for_want_of_a_level(width, with_2w):
    for start in np.arange(0.15, 2, 0.05):
        engine, rng = lock_in((2 * start * width,)), np.random.default_rng(0)
        for _ in range(40):
            u = engine.ask()[0] / width
            slope, curvature = (
                -2 * u / (1 + u * u) ** 2 / width,
                (6 * u * u - 2) / (1 + u * u) ** 3 / width**2,
            )
            curvature += rng.normal(0, 0.02) if with_2w else NAN
            engine.tell_reading(NAN, [slope + rng.normal(0, 1e-3)], [curvature], [1e-3], [0.02])
        assert (engine.state, engine.setpoint[0]) == ("locked", pytest.approx(0, abs=0.02))


@pytest.mark.parametrize("stated", [True, False])
def test_readings_of_noise_never_lock(stated):
    assert "locked" not in read(lock_in(), 3000, height=0, stated=stated)


def test_readings_with_no_level_show_a_loss_by_the_curvature():
    engine = lock_in()
    read(engine, 200, sigma=0.005)
    assert set(read(engine, 60, height=0, sigma=0.005)[12:]) == {"lost"}
    assert read(engine, 30, sigma=0.005)[-1] == "locked"
    assert read(engine, 6, height=NAN)[-1] == "lost"


@pytest.mark.parametrize(("method", "gain"), [("lif1", 2), ("lif2", 2), ("newton", None)])
def test_the_papers_methods_take_readings(method, gain):
    engine = lock_in((-0.7,), method=method, gain=gain)
    assert read(engine, 200, sigma=0.002)[-1] == "locked"
    assert engine.setpoint[0] == pytest.approx(0, abs=0.01)
