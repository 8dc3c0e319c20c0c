"""The promises to the hardware, seen from the lock-in's side of the wire, with and without faults."""

import itertools
import math
from dataclasses import replace

import pytest

from lockfeed.controller.errors import InstrumentError, SettingsError
from lockfeed.sim.emulators.faults import FaultKind, random_schedule

LINKS = [("sr830", False), ("sr830", True), ("sr860", False), ("dsp7265", True), ("dsp7270", False)]
QUICK = {"timeout": 0.15}


@pytest.mark.parametrize("model", ["sr830", "sr860", "dsp7265", "dsp7270"])
def test_checking_and_watching_move_nothing(bench, model):
    b = bench(model, options={"amplitude": 0.5}, plant={"start": 1.5})
    before = dict(b.device.chosen)
    check = b.rig.check()
    b.rig.watch()
    b.rig.wait(0.1)
    b.rig.close()
    assert check.outputs == {"x": 1.5}
    assert "0.5 V rms" in check.warnings[0]
    assert len(b.device.oscillations) == 1
    assert b.device.chosen == before


@pytest.mark.parametrize(
    ("model", "output"), [("sr830", "aux_out1"), ("sr860", "offset"), ("dsp7270", "dac1")]
)
def test_at_a_limit_the_dither_still_fits(bench, model, output):
    axis = {"output": f"lockin.{output}", "limits": [1.003, 1.797], "start": 1.797, "park": 1.797}
    b = bench(
        model, plant={"start": 1.5}, axis=axis, options={"level_on": output} if model == "sr860" else {}
    )
    assert b.run(8).state == "railed"
    b.assert_safe()
    assert b.device.oscillations[-1].level == pytest.approx(1.797 - b.residual, abs=0.01)


def test_a_low_slew_limit_slows_the_dither_which_fades_in_and_out(bench):
    b = bench(axis={"max_slew": 20, "park": 0})
    b.assert_locks(40)
    history = list(b.device.oscillations)
    assert 15 < b.rig.info.axes[0].dither_hz < 20 / (2 * math.pi * 0.1)
    assert max(abs(a.peak - z.peak) for a, z in itertools.pairwise(history)) < 0.025
    assert history[-1].level == 0
    assert max(entry.peak for entry in history if entry.level < 1.5) <= b.residual


def test_an_error_in_a_callback_stops_the_dither_and_parks(bench):
    b = bench(axis={"park": 1})
    b.rig.on_update(lambda update: 1 / (update.state != "locked"))
    with pytest.raises(ZeroDivisionError):
        b.run(10)
    b.assert_safe()
    assert b.device.oscillations[-1].level == 1


@pytest.mark.parametrize("duration_s", [0.05, 0.9, 1.25])
@pytest.mark.parametrize("sweep_first", [False, True])
@pytest.mark.sampled(3)
def test_an_end_during_fading_calibration_or_a_sweep_parks(bench, duration_s, sweep_first):
    b = bench(axis={"park": 1}, search={"sweep_first": sweep_first})
    b.run(duration_s)
    b.assert_safe()
    assert b.device.oscillations[-1].level == 1


@pytest.mark.parametrize(("model", "serial"), LINKS)
def test_after_a_power_cycle_the_oscillator_goes_down_first_and_the_lock_returns(bench, model, serial):
    b = bench(model, serial=serial, link={"timeout": 1})
    settings = []
    b.at(3, lambda: settings.append((b.device.frequency_hz, b.device.channels()[0][1:])))
    b.at(3, b.emulator.power_cycle)
    b.assert_recovers()
    assert settings == [(b.device.frequency_hz, b.device.channels()[0][1:])]
    history = list(b.device.oscillations)
    reset = max(index for index, entry in enumerate(history) if entry.by_reset)
    assert history[reset].peak == pytest.approx(math.sqrt(2) * {"sr830": 1, "sr860": 0}.get(model, 0.5))
    assert history[reset + 1].level == 0
    assert history[reset + 1].peak <= b.residual
    assert history[reset + 1].time_s - history[reset].time_s < 1


def test_a_power_cycle_in_stepped_mode_does_not_leave_a_volt_on_the_actuator(bench):
    b = bench(
        serial=True, detector={"input": "lockin.aux_in1"}, loop={"sample_rate": 200}, link={"timeout": 0.3}
    )
    b.at(0.5, b.emulator.power_cycle)
    b.assert_recovers()


def test_after_a_dropped_link_the_dither_still_fades_out(bench):
    b = bench()
    b.at(3, b.emulator.inject, "disconnect")
    b.assert_recovers()
    assert b.said("link fault")
    assert max(abs(a.peak - z.peak) for a, z in itertools.pairwise(b.device.oscillations)) < 0.025


