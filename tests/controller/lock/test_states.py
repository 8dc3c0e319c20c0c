"""The table of states, and whether the state tells the truth."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lockfeed.controller import LockState, Seeker
from lockfeed.controller.states import REASONS, TRANSITIONS, Reason, Trigger

METHODS = [
    {},
    {"method": "lif1", "gain": 1},
    {"method": "lif2", "gain": 1},
    {"method": "newton", "period": 100},
]


def gaussian(x, t=0):
    return math.exp(-x * x / 2)


def test_the_table_leads_to_locked_only_by_settling_and_out_of_held_only_by_resuming():
    changes = [(old, trigger, new) for old, row in TRANSITIONS.items() for trigger, new in row.items()]
    assert [(old, by) for old, by, new in changes if new == "locked"] == [("acquiring", Trigger.SETTLE)]
    assert [by for old, by, new in changes if old == "held" != new] == [Trigger.RESUME]
    assert all(row[Trigger.HOLD] == "held" for row in TRANSITIONS.values())
    assert {new for _, _, new in changes} == set(TRANSITIONS) == set(LockState)
    assert {REASONS[reason][0] for reason in Reason} == set(Trigger)


SCENES = {
    "peak": gaussian,
    "moved": lambda x, t: gaussian(x - 2),
    "beyond": lambda x, t: gaussian(x - 5),
    "dip": lambda x, t: -gaussian(x),
    "dark": lambda x, t: 0.0,
    "unplugged": lambda x, t: math.nan,
    "wild": lambda x, t: (-1e38, 0.5, math.inf, 1e300, 1e-300)[t * t % 7 % 5],
}
COMMANDS = {
    "hold": Seeker.hold,
    "resume": Seeker.resume,
    "narrow": lambda seeker: seeker.retune(amplitude=0.1, period=20),
    "widen": lambda seeker: seeker.retune(amplitude=0.3, period=None),
    "newton": lambda seeker: seeker.retune(method="newton"),
    "auto": lambda seeker: seeker.retune(method="auto"),
}


def play(run, seeker, story):
    """Yields each scene's name, the setpoint if it was held then, and the trace."""
    for seed, (name, samples) in enumerate(story):
        if name in COMMANDS:
            COMMANDS[name](seeker)
        else:
            held_at = seeker.setpoint if seeker.state == "held" else None
            yield name, held_at, run(seeker, SCENES[name], samples, noise=0.003, seed=seed)


def actor():
    return Seeker(-1.0, 0.2, (-4, 4), max_step=0.5, hold_samples=200)


@settings(max_examples=120)
@given(st.lists(st.tuples(st.sampled_from([*SCENES, *COMMANDS]), st.integers(1, 900)), max_size=10))
def test_any_story_keeps_to_the_table_and_the_limits(run, story):
    seeker, asked = actor(), [-1.0]
    for _, held_at, trace in play(run, seeker, story):
        asked.extend(trace.asked)
        if held_at is not None:
            assert trace.share("held") == 1
            assert np.abs(trace.setpoint - held_at).max() < 0.21  # a wider dither may push it off a limit
    assert np.abs(asked).max() <= 4
    assert np.abs(np.diff(asked)).max(initial=0) <= 0.5
    for old, new in zip(seeker.history, seeker.history[1:], strict=False):
        assert new.state in TRANSITIONS[old.state].values()
        assert new.reason


def test_random_stories_keep_to_the_truth_and_end_in_a_lock(run):
    """A lock rests on statistics, so this holds of nearly every story: not a property for Hypothesis."""
    rng = np.random.default_rng(0)
    for _ in range(120):
        names = rng.choice([*SCENES, *COMMANDS], rng.integers(1, 11)).tolist()
        story = [(name, int(rng.integers(1, 900))) for name in names]
        seeker = actor()
        for name, _, trace in play(run, seeker, [*story, ("resume", 0), ("auto", 0), ("peak", 6000)]):
            if name in ("beyond", "dip", "dark", "unplugged") and len(trace.state) > 500:
                assert trace.share("locked", 500) == 0, story
        assert (seeker.state, seeker.setpoint) == ("locked", pytest.approx(0, abs=0.03)), story


@pytest.mark.parametrize("noise", [0, 1e-3, 0.05, 0.15])
@pytest.mark.parametrize("start", [-1.5, 0.0])
def test_a_steady_peak_stays_locked(run, noise, start):
    assert run(Seeker(start, 0.2, (-5, 5)), gaussian, 30_000, noise).share("locked", 2500) >= 0.99


