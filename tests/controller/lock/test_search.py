"""Finding a peak that the dither cannot feel."""

import math
from pathlib import Path

import numpy as np
import pytest

from lockfeed.controller import Seeker

FRINGES = Path(__file__).parents[4] / "shared" / "curves" / "mzi_fringes.csv"


def peak_at(centre):
    return lambda x, t: math.exp(-np.sum(np.square(x - np.array(centre))) / 2)


@pytest.mark.parametrize("centre", [-40, 12, 49.5])
@pytest.mark.parametrize("limits", [(-50, 50), None])
@pytest.mark.parametrize("noise", [0, 0.05])
def test_a_distant_peak_is_found(run, centre, limits, noise):
    seeker = Seeker(0.0, 0.25, limits)
    trace = run(seeker, peak_at(centre), 12_000, noise)
    assert (seeker.state, seeker.setpoint) == ("locked", pytest.approx(centre, abs=0.1))
    assert limits is None or np.abs(trace.asked).max() <= 50


def test_the_nearer_peak_is_found_first(run):
    seeker = Seeker(0.0, 0.25, (-50, 50))
    run(seeker, lambda x, t: peak_at(-9)(x, t) + 2 * peak_at(35)(x, t), 4000, noise=0.02)
    assert seeker.setpoint == pytest.approx(-9, abs=0.1)


def test_two_axes_spiral_out_within_the_limits_and_the_slew_rate(run):
    seeker = Seeker([0.0, 0.0], 0.25, [(-10, 10), (-3, 10)], max_step=0.5)
    trace = run(seeker, peak_at([-7, 6]), 15_000, noise=0.02)
    assert (seeker.state, seeker.setpoint) == ("locked", pytest.approx([-7, 6], abs=0.1))
    assert np.abs(np.diff(trace.asked, axis=0)).max() <= 0.5
    assert (trace.asked >= [-10, -3]).all()
    assert (trace.asked <= 10).all()
    x, y = trace.setpoint[trace.state == "searching"].T
    assert len(set(zip(x > 0, y > 0, strict=True))) == 4


def test_three_axes_find_a_peak(run):
    seeker = Seeker(np.zeros(3), 0.25, (-6, 6))
    run(seeker, peak_at([4, -4, 3]), 25_000, noise=0.01)
    assert (seeker.state, seeker.setpoint) == ("locked", pytest.approx([4, -4, 3], abs=0.1))


@pytest.mark.parametrize("hold", [300, 3000])
def test_after_a_loss_the_setpoint_waits_and_then_searches(run, hold):
    seeker = Seeker(0.5, 0.2, (-20, 20), hold_samples=hold)
    run(seeker, peak_at(0), 1500, noise=0.02)
    trace = run(seeker, peak_at(-11), hold + 3000, noise=0.02, seed=1)
    assert trace.first("searching") - trace.first("lost") == pytest.approx(hold, abs=24)
    assert [change.state for change in seeker.history[-4:]] == ["lost", "searching", "acquiring", "locked"]
    assert seeker.setpoint == pytest.approx(-11, abs=0.05)


def test_a_beam_that_returns_during_a_long_search_is_found(run):
    seeker = Seeker(0.5, 0.2, (-500, 500))
    run(seeker, peak_at(0), 1500, noise=0.02)
    run(seeker, lambda x, t: 0.0, 30_000, noise=0.02, seed=1)
    assert run(seeker, peak_at(0), 6000, noise=0.02, seed=2).first("locked") < 6000


def test_the_search_can_be_turned_off(run):
    seeker = Seeker(0.0, 0.25, (-50, 50), search=False)
    trace = run(seeker, peak_at(20), 20_000, noise=0.02)
    assert (trace.share("searching"), seeker.state) == (0, "lost")
    assert np.abs(trace.setpoint).max() < 2
    run(seeker, peak_at(1), 2000, noise=0.02, seed=1)
    assert seeker.state == "locked"


def test_the_search_can_be_bounded(run):
    trace = run(Seeker(0.0, 0.25, (-50, 50), search=(-4, 7)), peak_at(20), 20_000, noise=0.02)
    assert (trace.asked.min(), trace.asked.max()) == pytest.approx((-4, 7))


@pytest.mark.parametrize("seed", range(4))
def test_a_search_does_not_wreck_an_acquisition_in_heavy_noise(run, seed):
    trace = run(Seeker(-5.0, 1), lambda x, t: -2 * (x - 5) ** 2, 10_000, noise=100, seed=seed)
    assert np.abs(trace.setpoint[5000:] - 5).mean() < 1.5
    assert np.abs(trace.setpoint - 5).max() < 25


def test_the_best_of_several_starts_is_kept(run):
    def plant(x, t):
        return sum(height * peak_at(at)(x, t) for at, height in ((-10, 0.8), (0, 1.0), (10, 0.9)))

    seeker = Seeker(-11.0, 0.2, (-30, 30), starts=[25, 1.5, 9])
    trace = run(seeker, plant, 6000, noise=0.02)
    assert seeker.state == "locked"
    assert np.abs(trace.setpoint[trace.state == "locked"]).max() < 0.15


@pytest.mark.skipif(not FRINGES.exists(), reason="the measured curves are not beside the checkout")
def test_several_starts_find_the_tallest_measured_fringe(run):
    wavelength, decibels = np.loadtxt(FRINGES, delimiter=",", skiprows=1).T.copy()
    seeker = Seeker(1524.0, 0.3, (1520, 1580), starts=np.arange(1527, 1580, 3))
    run(seeker, lambda x, t: np.interp(x, wavelength, decibels), 20_000, noise=0.05)
    assert (seeker.state, seeker.setpoint) == (
        "locked",
        pytest.approx(wavelength[decibels.argmax()], abs=0.5),
    )


@pytest.mark.parametrize(
    "options", [{}, {"max_step": 0.2}, {"method": "lif2", "gain": 8, "period": 20}], ids=str
)
def test_a_periodic_plant_wraps_instead_of_railing(run, options):
    seeker = Seeker(0.0, 0.1, (-3, 3), wrap=math.pi, **options)
    trace = run(seeker, lambda x, t: math.cos(x - t / 2000) ** 2, 20_000, noise=0.005)
    assert trace.share("railed") == 0
    assert trace.share("locked", 500) > 0.95
    assert sum("wrapped" in change.reason for change in seeker.history) == 3
    assert np.cos(seeker.setpoint - 10) ** 2 > 0.999
