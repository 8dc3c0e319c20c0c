"""A slow output behind a fast one, on benches whose gain and lag the rig is not told."""

import functools
import itertools
import math
import runpy
import sqlite3
import threading
import time
from collections import deque
from pathlib import Path

import numpy as np
import pytest

from lockfeed.controller import InstrumentError, OutputError, Recording, Rig, SettingsError
from lockfeed.controller.analysis.centring import Centring, Phase
from lockfeed.controller.analysis.slow_response import SlowResponse
from lockfeed.controller.clock import SimulatedClock
from lockfeed.controller.settings.rigfile import RigFile
from lockfeed.drivers import actuator, detector
from lockfeed.sim import Plant, PlantSettings, emulate
from lockfeed.sim.motor import SimMotor, SimMotorSettings

FAST = {"limits": [-2, 2], "start": 0, "amplitude": 0.1, "park": None}
SLOW = {"output": "heater.out", "limits": [-10, 10]}


@functools.cache
def campaign():
    return runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/offloading.py"))


@pytest.fixture
def bench(make_box):
    """A peak at `optimum(time_s)`, less `gain` times the heater. Gives the rig and the heater."""
    rigs = []

    def make(optimum, gain=2.0, heater=None, where=None, **keys):
        heater, noise = heater or make_box(), np.random.default_rng(0)
        where = where or (lambda: heater.value)

        def signal(x, time_s):
            light = math.exp(-2.77 * (x - optimum(time_s) + gain * where()) ** 2)
            return light * rig.lit(time_s) + noise.normal(0, 0.003)

        axis = {"name": "x", "output": "box.out", "offload": SLOW | keys, **FAST, "park": "hold"}
        tables = {"axes": [axis], "detector": {"input": "box.in"}, "loop": {"sample_rate": 500}}
        rig = Rig(tables, {"box": make_box(signal), "heater": heater})
        news, events = rig.subscribe(samples=False, updates=False), []
        rig.lit, rig.events = lambda time_s: True, lambda: events.extend(news.drain()) or events
        rig.said = lambda words: [event for event in rig.events() if words in event.message]
        rigs.append(rig)
        return rig, heater

    yield make
    for rig in rigs:
        rig.close()


def states(rig):
    return {event.state for event in rig.events()} - {"held", "acquiring"}


@pytest.mark.parametrize("gain", [pytest.param(0.8, marks=pytest.mark.campaign), -80])
def test_it_keeps_the_lock_through_a_drift_of_more_than_the_fast_range(bench, gain):
    rig, heater = bench(lambda t: 0.2 * t, gain, max_slew=1)
    final = rig.run(25)
    assert states(rig) == {"locked"}
    assert abs(final.setpoint["x"]) < 0.75
    assert final.offload["x"] == pytest.approx((5 - final.setpoint["x"]) / gain, rel=0.03)
    assert np.sum(np.diff(np.sign(np.diff(heater.written))) != 0) <= 2
    heater.assert_safe((-10, 10), slew=1, rate_hz=20)
    told = float(rig.said("offloads x")[-1].message.split("about ")[1].split(",")[0])
    assert told == pytest.approx(-gain, rel=0.4)


@pytest.mark.parametrize("gain", [1.5, pytest.param(-1.5, marks=pytest.mark.campaign)])
def test_it_learns_an_output_that_answers_after_a_dead_time(bench, make_box, gain):
    """The heater does nothing for 280 samples, and then all at once."""
    heater, pipe = make_box(), deque([0.0] * 280)
    rig, _ = bench(lambda t: 0.2 * t, gain, heater, lambda: pipe.append(heater.value) or pipe.popleft())
    final = rig.run(22)
    assert states(rig) == {"locked"}
    assert abs(final.setpoint["x"]) < 0.8
    told = float(rig.said("offloads x")[-1].message.split("about ")[1].split(",")[0])
    assert told == pytest.approx(-gain, rel=0.4)


