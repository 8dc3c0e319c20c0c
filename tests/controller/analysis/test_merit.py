import numpy as np
import pytest

from lockfeed.controller.analysis.merit import dither_loss, drift_rate, loop_timing, sample_intervals_s


def test_drift_ignores_bad_values_time_out_of_lock_and_a_jump_between_locks():
    time_s = 6e5 + np.arange(300.0)
    setpoint = 2e9 - 0.25 * time_s + np.repeat([0, 1e3, 40], 100)
    setpoint[5] = np.nan
    assert drift_rate(time_s, setpoint, np.repeat([0, -1, 1], 100)) == pytest.approx(-0.25)
    assert drift_rate(time_s[:100], setpoint[:100]) == pytest.approx(-0.25)


def test_dither_loss_is_that_of_really_dithering_two_axes():
    phase = np.linspace(0, 2 * np.pi, 1000, endpoint=False)
    x, y = 0.2 * np.sin(3 * phase), 0.1 * np.sin(5 * phase)
    level = np.mean(4 - 3 * x**2 - 10 * y**2)
    amplitude, curvature = [[0.2], [0.1]], np.array([[-6.0], [-20.0]])
    assert dither_loss([level], amplitude, curvature, "max") == pytest.approx((4 - level, 1 - level / 4))
    dip = dither_loss([4 - level], amplitude, -curvature, "min")
    assert dip == pytest.approx((4 - level, np.nan), nan_ok=True)


def test_timing_finds_the_late_samples():
    intervals_s = np.full(1000, 2e-3)
    intervals_s[::50], intervals_s[1] = 5e-3, 0.1
    assert loop_timing(intervals_s) == pytest.approx((2e-3, 5e-3, 0.1, 0.021))


def test_decimation_and_thinning_are_not_taken_for_lateness():
    sample = np.array([0, 10, 20, 5000, 5010])
    assert sample_intervals_s(sample / 500, sample) == pytest.approx([2e-3] * 3)


def test_too_little_data_gives_nan():
    figures = (
        drift_rate([], []),
        drift_rate([1], [2]),
        *dither_loss([], [[]], [[]], "max"),
        *dither_loss([1], [1], [+1], "max"),
        *loop_timing(sample_intervals_s([0], [0])),
    )
    assert np.isnan(figures).all()
