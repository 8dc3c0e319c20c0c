from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.signal import welch

from lockfeed.controller.errors import SettingsError
from lockfeed.controller.instruments.simulation import Simulation

EVERYTHING = {
    "centre": [5, 4], "coupling": 0.3, "noise": 0.01, "shot_noise": 0.01, "flicker_noise": 0.01, "hum": 0.02,
    "power_noise": 0.05, "drift": 0.1, "random_walk": 0.05, "jump": 0.2, "jump_time": 0.1005, "lag": 0.003,
    "delay": 0.0205, "hysteresis": 0.1, "actuator_step": 1e-3, "detector_range": [0, 0.9], "start": 4,
}  # fmt: skip
DRIVE = np.array([[5], [4]]) + 0.3 * np.sin(np.outer([0.3, 0.2], np.arange(300)))


@pytest.fixture
def ruler(make, tmp_path):
    """A plant whose reading is the actuator's true position."""
    path = tmp_path / "ruler.csv"
    path.write_text("-100,-100\n0,0\n100,100\n", encoding="utf-8")
    return lambda **keys: make(curve=path, **keys)


def wait(plant, seconds):
    plant.clock.sleep_until(plant.time_s + seconds)


def at_peak(plant, samples, dt_s=1e-3):
    return plant.respond(np.full(samples, 5.0), dt_s)


def test_single_readings_and_blocks_of_any_length_are_the_same_physics(make):
    whole = make(**EVERYTHING).respond(DRIVE, 1e-3)
    plant = make(**EVERYTHING)
    mixed = list(plant.respond(DRIVE[:, :7], 1e-3))
    for column in DRIVE[:, 7:150].T:
        plant.set(0, column[0])
        plant.set(1, column[1])
        mixed.append(plant.read())
        wait(plant, 1e-3)
    plant.set(0, plant.position(0))
    mixed.extend(plant.respond(DRIVE[:, 150:], 1e-3))
    assert mixed == pytest.approx(whole, abs=1e-9)


