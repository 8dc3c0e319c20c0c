import numpy as np
import pytest
from pydantic import ValidationError
from scipy.special import wrightomega

from lockfeed.sim import PlantSettings

X = np.linspace(-7, 13, 201)


@pytest.mark.parametrize("shape", ["parabola", "gaussian", "lorentzian", "airy", "fringe"])
def test_width_is_the_full_width_at_half_height(make, shape):
    plant = make(shape=shape, centre=3, width=0.8, height=-2, offset=5)
    assert plant.response([2.6, 3, 3.4]) == pytest.approx([4, 3, 4])


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"shape": "parabola", "offset": -1}, -2 * (X - 5) ** 2),
        ({"shape": "gaussian", "width": 2.354820045}, np.exp(-((X - 5) ** 2) / 2)),
        ({"shape": "lorentzian", "width": 2}, 1 / (1 + (X - 5) ** 2)),
        ({"shape": "fringe", "width": np.pi}, (1 + np.cos(X - 5)) / 2),
        ({"shape": "pricing"}, X / (1 + np.exp(-(10 - X)))),
    ],
)
def test_shapes_follow_their_formulas(make, keys, expected):
    assert make(**keys).response(X) == pytest.approx(expected, rel=1e-6, abs=1e-12)


def test_airy_is_the_transmission_of_two_mirrors(make):
    reflectance = 0.8
    width = 4 * np.arcsin((1 - reflectance) / (2 * np.sqrt(reflectance)))
    plant = make(shape="airy", centre=0, width=width, finesse=2 * np.pi / width)
    field = (1 - reflectance) / (1 - reflectance * np.exp(1j * X))
    assert plant.response(X) == pytest.approx(np.abs(field) ** 2)


def test_coupling_is_the_cross_term_of_the_quadratic_form(make):
    centre, width = np.arange(8.0), np.linspace(1, 3, 8)
    plant = make(centre=tuple(centre), width=tuple(width), coupling=0.6)
    u = np.random.default_rng(0).normal(0, 0.2, (8, 20))
    form = np.einsum("ik,ij,jk->k", u, 0.4 * np.eye(8) + 0.6, u)
    assert plant.response(centre[:, None] + width[:, None] * u) == pytest.approx(16.0**-form)


def test_a_periodic_plant_reports_the_nearest_optimum(make):
    plant = make(shape="fringe", centre=1, width=2)
    plant.set(0, 10.5)
    assert plant.optimum() == (9,)


def test_pricing_pays_the_price_or_nothing_with_the_papers_odds(make):
    plant = make(shape="pricing")
    revenue = plant.respond(np.full(40_000, 9.0), 1.0)
    assert set(revenue) == {0, 9}
    assert np.mean(revenue > 0) == pytest.approx(1 / (1 + np.exp(-1)), abs=0.007)
    assert plant.optimum() == pytest.approx((8.047,), abs=5e-4)


@pytest.mark.parametrize(("centre", "width"), [(10, 1), (2, 1), (-3, 2), (500, 0.5)])
def test_the_best_price_is_given_by_lamberts_function(make, centre, width):
    expected = width * (1 + wrightomega(centre / width - 1))
    assert make(shape="pricing", centre=centre, width=width).optimum() == pytest.approx((expected,))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"centre": [1, 2], "width": [1, 2, 3]}, "centre has 2 values for 3 axes"),
        ({"centre": [0] * 9}, "at most 8"),
        ({"width": 0}, "width is not above zero"),
        ({"hysteresis": -1}, "hysteresis is negative"),
        ({"detector_range": [1, 0]}, "does not rise"),
        ({"shape": "curve"}, "no file is named"),
        ({"shape": "airy", "curve": "a.csv"}, "Remove one"),
        ({"shape": "pricing", "centre": [1, 2]}, "has one axis"),
        ({"shape": "fringe", "centre": [1, 2], "coupling": 0.5}, "cannot be coupled"),
        ({"centre": [1, 2, 3], "coupling": -0.5}, "saddle"),
        ({"noise": float("nan")}, "noise"),
    ],
)
def test_impossible_plants_are_refused(keys, cause):
    with pytest.raises(ValidationError, match=cause):
        PlantSettings(**keys)
