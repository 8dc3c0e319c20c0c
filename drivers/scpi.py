"""Any source or meter that takes commands as lines of text."""

import math
import re
import time
import tomllib
from collections.abc import Callable, Sequence
from contextlib import suppress
from difflib import get_close_matches
from functools import cache
from importlib.resources import files
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from lockfeed.controller.errors import InstrumentError, ReadingError
from lockfeed.controller.instruments.base import Input, Output
from lockfeed.controller.settings.fields import AnyCase, Quantity
from lockfeed.drivers.transports.instrument import LineInstrument
from lockfeed.drivers.transports.replies import parse_number
from lockfeed.drivers.transports.session import MissedReplyError
from lockfeed.drivers.transports.settings import LinkSettings

_TEMPLATE = re.compile(r"([^{}]*)\{value(?::(\+?(?:0?\d{1,2})?(?:\.(\d{1,2}))?[eEfFgG]))?\}([^{}]*)")
_RESETS = re.compile(r"\*RST|\*RCL|:RST\b|\bSYST(EM)?:PRES", re.IGNORECASE)
_ERROR_ENTRY = re.compile(r"([-+]?\d+)\s*(?:,.*)?")
_ERROR_QUEUE_LENGTH = 20
#: No instrument restarts faster than this, so only a longer silence can hide a restart.
_RESTART_S = 0.5


@cache
def presets() -> dict[str, dict[str, Any]]:
    """The keys that each preset stands for."""
    return tomllib.loads((files("lockfeed.drivers") / "scpi_presets.toml").read_text(encoding="utf-8"))


def _line(command: str) -> str:
    if not (command.strip() and command.isascii() and command.isprintable()):
        raise ValueError(f"{command!r} is not a command. Write one line of plain ASCII text")
    if _RESETS.search(command):
        raise ValueError(f"{command!r} resets the instrument, which makes its outputs jump. Leave it out")
    return command.strip()


def _command(command: str) -> str:
    if "?" in command:
        raise ValueError(f"{command!r} is a query, whose reply nobody would read. Leave the query out")
    return _line(command)


def _template(command: str) -> str:
    if not _TEMPLATE.fullmatch(command):
        raise ValueError(
            f"{command!r} must hold {{value}} once, and no other braces. "
            'Write it like "SOUR:VOLT {value}", or "SOUR:VOLT {value:.3f}" for three decimals'
        )
    return _command(command)


def _query(query: str) -> str:
    if "{" in query:
        raise ValueError(f'{query!r} is a query and takes no value. Write it like "MEAS:VOLT?"')
    return _line(query)


Template = Annotated[str, AfterValidator(_template)]
Query = Annotated[str, AfterValidator(_query)]
Commands = Annotated[
    tuple[Annotated[str, AfterValidator(_command)], ...],
    BeforeValidator(lambda value: [value] if isinstance(value, str) else value),
]


class ScpiSettings(LinkSettings):
    """The keys of `driver = "scpi"`."""

    preset: Annotated[str | None, AnyCase] = Field(None, description="An instrument whose commands are known")
    outputs: dict[str, Template] = Field({}, description="Per output, the command that sets it to {value}")
    readback: dict[str, Query] = Field({}, description="Per output, the query that tells where it is")
    inputs: dict[str, Query] = Field({}, description="Per input, the query that reads it")
    setup: Commands = Field((), description="Commands sent before a run and after each reconnection")
    units: dict[str, str] = Field({}, description="Per channel, its unit")
    ranges: dict[str, tuple[Quantity, Quantity]] = Field({}, description="Per output, the range it can reach")
    steps: dict[str, Annotated[Quantity, Field(ge=0)]] = Field({}, description="Per output, its resolution")

    @model_validator(mode="after")
    def _check_channels(self) -> Self:
        if self.preset is not None and self.preset not in presets():
            near = get_close_matches(self.preset, presets(), 1)
            remedy = f"Did you mean {near[0]!r}?" if near else f"Choose from {', '.join(presets())}"
            raise ValueError(f"there is no preset {self.preset!r}. {remedy}")
        outputs, inputs = self.merged("outputs"), self.merged("inputs")
        if not outputs and not inputs:
            raise ValueError('it has no channels. Give a preset, or inputs = { signal = "MEAS:VOLT?" }')
        for key in ("readback", "ranges", "steps", "units"):
            known = [*outputs, *(inputs if key == "units" else ())]
            for channel in sorted(getattr(self, key).keys() - known):
                raise ValueError(f"{key} names {channel!r}, which is no such channel. Choose from {known}")
        for channel, (low, high) in self.ranges.items():
            if low >= high:
                raise ValueError(f"the range of {channel!r} is empty. Give the lower end first")
        return self

    def from_preset(self, key: str, default: Any) -> Any:
        return presets()[self.preset].get(key, default) if self.preset else default

    def merged(self, key: str) -> dict[str, Any]:
        """A table of the preset's, with this file's entries on top."""
        return {**self.from_preset(key, {}), **getattr(self, key)}

    def with_preset_link(self) -> Self:
        """With the preset's link settings where the file gives none."""
        link = self.from_preset("link", {})
        return self.model_copy(update={key: link[key] for key in link.keys() - self.model_fields_set})