@pytest.mark.parametrize("seed", [5019, 5082])
def test_a_drift_that_wanders_is_not_taken_for_an_answer(seed):
    outcome = campaign()["seeker_trial"](seed, 10_000)
    assert outcome.is_right, outcome


def centre_with_late_writes(gain, ticks):
    """Each write lands two ticks after it was chosen. Gives how far the slow output has moved the peak."""
    law, position, under_way, moved = Centring(0.5, 0.0, 19.0), 0.5, 0.5, []
    for tick in range(ticks):
        moved.append(gain * (position - 0.5))
        offset = 0.08 * tick + moved[-1]
        law.response.mix()
        law.response.advance(position, 1.0)
        law.observe(offset, 0.3)
        wanted = law.decide(offset, 19.0, position)
        if tick % 2:
            position, under_way = under_way, under_way if wanted == position else wanted
    return np.array(moved)


@pytest.mark.parametrize("gain", [300, 500, 800])
def test_writes_that_land_late_do_not_draw_it_to_and_fro(gain):
    steps = np.diff(centre_with_late_writes(gain, 220))
    assert np.count_nonzero(np.diff(np.sign(steps[steps != 0]))) <= 2
    assert steps.sum() < 0


def test_no_trial_step_is_made_while_the_lock_is_checking_itself(bench, monkeypatch):
    """The slope is then not renewed, so an answer would go unseen."""
    rig, _ = bench(lambda t: 0.2 * t, -80)
    slopes, blind_decisions, decide = [], [], Centring.decide

    def spy(law, *where):
        blind_decisions.append(law.phase is Phase.PROBING and slopes[-1] == slopes[-2])
        return decide(law, *where)

    monkeypatch.setattr(Centring, "decide", spy)
    rig.on_update(lambda update: slopes.append(update.slope))
    rig.run(5)
    assert any(a == b for a, b in itertools.pairwise(slopes[80:]))
    assert blind_decisions
    assert not any(blind_decisions)


def test_its_arithmetic_is_spread_over_the_samples_of_a_stepped_loop(bench, monkeypatch):
    samples, busy = [], []
    rig, _ = bench(lambda t: samples.append(t) or 0.3 + 0.2 * t)
    for name in ("mix", "advance", "observe", "belief"):

        def spy(*given, method=getattr(SlowResponse, name), **keys):  # noqa: B008
            busy.append(len(samples))
            return method(*given, **keys)

        monkeypatch.setattr(SlowResponse, name, spy)
    rig.run(2)
    assert len(set(busy)) == len(busy) > 100


def test_it_rests_while_the_fast_one_is_near_its_centre(bench):
    rig, heater = bench(lambda t: 0.2 + 0.1 * math.sin(t))
    assert rig.run(10).state == "locked"
    assert heater.written == []


@pytest.mark.campaign
def test_it_centres_a_still_peak_and_comes_to_rest(bench):
    rig, heater = bench(lambda t: 1.0)
    assert abs(rig.run(22).setpoint["x"]) < 0.3
    assert heater.log[-1][0] < 19


@pytest.mark.campaign
def test_it_frees_a_fast_one_that_begins_at_its_limit(bench):
    rig, _ = bench(lambda t: 2.2, -20)
    rig.lock_at(1.8)
    rig.wait(25)
    final = rig.stop()
    assert "railed" in states(rig)
    assert (final.state, abs(final.setpoint["x"]) < 0.7) == ("locked", True)


def test_it_stands_still_while_the_lock_is_held_or_lost(bench, at_times):
    rig, heater = bench(lambda t: 0.5 + 0.1 * t, 10)
    rig.lit = lambda t: not 9 < t < 10
    at_times(rig, {6: rig.hold, 7: rig.resume})
    assert rig.run(16).state == "locked"
    changes = [event for event in rig.events() if event.kind == "state"]
    assert {"held", "lost"} <= {event.state for event in changes if event.time_s > 5}
    times_s = np.array([event.time_s for event in changes])
    during = {changes[times_s.searchsorted(t - 1e-6) - 1].state for t, _ in heater.log[1:]}
    assert during == {"locked"}


