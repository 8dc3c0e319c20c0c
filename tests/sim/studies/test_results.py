"""The expected figures come from a literal, independent transcription of the paper's algorithms."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import minimize
from scipy.special import expit

from lockfeed.sim.studies import bandits, cases


@pytest.fixture(scope="module")
def result():
    """The columns of the one line with these labels, among those that `make` lists."""
    listed = cache(lambda make: make())

    def simulate(make, runs=None, **labels):
        (case,) = (case for case in listed(make) if labels.items() <= case.labels.items())
        return replace(case, runs=runs or case.runs).simulate().columns

    return simulate


def at(columns, name, t):
    return columns[name][columns["t"] == t].item()


@pytest.mark.parametrize(
    ("method", "gain", "period", "final"),
    [
        ("lif1", 0.01, 100, 3.6738),
        ("lif2", 0.01, 100, 3.6451),
        ("lif1", 0.1, 1000, 3.9263),
        ("lif2", 0.1, 1000, 3.4391),
    ],
)
def test_study_1_ends_where_the_printed_algorithms_do(result, method, gain, period, final):
    columns = result(cases.gain_cases, method=method, gain=gain, period=period)
    assert at(columns, "x0", 10_000) == pytest.approx(final, abs=1e-4)


@pytest.mark.parametrize("period", cases.PERIODS)
@pytest.mark.parametrize("gain", [0.5, 0.9])
def test_study_1_lif2_diverges_at_high_gain(result, gain, period):
    assert np.isnan(result(cases.gain_cases, method="lif2", gain=gain, period=period)["x0"][-1])


def test_study_1_a_large_amplitude_makes_only_lif1_cycle(result):
    batch, stream = (
        result(cases.amplitude_cases, method=m, amplitude=10, period=100) for m in ("lif1", "lif2")
    )
    assert (at(batch, "x0", 9900), at(batch, "x0", 10_000)) == pytest.approx((15, -5))
    assert at(stream, "x0", 10_000) == pytest.approx(5, abs=0.01)


@pytest.mark.parametrize(("variance", "std"), [(10, 0.036), (100, 0.113), (1000, 0.357), (10_000, 1.13)])
def test_study_2_scatter_grows_with_the_noise(result, variance, std):
    columns = result(cases.noise_cases, method="lif2", variance=variance)
    assert columns["mean"][-1] == pytest.approx(5, abs=0.15 * std)
    assert columns["std"][-1] == pytest.approx(std, rel=0.08)


def test_study_3_lif2_trails_and_auto_does_not(result):
    def lag(method):
        columns = result(cases.drift_cases, runs=50, method=method)
        assert columns["optimum"][[0, -1]] == pytest.approx([5, 30])
        return np.mean((columns["optimum"] - columns["mean"])[columns["t"] > 5000])

    assert lag("lif2") == pytest.approx(1.25, abs=0.01)
    assert abs(lag("auto")) < 0.1


@pytest.mark.parametrize(("start", "median"), [(4, 6.66), (15, 14.65)])
def test_study_4_needs_ten_times_the_printed_gain(result, start, median):
    printed = result(cases.pricing_cases, runs=200, start=start, gain=0.1)
    assert printed["optimum"][0] == pytest.approx(8.047, abs=5e-4)
    assert at(printed, "median", 6000) == pytest.approx(median, abs=0.03)
    assert at(result(cases.pricing_cases, start=start, gain=1), "near", 6000) == pytest.approx(
        0.94, abs=0.025
    )


@pytest.mark.parametrize(("start", "regret"), [(4, 31_000), (15, 167_000)])
def test_study_5_regret_of_lif2(result, start, regret):
    assert at(result(cases.regret_cases, method="lif2", start=start), "regret", 100_000) == pytest.approx(
        regret, rel=0.04
    )


def test_study_5_epsilon_first_pays_for_its_trial_and_then_a_little_for_ever(result):
    columns = result(cases.regret_cases, method="epsilon-first")
    random_offer = quad(lambda x: x * expit(10 - x), 0, 20)[0] / 20
    trial, half, end = (at(columns, "regret", t) for t in (1000, 50_500, 100_000))
    assert trial == pytest.approx(1000 * (7.047 - random_offer), rel=0.01)
    assert end - half == pytest.approx(half - trial)
    assert 0 < end - trial < 0.5 * trial


def test_study_5_thompson_sampling_learns(result):
    columns = result(cases.regret_cases, runs=10, method="bts")
    early, late = at(columns, "regret", 50) / 50, at(columns, "regret", 100_000) / 100_000
    assert 0 < late < min(early / 10, 0.03)


def test_the_logistic_fit_has_the_greatest_likelihood():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 20, 1000)
    sold = (rng.random(1000) < expit(10 - x)).astype(float)
    best = minimize(lambda b: np.logaddexp(0, (1 - 2 * sold) * (b[0] + b[1] * x)).sum(), [5, -0.5])
    assert bandits.fit_logistic(x, sold) == pytest.approx(best.x, rel=1e-4)


def test_the_vectorised_logistic_is_as_good_as_it_says():
    z = np.linspace(-40, 40, 1601)
    assert [bandits._logistic.py_func(value) for value in z] == pytest.approx(expit(z), abs=1e-7)


def test_runs_are_seeded(result):
    first, again = (result(cases.noise_cases, runs=8, method="auto", variance=100) for _ in range(2))
    assert np.array_equal(first["mean"], again["mean"])
    assert first["std"][-1] > 0
