"""The emulated lock-ins against theory, their manuals' syntax, and other people's clients."""

import cmath
import math

import numpy as np
import pytest

from lockfeed.controller.clock import SimulatedClock
from lockfeed.sim.emulators import emulate
from lockfeed.sim.emulators.catalogue import find_model
from lockfeed.sim.plants.plant import Plant
from lockfeed.sim.plants.settings import PlantSettings

# The plant is 1 - 2x². At x = -0.25 its slope is 1 and its curvature -4, and the dither is 0.1 V rms.
PEAK = 0.1 * math.sqrt(2)
FIRST_V = 1 * PEAK / math.sqrt(2)
SECOND_V = 4 * PEAK**2 / (4 * math.sqrt(2))


def parabola(**keys):
    return Plant(PlantSettings(shape="parabola", centre=0, start=-0.25, **keys), SimulatedClock())


def wait(plant, duration_s):
    plant.clock.sleep_until(plant.clock.now_s() + duration_s)


class Panel:
    def __init__(self, model, link="tcp", plant=None, **options):
        self.plant = plant or parabola()
        self.device = find_model(model)(self.plant, link, **options)

    def __call__(self, data, then_s=0.0):
        reply = b"".join(self.device.receive(data))
        wait(self.plant, then_s)
        return reply

    def phasor(self, query=b"SNAP? 1,2\n"):
        return complex(*map(float, self(query).split(b"\n")[0].split(b",")))


def sr830(plant=None, **options):
    panel = Panel("sr830", plant=plant, **options)
    panel(b"SLVL 0.1;OFLT 6;OFSL 3\n", 1)
    return panel


def test_the_slope_is_in_x_and_the_curvature_in_y_of_the_second_harmonic():
    panel = sr830()
    assert panel.phasor() == pytest.approx(FIRST_V, rel=1e-3)
    panel(b"HARM 2\n", 1)
    assert panel.phasor() == pytest.approx(1j * SECOND_V, rel=1e-3)
    panel(b"PHAS 90\n", 1)
    assert panel.phasor() == pytest.approx(SECOND_V, rel=1e-3)


def test_an_sr860_reads_x_less_its_offset_and_over_its_ratio_but_not_expanded():
    """SR865A manual, pp. 47-48: the offset is a share of the sensitivity, here 0.5 V."""
    panel = Panel("sr860")
    panel.device.spare_inputs_v[0] = 2.0
    panel(b"FREQ 1000;SLVL 0.1;OFLT 8;OFSL 3;SCAL 1;COFP X, 10;CEXP X, X10\n", 1)
    for commands, x in [
        (b"", FIRST_V),
        (b"COFA X, ON;", FIRST_V - 0.05),
        (b"CRAT X, 1;", FIRST_V / 2 - 0.025),
    ]:
        assert panel.phasor(commands + b"SNAP? 0,1\n") == pytest.approx(x, rel=2e-3)


def test_a_7265_adds_its_offset_and_may_part_two_values_with_cr():
    """7270 manual, pp. 6-34 and 6-37. The sensitivity is 0.5 V, which is 10000."""
    panel = Panel("dsp7265")
    panel(b"OA. 0.1;XOF 1 -1000;DD 13\r", 5)
    assert panel(b"XOF\r") == b"1\r-1000\r\n"
    assert float(panel(b"X.\r")) == pytest.approx(FIRST_V - 0.05, rel=2e-3)


def test_a_current_input_reads_a_microampere_for_a_volt():
    panel = sr830()
    panel(b"ISRC 2\n", 1)
    assert panel.phasor() == pytest.approx(1e-6 * FIRST_V, rel=1e-3)


def test_lag_and_delay_turn_each_harmonic_by_its_multiple():
    panel = sr830(parabola(delay=1e-4, lag=1e-4))
    omega_t = 2 * math.pi * 1000 * 1e-4
    transfer = cmath.exp(-1j * omega_t) / (1 + 1j * omega_t)
    assert panel.phasor() == pytest.approx(FIRST_V * transfer, rel=1e-3)
    panel(b"HARM 2\n", 1)
    assert panel.phasor() == pytest.approx(1j * SECOND_V * transfer**2, rel=1e-3)


@pytest.mark.parametrize(("slope", "taus"), [(0, 2.3), (1, 3.9), (2, 5.3), (3, 6.7)])
@pytest.mark.parametrize("reads", [1, 200])
def test_a_step_takes_the_manuals_time_to_reach_90_per_cent(slope, taus, reads):
    panel = Panel("sr830")
    panel(b"SLVL 0.1;OFLT 8;PHAS 90;OFSL %d\n" % slope, 10)
    panel(b"PHAS 0\n")
    for _ in range(reads):
        wait(panel.plant, 0.1 * taus / reads)
        reading = panel.phasor()
    assert reading.real / FIRST_V == pytest.approx(0.9, abs=0.005)


