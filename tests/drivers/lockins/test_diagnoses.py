"""What a user is told when a lock-in does not answer, or is another model."""

import sys

import pytest

from lockfeed.controller.errors import InstrumentError
from lockfeed.controller.instruments.registry import driver_class
from lockfeed.sim.emulators import emulate

needs_pty = pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")


def refusal(name, emulator, **keys):
    kind = driver_class(name)
    driver = kind("lockin", kind.Settings(address=emulator.address, **keys))
    try:
        with pytest.raises(InstrumentError) as caught:
            driver.connect()
    finally:
        driver.close()
    assert not emulator.applied
    return str(caught.value)


@pytest.mark.parametrize(
    ("named", "found", "serial"),
    [
        ("sr830", "sr860", False),
        ("sr860", "sr830", False),
        ("sr860", "sr865a", False),
        ("sr830", "sr810", False),
        pytest.param("dsp7265", "dsp7270", True, marks=needs_pty),
    ],
)
def test_another_model_is_named_with_its_driver(named, found, serial):
    with emulate(found, serial=serial) as emulator:
        assert f'Write driver = "{found}"' in refusal(named, emulator)


def test_another_kind_of_instrument():
    with emulate("scpi") as emulator:
        assert "not the SR830 that the rig file names" in refusal("sr830", emulator)


@needs_pty
@pytest.mark.parametrize(
    ("model", "causes"),
    [
        ("sr830", ["9600 baud", "8N1", "OUTX"]),
        ("sr860", ["115200 baud", "ends commands with LF"]),
        ("dsp7265", ["9600 baud", "7E1", "ends commands with CR"]),
    ],
)
def test_silence_on_a_serial_port_lists_the_likely_causes(model, causes):
    with emulate(model, serial=True) as emulator:
        emulator.plant.pull_cable(True)
        message = refusal(model, emulator, timeout=0.05)
    assert [cause for cause in causes if cause not in message] == []


@needs_pty
@pytest.mark.parametrize(("model", "half"), [("sr830", b"AUXV 1,5"), ("dsp7265", b"DAC. 1 2")])
def test_half_a_command_left_in_the_instrument_is_neither_fatal_nor_carried_out(lab, model, half):
    emulator = lab.emulate(model, serial=True, **{"outx": 1} if model == "sr830" else {})
    list(emulator.device.receive(half))
    lab.connect(model, emulator, timeout=2)
    assert not emulator.applied


def test_silence_of_a_7270_names_its_port_and_terminator():
    with emulate("dsp7270") as emulator:
        emulator.plant.pull_cable(True)
        message = refusal("dsp7270", emulator, timeout=0.05)
    assert "port 50000" in message
    assert "ends commands with NUL" in message


@needs_pty
def test_a_wrong_read_termination_is_named():
    with emulate("sr830", serial=True) as emulator:
        assert "check read_termination" in refusal("sr830", emulator, timeout=0.5, read_termination="LF")
