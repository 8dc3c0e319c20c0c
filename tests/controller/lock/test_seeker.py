"""Commands, arguments, and saving."""

import copy
import json
import math
import pickle
from pathlib import Path

import numpy as np
import pytest

from lockfeed.controller import Seeker, SettingsError


def gaussian(x, t=0):
    return math.exp(-np.sum(np.square(x)) / 2)


@pytest.fixture
def locked(run):
    seeker = Seeker(-1.0, 0.2, (-5, 5))
    run(seeker, gaussian, 2005, noise=0.005)
    assert seeker.state == "locked"
    return seeker


def test_numbers_give_floats_and_sequences_give_arrays(run):
    scalar, vector = Seeker(1, 0.1), Seeker([1], 0.1)
    assert math.isnan(scalar.slope)
    assert scalar.uncertainty == math.inf
    for name in ("setpoint", "slope", "curvature", "uncertainty", "amplitude", "period"):
        assert type(getattr(scalar, name)) is float
        assert getattr(vector, name).shape == (1,)
    vector.ask()[0] = vector.setpoint[0] = 99
    assert vector.ask() == vector.ask() == scalar.ask() == 1 + 0.1 * math.cos(2 * math.pi / 12)


def test_slope_and_curvature_are_in_the_users_units(run):
    seeker = Seeker([2e9, 1e-6], [1e7, 1e-8], goal="min")
    seeker.hold()
    run(seeker, lambda x, t: 3e-18 * x[0] ** 2 + 5e12 * x[1] ** 2, 500)
    assert seeker.slope == pytest.approx([1.2e-8, 1e7], rel=1e-4)
    assert seeker.curvature == pytest.approx([6e-18, 1e13], rel=1e-3)
    assert seeker.level == pytest.approx(17, rel=1e-3)


def test_hold_and_resume_cause_no_jump(run, locked):
    before = locked.setpoint
    locked.hold("shutter closed")
    dark = run(locked, lambda x, t: 0.0, 5000, noise=0.005)
    assert (dark.setpoint == before).all()
    assert (locked.state, locked.reason) == ("held", "shutter closed")
    assert np.ptp(dark.asked) == pytest.approx(0.4)
    locked.resume()
    trace = run(locked, gaussian, 500, noise=0.005)
    assert np.abs(trace.setpoint - before).max() < 0.03
    assert trace.first("locked") < 200


def test_a_peak_that_moved_during_a_hold_is_approached_gently(run, locked):
    locked.hold()
    run(locked, lambda x, t: gaussian(x - 1), 500, noise=0.005)
    locked.resume()
    trace = run(locked, lambda x, t: gaussian(x - 1), 500, noise=0.005)
    assert 0 < trace.setpoint[11] < 0.2  # less than an amplitude, of five to go
    assert (locked.state, locked.setpoint) == ("locked", pytest.approx(1, abs=0.02))


@pytest.mark.parametrize(
    "change",
    [
        {"amplitude": 0.05},
        {"amplitude": 0.4},
        {"period": 50},
        {"period": 17, "amplitude": 0.1},
        {"limits": (-1, 1)},
        {"method": "lif2", "gain": 0.5},
        {"method": "lif1", "period": 12},
        {"adaptive": True},
        {"max_step": 0.05},
    ],
    ids=str,
)
def test_retuning_keeps_the_lock_and_causes_no_jump(run, locked, change):
    before = run(locked, gaussian, 2, noise=0.005).asked[-1]
    locked.retune(**change)
    trace = run(locked, gaussian, 2000, noise=0.005, seed=1)
    dither_step = 2 * max(0.2, change.get("amplitude", 0)) * math.sin(math.pi / 12)
    assert np.abs(np.diff([before, *trace.asked])).max() < dither_step + 0.01
    assert np.abs(trace.setpoint).max() < 0.05
    assert trace.share("locked") == 1
    assert np.ptp(trace.asked[-round(locked.period) :]) == pytest.approx(2 * locked.amplitude, rel=0.2)


def test_a_new_goal_ends_the_lock(run):
    seeker = Seeker(0.5, 0.1)
    run(seeker, lambda x, t: math.cos(x), 500, noise=0.001)
    seeker.retune(goal="min")
    assert seeker.state == "acquiring"
    run(seeker, lambda x, t: math.cos(x), 1500, noise=0.001)
    assert (seeker.state, math.cos(seeker.setpoint)) == ("locked", pytest.approx(-1, abs=1e-3))


def test_narrower_limits_hold_from_the_next_ask(run, locked):
    locked.retune(limits=(1, 3))
    assert run(locked, gaussian, 300, noise=0.005).asked.min() >= 1
    assert locked.state == "railed"