@pytest.mark.parametrize("options", METHODS, ids=str)
@pytest.mark.parametrize(
    ("plant", "start", "noise"),
    [
        (lambda x, t: 3.0, 0.0, 1),
        (lambda x, t: 3.0, 0.0, 0),
        (lambda x, t: gaussian(x - 30), 0.0, 0.01),
        (lambda x, t: -gaussian(x), 0.0, 0.01),
        (lambda x, t: x * x, 0.0, 0.01),
        (lambda x, t: math.tanh(2 * x), 0.0, 0.01),
    ],
    ids=["noise", "constant", "tail", "dip", "bowl", "step"],
)
def test_never_locked_without_a_peak(run, options, plant, start, noise):
    assert run(Seeker(start, 0.2, (-6, 6), **options), plant, 20_000, noise).share("locked") == 0


@pytest.mark.parametrize("seed", range(3))
def test_never_locked_on_coloured_noise_or_hum(run, seed):
    white = np.random.default_rng(seed).normal(size=30_000)
    pink = np.fft.irfft(np.fft.rfft(white) / np.sqrt(np.arange(1, 15_002)))
    hum = np.sin(2 * np.pi * np.arange(30_000) / (20, 50 / 3, 10)[seed])
    for signal in (pink / pink.std(), hum):
        trace = run(Seeker(0.0, 0.2, (-5, 5)), lambda x, t, y=signal: y[t], 30_000, 0.1, seed + 9)
        assert trace.share("locked") == 0


@pytest.mark.parametrize("noise", [0, 0.01, 0.1])
def test_a_saturated_detector_is_no_peak(run, noise):
    assert run(Seeker(0.0, 0.2, (-6, 6)), lambda x, t: min(x, 1), 20_000, noise).share("locked") < 0.005


@pytest.mark.parametrize("method", ["auto", "newton", "lif1", "lif2"])
@pytest.mark.parametrize("noise", [0, 1e-3, 0.01])
def test_a_knee_curves_like_a_peak_but_is_none(run, method, noise):
    seeker = Seeker(0.9, 0.2, (-6, 6), method=method, period=20)
    assert run(seeker, lambda x, t: min(x, 1), 4000, noise).share("locked") == 0


@pytest.mark.parametrize("options", METHODS, ids=str)
def test_railed_while_the_peak_is_beyond_a_limit(run, options):
    seeker = Seeker(0.0, 0.2, (-1, 1), **options)
    trace = run(seeker, lambda x, t: gaussian(x - 1.3), 5000, noise=0.002)
    assert (trace.share("locked"), trace.share("railed", 3000)) == (0, 1)
    assert trace.asked.max() <= 1
    run(seeker, lambda x, t: gaussian(x - 0.3), 5000, noise=0.002)
    assert seeker.state == "locked"


def test_one_railed_axis_leaves_the_other_at_its_best(run):
    seeker = Seeker([0.0, 0.0], 0.1, [(-1, 1), (-5, 5)])
    run(seeker, lambda x, t: -((x[0] - 3) ** 2) - 4 * (x[1] - x[0]) ** 2, 3000, noise=0.002)
    assert (seeker.state, seeker.setpoint) == ("railed", pytest.approx([0.9, 0.9], abs=0.01))


@pytest.mark.parametrize("noise", [0, 0.01, 0.1])
@pytest.mark.parametrize(("goal", "plant"), [("max", gaussian), ("min", lambda x, t: 2 - gaussian(x))])
@pytest.mark.parametrize("when", [4000, 4003, 4007, 4010])
def test_a_blocked_beam_is_noticed_waited_for_and_relocked(run, noise, goal, plant, when):
    seeker = Seeker(-1.0, 0.2, (-5, 5), goal=goal)
    before = run(seeker, plant, when, noise).setpoint[-1]
    dark = run(seeker, lambda x, t: 0.0, 1500, noise, seed=1)
    assert dark.first("lost") < 500
    assert dark.share("lost", 500) == 1
    assert np.abs(dark.setpoint - before).max() < 0.05
    back = run(seeker, plant, 1000, noise, seed=2)
    assert back.first("locked") < 500
    assert back.share("searching") == 0


@pytest.mark.parametrize("seed", range(6))
def test_a_blocked_beam_that_deepens_a_dip_by_little_more_than_the_noise_is_noticed(run, seed):
    seeker = Seeker(-1.0, 0.2, (-5, 5), goal="min")
    run(seeker, lambda x, t: 1 - 0.8 * gaussian(x), 5000, 0.15, seed)
    assert seeker.state == "locked"
    assert run(seeker, lambda x, t: 0.0, 1500, 0.15, seed + 9).share("locked", 500) == 0


@pytest.mark.parametrize("options", METHODS, ids=str)
def test_a_loss_that_leaves_the_level_alone_is_noticed(run, options):
    seeker = Seeker(0.0, 0.2, **options)
    run(seeker, gaussian, 3000, noise=0.005)
    assert seeker.state == "locked"
    assert run(seeker, lambda x, t: 0.99, 1500, noise=0.005, seed=1).share("locked", 500) == 0


