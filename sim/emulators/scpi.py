"""SCPI's syntax and error queue, and a generic source and meter that speaks it."""

import re
from collections import deque
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, ClassVar

from lockfeed.sim.emulators.device import LineDevice
from lockfeed.sim.plants.plant import Plant

#: Takes the header's numeric suffix (1 if it has none) and the argument; a query returns its reply.
Handler = Callable[[int, str], str | None]

_DECIMAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
_ERROR_QUEUE_LENGTH = 20


class ScpiError(Exception):
    """Its arguments, a code and a text, go to the error queue."""


def number(argument: str, low: float = -1e30, high: float = 1e30) -> float:
    if not argument:
        raise ScpiError(-109, "Missing parameter")
    if not _DECIMAL.fullmatch(argument):
        raise ScpiError(-104, "Data type error")
    if not low <= float(argument) <= high:
        raise ScpiError(-222, "Data out of range")
    return float(argument)


def _header_pattern(header: str) -> re.Pattern[str]:
    """From a manual's notation, "[:SOURce#]:VOLTage?", to a pattern for headers with a leading colon."""
    pattern = re.sub(r"([A-Z]+)([a-z]+)", lambda word: f"{word[1]}(?:{word[2].upper()})?", re.escape(header))
    return re.compile(pattern.replace(r"\[", "(?:").replace(r"\]", ")?").replace(r"\#", r"(\d{1,3})?"))


class ScpiDevice(LineDevice):
    """Long and short keywords in any case, `;` between commands, and an error queue."""

    identity: ClassVar[str]

    def __init__(self, plant: Plant, link: str = "tcp", *, reply_ending: str | None = None) -> None:
        super().__init__(plant, link)
        self.reply_ending = reply_ending or self.reply_ending
        common: dict[str, Handler] = {
            ":*IDN?": lambda *_: self.identity,
            ":*OPC?": lambda *_: "1",
            ":*CLS": lambda *_: self.errors.clear(),
            ":*RST": lambda *_: self.power_cycle(),
            ":SYSTem:ERRor[:NEXT]?": lambda *_: self.errors.popleft() if self.errors else '+0,"No error"',
        }
        self._table = [(_header_pattern(key), run) for key, run in (common | self.commands()).items()]
        self._find = lru_cache(maxsize=256)(self._search)

    def reset(self) -> None:
        self.errors: deque[str] = deque(maxlen=_ERROR_QUEUE_LENGTH)

    def commands(self) -> dict[str, Handler]:
        """Handlers by header, in the manuals' notation and starting at the root."""
        return {}

    def setting(self, header: str, attribute: str, parse: Callable[[str], Any]) -> dict[str, Handler]:
        """The command and the query for a value that is only stored."""
        return {
            header: lambda _, argument: setattr(self, attribute, parse(argument)),
            f"{header}?": lambda *_: str(getattr(self, attribute)),
        }

    def respond(self, line: str) -> Iterator[str]:
        replies, branch = [], ""
        for command in filter(str.strip, line.split(";")):
            header, *arguments = command.split(maxsplit=1)
            if header.startswith("*"):
                header = f":{header}"
            else:
                # Without a leading colon, a header continues in the branch of the one before.
                header = header if header.startswith(":") else f"{branch}:{header}"
                branch = header.rpartition(":")[0]
            try:
                run, suffix = self._find(header)
                reply = run(suffix, "".join(arguments).strip())
            except ScpiError as error:
                self.errors.append('{:+d},"{}"'.format(*error.args))
            else:
                if reply is not None:
                    replies.append(reply)
        if replies:
            yield ";".join(replies)

    def _search(self, header: str) -> tuple[Handler, int]:
        for pattern, run in self._table:
            if match := pattern.fullmatch(header.upper()):
                return run, int(next(filter(None, match.groups()), 1))
        raise ScpiError(-113, "Undefined header")


class Bench(ScpiDevice):
    """`SOURn:VOLT` drives axis n. `MEAS:VOLT?` reads the detector, and `MEAS2:VOLT?` the reference."""

    identity = "lockfeed,Emulated source and meter,0,1.0"

    def commands(self) -> dict[str, Handler]:
        level = "[:SOURce#]:VOLTage[:LEVel][:IMMediate][:AMPLitude]"
        return {
            level: lambda channel, argument: self.apply(self._axis(channel), number(argument)),
            f"{level}?": lambda channel, _: f"{self.position(self._axis(channel)):+.15E}",
            ":MEASure#:VOLTage[:DC]?": self._measure,
            ":READ?": self._measure,
        }

    def _axis(self, channel: int) -> int:
        if not 1 <= channel <= self.plant.axes:
            raise ScpiError(-114, "Header suffix out of range")
        return channel - 1

    def _measure(self, channel: int, _: str) -> str:
        if channel not in (1, 2):
            raise ScpiError(-114, "Header suffix out of range")
        return f"{self.plant.read() if channel == 1 else self.plant.reference():+.9E}"


MODELS = {"scpi": Bench}