def _formatter(template: str) -> tuple[Callable[[float], str], float]:
    """The function that fills in a template, and the resolution that its format imposes."""
    match = _TEMPLATE.fullmatch(template)
    assert match
    head, spec, decimals, tail = match.groups()
    step = 10.0 ** -int(decimals or 6) if spec and spec[-1] in "fF" else 0.0
    # By default every digit: a rounded value could lie beyond a limit.
    return (lambda value: f"{head}{float(value):{spec or ''}}{tail}"), step


class Scpi(LineInstrument[ScpiSettings]):
    """Sends only the commands in its settings, `*IDN?` and, to vet a set-up or a check, `SYST:ERR?`."""

    Settings = ScpiSettings

    def __init__(self, name: str, settings: ScpiSettings) -> None:
        super().__init__(name, settings.with_preset_link())
        units, ranges, steps = (settings.merged(key) for key in ("units", "ranges", "steps"))
        self._readback: dict[str, str] = settings.merged("readback")
        self._queries: dict[str, str] = settings.merged("inputs")
        self._commands: dict[str, Callable[[float], str]] = {}
        outputs = {}
        for channel, template in settings.merged("outputs").items():
            self._commands[channel], step = _formatter(template)
            low, high = ranges.get(channel, (-math.inf, math.inf))
            outputs[channel] = Output(units.get(channel, ""), (low, high), max(step, steps.get(channel, 0.0)))
        self.outputs = outputs
        self.inputs = {channel: Input(units.get(channel, "")) for channel in self._queries}
        self._setup: list[str] = []
        self._has_error_queue = True
        # Per output: the last value sent, the last value read back, and the largest of those.
        self._written: dict[str, float] = {}
        self._seen: dict[str, float] = {}
        self._scale: dict[str, float] = {}

    def connect(self) -> str:
        self._written.clear()
        self._setup = []
        self.link.open()
        try:
            identity = self.session.identify(self.settings.from_preset("hint", ""))
        except InstrumentError:
            if self.session.identity or self.settings.preset or not self._answers_without_identity():
                raise
            return "an instrument that does not answer *IDN?"
        if not re.search(self.settings.from_preset("identity", ""), identity, re.IGNORECASE):
            problem = f"it is {identity!r}, not the {self.settings.preset} that the rig file names"
            raise self.link.error(problem, "Check the address and the preset.")
        if self.link.address.kind == "serial":
            self.session.write(*self.settings.from_preset("serial_start", ()))
        return identity

    def prepare(self, outputs: Sequence[str], inputs: Sequence[str]) -> None:
        self._require(outputs, inputs)
        by_channel = self.settings.from_preset("setup", {})
        preset = [command for channel in (*outputs, *inputs) for command in by_channel.get(channel, ())]
        self._setup = [*dict.fromkeys(preset), *self.settings.setup]
        if self._setup:
            self.session.write("*CLS", *self._setup)
            self.session.confirm()
            if errors := self._errors():
                raise self.link.error(f"it refused the set-up: {errors[0]}", "Check the commands in setup.")

    def write(self, channel: str, value: float) -> None:
        self.session.write(*self._encode([(channel, value)]))

    def read(self, channel: str) -> float:
        return self.exchange((), channel)

    def exchange(self, writes: Sequence[tuple[str, float]], channel: str) -> float:
        return self._ask(self._queries[channel], *self._encode(writes))

    def read_output(self, channel: str) -> float | None:
        if channel not in self._readback:
            return None
        value = self._seen[channel] = self._ask(self._readback[channel])
        self._scale[channel] = max(self._scale.get(channel, 0.0), abs(value))
        return value

    def confirm(self) -> None:
        if self.session.unconfirmed:
            self._verify_outputs()

    def check(self, outputs: Sequence[str], inputs: Sequence[str]) -> list[str]:
        warnings = [f"{self.name} has this in its error queue: {entry}" for entry in self._errors()]
        if not self.session.identity:
            warnings.append(f"{self.name} does not answer *IDN?, so a doubled reply could go unnoticed")
        try:
            self._require(outputs, inputs)
        except InstrumentError as error:
            warnings.append(str(error))
        return warnings

    def _encode(self, writes: Sequence[tuple[str, float]]) -> list[str]:
        if self._written and time.perf_counter() - self.session.heard_s > _RESTART_S:
            self._verify_outputs()
        self._written.update(writes)
        return [self._commands[channel](value) for channel, value in writes]

    def _ask(self, query: str, *before: str) -> float:
        try:
            return self.session.query(query, parse_number, *before)
        except MissedReplyError as error:
            if self._setup or not self._outputs_are_as_written():
                raise self.link.error(f"it missed {query} and may have restarted", error.remedy) from error
            raise

    def _outputs_are_as_written(self) -> bool:
        try:
            return all(
                math.isclose(self.session.query_number(self._readback[channel]), value, rel_tol=1e-4)
                for channel, value in self._written.items()
                if channel in self._readback
            )
        except ReadingError:
            return False

    def _verify_outputs(self) -> None:
        """Wait for the instrument, and raise if an output has left the value last sent."""
        for channel, written in self._written.items():
            before = self._seen.get(channel, math.inf)
            try:
                now = self.read_output(channel)
            except ReadingError as error:
                raise self.link.error(f"{channel} cannot be read back ({error.problem})") from error
            # Rounding and slow settling never take an output further from its setting than it was.
            if now is not None and abs(now - written) > max(abs(before - written), self._scale[channel] / 10):
                problem = f"{channel} is at {now:g} although it was set to {written:g}"
                raise self.link.error(problem, "It restarted, or someone else changed it.")
        if self._readback.keys() & self._written:
            return
        if self.session.identity:
            self.session.resynchronise()
        elif self._queries:
            with suppress(ReadingError):
                self._ask(next(iter(self._queries.values())))

    def _answers_without_identity(self) -> bool:
        for query in [*self._readback.values(), *self._queries.values()][:1]:
            with suppress(InstrumentError):
                self.link.open()
                self.session.query_number(query)
                return True
        return False

    def _require(self, outputs: Sequence[str], inputs: Sequence[str]) -> None:
        """Refuse a state that only the user may change, since changing it would move an output."""
        for rule in self.settings.from_preset("require", ()):
            if {*outputs, *inputs} & {*rule["channels"]}:
                reply = self.session.query(rule["query"], str)
                if not re.fullmatch(rule["reply"], reply, re.IGNORECASE):
                    raise self.link.error(
                        f"{rule['problem']} ({rule['query']} gives {reply})", rule["remedy"]
                    )

    def _errors(self) -> list[str]:
        """Empty the error queue, if there is one."""
        entries: list[str] = []
        while self._has_error_queue and self.session.identity and len(entries) < _ERROR_QUEUE_LENGTH:
            try:
                entry = self.session.query("SYST:ERR?", str)
            except MissedReplyError:
                self._has_error_queue = False
                break
            match = _ERROR_ENTRY.fullmatch(entry)
            if not match or int(match[1]) == 0:
                break
            entries.append(entry)
        return entries