def test_one_with_no_effect_is_named_and_goes_back(bench):
    rig, heater = bench(lambda t: 0.9, 0.0)
    assert rig.run(30).state == "locked"
    assert [event.kind for event in rig.said("heater.out has no effect on x")] == ["warning"]
    assert (heater.value, np.abs(heater.written).max()) == pytest.approx((0, 5))


def test_one_that_runs_out_of_range_says_so(bench):
    rig, heater = bench(lambda t: 0.15 * t, limits=[-0.5, 0.5])
    rig.run(16)
    assert len(rig.said("heater.out has run out of range at 0.5")) == 1
    assert max(heater.written) == 0.5


def test_its_link_may_fail_without_the_lock_noticing(bench):
    rig, heater = bench(lambda t: 0.5 + 0.1 * t, 10)
    heater.dead = lambda t: 5 < t < 8
    final = rig.run(20)
    assert (final.state, final.outages, states(rig)) == ("locked", 0, {"locked"})
    assert rig.said("Offloading waits, and will try again")
    assert abs(final.setpoint["x"]) < 0.75


def test_the_last_word_on_a_link_that_comes_and_goes_is_true(bench):
    rig, heater = bench(lambda t: 0.5 + 0.1 * t, 10)
    heater.dead = lambda t: 5 < t < 8 or t > 12
    rig.run(20)
    waits, back, again = rig.said("Offloading ")
    assert rig.said("Offloading waits") == [waits, again]
    assert (back.message, 8 < back.time_s < 12) == ("Offloading goes on: heater works again", True)


def test_it_ramps_to_its_start_and_parks(bench):
    rig, heater = bench(lambda t: 1.0, start=0.5, park=-1, max_slew=1)
    assert rig.run(1).offload == {"x": 0.5}
    assert (heater.value, len(rig.said("heater.out is parked at -1 V"))) == (-1, 1)
    heater.assert_safe((-1, 0.5), slew=1, rate_hz=20)


def test_a_parking_that_fails_is_an_error(bench):
    rig, heater = bench(lambda t: 0.0, park=1)
    heater.dead = lambda t: t > 0.5
    with pytest.raises(InstrumentError, match="Could not park an offload"):
        rig.run(1)
    assert not rig.said("heater.out is parked")


def test_one_that_cannot_be_read_back_needs_a_start(bench, make_box):
    rig, heater = bench(lambda t: 0.0, heater=make_box(readable=False))
    with pytest.raises(SettingsError, match=r"axes\[1\]\.offload\.start is missing"):
        rig.run(1)
    assert heater.written == []


def test_a_check_reads_it_and_moves_nothing(bench, make_box):
    rig, heater = bench(lambda t: 0.0, heater=make_box(at=3.0), start=1)
    found = rig.check()
    assert (found.outputs["heater.out"], found.identities["heater"], heater.written) == (3, "a box", [])


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"output": "box.out"}, "offload.output: box.out is already in use"),
        ({"output": "heater.ot"}, "Did you mean 'heater.out'"),
        ({"limits": [-30, 0]}, r"offload.limits: \[-30, 0\] go beyond"),
        ({"limits": [1, 1]}, "no usable range"),
        ({"park": 11}, "park = 11 is outside"),
        ({"limits": ["0 A", "1 A"]}, "given in A, but heater.out takes V"),
        ({"lag": 2}, "offload.lag: unknown key"),
    ],
)
def test_bad_settings_are_refused(bench, keys, cause):
    with pytest.raises(SettingsError, match=cause):
        bench(lambda t: 0.0, **keys)


def test_it_cannot_be_retuned_and_the_rest_can(bench):
    rig, _ = bench(lambda t: 0.0)
    rig.retune(amplitude=0.2)
    with pytest.raises(SettingsError, match=r"offload\.limits cannot change"):
        rig.retune(offload={"x": SLOW | {"limits": [0, 1]}})


def stage(clock, **keys):
    motor = SimMotor("heater", SimMotorSettings(clock="real", **keys))
    for drive in motor.drives.values():
        drive._clock = clock  # the bench's own
    return motor