def test_a_refused_change_changes_nothing(locked):
    before = locked.to_json()
    for change in ({"amplitude": 50}, {"start": 1}, {"gain": 0.1}):
        with pytest.raises(SettingsError):
            locked.retune(**change)
    for reading in (None, "one", [1, 2]):
        with pytest.raises(SettingsError, match="skip"):
            locked.tell(reading)
    assert locked.to_json() == before


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"start": math.nan}, "start"),
        ({"start": "3"}, "start"),
        ({"start": []}, "0 axes"),
        ({"start": [0] * 9}, "9 axes"),
        ({"start": 7, "limits": (0, 5)}, "not inside"),
        ({"start": 1e30}, "rounding"),
        ({"amplitude": 0}, "amplitude"),
        ({"amplitude": [1, 2]}, "amplitude"),
        ({"limits": (5, -5)}, "lower one first"),
        ({"limits": (-0.5, 0.5)}, "does not fit"),
        ({"limits": 5}, "limits"),
        ({"goal": "maximum"}, "'max'"),
        ({"method": "LiF2"}, "'lif2'"),
        ({"gain": 0.1}, "takes no gain"),
        ({"method": "lif1", "gain": -1}, "gain"),
        ({"period": 4}, "period"),
        ({"period": 10.5}, "whole number"),
        ({"period": 10, "max_step": 0.1}, "period of 64"),
        ({"start": [0, 0], "period": [20, 10]}, "collide"),
        ({"start": [0, 0, 0], "period": [60, 24, 120 / 7]}, "collide"),
        ({"start": [0, 0], "period": [5, 2.5]}, "collide"),
        ({"limits": (-5, 5), "wrap": 9}, "wrap"),
        ({"limits": (-5, 5), "search": (6, 7)}, "outside"),
        ({"limits": (-5, 5), "starts": [1, 6]}, "starts"),
        ({"method": "lif2", "adaptive": True}, "auto"),
        ({"hold_samples": -1}, "hold_samples"),
    ],
    ids=str,
)
def test_a_bad_argument_is_named(arguments, words):
    with pytest.raises(SettingsError, match=words):
        Seeker(**{"start": 0, "amplitude": 1, **arguments})


@pytest.mark.parametrize("axes", range(1, 9))
@pytest.mark.parametrize("period", [None, 9, 31])
def test_chosen_frequencies_leave_every_term_of_a_quadratic_apart(run, axes, period):
    seeker = Seeker(np.zeros(axes), 1, period=period)
    seeker.hold()
    x = run(seeker, lambda x, t: 0.0, 3000).asked.T
    terms = np.array([x[0] ** 0, *x, *(x[i] * x[j] for i in range(axes) for j in range(i + 1))])
    assert np.linalg.cond(terms) < 10


def test_own_periods_are_kept_within_half_a_percent():
    assert Seeker([0, 0], 1, period=[20, 12.5]).period.tolist() == [20, 12.5]
    assert Seeker([0, 0], 1, period=[31.416, 27.183]).period == pytest.approx([31.416, 27.183], rel=0.005)


@pytest.mark.parametrize(
    "options",
    [
        {"start": -9.0},
        {"start": -1.0, "adaptive": True, "starts": [2.0]},
        {"start": [1.0, -1.0, 0.5], "limits": (-4, 4), "max_step": 0.2},
        {"start": -1.0, "method": "lif2", "gain": 0.5, "period": 7},
        {"start": -1.0, "method": "newton"},
    ],
    ids=str,
)
def test_a_restored_seeker_continues_exactly(run, tmp_path, options):
    def plant(x, t):
        return math.nan if t % 97 == 5 else gaussian(x)

    steady, revived = Seeker(amplitude=0.2, **options), Seeker(amplitude=0.2, **options)
    for seed, samples in enumerate([1, 6, 30, 500, 701, 1000]):
        revived.save(tmp_path / "seeker.json")
        revived = Seeker.restore(tmp_path / "seeker.json")
        expected, found = (run(seeker, plant, samples, 0.01, seed) for seeker in (steady, revived))
        assert (found.asked == expected.asked).all()
    assert revived.to_json() == steady.to_json()
    assert [path.name for path in tmp_path.iterdir()] == ["seeker.json"]


def test_a_seeker_saved_in_version_1_still_restores(run):
    seeker = Seeker.restore(Path(__file__).parents[2] / "fixtures" / "seeker-v1.json")
    assert (seeker.samples, seeker.state) == (1005, "locked")
    trace = run(seeker, gaussian, 1000, noise=0.01)
    assert trace.share("locked") == 1
    assert np.abs(trace.setpoint).max() < 0.02


def test_the_json_is_strict_and_small_and_copies_work(locked):
    text = locked.to_json()
    content = json.loads(text, parse_constant=pytest.fail)
    assert (content["version"], len(text) < 20_000) == (1, True)
    reformatted = json.dumps(content, indent=2, sort_keys=True)
    copies = [Seeker.from_json(reformatted.encode(code)) for code in ("utf-8-sig", "utf-16")]
    for other in [*copies, copy.deepcopy(locked), pickle.loads(pickle.dumps(locked))]:
        assert other.to_json() == text
        other.tell(1.0)
    assert locked.to_json() == text


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda text: text[:-40], "cut short"),
        (lambda text: "[1, 2]", "not a saved Seeker"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "version 2"),
        (lambda text: text.replace('"frame": 12', '"frame": 99999'), "changed or damaged"),
    ],
)
def test_a_bad_file_is_named_and_left_alone(locked, tmp_path, spoil, words):
    path, text = tmp_path / "seeker.json", spoil(locked.to_json())
    path.write_text(text, encoding="utf-8")
    with pytest.raises(SettingsError, match=f"seeker.json.*{words}"):
        Seeker.restore(path)
    assert path.read_text(encoding="utf-8") == text


def test_a_missing_folder_is_named(locked, tmp_path):
    for action in (locked.save, Seeker.restore):
        with pytest.raises(SettingsError, match="nowhere"):
            action(tmp_path / "nowhere" / "seeker.json")