def test_the_seed_decides_the_noise(make):
    first, again, other = (make(**EVERYTHING, seed=seed).respond(DRIVE, 1e-3) for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.allclose(first, other)


def test_looking_changes_nothing(make):
    watched, alone = make(**EVERYTHING), make(**EVERYTHING)
    wait(watched, 1)
    watched.optimum()
    watched.response(DRIVE)
    assert np.array_equal(watched.respond(DRIVE, 1e-3), alone.respond(DRIVE, 1e-3))


def test_time_is_the_later_of_the_clock_and_the_blocks(make):
    plant = make(drift=1)
    at_peak(plant, 2000)
    plant.clock.sleep_until(1)
    plant.read()
    assert plant.optimum() == pytest.approx((7,))
    plant.clock.sleep_until(3)
    assert plant.optimum() == pytest.approx((8,))


@pytest.mark.parametrize(("height", "rms"), [(0, 0.03), (4, 0.05)])
def test_white_and_shot_noise_add_in_quadrature(make, height, rms):
    plant = make(height=height, noise=0.03, shot_noise=0.02, bandwidth=500)
    y = at_peak(plant, 50_000)
    assert (y.mean(), y.std()) == pytest.approx((height, rms), abs=6e-4)
    assert np.sqrt(welch(y, fs=1000)[1][1:-1].mean()) == pytest.approx(
        plant.noise_density(100, height), rel=0.02
    )


@pytest.mark.parametrize("hz", [0.3, 1, 3, 10, 30])
def test_flicker_noise_falls_as_one_over_f(make, hz):
    plant = make(flicker_noise=0.2)
    # Sampled this fast, the band is nearly free of aliases.
    f, density = welch(at_peak(plant, 400_000, 0.002 / hz), fs=500 * hz, nperseg=4096)
    band = (f > hz / 2) & (f < 2 * hz)
    assert np.mean(density[band] * f[band]) == pytest.approx(0.04, rel=0.15)
    assert plant.noise_density(hz) ** 2 * hz == pytest.approx(0.04)


def test_hum_is_a_sine_at_the_mains_frequency(make):
    y = at_peak(make(hum=0.1, hum_frequency=60), 100)
    assert y == pytest.approx(1 + 0.1 * np.sin(2 * np.pi * 0.06 * np.arange(100)))


def test_the_reference_carries_the_same_power_noise_as_the_signal(make):
    plant = make(height=3, power_noise=0.1, power_time=0.01)
    signal, power = plant.respond_with_reference(np.full(200_000, 5.0), 1e-3)
    assert signal == pytest.approx(3 * power)
    assert (power.mean(), power.std()) == pytest.approx((1, 0.1), abs=0.004)
    assert np.corrcoef(power[10:], power[:-10])[0, 1] == pytest.approx(np.exp(-1), abs=0.03)


def test_ramp_sway_and_step_move_the_response(make):
    plant = make(drift=0.5, sway=0.25, sway_period=8, jump=-3, jump_time=4)
    for optimum in (6.25, 4, 4.75):
        wait(plant, 2)
        plant.set(0, optimum)
        assert (plant.read(), *plant.optimum()) == pytest.approx((1, optimum))


@pytest.mark.parametrize("dt_s", [0.01, 4])
def test_a_random_walk_spreads_as_the_root_of_time(make, dt_s):
    plant, path = make(random_walk=[0.2, 0.1]), []
    for _ in range(3000):
        wait(plant, dt_s)
        plant.advance()
        path.append(plant.optimum())
    covariance = np.cov(np.diff(path, axis=0).T) / dt_s
    assert covariance == pytest.approx(np.diag([0.04, 0.01]), rel=0.08, abs=1e-3)


def test_a_step_arrives_after_the_delay_and_settles_with_the_lag(ruler):
    y = ruler(delay=0.0125, lag=0.02).respond(np.ones(100), 1e-3)
    assert y == pytest.approx(-np.expm1(-np.maximum(np.arange(100) * 1e-3 - 0.0125, 0) / 0.02))


def test_a_long_delay_shifts_by_whole_samples_across_blocks(ruler):
    plant, drive = ruler(delay=0.003), np.sin(np.arange(10_000.0))
    y = np.concatenate([plant.respond(block, 1e-6) for block in np.split(drive, [5, 700, 701, 6000])])
    assert y == pytest.approx(np.concatenate([np.zeros(3000), drive[:-3000]]))


def test_transfer_is_what_a_sine_meets(ruler):
    plant = ruler(delay=1e-3, lag=2e-3)
    turn = np.exp(2j * np.pi * 100 * 1e-6 * np.arange(50_000))
    y = plant.respond(turn.real, 1e-6)
    assert 2 * np.mean((y / turn)[-10_000:]) == pytest.approx(plant.transfer(100), rel=1e-3)


def test_hysteresis_is_the_gap_between_sweeps(ruler):
    plant = ruler(hysteresis=0.4, start=-30)
    up = plant.respond(np.linspace(-30, 30, 61), 1.0)
    down = plant.respond(np.linspace(30, -30, 61), 1.0)
    assert (up[30], down[30]) == pytest.approx((-0.2, 0.2))


@pytest.mark.parametrize("part", ["actuator", "detector"])
def test_steps_and_saturation(ruler, part):
    plant = ruler(**{f"{part}_step": 0.25, f"{part}_range": [-1, 2]})
    assert plant.respond([-5, 0.1, 0.2, 1.4, 9], 1.0) == pytest.approx([-1, 0, 0.25, 1.5, 2])
    assert plant.position(0) == 9


def test_a_noise_free_block_skips_the_detector(make):
    plant = make(noise=1, hum=1, flicker_noise=1, detector_range=[0, 0.1])
    assert plant.respond([5, 5.5], 1e-3, noisy=False) == pytest.approx([1, 0.5])


def test_disturbances(make):
    plant = make(centre=[1, 2], drift=0.5, start=[1, 2], noise=0.1, offset=2)
    assert isinstance(plant, Simulation)
    plant.set_noise(0)
    assert (plant.read(), plant.reference()) == (3, 1)
    plant.block_beam(True)
    assert (plant.read(), plant.reference()) == (0, 0)
    wait(plant, 2)
    plant.kick((1, -1))
    plant.set_drift((1, 0))
    assert plant.optimum() == (3, 2)
    wait(plant, 2)
    plant.set_drift((0, 0))
    wait(plant, 2)
    assert plant.optimum() == (7, 4)


def test_the_wrong_number_of_axes_is_refused(make):
    with pytest.raises(SettingsError, match="one row for each axis"):
        make().respond(DRIVE, 1e-3)
    with pytest.raises(SettingsError, match="1 finite numbers"):
        make().kick((1, 2))


def test_threads_share_one_stream_of_noise(make):
    plant = make(noise=1, delay=0.01, start=5)
    with ThreadPoolExecutor(4) as pool:
        blocks = list(pool.map(lambda _: at_peak(plant, 500), range(100)))
    assert np.array_equal(np.sort(blocks, axis=None), np.sort(at_peak(make(noise=1), 50_000)))
    assert plant.time_s == pytest.approx(50)
