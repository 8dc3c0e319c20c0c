"""Thorlabs MDT693B and MDT694B piezo controllers. Outputs x, y and z drive axes 0, 1 and 2."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

from lockfeed.sim.emulators.device import LineDevice
from lockfeed.sim.plants.plant import Plant

# Identify, voltage limit, and after an axis's letter: set and read.
_B_COMMANDS = ("id?", "vlimit?", "voltage=", "voltage?")
_A_COMMANDS = ("i", "%", "v", "r?")
_COMPATIBILITY = "MDT693A Compatibility Mode"
_NAMES = ("Serial#:000000-00", "Friendly Name:")


class Mdt693B(LineDevice):
    """`limit_v` is the rear switch. `echo` and `compatible` are as the last program left them."""

    default_plant: ClassVar[Mapping[str, Any]] = {"centre": 40, "width": 10, "noise": 0.002}
    model, axes = "MDT693B", "xyz"
    reply_ending = ""

    def __init__(
        self,
        plant: Plant,
        link: str = "tcp",
        *,
        limit_v: int = 150,
        echo: bool = True,
        compatible: bool = False,
    ) -> None:
        self.limit_v, self.echo, self.compatible = limit_v, echo, compatible
        super().__init__(plant, link)

    def respond(self, line: str) -> Iterator[str]:
        echo = [line] if self.echo else []
        lines = self._obey(line.lower())
        if lines is None:
            ending = "!" if self.compatible else "CMD_NOT_DEFINED>"
        else:
            ending = "*" if self.compatible else ">"
        yield "".join(f"{text}\r" for text in (*echo, *(lines or ()))) + ending

    def _obey(self, command: str) -> list[str] | None:
        """The lines of the reply, or None for an unknown command."""
        if match := re.fullmatch("(echo|cm)=([01])", command):
            setattr(self, "echo" if match[1] == "echo" else "compatible", match[2] == "1")
            return []
        if command in ("echo?", "cm?"):
            name, on = ("Echo", self.echo) if command == "echo?" else (_COMPATIBILITY, self.compatible)
            return [f"[{name} {'On' if on else 'Off'}]"]
        identify, limit, write, read = _A_COMMANDS if self.compatible else _B_COMMANDS
        if command == identify:
            ranges = f"Voltage Range: 0V to {self.limit_v}V"
            return [f"Model {self.model} Piezo Control Module", "Firmware Version: 1.10", ranges, *_NAMES]
        if command == limit:
            return [f"[{self.limit_v:4d}]"]
        if (axis := self.axes.find(command[0])) < 0:
            return None
        if command[1:] == read:
            return [f"[{self.position(axis):6.1f}]"]
        if match := re.fullmatch(write + r"\s*(\d+\.?\d*|\.\d+)", command[1:]):
            self.apply(axis, min(float(match[1]), self.limit_v))
            return []
        return None


class Mdt694B(Mdt693B):
    model, axes = "MDT694B", "x"


MODELS = {"mdt693b": Mdt693B, "mdt694b": Mdt694B}
