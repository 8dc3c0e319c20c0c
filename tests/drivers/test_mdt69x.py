import pytest

from lockfeed.controller.errors import InstrumentError

IDENTITY = b"\r\rModel MDT694B Piezo Control Module\rFirmware Version: 1.10\rVoltage Range: 0V to 100V\r"


@pytest.mark.parametrize(("echo", "prompt"), [(True, b">"), (False, b">"), (True, b"*")])
def test_bytes(lab, echo, prompt):
    def exchange(command, reply):
        return command + b"\r", (command + b"\r") * echo + reply + prompt

    limit = exchange(b"vlimit?", b"[ 100]\r")
    script = lab.script(
        *[limit] * 4,
        exchange(b"id?", IDENTITY),
        limit,
        exchange(b"xvoltage?", b"[  24.8]\r"),
        exchange(b"xvoltage=12.300", b""),
        exchange(b"xvoltage?", b"[  12.4]\r"),
        exchange(b"xvoltage=1.000", b"CMD_NOT_DEFINED"),
        serial=True,
    )
    piezo = lab.driver("mdt69x", address=script.address, timeout=10)
    assert piezo.connect() == "Thorlabs MDT694B, limit 100 V"
    assert piezo.outputs["x"].limits == (0, 100)
    assert piezo.read_output("x") == 24.8
    piezo.write("x", 12.3)
    piezo.confirm()
    with pytest.raises(InstrumentError, match=r"refused xvoltage=1\.000"):
        piezo.write("x", 1)


def test_compatibility_mode_is_left_without_a_move(lab):
    emulator = lab.emulate("mdt693b", lab.plant(start=[1, 2, 3]), compatible=True, limit_v=75)
    piezo = lab.connect("mdt69x", emulator)
    assert [piezo.read_output(axis) for axis in "xyz"] == [1, 2, 3]
    assert piezo.outputs["z"].limits == (0, 75)
    assert not emulator.applied


def test_an_a_model_is_diagnosed(lab):
    script = lab.script((b"vlimit?\r", b"!"), (b"cm=0\r", b"!"), (b"vlimit?\r", b"!"))
    with pytest.raises(InstrumentError, match="compatibility mode off"):
        lab.connect("mdt69x", script)


def test_the_single_axis_model_is_told_apart(lab):
    emulator = lab.emulate("mdt694b")
    with pytest.raises(InstrumentError, match="MDT694B has no axis y"):
        lab.connect("mdt69x", emulator).read_output("y")
    with pytest.raises(InstrumentError, match=r"Model MDT694B.*not an MDT693B"):
        lab.connect("mdt69x", emulator, model="MDT693B")


def test_the_coarse_read_back_gives_way_to_the_setting_unless_they_disagree(lab):
    emulator = lab.emulate("mdt694b")
    piezo = lab.connect("mdt69x", emulator)
    piezo.write("x", 12.345)
    assert piezo.read_output("x") == 12.345
    emulator.device.power_cycle()
    assert piezo.read_output("x") == 0
