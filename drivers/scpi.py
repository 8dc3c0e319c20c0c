"""Any source or meter that takes commands as lines of text."""

import math
import re
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

from lockfeed.controller.errors import InstrumentError, ReadingError
from lockfeed.controller.instruments.base import Input, Output
from lockfeed.drivers.scpi_settings import Requirement, ScpiSettings, formatter
from lockfeed.drivers.transports.instrument import LineInstrument
from lockfeed.drivers.transports.replies import is_plain_text, last_place
from lockfeed.drivers.transports.session import MissedReplyError

_ERROR_ENTRY = re.compile(r"([-+]?[0-9]{1,6})\s*(?:,.*)?")
_ERROR_QUEUE_LENGTH = 20
#: No instrument restarts faster than this, so only a longer silence can hide a restart.
_RESTART_S = 0.5


class Scpi(LineInstrument[ScpiSettings]):
    """Sends only the commands in its settings, `*IDN?` and, to vet them, `*CLS` and `SYST:ERR?`."""

    Settings = ScpiSettings

    def __init__(self, name: str, settings: ScpiSettings) -> None:
        super().__init__(name, settings.with_preset_link())
        self._commands = commands = settings.commands()
        self._setters: dict[str, Callable[[float], str]] = {}
        self._printed: dict[str, Callable[[float], float]] = {}
        outputs = {}
        for channel, template in commands.outputs.items():
            self._setters[channel], self._printed[channel], step = formatter(template)
            limits = commands.ranges.get(channel, (-math.inf, math.inf))
            step = max(step, commands.steps.get(channel, 0.0))
            outputs[channel] = Output(commands.units.get(channel, ""), limits, step)
        self.outputs = outputs
        self.inputs = {channel: Input(commands.units.get(channel, "")) for channel in commands.inputs}
        self._prepared = False
        self._has_error_queue = True
        # Per output that can be read back: the last value sent, the last one seen, and the largest seen.
        self._written: dict[str, float] = {}
        self._seen: dict[str, float] = {}
        self._scale: dict[str, float] = {}
        # These outlive a reconnection: the last value sent, and the finest place that a read-back has shown.
        self._meant: dict[str, float] = {}
        self._place: dict[str, float] = {}

    def connect(self) -> str:
        commands, self._prepared = self._commands, False
        self._written.clear()
        self.link.open()
        if self.link.address.kind == "serial":
            self.session.write(*commands.serial_start)
        try:
            identity = self.session.identify(commands.hint)
        except InstrumentError:
            if self.session.identity or commands.identity or not self._answers_without_identity():
                raise
            return "an instrument that does not answer *IDN?"
        if not re.search(commands.identity, identity, re.IGNORECASE):
            problem = f"it is {identity!r}, not the {self.settings.preset} that the rig file names"
            raise self.link.error(problem, "Check the address and the preset.")
        self.session.write(*commands.start)
        return identity

    def prepare(self, outputs: Sequence[str], inputs: Sequence[str]) -> None:
        if self._commands.setup:
            self._set_up(outputs)
        for rule in self._unmet([*outputs, *inputs]):
            if not rule.at_zero or any(self.read_output(channel) != 0 for channel in self.outputs):
                raise self.link.error(rule.problem, rule.remedy)
            self.session.write(*rule.at_zero)
        self._prepared = True

    def write(self, channel: str, value: float) -> None:
        self.session.write(*self._encode([(channel, value)]))

    def read(self, channel: str) -> float:
        return self.exchange((), channel)

    def exchange(self, writes: Sequence[tuple[str, float]], channel: str) -> float:
        if not self._prepared:
            for rule in self._unmet([channel]):
                raise ReadingError(f"{self.name}.{channel} cannot be read: {rule.problem}", rule.remedy)
        return self._ask(self._commands.inputs[channel], *self._encode(writes))

    def read_output(self, channel: str) -> float | None:
        if channel not in self._commands.readback:
            return None
        value = self._seen[channel] = self._ask(self._commands.readback[channel])
        self._scale[channel] = max(self._scale.get(channel, 0.0), abs(value))
        if not value:
            return value  # what a restart leaves, and often printed without decimals
        place = self._place[channel] = min(self._place.get(channel, math.inf), last_place(self.session.reply))
        # A read-back with few digits only confirms what was sent; a ramp from it would begin with a jump.
        meant = self._meant.get(channel, math.inf)
        return meant if abs(value - meant) <= place / 2 else value

    def nearest(self, channel: str, value: float) -> float:
        if self.outputs[channel].step:
            value = super().nearest(channel, value)
        return self._printed[channel](value)

    def confirm(self) -> None:
        if not self.session.unconfirmed:
            return
        if self._written:
            self._verify(next(reversed(self._written)))
        elif self.session.identity:
            self.session.confirm()
        else:
            with suppress(ReadingError):  # any reply will do, and none at all is an InstrumentError
                self._ask(self._any_query())

    def check(self, outputs: Sequence[str], inputs: Sequence[str]) -> list[str]:
        warnings = [f"{self.name} has this in its error queue: {entry}" for entry in self._errors()]
        warnings += [f"{self.name}: {rule.problem}. {rule.remedy}" for rule in self._unmet(outputs)]
        if not self.session.identity:
            warnings.append(f"{self.name} does not answer *IDN?, so a doubled reply could go unnoticed")
        return warnings

    def _set_up(self, outputs: Sequence[str]) -> None:
        found = {channel: self.read_output(channel) for channel in outputs}
        self.session.write("*CLS", *self._commands.setup)
        if errors := self._errors():
            raise self.link.error(f"it refused the set-up: {errors[0]}", "Check the commands in setup.")
        for channel, before in found.items():
            now = self.read_output(channel)
            # The first ramp would start from the wrong place. A read-back that is only noisy does not repeat.
            if now != before and now == self.read_output(channel):
                problem = f"the set-up changed the reading of {channel} from {before:g} to {now:g}"
                raise self.link.error(problem, "Run again, or take the command that does it out of setup.")

    def _encode(self, writes: Sequence[tuple[str, float]]) -> list[str]:
        if writes and time.perf_counter() - self.session.heard_s > _RESTART_S:
            for channel in self._written:
                self._verify(channel)
        commands = []
        for channel, value in writes:
            commands.append(self._setters[channel](value))
            if channel in self._commands.readback:
                self._written[channel] = self._meant[channel] = value
        return commands

    def _ask(self, query: str, *before: str) -> float:
        try:
            return self.session.query_number(query, *before)
        except MissedReplyError as error:
            # It may have restarted, and there is no asking whether it still has these settings.
            if self._commands.setup or self.settings.preset:
                raise InstrumentError(error.problem, error.remedy) from error
            raise

    def _verify(self, channel: str) -> None:
        """Wait for the instrument, and raise if this output has left the value last sent."""
        written, before = self._written[channel], self._seen.get(channel, math.inf)
        try:
            now = self.read_output(channel)
        except MissedReplyError as error:
            raise InstrumentError(error.problem, error.remedy) from error
        except ReadingError:
            return  # it answered, though badly
        # Rounding and slow settling never take an output further from its setting than it was.
        if now is not None and abs(now - written) > max(abs(before - written), self._scale[channel] / 10):
            problem = f"{channel} is at {now:g} although it was set to {written:g}"
            raise self.link.error(problem, "Check whether it lost power or was moved by hand.")

    def _any_query(self) -> str:
        return next(iter([*self._commands.readback.values(), *self._commands.inputs.values()]), "")

    def _answers_without_identity(self) -> bool:
        if query := self._any_query():
            with suppress(InstrumentError):
                self.link.open()
                self.session.query_number(query)
                return True
        return False

    def _unmet(self, channels: Sequence[str]) -> Iterator[Requirement]:
        for rule in self._commands.require:
            applies = any(channel in rule.channels for channel in channels)
            if applies and not re.fullmatch(rule.reply, self.session.query(rule.query, _plain_text)):
                yield rule

    def _errors(self) -> list[str]:
        """Empty the error queue, if there is one."""
        entries: list[str] = []
        while self._has_error_queue and self.session.identity and len(entries) < _ERROR_QUEUE_LENGTH:
            try:
                match = _ERROR_ENTRY.fullmatch(self.session.query("SYST:ERR?", _plain_text))
            except MissedReplyError:
                self._has_error_queue, match = False, None
            if not match or int(match[1]) == 0:
                break
            entries.append(match[0])
        return entries


def _plain_text(reply: str) -> str:
    if not is_plain_text(reply):
        raise ReadingError("the reply is garbled")
    return reply
