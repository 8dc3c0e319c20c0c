"""Particular SCPI sources and meters."""

import re
from collections.abc import Mapping
from typing import Any, ClassVar

from lockfeed.sim.emulators.scpi import Handler, ScpiDevice, ScpiError, number

_OVERLOAD = 9.9e37
_NOT_MEASURED = 9.91e37
_LEVEL = "[:LEVel][:IMMediate][:AMPLitude]"
_WAVELENGTHS_NM = {"MIN": 400, "MAX": 1100}


def _switch(argument: str) -> int:
    return int(argument.upper() == "ON" or (argument.upper() != "OFF" and number(argument) != 0))


def _keyword(*choices: str) -> Any:
    """Reads one of `choices`, in short or long form and with or without quotes."""

    def parse(argument: str) -> str:
        word = argument.strip("'\" ").upper()
        for choice in choices:
            if word.startswith(choice):
                return choice
        raise ScpiError(-224, "Illegal parameter value")

    return parse


class SourceMeter(ScpiDevice):
    """The voltage source drives axis 0, and the detector is the current that flows."""

    default_plant: ClassVar[Mapping[str, Any]] = {"height": 50e-6, "noise": 1e-7}
    #: The header of its current limit.
    limit_header: ClassVar[str]

    def reset(self) -> None:
        super().reset()
        self.level_v = self.position(0)
        self.output_on = int(self.level_v != 0)
        self.source, self.sense, self.limit_a = "VOLT", "CURR", 105e-6

    def commands(self) -> dict[str, Handler]:
        return {
            **self.setting(":SOURce:FUNCtion[:MODE]", "source", _keyword("VOLT", "CURR")),
            **self.setting("[:SENSe]:FUNCtion[:ON]", "sense", _keyword("VOLT", "CURR", "RES")),
            **self.setting(self.limit_header, "limit_a", lambda text: number(text, 1e-9, 1.05)),
            f":SOURce:VOLTage{_LEVEL}": lambda _, text: self._drive(number(text, -210, 210), self.output_on),
            f":SOURce:VOLTage{_LEVEL}?": lambda *_: f"{self.level_v:+.6E}",
            "[:SENSe]:FUNCtion[:ON]?": lambda *_: '"RES"' if self.sense == "RES" else f'"{self.sense}:DC"',
            ":OUTPut[:STATe]": lambda _, text: self._drive(self.level_v, _switch(text)),
            ":OUTPut[:STATe]?": lambda *_: str(self.output_on),
        }

    def _drive(self, level_v: float, output_on: int) -> None:
        was_on, self.level_v, self.output_on = self.output_on, level_v, output_on
        if (was_on or output_on) and self.source == "VOLT":
            self.apply(0, level_v if output_on else 0.0)

    def current_a(self) -> float:
        return min(max(self.plant.read(), -self.limit_a), self.limit_a)


class Keithley2400(SourceMeter):
    identity = "KEITHLEY INSTRUMENTS INC.,MODEL 2400,0000000,C30   Mar 17 2006 09:29:29/A02  /K/J"
    limit_header = "[:SENSe]:CURRent[:DC]:PROTection[:LEVel]"
    _ELEMENTS = ("VOLT", "CURR", "RES", "TIME", "STAT")

    def reset(self) -> None:
        super().reset()
        self.elements, self.triggers = ",".join(self._ELEMENTS), 1
        self.reply_ending = "\r" if self.link == "serial" else "\n"

    def commands(self) -> dict[str, Handler]:
        return {
            **super().commands(),
            **self.setting(":FORMat:ELEMents[:SENSe]", "elements", self._elements),
            **self.setting(":TRIGger:COUNt", "triggers", lambda text: int(number(text, 1, 2500))),
            ":READ?": lambda *_: ",".join(self._reading() for _ in range(self.triggers)),
            ":MEASure:CURRent[:DC]?": self._measure,
        }

    def _elements(self, argument: str) -> str:
        chosen = set(map(_keyword(*self._ELEMENTS), argument.split(",")))
        return ",".join(element for element in self._ELEMENTS if element in chosen)

    def _measure(self, *_: object) -> str:
        """Unlike :READ?, this switches the output on."""
        if not self.output_on:
            self._drive(self.level_v, 1)
        return self._reading()

    def _reading(self) -> str:
        if not self.output_on:
            raise ScpiError(803, "Not permitted with OUTPUT off")
        values = (self.level_v, self.current_a(), _NOT_MEASURED, self.plant.time_s, 0.0)
        pairs = zip(self._ELEMENTS, values, strict=True)
        return ",".join(f"{value:+.6E}" for element, value in pairs if element in self.elements)


