import math
from types import SimpleNamespace

import numpy as np
import pytest

from lockfeed.controller import SettingsError
from lockfeed.controller.errors import InstrumentError, OverloadError, ReadingError
from lockfeed.drivers import actuator, detector


@pytest.fixture
def plant(lab):
    return lab.plant(centre=5.4, width=2, height=5e-5, noise=5e-8)


def test_callables_lock_behind_the_guard(plant, lock):
    sent = [0.0]

    def move(value):
        sent.append(value)
        plant.set(0, value)

    lock(plant, actuator(move, readback=lambda: sent[-1]), detector(plant.read))
    assert np.abs(np.diff(sent)).max() <= 20 / 100


def test_qcodes_parameters_lock_through_qcodes_own_driver(lab, plant, lock):
    from qcodes.instrument_drivers.Keithley import Keithley2400

    emulator = lab.emulate("keithley2400", plant, serial=True)
    emulator.device.reply_ending = "\n"
    smu = Keithley2400("smu", emulator.address, visalib="@py", terminator="\n", device_clear=False)
    try:
        smu.output(True)
        # Its `volt` reads a measurement, which the emulator gives as the level.
        source, meter = actuator(smu.volt), detector(smu, "curr")
        assert (source.outputs["value"].unit, meter.inputs["value"].unit) == ("V", "A")
        assert meter.connect() == "smu_curr"
        lock(plant, source, meter)
    finally:
        smu.close()


def test_pymeasure_properties_lock_through_pymeasures_own_driver(pymeasure, lab, plant, lock):
    from pymeasure.instruments.keithley import Keithley2400

    address = lab.emulate("keithley2400", plant, serial=True).address
    smu = Keithley2400(address, visa_library="@py", read_termination="\r", write_termination="\r")
    try:
        smu.write(":OUTP 1")
        lock(plant, actuator(smu, "source_voltage"), detector(smu, "current"))
    finally:
        smu.adapter.close()


def test_a_qcodes_parameter_brings_its_range_and_abilities():
    from qcodes.parameters import Parameter
    from qcodes.validators import Numbers

    gate = actuator(Parameter("gate", set_cmd=None, vals=Numbers(-1, 1)))
    assert gate.outputs["value"].limits == (-1, 1)
    assert gate.read_output("value") is None
    with pytest.raises(SettingsError, match="power cannot be set"):
        actuator(Parameter("power", get_cmd=lambda: 1))
    with pytest.raises(SettingsError, match="knob cannot be read"):
        detector(Parameter("knob", set_cmd=lambda value: None, get_cmd=False))


def test_a_write_only_pymeasure_property_has_no_readback(pymeasure):
    from pymeasure.instruments import Instrument
    from pymeasure.test import expected_protocol

    class Source(Instrument):
        level = Instrument.setting("VOLT %g", "The level.")

        def __init__(self, adapter):
            super().__init__(adapter, "source", includeSCPI=False)

    with expected_protocol(Source, [("VOLT 1.5", None)]) as source:
        level = actuator(source, "level")
        level.write("value", 1.5)
        level.confirm()
        assert level.read_output("value") is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((1.5,), "give the object and the name"),
        ((SimpleNamespace(volts=1), "vots"), r"no SimpleNamespace\.vots"),
        ((type("Meter", (), {"power": property(lambda self: 1)})(), "power"), "cannot be set"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(SettingsError, match=message):
        actuator(*arguments)


@pytest.mark.parametrize("value", [1.5, np.float32(1.5), np.array(1.5), "+1.5E+00\n"])
def test_a_reading_may_be_any_kind_of_number(value):
    assert detector(lambda: value).read("value") == 1.5


@pytest.mark.parametrize(
    "value", [None, math.nan, [1, 2], np.ones(2), 1j, np.complex128(1j), "ERR", 9.91e37, 10**400]
)
def test_anything_else_is_a_bad_reading(value):
    with pytest.raises(ReadingError):
        detector(lambda: value).read("value")


def test_an_overload_is_named():
    with pytest.raises(OverloadError):
        detector(lambda: 9.9e37).read("value")


def test_an_exception_becomes_an_instrument_error_that_keeps_its_cause():
    with pytest.raises(InstrumentError, match="raised ZeroDivisionError") as caught:
        detector(lambda: 1 / 0).read("value")
    assert isinstance(caught.value.__cause__, ZeroDivisionError)
