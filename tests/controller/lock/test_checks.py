"""What imitates a peak, and what the lock makes of it. Distances are in full widths; the amplitude is 0.1."""

import math

import numpy as np
import pytest

from lockfeed.controller import Seeker
from lockfeed.controller.lock.engine import Engine, EngineConfig

NOISE = 0.003


def line(x):
    return 1 / (1 + 4 * float(np.sum(np.square(x))))


def seeker_at(start=-0.3, **options):
    return Seeker(start, 0.1, (-10, 10), **options)


def said(seeker):
    return " ".join(seeker.notices)


def assert_holds(trace, since, peak=0.0, within=0.02):
    assert trace.share("locked", since) > 0.95
    assert np.abs(trace.setpoint[since:] - peak).mean() < within


def with_pickup(share, memory):
    """The drive, through a high-pass."""
    slow = []

    def plant(x, t):
        slow[:] = [slow[0] + (x - slow[0]) / memory if slow else x]
        return line(x) + share * float(np.ravel(x - slow[0])[0]) / 0.1

    return plant


def test_a_clean_bench_earns_no_notice_and_little_time_in_experiments(run):
    seeker = seeker_at()
    trace = run(seeker, lambda x, t: line(x), 12_000, NOISE)
    assert trace.first("locked") <= 96
    assert (trace.share("locked", 96), seeker.notices, seeker.period) == (1, [], 12)
    assert np.abs(trace.asked - trace.setpoint)[96:].max() < 0.1 * (1 + math.sqrt(3 / 8)) + 0.005
    assert np.mean([line(x) for x in trace.asked[1000:]]) > 1 / math.sqrt(1.04) - 0.001


@pytest.mark.parametrize(
    "plant",
    [
        lambda x, t: line(x) + 0.1 * math.sin(2 * math.pi * t / 12.05 + 1),
        lambda x, t: line(x) * (1 + 0.05 * math.cos(2 * math.pi * t / 6)),
    ],
    ids=["near ω", "at 2ω"],
)
def test_the_period_steps_aside_from_what_keeps_time_with_it(run, plant):
    seeker = seeker_at()
    assert_holds(run(seeker, plant, 12_000, NOISE), 9000, within=0.04)
    assert seeker.period in (41, 53)
    assert "kept time" in said(seeker)


@pytest.mark.parametrize(
    ("interval", "duration", "depth"),
    [(3, 1, 1), (12, 1, 1), (24, 11, 1), (36, 14, 0.9), (48.3, 17, 0.3), (120, 35, 0.7)],
)
@pytest.mark.parametrize("period", [None, 12])
def test_the_lock_waits_through_dropouts_that_keep_a_schedule(run, interval, duration, depth, period):
    seeker = seeker_at(period=period)
    trace = run(seeker, lambda x, t: line(x) * (1 - depth * ((t + 5) % interval < duration)), 8000, NOISE)
    assert_holds(trace, 5000, within=0.002)
    assert (seeker.period, len(seeker.notices), "drops out" in said(seeker)) == (12, 1, True)
    assert seeker.level == pytest.approx(1 / math.sqrt(1.04), abs=0.005)  # the dithered line, with no gate


def test_a_loss_is_noticed_behind_a_gate(run):
    seeker = seeker_at()
    run(seeker, lambda x, t: line(x) * (t % 30 > 9), 3000, NOISE)
    assert "drops out" in said(seeker)
    assert run(seeker, lambda x, t: 0.0, 600, NOISE).first("lost") < 500


@pytest.mark.parametrize("seed", range(4))
def test_dropouts_by_chance_stay_in_since_their_rate_may_be_the_signal(run, seed):
    chances, seeker = np.random.default_rng(seed).random(10_000), Seeker(-0.3, 0.2, (-3, 3))
    trace = run(seeker, lambda x, t: float(chances[t] < 0.95 * line(x)), 10_000)
    assert "drops out" not in said(seeker)
    assert np.abs(trace.setpoint[6000:]).mean() < 0.05


def test_a_period_of_the_users_stays_and_a_large_interference_forbids_the_lock(run):
    seeker = seeker_at(period=12)
    trace = run(seeker, lambda x, t: line(x) + 0.08 * math.cos(2 * math.pi * (t + 1) / 12), 4000, NOISE)
    assert (trace.share("locked"), seeker.period) == (0, 12)
    assert "keeps time" in said(seeker)