def test_after_a_switch_of_harmonic_the_old_signal_lingers():
    panel = sr830()
    panel(b"HARM 2\n", 0.002)
    assert panel.phasor() == pytest.approx(FIRST_V, rel=0.01)


def test_a_short_filter_leaves_ripple_at_twice_the_frequency():
    panel = Panel("sr830")
    panel(b"SLVL 0.1;OFLT 4;OFSL 0\n", 1)
    readings = [(wait(panel.plant, 2.5e-5), panel.phasor())[1] for _ in range(40)]
    ripple = np.abs(np.fft.fft(readings))[-2] / 40
    assert ripple == pytest.approx(FIRST_V / abs(1 + 4j * math.pi), rel=0.15)


def test_noise_has_the_filters_bandwidth():
    panel = sr830(parabola(noise=0.1, bandwidth=1e4))
    readings = [(wait(panel.plant, 0.2), panel.phasor().imag)[1] for _ in range(600)]
    assert np.std(readings) == pytest.approx(0.1 / 100 * math.sqrt(5 / 64 / 0.01), rel=0.1)


@pytest.mark.parametrize(
    ("model", "commands", "reply"),
    [
        ("sr830", b"SLVL 0.1;FMOD 0;LIAS? 3;OUTP? 3\n", b"1\n0\n"),
        ("sr860", b"SLVL 0.1;RSRC 1;CUROVLDSTAT?;OUTP? 2\n", b"8;0\n"),
        ("dsp7265", b"OA. 0.1;IE 1;ST;MAG\r", b"9\r\n0\r\n"),
        ("sr830", b"*CLS;" + 6 * b"*IDN?;" + b"\n*ESR?\n", b"4\n"),
        ("sr860", b"*CLS;*OPC;*ESR?\n", b"1\n"),
        ("dsp7270", b"TC 7;ST;FASTMODE 1;TC 7;ST;SLOPE 2;ST\0", b"5\n1\n5\n\0\x01\0"),
    ],
    ids=["unlocked 830", "unlocked 860", "unlocked 7265", "output overflow", "complete", "fast mode"],
)
def test_status_bits(model, commands, reply):
    assert Panel(model)(commands) == reply


def test_sr830_syntax_rounding_and_status():
    panel = Panel("sr830", "serial")
    assert panel(b"*idn?\r") == b"Stanford_Research_Systems,SR830,s/n12345,ver1.07 \r"
    assert panel(b"*ESR? 7;*ESR?\n") == b"1\r0\r"
    assert panel(b"SLVL0.1013;SLVL ?;PHAS 541;PHAS?;FREQ1.234567e+02;FREQ?\n") == b"0.102\r-179.00\r123.46\r"
    assert panel(b"AUXV1,1.25049;AUXV? 1\n") == b"1.250\r"
    assert panel(b"SLVL 0;*ESR?;SLVL?;NOPE;*ESR?\n") == b"16\r0.102\r32\r"
    assert panel(b"*CLS;HARM 2;LIAS? 4;LIAS? 4;HARM 19999;HARM?\n") == b"1\r0\r826\r"
    assert panel(b"OFLT 15;OFLT?;LIAS? 5\n") == b"13\r1\r"
    assert panel(b"OUTX 1;*IDN?\n") == b""
    assert panel(b"OUTX 0;*RST;SLVL?;AUXV? 1\n") == b"1.000\r0.000\r"


def test_sr830_clips_and_latches_an_overload():
    panel = sr830()
    panel(b"SENS 20\n", 1)
    assert panel.phasor().real == pytest.approx(0.0109)
    panel(b"SENS 26\n", 1)
    assert panel(b"LIAS? 2;LIAS? 2\n") == b"1\n0\n"


def test_sr860_syntax_rounding_and_status():
    panel = Panel("sr860")
    assert panel(b"SOFF 1.2345;SLVL 12.345 mV;SOFF?;SLVL?\n") == b"1.23;0.0123\n"
    assert panel.plant.position(0) == pytest.approx(1.23 - 0.25)
    assert panel(b"*CLS;HARM2;HARM?;*ESR?;HARM ?;*ESR?;SNAP? 0,1,2,3;*ESR?\n") == b"1;32;32;16\n"
    assert panel(b"RSRC EXT;RSRC?;RSRC INT;ISRC A-B;ISRC?\n") == b"1;1\n"
    panel(b"SOFF 0;SLVL 0.1;SCAL 9;IRNG 4\n", 10)
    assert panel.phasor(b"SNAP? X, Y\n") == pytest.approx(FIRST_V, rel=1e-3)  # whatever the scale
    assert panel(b"CUROVLDSTAT?;ILVL?;IRNG 0;SCAL 0;CUROVLDSTAT?;LIAS? 4\n") == b"17;4;0;1\n"


