"""Other people's drivers work against the emulators of the stepped instruments."""

import struct
import sys
import threading
from contextlib import ExitStack

import pytest

from lockfeed.controller.clock import SimulatedClock
from lockfeed.sim import Plant, PlantSettings
from lockfeed.sim.emulators import emulate

# Half a width from a Gaussian's centre it has half its height.
HALF_WAY_V, HALF = 1.5, 2.5e-5


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def serve(stack):
    def start(model, start=0.0, height=2 * HALF, **options):
        plant = Plant(PlantSettings(centre=1, height=height, start=start), SimulatedClock())
        return stack.enter_context(emulate(model, plant, **options))

    return start


@pytest.fixture
def pymeasure_client(pymeasure, stack):
    def connect(kind, emulator):
        client = kind(emulator.address, visa_library="@py", read_termination="\n", write_termination="\n")
        stack.callback(client.adapter.close)
        return client

    return connect


@pytest.fixture
def qcodes(stack):
    def connect(kind, emulator):
        client = kind("client", emulator.address, visalib="@py", terminator="\n")
        stack.callback(client.close)
        return client

    return connect


@pytest.mark.parametrize("model", ["2400", "2450"])
def test_pymeasure_keithley(serve, pymeasure_client, model):
    from pymeasure.instruments import keithley

    smu = pymeasure_client(getattr(keithley, f"Keithley{model}"), emulator := serve(f"keithley{model}"))
    smu.source_mode = "voltage"
    smu.compliance_current = 1e-3
    smu.source_voltage = HALF_WAY_V
    assert (smu.source_voltage, emulator.plant.position(0)) == (HALF_WAY_V, 0)
    smu.enable_source()
    assert smu.current == pytest.approx(HALF)
    smu.compliance_current = 1e-5
    assert smu.current == pytest.approx(1e-5)
    assert not emulator.device.errors


def test_qcodes_keithley_2450(serve, qcodes):
    from qcodes.instrument_drivers.Keithley import Keithley2450

    smu = qcodes(Keithley2450, serve("keithley2450"))
    smu.source.voltage(HALF_WAY_V)
    smu.output_enabled(True)
    assert smu.sense.current() == pytest.approx(HALF)


def test_qcodes_34461a(serve, qcodes):
    from qcodes.instrument_drivers.Keysight import Keysight34461A

    meter = qcodes(Keysight34461A, emulator := serve("keysight3446xa", HALF_WAY_V))
    assert meter.volt() == pytest.approx(HALF)
    assert not emulator.device.errors


def test_pymeasure_34401a(serve, pymeasure_client):
    from pymeasure.instruments.hp import HP34401A

    assert pymeasure_client(HP34401A, serve("keysight34401a", HALF_WAY_V)).reading == pytest.approx(HALF)


def test_pymeasure_33500(serve, pymeasure_client):
    from pymeasure.instruments.agilent import Agilent33500

    source = pymeasure_client(Agilent33500, emulator := serve("keysight33500b"))
    source.offset = 1
    source.output = True
    assert (source.offset, emulator.plant.position(0)) == (1, 2)
    source.output_load = "INF"
    source.offset = 1.5
    assert (source.offset, emulator.plant.position(0)) == (1.5, 1.5)


def test_pymeasure_pm100(serve, pymeasure_client):
    from pymeasure.instruments.thorlabs import ThorlabsPM100USB

    meter = pymeasure_client(ThorlabsPM100USB, serve("pm100d", HALF_WAY_V))
    meter.wavelength = 780
    assert (meter.wavelength, meter.power) == pytest.approx((780, HALF))


def test_pymodbus(serve, stack):
    from pymodbus.client import ModbusTcpClient

    port = int(serve("labjack", height=4).address.split("::")[2])
    client = stack.enter_context(ModbusTcpClient("127.0.0.1", port=port, timeout=30))

    def get(address, count=1):
        words = client.read_holding_registers(address, count=2 * count).registers
        return struct.unpack(f">{count}f", struct.pack(f">{2 * count}H", *words))

    assert client.read_holding_registers(55100, count=2).registers == [0x0011, 0x2233]
    assert get(60000) == (7,)
    client.write_registers(1000, client.convert_to_registers(HALF_WAY_V, client.DATATYPE.FLOAT32))
    assert get(0, 2) == pytest.approx((2, 1), abs=0.005)
    client.write_registers(1000, client.convert_to_registers(7.0, client.DATATYPE.FLOAT32))
    assert get(1000) == (5,)
    assert client.read_coils(0).exception_code == 1
    assert client.read_holding_registers(1, count=2).exception_code == 2
    assert client.write_registers(0, [0, 0]).exception_code == 2


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no pseudo-terminals")
def test_pyfirmata2(serve, stack, monkeypatch):
    pyfirmata2 = pytest.importorskip("pyfirmata2")
    monkeypatch.setattr(pyfirmata2.pyfirmata2, "BOARD_SETUP_WAIT_TIME", 0)
    emulator = serve("firmata", height=4, serial=True)
    board = pyfirmata2.Arduino(emulator.address.removeprefix("ASRL").removesuffix("::INSTR"))
    stack.callback(board.exit)
    board.get_pin("d:9:p").write(1 / 5)
    shares, enough = [], threading.Event()

    def take(share):
        shares.append(share)
        if len(shares) > 2:
            enough.set()

    board.analog[0].register_callback(take)
    board.analog[0].enable_reporting()
    board.samplingOn(2)
    assert enough.wait(30)
    assert emulator.plant.position(0) == 1
    assert shares[-1] == pytest.approx(4 / 5, abs=0.002)
