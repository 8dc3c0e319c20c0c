"""How closely `auto` follows, against theory."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lockfeed.controller import Seeker


def gaussian(x, t=0):
    return math.exp(-x * x / 2)


def test_a_ramp_is_followed_without_lag(run):
    trace = run(Seeker(-20.0, 1), lambda x, t: -2 * (x - 5 - 0.0025 * t) ** 2, 10_000, noise=10**0.5)
    assert abs(np.mean((trace.setpoint - 5 - 0.0025 * np.arange(10_000))[2000:])) < 0.05


def test_a_random_walk_is_followed_near_the_limit(run):
    q, variance, alpha = 1e-4, 10, 2
    optimum = np.cumsum(np.random.default_rng(3).normal(0, q**0.5, 150_000)).tolist()
    trace = run(Seeker(0.0, 1), lambda x, t: -alpha * (x - optimum[t]) ** 2, len(optimum), variance**0.5)
    assert np.std(trace.setpoint - optimum) < 1.15 * (q * variance / (2 * alpha**2)) ** 0.25


def sales(seed, half_price=10):
    rng = np.random.default_rng(seed)
    return lambda x, t: x * (rng.random() < 1 / (1 + math.exp(x - half_price)))


@pytest.mark.parametrize("start", [4.0, 15.0])
def test_the_best_price_is_found(run, start):
    finals = [run(Seeker(start, 1, (0, 20)), sales(seed), 6000).setpoint[-1] for seed in range(20)]
    assert np.sum(np.abs(np.array(finals) - 8.047) < 0.5) >= 19


def test_adaptive_dither_cuts_regret_and_still_follows_a_jump(run):
    seeker = Seeker(4.0, 1, (0, 20), adaptive=True)
    asked = run(seeker, sales(0), 100_000).asked
    assert np.sum(7.047 - asked / (1 + np.exp(asked - 10))) < 10_000
    assert seeker.amplitude < 0.4
    trace = run(seeker, sales(1, half_price=13), 10_000)
    assert np.ptp(trace.asked - trace.setpoint) > 1.5
    assert seeker.setpoint == pytest.approx(10.725, abs=0.4)


@settings(max_examples=25)
@given(st.floats(-9, 9), st.floats(-1e4, 1e4), st.floats(-12, 12), st.floats(-1e5, 1e5), st.booleans())
def test_units_and_offsets_change_nothing(run, x_power, x_offset, y_power, y_offset, inverted):
    a, b = 10**x_power, 10**y_power * (-1 if inverted else 1)
    noise = np.random.default_rng(5).normal(0, 0.05, 1500)
    plain = run(Seeker(-1.5, 0.2, (-5, 5)), lambda x, t: gaussian(x - t / 3000) + noise[t], 1500)
    limits = (a * (x_offset - 5), a * (x_offset + 5))
    seeker = Seeker(a * (x_offset - 1.5), a * 0.2, limits, goal="min" if inverted else "max")
    scaled = run(seeker, lambda x, t: b * (gaussian(x / a - x_offset - t / 3000) + noise[t] + y_offset), 1500)
    assert scaled.setpoint / a - x_offset == pytest.approx(plain.setpoint, abs=1e-5)
    assert (scaled.state == plain.state).all()


@pytest.mark.parametrize(("noise", "step", "most"), [(0.05, 0, 1.3), (0.05, 0.002, 1.6), (0.002, 0.002, 1.3)])
def test_the_uncertainty_is_calibrated(noise, step, most):
    """A wander that hides in the noise is noticed late, and understated until then."""
    scores = []
    for seed in range(24):
        rng, seeker = np.random.default_rng(seed), Seeker(-1.0, 0.2)
        optimum, errors = np.cumsum(rng.normal(0, step, 4000)).tolist(), rng.normal(0, noise, 4000).tolist()
        for t in range(4000):
            seeker.tell(gaussian(seeker.ask() - optimum[t]) + errors[t])
            if t > 1000 and t % 50 == 0:
                scores.append((seeker.setpoint - optimum[t]) / seeker.uncertainty)
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < most


@pytest.mark.parametrize("period", [None, 200])
def test_spikes_do_not_pull_the_lock(run, period):
    spikes = 50 * np.random.default_rng(2).choice([0, 1, -1], 10_000, p=[0.99, 0.008, 0.002])
    trace = run(Seeker(-0.5, 0.2, period=period), lambda x, t: gaussian(x) + spikes[t], 10_000, noise=0.01)
    assert np.abs(trace.setpoint[2000:]).max() < 0.03
    assert trace.share("locked", 2000) == 1


@pytest.mark.parametrize("hum_period", [20, 50 / 3, 10])
def test_hum_is_not_followed(run, hum_period):
    def plant(x, t):
        return gaussian(x) + 0.1 * math.sin(2 * math.pi * t / hum_period)

    trace = run(Seeker(-1.0, 0.2), plant, 8000, noise=0.01)
    assert np.abs(trace.setpoint[3000:]).mean() < 0.01


@pytest.mark.parametrize("share", [0.1, 0.5])
def test_skipped_samples_never_reach_the_estimate(run, share):
    skipped = np.random.default_rng(0).random(4000) < share
    seeker = Seeker(-1.0, 0.2)
    run(seeker, lambda x, t: math.nan if skipped[t] else 1e3 + gaussian(x), 4000, noise=1e-3)
    assert (seeker.state, seeker.setpoint) == ("locked", pytest.approx(0, abs=0.002))
    assert seeker.curvature == pytest.approx(-1, rel=0.1)


def delayed(plant, delay, lag=0.0):
    past, position = [], None

    def read(x, t):
        nonlocal position
        past.append(x)
        wanted = past[max(len(past) - 1 - delay, 0)]
        position = wanted if position is None else position + (wanted - position) / (1 + lag)
        return plant(position)

    return read


@pytest.mark.parametrize("method", ["auto", "newton"])
@pytest.mark.parametrize("delay", range(0, 11))
@pytest.mark.parametrize("start", [-1.2, 0.0])
def test_a_delay_of_up_to_half_a_period_is_corrected(run, method, delay, start):
    seeker = Seeker(start, 0.2, (-5, 5), method=method, period=20)
    trace = run(seeker, delayed(gaussian, delay), 4000, noise=0.01 if method == "auto" else 1e-3)
    assert np.abs(trace.setpoint[2500:]).max() < 0.05
    assert trace.share("locked", 2500) == 1
    assert seeker.curvature == pytest.approx(-1, rel=0.25)
    assert not any("detector" in notice for notice in seeker.notices)


@pytest.mark.parametrize(("delay", "lag"), [(3, 0), (6, 0), (9, 0), (0, 8), (4, 4)])
def test_a_period_of_our_own_is_lengthened_for_a_slow_actuator(run, delay, lag):
    seeker = Seeker(-1.2, 0.2, (-5, 5))
    trace = run(seeker, delayed(gaussian, delay, lag), 6000, noise=0.005)
    assert np.abs(trace.setpoint[4000:]).max() < 0.03
    assert seeker.period >= 24
    assert f"now {seeker.period:g} samples" in " ".join(seeker.notices)


@pytest.mark.parametrize(
    ("lag", "amplitude", "noise"), [(5, 0.2, 0.01), (5, 0.5, 0.1), (10, 0.2, 0.03), (20, 0.2, 0.02)]
)
@pytest.mark.parametrize("seed", range(3))
def test_a_slow_actuator_in_noise_gets_a_true_and_lasting_lock(run, lag, amplitude, noise, seed):
    seeker = Seeker(-1.5, amplitude, (-8, 8))
    trace = run(seeker, delayed(gaussian, 0, lag), 14_000, noise=noise, seed=seed)
    assert trace.share("locked", 9000) >= 0.99
    assert np.abs(trace.setpoint[trace.state == "locked"]).max() < 0.4


@pytest.mark.parametrize("seed", range(3))
def test_a_drifting_background_is_not_taken_for_a_slow_actuator(run, seed):
    seeker = Seeker(-1.5, 0.2, (-8, 8))
    run(seeker, lambda x, t: gaussian(x) + 1e-3 * t, 4000, noise=0.05, seed=seed)
    assert (seeker.state, seeker.period, list(seeker.notices)) == ("locked", 12, [])


def test_a_slow_actuator_does_not_make_a_given_period_unstable(run):
    trace = run(Seeker(-1.2, 0.2, period=12), delayed(gaussian, 0, lag=6), 5000, noise=1e-4)
    assert np.abs(trace.setpoint[3000:]).max() < 0.01


def test_the_papers_methods_report_a_lag_that_turns_them_round(run):
    seeker = Seeker(-1.0, 0.2, (-3, 3), method="lif1", period=20)
    run(seeker, delayed(gaussian, 7), 400, noise=1e-3)
    assert "turns the feedback" in seeker.notices[0]


def coupled(seed, axes, condition):
    """A Gaussian whose narrowest width is 1, and a start at half coupling."""
    rng = np.random.default_rng(seed)
    rotation = np.linalg.qr(rng.normal(size=(axes, axes)))[0]
    stiffness = rotation @ np.diag(np.geomspace(1, 1 / condition, axes)) @ rotation.T
    start = np.linalg.solve(np.linalg.cholesky(stiffness).T, rng.normal(size=axes))
    start *= math.sqrt(2 * math.log(2) / (start @ stiffness @ start))
    return (lambda x, t=0: math.exp(-(x @ stiffness @ x) / 2)), start


@pytest.mark.parametrize("seed", range(4))
def test_four_coupled_axes_are_walked_to_the_top(run, seed):
    plant, start = coupled(seed, 4, 50)
    seeker = Seeker(start, 0.15)
    trace = run(seeker, plant, 20_000, noise=0.005)
    assert min(map(plant, trace.setpoint[10_000::100])) > 0.99
    assert seeker.state == "locked"


@pytest.mark.parametrize(("method", "gain"), [("auto", None), ("newton", None), ("lif1", 3), ("lif2", 1)])
def test_eight_axes_share_one_detector(run, method, gain):
    optimum = np.linspace(-0.4, 0.4, 8)
    seeker = Seeker(np.zeros(8), 0.1, method=method, gain=gain, period=12)
    run(seeker, lambda x, t: -(x - optimum) @ (x - optimum), 25_000 if gain else 5000, noise=1e-4)
    assert seeker.setpoint == pytest.approx(optimum, abs=0.005)
    assert seeker.state == "locked"


def test_axes_with_different_delays(run):
    first, second = delayed(float, 1), delayed(float, 6)
    seeker = Seeker([1.0, -1.0], 0.2, period=20)
    run(seeker, lambda x, t: gaussian(first(x[0], t)) * gaussian(second(x[1], t)), 6000, noise=0.005)
    assert (seeker.state, seeker.setpoint) == ("locked", pytest.approx([0, 0], abs=0.02))