def test_a_stream_steps_aside_too():
    config = EngineConfig((-0.3,), (0.1,), ((-5, 5),), source="blocks", period=70, block=2100, movable=True)
    engine, rng, now = Engine(config), np.random.default_rng(0), 0
    for _ in range(200):
        engine.ask_block(x := np.empty((1, engine.block)))
        t, now = now + np.arange(x.size), now + x.size
        hum = 0.04 * np.cos(2 * np.pi * t / 70)
        engine.tell_block(1 / (1 + 4 * x[0] ** 2) + hum + rng.normal(0, 0.02, x.size))
    assert (engine.state, engine.setpoint) == ("locked", pytest.approx((0,), abs=0.005))
    assert engine.periods != (70,)


@pytest.mark.parametrize(("share", "memory"), [(0.03, 8), (-0.06, 3), (0.02, 20)])
@pytest.mark.parametrize("start", [-0.3, [-0.2, 0.2]])
def test_pickup_is_named_and_subtracted(run, share, memory, start):
    seeker = seeker_at(start)
    trace = run(seeker, with_pickup(share, memory), 12_000, NOISE)
    assert_holds(trace, 9000, within=0.005)  # left in, it would be about share / 0.8
    assert (np.abs(seeker.setpoint) < 3 * seeker.uncertainty).all()
    assert "pickup" in said(seeker)


def test_a_lock_in_with_a_level_input_finds_its_pickup():
    engine = Engine(EngineConfig((-0.3,), (0.1,), ((-5, 5),), source="readings"))
    rng = np.random.default_rng(0)
    for _ in range(600):
        (x,) = engine.ask()
        slope, curvature = -8 * x * line(x) ** 2 + 0.4, (96 * x**2 - 8) * line(x) ** 3
        level, first, second = rng.normal([line(x), slope, curvature], [5e-4, 0.01, 0.2])
        engine.tell_reading(level, [first], [second], [0.01], [0.2])
    assert (engine.state, engine.setpoint) == ("locked", pytest.approx((0,), abs=0.005))
    assert "pickup" in engine.notices()[0]


def test_a_skewed_peak_is_not_taken_for_pickup(run):
    seeker = Seeker(-1.0, 0.4)
    run(seeker, lambda x, t: math.exp((1 - x - math.exp(-x)) / 2), 8000, 1e-4)
    assert (seeker.state, seeker.notices) == ("locked", [])


def knocked(x, t, main=1.0):
    return line(x) if t < 1500 else main * line(x - 4.3) + 0.4 * line(x - 0.3)


def test_after_a_knock_the_lock_returns_to_its_own_peak_unless_any_will_do(run):
    assert_holds(run(seeker_at(), knocked, 6000, NOISE), 5000, peak=4.3)
    assert_holds(run(seeker_at(any_peak=True), knocked, 6000, NOISE), 2000, peak=0.3)


@pytest.mark.parametrize("height", [0.08, 0.25])
def test_a_knock_right_onto_a_weak_side_mode_is_found_out(run, height):
    def plant(x, t):
        peak = 5 * (t > 1500)
        return line(x - peak) ** 4 + height * line(x - peak + 5) ** 4

    trace = run(seeker_at(), plant, 6000, NOISE)
    assert_holds(trace, 5000, peak=5)
    assert ((trace.state == "locked") & (np.abs(trace.setpoint) < 1))[1500:].sum() < 500


def test_a_search_for_the_held_peak_that_ran_in_the_dark_is_made_again(run):
    trace = run(seeker_at(), lambda x, t: knocked(x, t) * (not 1750 < t < 7000), 14_000, NOISE)
    assert_holds(trace, 13_000, peak=4.3)


