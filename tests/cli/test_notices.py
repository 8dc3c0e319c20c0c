"""What the lock finds out reaches the terminal, the status, the recording and the report."""

import json

import pytest

from lockfeed.controller import Recording, Rig

RIG = """
[instruments.bench]
driver = "{driver}"
noise = 0.003
{trouble}

[[axes]]
name = "x"
output = "bench.x"
limits = [0, 10]
start = {start}
amplitude = 0.1

[detector]
input = "bench.signal"
{detector}

[loop]
sample_rate = {rate_hz}
"""
RATES_HZ = {"sim": 500, "sim-daq": 8760}  # both give a first period of 12 samples


def write_rig(folder, driver, start=4.6, detector="", **plant):
    trouble = "\n".join(f"{key} = {value}" for key, value in plant.items())
    text = RIG.format(
        driver=driver, trouble=trouble, start=start, detector=detector, rate_hz=RATES_HZ[driver]
    )
    (folder / "rig.toml").write_text(text, encoding="utf-8")
    return folder / "rig.toml"


@pytest.mark.parametrize("driver", RATES_HZ)
def test_a_new_frequency_and_its_cause_are_told_everywhere(driver, lockfeed, tmp_path):
    hum_hz = RATES_HZ[driver] / 12
    write_rig(tmp_path, driver, hum=0.02, hum_frequency=hum_hz, hum_phase=70)
    ran = lockfeed("run", "rig.toml", "--duration", 6, "--json", "--out", "run.sqlite")
    status = json.loads(ran.out)
    assert (status["state"], status["setpoint"]["x"]) == ("locked", pytest.approx(5, abs=0.005))
    (notice,) = status["notices"]
    assert "kept time with the dither" in notice
    assert notice in ran.err
    # The frequency that the actuator really got, from the crossings of its mean in the last two seconds.
    run = Recording(tmp_path / "run.sqlite")
    output = run.samples(4, 6)["output.x"]
    above = output > output.mean()
    played_hz = (above[1:] & ~above[:-1]).sum() / 2
    assert played_hz < 0.95 * hum_hz
    assert status["dither_hz"]["x"] == pytest.approx(played_hz, rel=0.05)
    assert f"the dither is now at {status['dither_hz']['x']:.4g} Hz" in ran.err
    if driver == "sim":
        run.report(tmp_path / "run.html")
        assert f'<p class="alert">{notice}</p>' in (tmp_path / "run.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("driver", RATES_HZ)
def test_a_recording_that_begins_late_has_the_notices_that_stand(driver, tmp_path):
    with Rig.from_file(write_rig(tmp_path, driver, pickup=0.4, pickup_highpass=RATES_HZ[driver] / 36)) as rig:
        rig.start()
        rig.wait(8)
        rig.record(tmp_path / "run.sqlite")
        final = rig.stop()
    (notice,) = final.notices
    assert "pickup" in notice
    assert final.setpoint["x"] == pytest.approx(5, abs=0.02)  # left in, it would shift the lock by 0.07
    assert notice in Recording(tmp_path / "run.sqlite").events()["message"].tolist()


@pytest.mark.parametrize("driver", RATES_HZ)
def test_a_climb_that_strays_to_where_the_reference_is_dark_does_not_stay_there(driver, tmp_path):
    plant = {"threshold": 3, "reference_noise": 1e-3, "centre": 6.5, "seed": 1}
    with Rig.from_file(write_rig(tmp_path, driver, 3.2, 'reference = "bench.reference"', **plant)) as rig:
        rig.start(record=tmp_path / "run.sqlite")
        assert rig.wait_until_locked(100).setpoint["x"] == pytest.approx(6.5, abs=0.05)
    assert (
        "the reference bench.reference is at zero" in Recording(tmp_path / "run.sqlite").events()["message"]
    )
