"""What else a lock-in reads at ω. The peak is at 2, with a curvature of 8 ln 2 = 5.5."""

import pytest

GATE = {"gate_period": 1 / 435, "gate_duration": 1 / 435 / 12, "gate_depth": 0.5}
HUM = {"hum": 0.05, "hum_frequency": 435, "hum_phase": 90}


@pytest.mark.parametrize(("model", "plant"), [("sr830", GATE), ("dsp7270", HUM)])
def test_it_leaves_a_frequency_that_something_else_has(bench, model, plant):
    bench = bench(model, plant=plant)
    final = bench.assert_locks(10, within=0.01)
    (notice,) = final.notices
    played_hz = bench.device.oscillations[-1].frequency_hz
    assert played_hz < 400
    assert final.dither_hz == {"x": pytest.approx(played_hz)}
    assert f"now at {played_hz:g} Hz" in notice


def test_a_frequency_that_was_asked_for_stays_and_the_bias_is_named(bench):
    bench = bench(plant=HUM, loop={"frequency": 435})
    final = bench.run(6)
    assert final.dither_hz == {"x": 435}
    assert "It biases the lock" in final.notices[0]


def test_pickup_is_named_though_there_is_no_level_to_measure_it_by(bench):
    final = bench(plant={"pickup": 0.4, "pickup_highpass": 145}).run(9)
    assert final.setpoint["x"] - 2 == pytest.approx(0.9 * 0.4 / 5.5, abs=0.01)
    (notice,) = final.notices
    assert "pickup" in notice


@pytest.mark.parametrize(
    ("plant", "count"), [({"threshold": -1}, 1), ({"power_noise": 0.05, "reference_noise": 0.002}, 0)]
)
def test_a_reference_that_follows_the_output_is_named_and_a_restless_one_is_not(bench, plant, count):
    final = bench(plant=plant, detector={"reference": "lockin.aux_in2"}).run(6)
    assert ["reference changes with the output" in notice for notice in final.notices] == [True] * count
