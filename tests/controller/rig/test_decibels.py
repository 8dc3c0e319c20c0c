"""A meter in decibels reads minus infinity in the dark, which is no fault."""

import math
from contextlib import contextmanager

import numpy as np
import pytest

from lockfeed.cli.sweeps import picture
from lockfeed.controller import Recording, Rig
from lockfeed.controller.clock import SimulatedClock
from lockfeed.drivers import actuator, detector
from lockfeed.sim import Plant, PlantSettings
from lockfeed.sim.emulators.scpi import Bench
from lockfeed.sim.emulators.server import WireEmulator

PLANT = {"decibels": True, "detector_step": 1e-4, "shot_noise": 1e-3, "centre": 7, "start": 2}
AXIS = {"name": "x", "output": "b.x", "limits": [0, 10], "amplitude": 0.1}


def simulated(driver, amplitude=0.1, rate_hz=None, **plant):
    return Rig(
        {
            "instruments": {"b": {"driver": driver, **PLANT, **plant}},
            "axes": [AXIS | {"amplitude": amplitude}],
            "detector": {"input": "b.signal"},
            "loop": {"sample_rate": rate_hz or (2000 if driver == "sim" else 20_000)},
        }
    )


@contextmanager
def over_scpi(darkness, instrument=(), **table):
    class Meter(Bench):
        def _measure(self, *arguments):
            return super()._measure(*arguments).replace("-INF", darkness)

    clock = SimulatedClock()
    with WireEmulator(Meter(Plant(PlantSettings(**PLANT | {"start": 4.5}), clock))) as emulator:
        commands = {"outputs": {"x": "VOLT {value}"}, "readback": {"x": "VOLT?"}, "inputs": {"y": "READ?"}}
        keys = {"driver": "scpi", "address": emulator.address, "timeout": 10, **commands, **dict(instrument)}
        tables = {"instruments": {"b": keys}, "axes": [AXIS], "detector": {"input": "b.y", **table}}
        with Rig(tables | {"loop": {"sample_rate": 500}}, clock=clock) as rig:
            yield rig


def assert_locks(rig, **start):
    rig.start(**start)
    rig.wait_until_locked()
    rig.wait(0.5)
    final = rig.stop()
    assert (final.state, final.bad_readings, final.outages) == ("locked", 0, 0)
    assert final.setpoint["x"] == pytest.approx(7, abs=0.03)


@pytest.mark.parametrize("driver", ["sim", "sim-daq"])
def test_a_rig_in_the_dark_finds_the_peak_with_no_bad_reading(driver, tmp_path):
    with simulated(driver, "auto") as rig:
        assert rig.check().warnings == []
        sweep = rig.sweep()
        (peak,) = sweep.peaks
        assert (peak.position["x"], peak.level) == pytest.approx((7, 0), abs=0.1)
        assert_locks(rig, record=tmp_path / "run.sqlite")
    assert not np.isinf(Recording(tmp_path / "run.sqlite").samples()["signal"]).any()
    top, *_, bottom = (line.partition("|")[2] for line in picture(sweep)[:-2])
    assert top.index("*") / len(bottom) == pytest.approx(0.7, abs=0.05)
    assert bottom.startswith("*****")


def test_a_slow_sweep_that_sees_only_darkness_goes_on_in_finer_steps():
    with simulated("sim", "auto", 5, width=0.05, centre=7.03) as rig:  # the first steps are 0.31 long
        assert rig.tune().peak["x"] == pytest.approx(7.03, abs=0.01)


@pytest.mark.parametrize("driver", ["sim", "sim-daq"])
def test_darkness_is_never_shown_as_a_level(driver, tmp_path):
    with simulated(driver, height=0) as rig:
        final = rig.run(1, record=tmp_path / "run.sqlite")
    assert (final.signal, final.bad_readings, final.outages) == (-math.inf, 0, 0)
    levels = Recording(tmp_path / "run.sqlite").updates()["level"]
    assert np.isnan(levels).sum() == len(levels) > 10


@pytest.mark.parametrize(
    ("darkness", "keys"),
    [
        ("-9.9E37", {"unit": "dBm"}),
        ("-9.90000000E+37", {"instrument": {"units": {"y": "dB"}}}),
        ("-INF", {}),
        ("NINF", {}),
    ],
)
def test_scpi_has_several_words_for_darkness(darkness, keys):
    with over_scpi(darkness, **keys) as rig:
        found = rig.check()
        assert (found.inputs, found.warnings) == ({"b.y": -math.inf}, [])
        assert_locks(rig)


@pytest.mark.parametrize(
    ("reply", "unit", "remedy"),
    [
        ("-9.9E37", "V", "reduce the signal."),
        ("-INF", "V", "reduce the signal."),
        ("+9.9E37", "dBm", "reduce the signal."),
        ("-9.9E37", "", 'add unit = "dB" under [detector].'),
    ],
)
def test_an_overload_is_not_darkness(reply, unit, remedy):
    with over_scpi(reply, unit=unit) as rig:
        (warning,) = rig.check().warnings
    assert "overloaded" in warning
    assert warning.endswith(remedy)


@pytest.mark.parametrize(("darkness", "unit"), [(-math.inf, None), ("-inf\n", None), (-9.9e37, "dBm")])
def test_a_wrapped_function_may_give_minus_infinity(darkness, unit):
    plant = Plant(PlantSettings(**PLANT), clock := SimulatedClock())
    instruments = {
        "source": actuator(lambda x: plant.set(0, x), readback=lambda: plant.position(0)),
        "meter": detector(lambda: y if (y := plant.read()) > -math.inf else darkness, unit=unit),
    }
    with Rig(
        {"axes": [AXIS | {"output": "source"}], "detector": {"input": "meter"}}, instruments, clock=clock
    ) as rig:
        assert_locks(rig)