@pytest.mark.campaign
def test_a_motor_with_backlash_follows_a_drift_out_and_back(bench, box):
    motor = stage(box.clock, speed=0.5, backlash=0.05, uneven=0.2)
    place = motor.simulation._axes["position"]
    rig, _ = bench(lambda t: 3 * math.sin(t / 15), 5, motor, lambda: place[0], output="heater.x")
    final = rig.run(60)
    assert states(rig) == {"locked"}
    assert abs(final.setpoint["x"]) < 0.8


def test_a_motor_is_homed_only_on_request(bench, box):
    rig, _ = bench(lambda t: 0.0, 0.0, stage(box.clock, homed=False), lambda: 0.0, output="heater.x")
    with pytest.raises(OutputError, match="not homed"):
        rig.run(1)
    assert rig.home() == {"heater.x": 0}
    assert rig.run(1).state == "locked"


def test_a_slow_write_does_not_stall_the_fast_loop():
    """The write ends only once the lock has taken another hundred samples."""
    at, noise, sampled, waits = (
        {"x": 1.0, "slow": 0.0, "samples": 0},
        np.random.default_rng(0),
        threading.Condition(),
        [],
    )

    def read():
        with sampled:
            at["samples"] += 1
            sampled.notify_all()
        return math.exp(-2.77 * (at["x"] - 1 + at["slow"]) ** 2) + noise.normal(0, 0.003)

    def write(value):
        with sampled:
            wanted = at["samples"] + 100
            waits.append(sampled.wait_for(lambda: at["samples"] >= wanted or len(waits) > 1, 20))
        at["slow"] = value

    instruments = {
        "piezo": actuator(lambda x: at.update(x=x), readback=lambda: at["x"]),
        "heater": actuator(write, readback=lambda: at["slow"]),
        "diode": detector(read),
    }
    offload = {"output": "heater", "limits": [-10, 10]}
    axis = {"name": "x", "output": "piezo", "limits": [-2, 2], "amplitude": 0.1, "offload": offload}
    with Rig(
        {"axes": [axis], "detector": {"input": "diode"}, "loop": {"sample_rate": 1000}}, instruments
    ) as rig:
        rig.start()
        deadline_s = time.monotonic() + 60
        while len(waits) < 2 and time.monotonic() < deadline_s:
            rig.wait(0.05)
    assert waits[:2] == [True, True]


@pytest.mark.campaign
@pytest.mark.parametrize(
    ("driver", "fast", "slow", "signal", "loop"),
    [
        ("nidaqmx", "ao0", "ao1", "ai0", {"sample_rate": 2000}),
        ("sr830", "aux_out1", "aux_out2", "signal", {"frequency": 1000, "sample_rate": 40}),
    ],
)
def test_it_may_be_a_spare_output_of_a_daq_or_a_lock_in(driver, fast, slow, signal, loop):
    clock = SimulatedClock()
    plant = Plant(PlantSettings(centre=0.3, noise=0.003, drift=0.12, slow_gain=-15, slow_lag=0.1), clock)
    with emulate(driver, plant) as emulator:
        offload = {"output": f"b.{slow}", "limits": [-10, 10], "max_slew": 1}
        axis = {"name": "x", "output": f"b.{fast}", "offload": offload, **FAST, "park": "hold"}
        tables = {"instruments": {"b": {"driver": driver, "address": emulator.address}}, "axes": [axis]}
        with Rig(tables | {"detector": {"input": f"b.{signal}"}, "loop": loop}, clock=clock) as rig:
            final = rig.run(18)
    assert (final.state, final.outages, final.overruns) == ("locked", 0, 0)
    assert abs(final.setpoint["x"]) < 0.9


def test_a_coarse_step_behind_a_lock_in_with_no_level_is_no_knock_onto_a_side_mode(monkeypatch):
    """Each step of the slow output moves the peak by two amplitudes, where the curvature reads low."""
    trial, draw = campaign()["trial"], campaign()["draw"]
    monkeypatch.setitem(trial.__globals__, "draw", lambda seed: (draw(seed)[0], 600))
    assert trial(623, "lockin").losses == 0