def test_a_hand_on_the_panel_is_undone(bench):
    b = bench(plant={"drift": 0.02})
    b.at(5, lambda: list(b.device.respond("PHAS 170")))  # over a second after the first lock's checks
    b.assert_locks(13)
    assert b.said("PHAS? gives 170")
    assert max(abs(update.setpoint[0] - 2 - 0.02 * update.time_s) for update in b.between(4)) < 0.25


def test_an_overload_after_the_lock_leaves_the_dither_as_it_is(bench):
    b = bench(plant={"height": 10}, axis={"amplitude": 0.15, "start": 2})
    b.at(4, b.plant.kick, [0.4])
    b.at(9, b.plant.kick, [-0.4])
    assert b.assert_locks(12).amplitude["x"] == pytest.approx(0.15, rel=0.01)
    assert b.said("overloaded")


def test_a_dc_level_left_on_the_sine_output_is_reported(bench):
    b = bench("sr860")
    list(b.device.respond("SOFF 1.5"))
    b.run(0.1)
    assert b.said("carries a dc level of 1.5 V")


def test_a_lasting_overload_holds_and_then_ends_the_run(bench):
    b = bench(lockin={"sensitivity": "20 mV"}, axis={"start": 2.4}, loop={"give_up_after": 2})
    with pytest.raises(InstrumentError, match=r"Gave up.*overloaded"):
        b.run(20)
    b.assert_safe()
    assert b.device.oscillations[-1].level == 2.4


def test_a_dead_link_ends_the_run_and_says_that_the_dither_may_be_on(bench):
    b = bench("sr860", link=QUICK, loop={"give_up_after": 0.2})
    b.at(3, b.plant.pull_cable, True)
    with pytest.raises(InstrumentError, match="dither may still be on"):
        b.run(20)


@pytest.mark.parametrize(("model", "serial"), [("sr830", False), ("dsp7270", False), ("dsp7265", True)])
@pytest.mark.sampled(1)
def test_every_kind_of_fault_is_survived(bench, model, serial):
    b = bench(model, serial=serial, link=QUICK, loop={"give_up_after": 600})
    for index, kind in enumerate(FaultKind):
        b.at(3 + index / 2, b.emulator.inject, kind, after=index)
    b.assert_recovers()


@pytest.mark.parametrize(("seed", "link"), list(enumerate(LINKS)))
@pytest.mark.sampled(2)
def test_a_random_schedule_of_faults(bench, seed, link):
    b = bench(link[0], serial=link[1], link=QUICK, loop={"give_up_after": 600})
    # An outage passes in real time, which a simulated clock would outrun.
    b.at(0, b.emulator.schedule, [replace(fault, outage_s=0) for fault in random_schedule(seed, replies=300)])
    b.assert_recovers()


@pytest.mark.parametrize(
    ("model", "keys", "message"),
    [
        (
            "sr830",
            {"axis": {"amplitude": 0.004}},
            r"amplitude: 0.004 is smaller .* 0.00566 to 7.07 .*divider",
        ),
        ("sr860", {"axis": {"amplitude": 2.9}}, r"amplitude: 2.9 is larger .*dither_gain"),
        (
            "sr860",
            {"axis": {"amplitude": 0.005, "output": "lockin.offset"}},
            "one step of lockin.offset, 0.01",
        ),
        ("sr830", {"axis": {"limits": [0, 11]}}, r"beyond the range of lockin.aux_out1"),
        ("sr830", {"axis": {"max_slew": 0.5}}, "max_slew: .* too slow for a lock-in"),
        ("sr830", {"loop": {"frequency": 1000}}, "moves by 622 per second, and max_slew is 500"),
        ("sr830", {"loop": {"frequency": 60e3}}, "Give 1 to 51000 Hz"),
        ("sr830", {"loop": {"period": 20}}, "loop.period"),
        ("sr830", {"lockin": {"time_constant": "20 ms"}}, r"not one that lockin has. Give 0.01 or 0.03"),
        ("sr830", {"lockin": {"time_constant": "100 us"}}, "too short"),
        ("sr830", {"lockin": {"sensitivity": 3}}, "lockin.sensitivity: .* at most 1 V"),
        ("sr830", {"lockin": {"dither_gain": 0}}, "dither_gain"),
        ("sr830", {"lockin": {"level_input": "lockin.signal"}}, "gives no dc level"),
        (
            "sr830",
            {"loop": {"mode": "lockin"}, "detector": {"input": "lockin.aux_in1"}},
            "not the signal input",
        ),
    ],
)
def test_impossible_settings_are_refused_before_any_connection(bench, model, keys, message):
    with pytest.raises(SettingsError, match=message):
        bench(model, **keys)