@pytest.mark.parametrize("amplitude", [0.02, 0.1, 0.6])
@pytest.mark.parametrize("when", [2004, 2009])
@pytest.mark.parametrize(("plant", "share"), [(gaussian, 1), (lambda x, t: 0.0, 0)], ids=["lit", "blocked"])
def test_a_new_amplitude_neither_hides_a_loss_nor_passes_for_one(run, amplitude, when, plant, share):
    seeker = Seeker(-1.0, 0.2, (-5, 5))
    run(seeker, gaussian, when, noise=0.003)
    seeker.retune(amplitude=amplitude)
    assert run(seeker, plant, 1500, noise=0.003, seed=1).share("locked", 0 if share else 500) == share


@pytest.mark.parametrize("noise", [1, 3, 10, 100, 1e4])
def test_noise_that_buries_the_signal_ends_the_lock(run, noise):
    """As from an unplugged detector's floating input. No one frame shows that the level has gone."""
    seeker = Seeker(0.0, 0.2, (-5, 5))
    run(seeker, gaussian, 3000, noise=0.003)
    assert seeker.state == "locked"
    assert run(seeker, lambda x, t: 0.0, 1800, noise, seed=1).share("locked", 500) == 0
    assert run(seeker, gaussian, 1000, noise=0.003, seed=2).share("locked", 500) == 1


def test_a_brief_burst_of_noise_is_no_loss(run):
    seeker = Seeker(0.0, 0.2, (-5, 5))
    run(seeker, gaussian, 3000, noise=0.003)
    assert run(seeker, gaussian, 100, noise=1, seed=1).share("locked") == 1
    assert run(seeker, gaussian, 1000, noise=0.003, seed=2).share("locked") == 1


@pytest.mark.parametrize("when", range(500, 512))
def test_a_step_of_the_signal_is_not_learnt_as_hum(run, when):
    """Cancelling a hum that is not there makes slopes out of noise, and so flanks."""
    seeker = Seeker(1.0, 0.2, (-4, 4))
    run(seeker, lambda x, t: gaussian(x - 2), when, noise=0.003)
    assert run(seeker, lambda x, t: -gaussian(x), 900, noise=0.003, seed=when).share("locked", 100) == 0


@pytest.mark.parametrize("when", range(800, 812))
def test_a_jump_onto_a_convex_flank_is_not_learnt_as_a_lag(run, when):
    seeker = Seeker(1.0, 0.2, (-4, 4), method="newton")
    run(seeker, lambda x, t: gaussian(x - 2), when, noise=0.003)
    seeker.retune(method="auto")
    assert run(seeker, gaussian, 2000, noise=0.003, seed=when).share("locked", 1000) == 1


@pytest.mark.parametrize("axes", [2, 8])
def test_a_blocked_beam_is_noticed_with_many_axes(run, axes):
    seeker = Seeker(np.full(axes, 0.1), 0.1)
    run(seeker, lambda x, t: math.exp(-x @ x / 2), 6010, noise=0.002)
    assert seeker.state == "locked"
    assert run(seeker, lambda x, t: 0.0, 1500, noise=0.002, seed=1).share("lost", 499) == 1


@pytest.mark.parametrize("power", [lambda t: 1 - 0.5 * (t > 4005), lambda t: 1 + 0.3 * math.sin(t / 300)])
def test_a_change_of_power_is_no_loss(run, power):
    trace = run(Seeker(-1.0, 0.2), lambda x, t: power(t) * gaussian(x), 10_000, noise=0.005)
    assert trace.share("locked", 1000) == 1
    assert np.abs(trace.setpoint[1000:]).max() < 0.03


def test_a_run_of_bad_readings_ends_the_lock_and_moves_nothing(run):
    seeker = Seeker(-1.0, 0.2)
    before = run(seeker, gaussian, 2000, noise=0.01).setpoint[-1]
    blind = run(seeker, lambda x, t: math.nan, 10_000)
    assert (blind.share("lost", 50), seeker.reason) == (1, "no valid readings")
    assert np.abs(blind.setpoint - before).max() < 0.01
    assert run(seeker, gaussian, 200, noise=0.01).first("locked") < 100


@pytest.mark.parametrize(
    ("plant", "start"),
    [(lambda x, t: -gaussian(x), 0.0), (lambda x, t: -gaussian(x), 1.5), (lambda x, t: x * x, 1.0)],
)
def test_an_inverted_detector_is_reported(run, caplog, plant, start):
    seeker = Seeker(start, 0.2, (-6, 6))
    run(seeker, plant, 6000, noise=0.01)
    assert 'inverted, set goal to "min"' in seeker.notices[0].replace(". If so", "")
    assert seeker.notices[0] in caplog.text


def test_starting_between_two_fringes_is_no_inverted_detector(run):
    seeker = Seeker(0.0, 0.1, (-6, 6))
    run(seeker, lambda x, t: math.sin(x) ** 2, 3000, noise=0.01)
    assert (seeker.state, seeker.notices) == ("locked", [])