def test_it_is_recorded_exported_and_reported(bench, tmp_path):
    rig, heater = bench(lambda t: 0.5 + 0.15 * t, 20)
    rig.start(record=tmp_path / "run.sqlite")
    rig.wait(8)
    rig.stop()
    run = Recording(tmp_path / "run.sqlite")
    updates = run.updates()
    assert run.info.axes == rig.info.axes
    assert (run.info.axes[0].offload.output, updates.units["offload.x"]) == ("heater.out", "V")
    assert set(updates["offload.x"]) <= {0, *heater.written}
    assert np.nanmax(run.overview("offload.x").high) == updates["offload.x"].max() > 0.02
    run.export(tmp_path / "run.csv")
    assert (tmp_path / "run.csv").read_text().splitlines()[0].endswith(",offload.x (V)")
    run.report(tmp_path / "run.html")
    assert "<td>heater.out</td><td>x</td>" in (tmp_path / "run.html").read_text(encoding="utf-8")
    db = sqlite3.connect(tmp_path / "run.sqlite")
    assert db.execute("PRAGMA user_version").fetchone() == (1,)
    db.close()


def test_a_rig_file_takes_it_in_one_line():
    text = """
    [[axes]]
    name = "piezo"
    output = "source.level"
    limits = [-2, 2]
    amplitude = 0.1
    offload = { output = "heater.level", limits = ["0 mA", "200 mA"], max_slew = "1 mA/s" }
    [detector]
    input = "meter"
    """
    offload = RigFile(text).settings().axes[0].offload
    assert (offload.unit, offload.limits, offload.max_slew) == ("A", (0, 0.2), 0.001)


@pytest.mark.campaign
@pytest.mark.parametrize("seed", [*range(8), 202, 306, 406, 413])
def test_a_random_bench_keeps_its_lock_and_its_light(seed):
    outcome = campaign()["trial"](seed)
    assert outcome.is_right, outcome
    assert outcome.turns <= 5


@pytest.mark.parametrize("shared", [True, pytest.param(False, marks=pytest.mark.campaign)])
def test_two_axes_each_have_a_slow_output(make_box, shared, tmp_path):
    """The peak drifts by 2.4 times the fast half-range. The heaters are one instrument, or two."""
    noise, speeds, gains = np.random.default_rng(0), np.array([0.12, -0.12]), np.array([2.0, -15.0])
    boxes = {name: make_box() for name in ("x", "y", "heater", "other")}
    slow = {"a": 0.0, "b": 0.0}
    for box in (boxes["heater"], boxes["other"]):
        box.outputs = dict.fromkeys(slow, box.outputs["out"])
        box.write, box.read_output = slow.__setitem__, slow.__getitem__

    def signal(x, time_s):
        miss = np.array([x, boxes["y"].value]) - speeds * time_s + gains * list(slow.values())
        return math.exp(-2.77 * miss @ miss) + noise.normal(0, 0.003)

    boxes["x"].signal = signal
    outputs = {"x": "heater.a", "y": "heater.b" if shared else "other.b"}
    axes = [
        {"name": name, "output": f"{name}.out", "offload": SLOW | {"output": output}, **FAST, "park": "hold"}
        for name, output in outputs.items()
    ]
    with Rig({"axes": axes, "detector": {"input": "x.in"}, "loop": {"sample_rate": 500}}, boxes) as rig:
        final = rig.run(40, record=tmp_path / "run.sqlite")
    run = Recording(tmp_path / "run.sqlite")
    assert set(run.events()["state"].tolist()) == {"held", "acquiring", "locked"}
    for name, speed, gain in zip(outputs, speeds, gains, strict=True):
        assert abs(final.setpoint[name]) < 1
        assert final.offload[name] == pytest.approx((40 * speed - final.setpoint[name]) / gain, rel=0.03)
        assert run.updates()[f"offload.{name}"][-1] == pytest.approx(final.offload[name], rel=0.03)
