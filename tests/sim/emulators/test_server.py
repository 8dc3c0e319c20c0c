"""The faults do on the wire what their names say."""

import socket
import sys
import time
from contextlib import ExitStack

import pytest
import serial

from lockfeed.controller import SettingsError
from lockfeed.controller.clock import SimulatedClock
from lockfeed.sim import Plant, PlantSettings
from lockfeed.sim.emulators import emulate, model_names
from lockfeed.sim.emulators.faults import FaultKind, random_schedule

PEAK = b"+1.000000000E+00\n"
needs_pty = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no pseudo-terminals")


class Client:
    def __init__(self, emulator, stack):
        host, port = emulator.address.split("::")[1:3]
        assert host == "127.0.0.1"
        self.socket = stack.enter_context(socket.create_connection((host, int(port)), 30))
        self.readline = stack.enter_context(self.socket.makefile("rb")).readline

    def ask(self, text):
        self.socket.sendall(text + b"\n")
        return self.readline()


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def plant():
    return Plant(PlantSettings(start=5), SimulatedClock())


@pytest.fixture
def bench(plant, stack):
    return stack.enter_context(emulate("SCPI", plant))


@pytest.fixture
def client(bench, stack):
    return Client(bench, stack)


def test_it_answers_with_physics_and_logs_on_the_plants_clock(bench, client):
    bench.plant.clock.sleep_until(3)
    assert float(client.ask(b"source:voltage:level 5.5;:MEAS:VOLT?")) == pytest.approx(0.5)
    assert list(bench.applied) == [(3, 0, 5.5, False)]
    assert bench.transcript() == b"source:voltage:level 5.5;:MEAS:VOLT?\n"


@pytest.mark.parametrize(
    ("command", "code"),
    [
        (b"SOURC:VOLT 1", -113),
        (b"SOUR:VOLT nan", -104),
        (b"SOUR:VOLT", -109),
        (b"SOUR2:VOLT 1", -114),
        (b"\xff\x00;;", -113),
    ],
)
def test_a_bad_command_moves_nothing_and_is_queued(bench, client, command, code):
    assert int(client.ask(command + b"\nSYST:ERR?").split(b",")[0]) == code
    assert not bench.applied


def test_a_chained_header_stays_in_its_branch(bench, client):
    assert client.ask(b"SYST:ERR?;*OPC?;VOLT 1;ERR?") == b'+0,"No error";1;-113,"Undefined header"\n'
    assert not bench.applied


@pytest.mark.parametrize(
    ("kind", "replies"),
    [
        ("split", [PEAK]),
        ("doubled", [PEAK, PEAK]),
        ("doubled_late", [PEAK, PEAK]),
        ("late", [PEAK]),
        ("missing", []),
        ("overload", [b"+9.90000000E+37\n"]),
        ("negative_overload", [b"-9.90000000E+37\n"]),
        ("not_measured", [b"+9.91000000E+37\n"]),
        ("nan", [b"NaN\n"]),
    ],
)
def test_a_fault_strikes_the_counted_reply(bench, client, kind, replies):
    bench.inject(kind, after=1)
    assert client.ask(b"MEAS:VOLT?") == PEAK
    client.socket.sendall(b"MEAS:VOLT?\n")
    while bench.pending_faults:
        time.sleep(0.001)
    client.socket.sendall(b"*OPC?\n")
    assert list(iter(client.readline, b"1\n")) == replies


def test_a_late_reply_waits_for_the_next_message(bench, client):
    bench.inject("late")
    client.socket.settimeout(0.05)
    with pytest.raises(TimeoutError):
        client.ask(b"MEAS:VOLT?")


def test_a_garbled_reply_is_never_a_number(bench, client):
    for seed in range(30):
        bench.inject("garbled", seed=seed)
        with pytest.raises(ValueError, match="could not convert"):
            float(client.ask(b"MEAS:VOLT?\n*OPC?\n*IDN?"))
        while b"lockfeed" not in client.readline():
            pass


@pytest.mark.parametrize(("kind", "level"), [("disconnect", 4), ("power_cycle", 0)])
def test_a_dropped_connection_keeps_the_output_and_a_power_cycle_does_not(bench, client, stack, kind, level):
    bench.inject(kind)
    assert client.ask(b"SOUR:VOLT 4\n*OPC?") == b""
    assert float(Client(bench, stack).ask(b"SOUR:VOLT?")) == level
    assert bench.applied[-1].by_reset == (level == 0)


def test_a_meters_power_cycle_leaves_anothers_output_alone(bench):
    bench.power_cycle()
    assert bench.plant.position(0) == 5


@needs_pty
def test_a_serial_port_vanishes_and_returns_under_its_name(plant):
    with emulate("scpi", plant, serial=True) as bench:
        name = bench.address.removeprefix("ASRL").removesuffix("::INSTR")
        bench.inject("disconnect", outage_s=0.05)
        with serial.Serial(name, timeout=30) as port:
            port.write(b"*OPC?\n")
            with pytest.raises(serial.SerialException):
                port.readline()
        port = None
        while port is None:
            try:
                port = serial.Serial(name, timeout=30)
            except serial.SerialException:
                continue
        with port:
            port.write(b"MEAS:VOLT?\n")
            assert port.readline() == PEAK
    with pytest.raises(serial.SerialException):
        serial.Serial(name)


def test_a_labjack_answers_in_modbus_frames_however_they_arrive(stack):
    plant = Plant(PlantSettings(centre=2.5), SimulatedClock())
    connection = Client(stack.enter_context(emulate("labjack", plant)), stack).socket
    for request, reply in [
        ("00 02 00 00 00 0B 01 10 03 E8 00 02 04 40 20 00 00", "00 02 00 00 00 06 01 10 03 E8 00 02"),
        ("00 01 00 00 00 06 01 03 00 00 00 02", "00 01 00 00 00 07 01 03 04 3F 80 00 00"),
    ]:
        for byte in request.split():
            connection.sendall(bytes.fromhex(byte))
        assert connection.recv(100) == bytes.fromhex(reply)


def test_the_logs_are_bounded(plant, stack):
    bench = stack.enter_context(emulate("scpi", plant, history=2))
    client = Client(bench, stack)
    for level in b"12345":
        client.ask(b"SOUR:VOLT %c;*OPC?" % level)
    assert [entry.value for entry in bench.applied] == [4, 5]
    assert len(bench.received) == 2


def test_schedules_follow_from_their_seed_and_cover_every_fault():
    assert random_schedule(1) == random_schedule(1) != random_schedule(2)
    assert {fault.kind for seed in range(30) for fault in random_schedule(seed)} == set(FaultKind)


def test_mistakes_are_named(bench):
    assert {"scpi", "sr830", "labjack"} <= set(model_names())
    with pytest.raises(SettingsError, match="Did you mean 'labjack'"):
        emulate("labjak")
    with pytest.raises(SettingsError, match="no serial port"):
        emulate("labjack", serial=True)
    with pytest.raises(SettingsError, match="cannot listen on port"):
        emulate("scpi", bench.plant, int(bench.address.split("::")[2]))