def test_a_source_that_is_known_to_jump_earns_no_search(run):
    seeker = seeker_at()
    trace = run(seeker, lambda x, t: line(x) * (1, 0.6, 1, 0.2)[t // 2000], 8000, NOISE)
    assert (trace.share("searching"), seeker.state, seeker.notices) == (0, "locked", [])


def test_a_knock_before_the_first_lock_is_no_excuse_for_a_side_mode(run):
    assert_holds(run(seeker_at(), lambda x, t: knocked(x, t + 1455), 5000, NOISE), 4000, peak=4.3)


@pytest.mark.parametrize("seed", range(3))
def test_a_trace_of_pickup_does_not_lead_the_lock_away_in_the_dark(run, seed):
    seeker, leak = seeker_at(), with_pickup(0.0018, 15)
    trace = run(seeker, lambda x, t: leak(x, t) - line(x) * (2000 < t < 6000), 10_000, NOISE, seed)
    assert_holds(trace, 9000)
    assert trace.share("railed") == 0


@pytest.mark.parametrize("seed", [1, 8, 13, 21, 23, 26])
def test_the_kink_of_a_saturated_signal_is_no_pickup_and_no_peak(run, seed):
    seeker = Seeker(0.5, 0.2, (-6, 6))
    assert run(seeker, lambda x, t: min(x, 1), 3000, 0.01, seed).share("locked") == 0
    assert "pickup" not in said(seeker)


@pytest.mark.parametrize("hysteresis", [0.1, 0.33])
def test_a_sticky_hop_is_named_and_the_light_kept(run, hysteresis):
    seeker, hopped = seeker_at(), [False]

    def plant(x, t):
        hopped[0] = x > 0.5 - hysteresis * hopped[0]
        return line(x - min(1e-4 * t, 0.7)) * (not hopped[0])

    trace = run(seeker, plant, 11_000, NOISE)
    assert (seeker.state, len(seeker.notices), "edge" in said(seeker), hopped) == ("railed", 1, True, [False])
    assert 0.3 < trace.asked[10_000:].max() < 0.5


def test_a_lesser_peak_is_named_until_it_is_as_good_as_before(run):
    seeker = seeker_at()
    assert_holds(run(seeker, lambda x, t: knocked(x, t, main=0), 8000, NOISE), 7000, peak=0.3)
    assert "lesser peak" in said(seeker)
    run(seeker, lambda x, t: line(x - 0.3), 1000, NOISE)
    assert (seeker.state, seeker.notices) == ("locked", [])


@pytest.mark.parametrize("side", [1, -1])
def test_the_setpoint_stays_short_of_a_mode_hop(run, side):
    seeker = seeker_at()
    trace = run(seeker, lambda x, t: line(x - side * 1e-4 * t) * (side * x < 0.4), 8000, NOISE)
    assert 0.25 < (side * trace.asked[6000:]).max() < 0.4
    assert (seeker.state, "edge" in seeker.reason, "edge" in said(seeker)) == ("railed", True, True)


def test_a_blinking_source_is_no_edge(run):
    seeker = seeker_at()
    blinks = np.cumsum(np.random.default_rng(0).integers(400, 1000, 19))
    dark = {t for begins in blinks for t in range(begins, begins + 60)}
    run(seeker, lambda x, t: line(x - 2e-5 * t) * (t not in dark), blinks[-1] + 400, NOISE)
    assert (seeker.state, seeker.notices) == ("locked", [])


@pytest.mark.parametrize("polls", [2.5, 12, 47.3])
def test_a_repeating_meter_sets_the_pace(run, polls):
    rng, shown = np.random.default_rng(0), {}
    seeker = seeker_at()
    trace = run(seeker, lambda x, t: shown.setdefault(t // polls, line(x) + rng.normal(0, NOISE)), 10_000)
    assert_holds(trace, 8000)
    assert seeker.period == pytest.approx(12 * polls, rel=0.1)
    assert "repeats" in said(seeker)


def test_a_coarse_signal_is_no_repeating_meter(run):
    seeker = seeker_at(-1.5)
    run(seeker, lambda x, t: round(line(x), 2), 6000)
    assert "repeats" not in said(seeker)


def test_minus_infinity_is_dark(run):
    def decibels(x, t):
        return 10 * math.log10(power) if (power := round(math.exp(-2.77 * (x - 4) ** 2), 4)) else -math.inf

    seeker = seeker_at()
    run(seeker, decibels, 24)
    assert math.isnan(seeker.level)
    assert_holds(run(seeker, decibels, 4000, 0.01), 3000, peak=4)


def test_a_search_turns_back_where_there_are_no_readings(run):
    trace = run(seeker_at(0.0), lambda x, t: line(x + 6) ** 8 if x < 1 else math.nan, 6000, NOISE)
    assert_holds(trace, 5000, peak=-6)


def test_a_lag_that_has_gone_is_taken_back_with_its_period(run):
    seeker, position = seeker_at(-0.8), [-0.8]

    def plant(x, t):
        position[0] += (x - position[0]) / (8 if t < 2000 else 1)
        return line(position[0])

    run(seeker, plant, 2000, NOISE)
    assert (seeker.period > 12, "lags" in said(seeker)) == (True, True)
    run(seeker, lambda x, t: line(x), 40_000, NOISE)
    assert (seeker.state, seeker.period, seeker.notices) == ("locked", 12, [])


def test_play_that_swallows_the_dither_is_named_and_a_larger_amplitude_cures_it(run):
    seeker, position = seeker_at(-0.5), [-0.5]

    def plant(x, t):
        position[0] = min(max(position[0], x - 0.15), x + 0.15)
        return line(position[0])

    run(seeker, plant, 8000, NOISE)
    assert (seeker.state != "locked", "backlash" in said(seeker)) == (True, True)
    seeker.retune(amplitude=0.35)
    assert_holds(run(seeker, plant, 8000, NOISE), 6000, within=0.05)
    assert "backlash" not in said(seeker)
