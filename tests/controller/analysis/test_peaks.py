"""Only true peaks are listed, whatever the meter makes of the dark."""

import itertools

import numpy as np
import pytest

from lockfeed.controller.analysis.peaks import find_summits


def decibels(power):
    with np.errstate(divide="ignore"):
        return 10 * np.log10(np.maximum(power, 0))


METERS = {
    "a noisy floor in dB": lambda light, rng: decibels(np.abs(light + rng.normal(0, 1e-3, light.shape))),
    "often minus infinity": lambda light, rng: decibels(light + rng.normal(0, 1e-3, light.shape)),
    "mostly minus infinity": lambda light, rng: decibels(light + rng.normal(-1.5e-3, 1e-3, light.shape)),
    "a few codes in dB": lambda light, rng: decibels(np.round(light + rng.normal(0, 5e-5, light.shape), 4)),
    "a dark counter": lambda light, rng: 1.0 * rng.poisson(200 * light + 0.03),
    "a few counts": lambda light, rng: 1.0 * rng.poisson(8 * light + 0.3),
}


def peak(points):
    return np.exp(-2.77 * ((np.arange(points) / points - 0.4) / 0.06) ** 2)


@pytest.mark.parametrize("points", [401, 3000])
@pytest.mark.parametrize("meter", METERS)
def test_one_peak_is_listed_once_and_the_dark_has_none(meter, points):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        (summit,) = find_summits(METERS[meter](peak(points), rng), despike=seed % 2)
        assert summit.place[0] / points == pytest.approx(0.4, abs=0.015)
        dark = METERS[meter](np.zeros(points), rng)
        assert find_summits(dark, despike=seed % 2) == find_summits(-dark, despike=seed % 2) == []


@pytest.mark.parametrize("meter", METERS)
def test_so_it_is_on_a_map(meter):
    rng, light = np.random.default_rng(0), np.outer(*2 * [peak(41) ** 0.1])
    (summit,) = find_summits(METERS[meter](light, rng))
    assert summit.place == pytest.approx((16.4, 16.4), abs=1.5)
    assert find_summits(METERS[meter](0 * light, rng)) == []


@pytest.mark.parametrize("seed", range(4))
def test_dips_in_a_quiet_band_are_listed_and_the_wiggles_of_its_floor_are_not(seed):
    rng, k = np.random.default_rng(seed), np.arange(3000)
    comb = 1 - 0.5 / (1 + (np.sin(np.pi * k / 50) / 0.2) ** 2)
    band = 10 ** (-9 * (k / 1500 - 1) ** 2)
    spectrum = decibels(np.abs(band * comb + rng.normal(0, 1e-5, k.size))) + rng.normal(0, 0.03, k.size)
    places = np.array([summit.place[0] for summit in find_summits(-spectrum)])
    assert np.abs(places - 50 * np.rint(places / 50)).max() < 3
    assert set(np.rint(places / 50)) >= set(range(20, 41))


def test_a_null_that_reads_minus_infinity_is_a_dip():
    (summit,) = find_summits(-decibels(np.round(1 - peak(400), 2)))
    assert summit.place[0] == pytest.approx(160, abs=1)


def test_total_darkness_has_no_peak():
    assert find_summits(np.full(100, -np.inf)) == []


FLOORS = METERS | {
    "deep dropouts in dB": lambda light, rng: decibels(np.abs(light + rng.normal(3e-3, 1e-3, light.shape))),
    "clipped in dB": lambda light, rng: decibels(np.maximum(light + rng.normal(0, 1e-3, light.shape), 3e-4)),
    "counts in dB": lambda light, rng: decibels(rng.poisson(2000 * light + 1)),
}


@pytest.mark.parametrize("seeds", [12, pytest.param(400, marks=pytest.mark.campaign)])
def test_under_one_sweep_in_200_has_a_false_peak_and_side_modes_are_listed(seeds):
    false, missed = [], []
    for seed, meter, points in itertools.product(range(seeds), FLOORS, (61, 101, 401)):
        rng, x = np.random.default_rng([seed, points]), np.arange(points) / points
        tops = {0.3: 1.0, 0.75: 0.4 if "dB" not in meter and "minus" not in meter else 0.1}
        tops = dict(list(tops.items())[: seed % 3])
        light = sum((height * np.exp(-2.77 * ((x - at) / 0.08) ** 2) for at, height in tops.items()), 0 * x)
        places = [
            summit.place[0] / points for summit in find_summits(FLOORS[meter](light, rng), despike=False)
        ]
        found = sum(any(abs(place - at) < 0.04 for place in places) for at in tops)
        false.append(len(places) > found)
        if meter != "a few counts":  # whose side mode has 3 counts
            missed.append(found < len(tops))
    assert np.mean(false) < 0.005
    assert np.mean(missed) < 0.02


def test_the_teeth_of_a_comb_on_a_broad_hump_are_listed():
    k = np.arange(401)
    hump, teeth = np.exp(-2.77 * (k / 200 - 1) ** 2), 1 / (1 + (np.sin(np.pi * k / 10) / 0.25) ** 2)
    places = np.array([summit.place[0] for summit in find_summits(hump * (0.6 + 0.4 * teeth), despike=False)])
    assert set(np.rint(places)) >= set(range(170, 231, 10))