class Keithley2450(SourceMeter):
    identity = "KEITHLEY INSTRUMENTS,MODEL 2450,00000000,1.7.12b"
    links = ("tcp",)
    limit_header = ":SOURce:VOLTage:ILIMit[:LEVel]"

    def commands(self) -> dict[str, Handler]:
        return {
            **super().commands(),
            ":*LANG?": lambda *_: "SCPI",
            ":READ?": self._read,
            ":MEASure?": self._read,
        }

    def _read(self, *_: object) -> str:
        return f"{self.current_a() if self.sense == 'CURR' else self.position(0):.6E}"


class Multimeter(ScpiDevice):
    """Reads the detector as a dc voltage."""

    def reset(self) -> None:
        super().reset()
        self.range_v, self.nplc, self.samples = 1000.0, 10.0, 1

    def commands(self) -> dict[str, Handler]:
        return {
            **self.setting("[:SENSe]:VOLTage[:DC]:NPLCycles", "nplc", lambda text: number(text, 0.02, 100)),
            **self.setting("[:SENSe]:VOLTage[:DC]:RANGe", "range_v", lambda text: number(text, 0, 1000)),
            **self.setting(":SAMPle:COUNt", "samples", lambda text: int(number(text, 1, 50_000))),
            "[:SENSe]:FUNCtion?": lambda *_: '"VOLT"',
            ":CONFigure[:VOLTage][:DC]": self._configure,
            ":READ?": self._read,
        }

    def _configure(self, _: int, argument: str) -> None:
        self.range_v, self.samples = number(argument.partition(",")[0] or "1000", 0, 1000), 1

    def _read(self, *_: object) -> str:
        readings = (self.plant.read() for _ in range(self.samples))
        # A range reaches 20 % beyond its name.
        return ",".join(f"{v if abs(v) <= 1.2 * self.range_v else _OVERLOAD:+.8E}" for v in readings)


class Keysight34401A(Multimeter):
    identity = "HEWLETT-PACKARD,34401A,0,11-5-2"

    def reset(self) -> None:
        super().reset()
        self.remote = self.link != "serial"
        self.reply_ending = "\r\n" if self.link == "serial" else "\n"

    def commands(self) -> dict[str, Handler]:
        return {**super().commands(), ":SYSTem:REMote": lambda *_: setattr(self, "remote", True)}

    def _read(self, *_: object) -> str:
        if not self.remote:
            raise ScpiError(550, "Command not allowed in local")
        return super()._read()


class Keysight34461A(Multimeter):
    identity = "Keysight Technologies,34461A,MY00000000,A.02.17-02.40-02.17-00.52-04-01"
    links = ("tcp",)

    def commands(self) -> dict[str, Handler]:
        return {**super().commands(), ":*OPT?": lambda *_: "0,0,0", ":DISPlay:TEXT": lambda *_: None}


class Keysight33500B(ScpiDevice):
    """The offset of channel n drives axis n - 1. The waveform on top of it is not emulated."""

    identity = "Agilent Technologies,33522B,MY00000000,3.05-1.19-2.00-52-00"
    links = ("tcp",)
    default_plant: ClassVar[Mapping[str, Any]] = {"centre": 2, "noise": 0.002}

    def reset(self) -> None:
        super().reset()
        # Across an open circuit, as the plant is, the voltage is twice what a 50 Ω load would get.
        self.gain = {1: 2.0, 2: 2.0}
        self.open_circuit_v = {channel: self.position(channel - 1) for channel in (1, 2)}
        self.output_on = {channel: int(volts != 0) for channel, volts in self.open_circuit_v.items()}
        self.function = "SIN"

    def commands(self) -> dict[str, Handler]:
        per_channel: dict[str, Handler] = {
            "[:SOURce#]:VOLTage:OFFSet": self._set_offset,
            "[:SOURce#]:VOLTage:OFFSet?": lambda n, _: f"{self.open_circuit_v[n] / self.gain[n]:+.13E}",
            ":OUTPut#[:STATe]": self._switch_output,
            ":OUTPut#[:STATe]?": lambda n, _: str(self.output_on[n]),
            ":OUTPut#:LOAD": self._set_load,
        }
        return {
            **{header: self._on_channel(run) for header, run in per_channel.items()},
            **self.setting("[:SOURce#]:FUNCtion", "function", _keyword("SIN", "SQU", "RAMP", "DC")),
        }

    @staticmethod
    def _on_channel(run: Handler) -> Handler:
        def checked(channel: int, argument: str) -> str | None:
            if channel not in (1, 2):
                raise ScpiError(-114, "Header suffix out of range")
            return run(channel, argument)

        return checked

    def _set_offset(self, channel: int, argument: str) -> None:
        gain = self.gain[channel]
        self.open_circuit_v[channel] = gain * number(argument, -10 / gain, 10 / gain)
        if self.output_on[channel]:
            self.apply(channel - 1, self.open_circuit_v[channel])

    def _switch_output(self, channel: int, argument: str) -> None:
        self.output_on[channel] = _switch(argument)
        self.apply(channel - 1, self.open_circuit_v[channel] * self.output_on[channel])

    def _set_load(self, channel: int, argument: str) -> None:
        self.gain[channel] = 1 if argument.upper().startswith("INF") else 1 + 50 / number(argument, 1, 1e4)


