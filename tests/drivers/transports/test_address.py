import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from lockfeed.drivers import LinkSettings
from lockfeed.drivers.transports.address import parse_address

SPELLINGS = {
    "COM3": ["COM3", "com3", " Com03 ", r"\\.\COM3", "COM3:", "ASRLCOM3::INSTR"],
    "TCPIP0::127.0.0.1::5025::SOCKET": [
        "TCPIP::127.0.0.1::5025::SOCKET",
        "tcpip1::localhost::5025::socket",
        "TCPIP::127.0.0.1::5025",
        "127.0.0.1:5025",
    ],
    "GPIB0::8::INSTR": ["GPIB0::8::INSTR", "gpib::8", "GPIB0::8"],
    "GPIB1::8::INSTR": ["GPIB1::8"],
    "TCPIP0::LAB-DMM::INSTR": ["TCPIP::lab-dmm::INSTR", "TCPIP0::Lab-DMM::inst0::INSTR"],
    "USB0::4883::32888::P001::INSTR": [
        "USB0::0x1313::0x8078::P001::INSTR",
        "USB::4883::32888::P001::0::INSTR",
    ],
}


@pytest.mark.parametrize(("resource", "spellings"), SPELLINGS.items())
def test_every_spelling_has_the_same_resource_name(resource, spellings):
    assert {parse_address(text).resource for text in spellings} == {resource}


@pytest.mark.skipif(sys.platform == "win32", reason="needs symbolic links")
def test_a_link_to_a_port_is_that_port(tmp_path):
    (tmp_path / "by-id").symlink_to(tmp_path / "ttyUSB0")
    assert (
        parse_address(f"ASRL{tmp_path}/by-id::INSTR").resource
        == parse_address(f"{tmp_path}/ttyUSB0").resource
    )


def test_an_emulators_port_is_known_by_its_lasting_name(lab):
    address = lab.emulate("scpi", serial=True).address
    assert f"ASRL{parse_address(address).resource}::INSTR" == address


@pytest.mark.parametrize(("platform", "port"), [("win32", "COM3"), ("linux", "/dev/ttyS2")])
def test_visa_numbers_serial_ports_from_one(platform, port, monkeypatch):
    monkeypatch.setattr(sys, "platform", platform)
    assert parse_address("ASRL3::INSTR").target == port


@pytest.mark.parametrize(
    "text",
    ["", "192.168.1.20", "TCPIP::host::SOCKET", "TCPIP::host::70000::SOCKET", "GPIB0:8 x", "COM3\nCOM4"],
)
def test_a_bad_address_is_refused_with_a_remedy(text):
    with pytest.raises(ValueError, match=r"\. (Write|Give) "):
        parse_address(text)


@given(
    st.lists(st.sampled_from(["ASRL", "COM", "TCPIP", "USB", "::", "SOCKET", *"/:.07²٣ x\0"])).map("".join)
)
def test_any_text_is_an_address_or_a_value_error(text):
    try:
        address = parse_address(text)
    except ValueError:
        return
    assert address.resource


@pytest.mark.parametrize("written", ["CR LF", "crlf", "\r\n", r"\r\n"])
def test_line_endings_as_people_write_them(written):
    assert LinkSettings(address="COM3", write_termination=written).write_termination == "\r\n"


@pytest.mark.parametrize(
    "keys",
    [
        {"write_termination": ";*RST\n"},
        {"read_termination": ""},
        {"framing": "9N1"},
        {"timeout": 0},
        {"baud_rate": -1},
        {"visa_library": "/tmp/some.so"},
    ],
)
def test_bad_link_keys_are_refused(keys):
    with pytest.raises(ValidationError, match=next(iter(keys))):
        LinkSettings(address="COM3", **keys)


def test_a_timeout_in_milliseconds_needs_its_unit():
    with pytest.raises(ValidationError, match='write "2000 ms"'):
        LinkSettings(address="COM3", timeout=2000)
    assert LinkSettings(address="COM3", timeout="2000 ms").timeout == 2
