import pytest
from hypothesis import given
from hypothesis import strategies as st

from lockfeed.controller.errors import InstrumentError, OverloadError, ReadingError
from lockfeed.drivers.firmata import Firmata, FirmataSettings

FIRMWARE = "f0 79 02 05 4600 7700 f7"  # "Fw", version 2.5


def fenced(sequence, request, reply=""):
    pin = f"{100 + sequence:02x}"
    return bytes.fromhex(f"{request} f0 6d {pin} f7"), bytes.fromhex(f"{reply} f0 6e {pin} f7")


def test_bytes(lab):
    # Pins 9 and 16 have PWM, and pin 14 is A0.
    pins = "7f" * 9 + "03087f" + "7f" * 4 + "020a7f" + "7f" + "03087f"
    script = lab.script(
        (bytes.fromhex("f0 79 f7"), bytes.fromhex(f"f9 02 05 {FIRMWARE}")),
        fenced(0, "".join(f"c{channel:x} 00" for channel in range(16))),
        fenced(1, "f0 79 f7", FIRMWARE),
        fenced(2, "f0 6b f7", f"f0 6c {pins} f7"),
        fenced(3, "f0 69 f7", f"f0 6a {'7f' * 14} 00 7f 7f f7"),
        fenced(4, "f4 0e 02 c0 00", "e0 00 00"),
        fenced(5, "f0 6d 09 f7", "f0 6e 09 01 00 f7"),
        fenced(6, "f4 09 03 e9 00 00"),
        fenced(7, "e9 00 01 c0 01 c0 00", "e1 11 00 e0 7f 03 e0 00 04"),
        fenced(8, "f0 6f 10 7f 01 f7"),
        fenced(9, "f0 6d 09 f7", "f0 6e 09 03 00 01 f7"),
        serial=True,
    )
    board = lab.driver("firmata", address=script.address, timeout=20, boot_time=60)
    assert board.connect() == "Fw 2.5"
    board.prepare(["d9"], ["a0"])
    assert board.exchange([("d9", 128 * 5 / 255)], "a0") == 2.5
    board.write("d16", 5)
    board.confirm()
    assert board.read_output("d9") == pytest.approx(128 * 5 / 255)


@pytest.fixture
def uno(lab):
    return lab.emulate("firmata", lab.plant(centre=2, height=4, start=1), serial=True)


def test_a_reading_is_taken_after_its_write_even_if_samples_were_streaming(lab, uno):
    uno.device.reporting, uno.device.poll_s = {0, 1}, 0.001
    board = lab.connect("firmata", uno)
    board.prepare(["d9"], ["a0"])
    readings = [board.exchange([("d9", volts)], "a0") for volts in (2, 0, 2)]
    assert readings == pytest.approx([4, 0, 4], abs=0.005)


def test_a_pin_already_in_pwm_mode_is_not_zeroed(lab, uno):
    board = lab.connect("firmata", uno)
    board.prepare(["d9"], ["a0"])
    assert board.read_output("d9") == 1
    assert not uno.applied


@pytest.mark.parametrize("heard", [True, False])
def test_a_restart_is_noticed(lab, uno, heard):
    board = lab.connect("firmata", uno)
    board.prepare(["d9"], ["a0"])
    board.exchange([("d9", 2)], "a0")
    if heard:
        uno.power_cycle()
    else:
        uno.device.connected, board.link.timeout_s = bytes, 0.5
        uno.inject("power_cycle")
    with pytest.raises(InstrumentError, match="the board restarted"):
        board.read("a0")


def test_a_full_scale_reading_is_an_overload(lab):
    board = lab.connect("firmata", lab.emulate("firmata", lab.plant(offset=6)))
    with pytest.raises(OverloadError, match="top of its range"):
        board.read("a0")


def test_a_pin_that_the_board_lacks_is_named(lab, uno):
    board = lab.connect("firmata", uno)
    with pytest.raises(InstrumentError, match=r"no PWM pin d8\. Choose from: d3, d5, d6, d9, d10, d11"):
        board.read_output("d8")
    with pytest.raises(InstrumentError, match="no analog input a6"):
        board.read("a6")


def test_a_board_without_the_sketch_is_diagnosed(lab, uno):
    uno.plant.pull_cable(True)
    with pytest.raises(InstrumentError, match=r"Upload StandardFirmata.*57600 baud"):
        lab.connect("firmata", uno, timeout=0.02, boot_time=0.05)


@given(st.binary(max_size=12) | st.lists(st.sampled_from(b"\xe0\xf0\xf7\x6e\x09\x03\x00\x7f")).map(bytes))
def test_any_reply_gives_a_value_in_range_or_an_error(reply):
    board = Firmata("uno", FirmataSettings(address="COM3"))
    board._learn_pins(b"\x7f" * 9 + b"\x03\x08\x7f\x02\x0a\x7f", b"\x7f" * 10 + b"\x00")
    board._until_fence = lambda request: reply
    for call, channel in ((board.read, "a0"), (board.read_output, "d9")):
        try:
            assert 0 <= call(channel) <= 5
        except InstrumentError as error:
            assert isinstance(error, ReadingError) or "restarted" in str(error)  # noqa: PT017