class PM100D(ScpiDevice):
    """Reads the detector as an optical power. TCP stands in for its USB port."""

    identity = "Thorlabs,PM100D,P0000000,2.8.0"
    links = ("tcp",)
    default_plant: ClassVar[Mapping[str, Any]] = {"height": 1e-3, "noise": 2e-6}

    def reset(self) -> None:
        super().reset()
        self.wavelength_nm, self.averages, self.auto_range, self.range_w = 633.0, 1, 1, 0.05

    def commands(self) -> dict[str, Handler]:
        return {
            **self.setting("[:SENSe]:CORRection:WAVelength", "wavelength_nm", lambda t: number(t, 400, 1100)),
            **self.setting("[:SENSe]:AVERage[:COUNt]", "averages", lambda text: int(number(text, 1, 3000))),
            **self.setting("[:SENSe]:POWer[:DC]:RANGe:AUTO", "auto_range", _switch),
            "[:SENSe]:POWer[:DC]:RANGe[:UPPer]": self._set_range,
            ":SYSTem:SENSor:IDN?": lambda *_: "S120C,00000000,01-Jan-2020,1,18,289",
            "[:SENSe]:CORRection:WAVelength?": self._wavelength,
            ":CONFigure[:SCALar]:POWer": lambda *_: None,
            ":MEASure[:SCALar]:POWer?": self._read,
            ":READ?": self._read,
        }

    def _wavelength(self, _: int, argument: str) -> str:
        return f"{_WAVELENGTHS_NM.get(argument.upper()[:3], self.wavelength_nm):.6E}"

    def _set_range(self, _: int, argument: str) -> None:
        self.range_w, self.auto_range = number(argument, 0, 0.05), 0

    def _read(self, *_: object) -> str:
        power_w = sum(self.plant.read() for _ in range(self.averages)) / self.averages
        return f"{power_w if self.auto_range or power_w <= self.range_w else _OVERLOAD:.8E}"


class RedPitaya(ScpiDevice):
    """AOUTn drives axis n. The detector is on AIN0 and the reference on AIN1."""

    identity = "REDPITAYA,INSTR2020,,01-02"
    links = ("tcp",)
    default_plant: ClassVar[Mapping[str, Any]] = {"centre": 0.9, "width": 0.4, "offset": 0.05, "noise": 0.002}
    command_ending = re.compile(rb"\r\n")
    reply_ending = "\r\n"

    def commands(self) -> dict[str, Handler]:
        return {":ANALOG:PIN": self._set, ":ANALOG:PIN?": self._get, ":ANALOG:RST": self._zero}

    @staticmethod
    def _pin(name: str, kinds: str) -> tuple[str, int]:
        if not (match := re.fullmatch(f"({kinds})([0-3])", name.strip().upper())):
            raise ScpiError(-224, "Illegal parameter value")
        return match[1], int(match[2])

    def _set(self, _: int, argument: str) -> None:
        pin, _comma, value = argument.partition(",")
        self.apply(self._pin(pin, "AOUT")[1], number(value.strip(), 0, 1.8))

    def _get(self, _: int, argument: str) -> str:
        kind, index = self._pin(argument, "AOUT|AIN")
        if kind == "AOUT":
            return f"{self.position(index):g}"
        volts = (self.plant.read, self.plant.reference)[index]() if index < 2 else 0.0
        return f"{min(max(volts, 0.0), 3.3):g}"

    def _zero(self, *_: object) -> None:
        for axis in range(4):
            self.apply(axis, 0.0)


MODELS = {
    "keithley2400": Keithley2400,
    "keithley2450": Keithley2450,
    "keysight34401a": Keysight34401A,
    "keysight3446xa": Keysight34461A,
    "keysight33500b": Keysight33500B,
    "pm100d": PM100D,
    "redpitaya": RedPitaya,
}