def test_7270_framing_and_dual_harmonic_mode():
    panel = Panel("7270", plant=parabola(delay=5e-5))
    assert panel(b"ID\0") == b"7270\n\0\x01\0"
    assert panel(b"X1.\0") == b"\0\x03\0"
    assert panel(b"SEN 99\0") == b"\0\x05\0"
    assert panel(b"TC.\0") == b"1.0E-01\n\0\x01\0"
    panel(b"REFMODE 1\0REFN2 2\0OA. 0.1\0", 10)
    assert panel(b"XY.\0") == b"\0\x03\0"
    lagged = cmath.exp(2j * math.pi * 1000 * 5e-5)  # a lag gives a positive Y
    assert panel.phasor(b"XY1.\0") == pytest.approx(FIRST_V * lagged, rel=1e-3)
    assert panel.phasor(b"XY2.\0") == pytest.approx(-1j * SECOND_V * lagged**2, rel=1e-3)
    panel(b"SEN1 18\0")
    assert panel(b"X1\0") == b"30000\n\0\x11\x03"


def test_7265_echo_and_prompts():
    panel = Panel("7265", "serial")
    assert [panel(bytes([byte])) for byte in b"id\r"] == [b"i", b"d", b"7265\r\n*"]
    assert panel(b"NOPE\r") == b"NOPE?"
    assert panel(b"ST\r") == b"ST3\r\n*"
    assert panel(b"RS 11 16\r") == b"RS 11 16*"
    assert panel(b"TC 7;TC.;DAC 1 1500;DAC. 1\r") == b"5.0E-03\r\n1.5E+00\r\n*"


@pytest.mark.parametrize(("model", "serial"), [("SR830", False), ("SR830", True), ("SR860", False)])
def test_pymeasure(pymeasure, model, serial):
    from pymeasure.instruments import srs

    if serial:
        pytest.importorskip("termios")
    ending = "\r" if serial else "\n"
    with emulate(model, parabola(), serial=serial) as emulator:
        client = getattr(srs, model)(
            emulator.address,
            visa_library="@py",
            read_termination=ending,
            write_termination=ending,
            timeout=20_000,
        )
        try:
            client.frequency, client.sine_voltage, client.time_constant = 137, 0.1, 0.1
            client.sensitivity, client.aux_out_1, client.harmonic = 0.5, 0.25, 1
            client.filter_slope = 24 if model == "SR830" else 3
            assert (client.frequency, client.time_constant, client.sensitivity) == (137, 0.1, 0.5)
            assert (client.aux_out_1, client.sine_voltage) == (0.25, 0.1)
            wait(emulator.plant, 10)
            assert client.snap("X", "Y") == pytest.approx([-FIRST_V, 0], abs=3e-4)
            assert client.aux_in_2 == 1
            client.harmonic = 2
            assert client.harmonic == 2
            wait(emulator.plant, 10)
            assert client.y == pytest.approx(SECOND_V, rel=1e-3)
        finally:
            client.adapter.close()
        assert emulator.device.status["*ESR"] == 128  # power on, and no error


@pytest.mark.parametrize("model", ["SR830", "SR860"])
def test_qcodes(model):
    srs = pytest.importorskip("qcodes.instrument_drivers.stanford_research")
    with emulate(model, parabola()) as emulator:
        client = getattr(srs, model)(model, emulator.address, visalib="@py", terminator="\n", timeout=20)
        try:
            assert client.IDN()["model"] == model
            client.frequency(137)
            client.amplitude(0.1)
            client.time_constant(0.1)
            client.filter_slope(24)
            client.sensitivity(0.5)
            level = client.aux_out1 if model == "SR830" else client.aux_out0
            level(0.25)
            assert (client.time_constant(), client.sensitivity(), level()) == (0.1, 0.5, 0.25)
            wait(emulator.plant, 10)
            pair = client.snap("x", "y") if model == "SR830" else client.get_values("X", "Y")
            assert pair == pytest.approx([-FIRST_V, 0], abs=3e-4)
            assert client.R() == pytest.approx(FIRST_V, rel=1e-3)
        finally:
            client.close()
        assert emulator.device.status["*ESR"] == 128


@pytest.mark.parametrize("model", ["dsp7265", "dsp7270"])
def test_pymeasure_signal_recovery(pymeasure, model):
    from pymeasure.instruments.ametek import Ametek7270
    from pymeasure.instruments.signalrecovery import DSP7265

    lines = {"read_termination": "\r\n", "write_termination": "\r\n"}
    kind, keys, options = (DSP7265, lines, {}) if model == "dsp7265" else (Ametek7270, {}, {"framing": "nul"})
    with emulate(model, parabola(), **options) as emulator:
        client = kind(emulator.address, visa_library="@py", timeout=20_000, **keys)
        try:
            client.frequency, client.voltage, client.time_constant, client.dac1 = 137, 0.1, 0.2, 0.25
            assert (client.frequency, client.time_constant, client.dac1) == (137, 0.2, 0.25)
            wait(emulator.plant, 10)
            assert client.x == pytest.approx(-FIRST_V, rel=1e-3)
        finally:
            client.adapter.close()
