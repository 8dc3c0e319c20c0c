"""`driver = "epics"`: process variables as outputs and detectors, and motor records as motors."""

import math
import re
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from lockfeed.controller.errors import (
    InstrumentError,
    MinusInfinityError,
    OutputError,
    OverloadError,
    ReadingError,
)
from lockfeed.controller.extras import install_command
from lockfeed.controller.fields import AnyCase, Seconds
from lockfeed.controller.instruments.base import Input, InstrumentSettings, Output
from lockfeed.controller.instruments.motor import MotorController, MotorOutput

if TYPE_CHECKING:
    from lockfeed.drivers.epics_link import Link, Put

_MINOR, _MAJOR, _INVALID = 1, 2, 3
_SEVERITIES = {_MINOR: "minor", _MAJOR: "major", _INVALID: "invalid"}
_STATUSES = (
    *("NO_ALARM", "READ", "WRITE", "HIHI", "HIGH", "LOLO", "LOW", "STATE", "COS", "COMM", "TIMEOUT"),
    *("HWLIMIT", "CALC", "SCAN", "LINK", "SOFT", "BAD_SUB", "UDF", "DISABLE", "SIMM"),
)
_MOTOR_FIELDS = ("VAL", "RBV", "DMOV", "STOP", "SPMG", "HLM", "LLM", "HLS", "LLS", "LVIO", "MRES", "RDBD")
_STOPPED_OR_PAUSED = (0, 1)  # of SPMG
_POLLS_S = (0.001, 0.02)  # in between, a tenth of the time waited
_START_S = 1.0  # for a motor to get going, where its IOC reports completion too early


def _name(text: str) -> str:
    if not re.fullmatch(r"[!-~]{1,200}", text := text.strip()) or len(text.partition(".")[0]) > 59:
        raise ValueError(f"{text!r:.80} is not the name of a process variable. Write it as for caget")
    return text


def _record(text: str) -> str:
    if "." in (record := _name(text).removesuffix(".VAL")):
        raise ValueError(f"{text!r} names a field. Give the motor record, {record.partition('.')[0]!r}")
    return record


def _addresses(text: str) -> str:
    words = text.replace(",", " ").split()
    parts = [re.fullmatch(r"[\w.-]+(?::(\d{1,5}))?", word, re.ASCII) for word in words]
    if not words or not all(part and int(part[1] or 0) < 65_536 for part in parts):
        raise ValueError(f'{text!r:.80} is not a list of hosts. Write "ioc1" or "10.0.0.5 10.0.0.6:5066"')
    return " ".join(words)


Name = Annotated[str, AfterValidator(_name)]


class EpicsSettings(InstrumentSettings):
    address: Annotated[str, AfterValidator(_addresses)] | None = Field(
        None, description="The IOCs or gateways to ask; by default those of EPICS_CA_ADDR_LIST"
    )
    outputs: dict[str, Name] = Field({}, description="Per output, the process variable to write")
    readback: dict[str, Name] = Field({}, description="Per output, one that tells where it really is")
    motors: dict[str, Annotated[str, AfterValidator(_record)]] = Field(
        {}, description="Per motor, its motor record"
    )
    inputs: dict[str, Name] = Field({}, description="Per input, the process variable to read")
    trigger: dict[str, Name] = Field({}, description="Per input, one to write 1 to before each reading")
    fresh: Annotated[Literal["next", "new", "any"], AnyCase] = Field(
        "next", description="Wait for an input's next update, take one not yet read, or take any value"
    )
    settle: Seconds = Field(0.0, ge=0, le=3600, description="The wait after a motor's move")
    timeout: Seconds = Field(2.0, gt=0, le=120, description="For a reply, a completion or a fresh value")

    @model_validator(mode="after")
    def _channels_agree(self) -> Self:
        if not (self.outputs or self.motors or self.inputs):
            raise ValueError("no process variable is named. Add outputs, motors or inputs")
        for name in self.outputs.keys() & self.motors.keys():
            raise ValueError(f"{name!r} is both an output and a motor. Keep one of them")
        for key, others in (("readback", "outputs"), ("trigger", "inputs")):
            for name in getattr(self, key).keys() - getattr(self, others).keys():
                raise ValueError(f"{key} names {name!r}, which is not among the {others}. Add it there")
        return self


@dataclass
class _Move:
    target: float
    put: "Put"
    began_s: float
    under_way: bool = False  # DMOV has been seen at 0
    halted: bool = False


def _alarm(about: Any) -> str:
    return _STATUSES[about.status] if about.status < len(_STATUSES) else str(about.status)


class Epics(MotorController[EpicsSettings]):
    Settings = EpicsSettings

    def __init__(self, name: str, settings: EpicsSettings) -> None:
        super().__init__(name, settings)
        motor = MotorOutput(settle_s=settings.settle)
        self.outputs = dict.fromkeys(settings.outputs, Output()) | dict.fromkeys(settings.motors, motor)
        self.inputs = dict.fromkeys(settings.inputs, Input())
        self._open: Link | None = None
        self._moves: dict[str, _Move] = {}
        self._stamps: dict[str, tuple[int, int]] = {}  # of each input's latest reading

    @property
    def resource(self) -> str | None:
        driven = {pv.removesuffix(".VAL") for pv in (self.settings.outputs | self.settings.motors).values()}
        return f"EPICS {' '.join(sorted(driven))}" if driven else None

    @property
    def _link(self) -> "Link":
        if not self._open:
            raise InstrumentError(f"{self.name} is not connected")
        return self._open

    def connect(self) -> str:
        try:
            from lockfeed.drivers.epics_link import Link
        except ModuleNotFoundError as error:
            raise InstrumentError(
                f"{self.name} needs the `epics` extra, and {error.name} is not installed",
                f"Install it: {install_command('epics')}",
            ) from None
        settings = self.settings
        tables = (settings.outputs, settings.readback, settings.inputs, settings.trigger)
        names = [pv for table in tables for pv in table.values()]
        names += [f"{record}.{field}" for record in settings.motors.values() for field in _MOTOR_FIELDS]
        self.close()
        self._open = link = Link(names, settings.address, settings.timeout)
        for pv in names:
            if link.length(pv) != 1:
                raise InstrumentError(f"{pv} is an array", "Name a process variable that holds one number.")
        self.inputs = {name: Input(link.describe(pv)[0]) for name, pv in settings.inputs.items()}
        self.outputs = {name: self._output(pv) for name, pv in settings.outputs.items()} | {
            name: self._motor(record) for name, record in settings.motors.items()
        }
        return f"EPICS Channel Access at {', '.join(link.servers)}"

    def _output(self, pv: str) -> Output:
        """A record clamps to its drive limits without a word, so they are the output's range."""
        unit, low, high = self._link.describe(pv)
        limits = (low, high) if low < high else Output.limits
        remedy = f"The drive limits of {pv} set that range."
        return Output(unit, limits, float(self._link.is_whole(pv)), remedy)

    def _motor(self, record: str) -> MotorOutput:
        low, high = self._field(record, "LLM"), self._field(record, "HLM")
        return MotorOutput(
            unit=self._link.describe(f"{record}.VAL")[0],
            limits=(low, high) if low < high else Output.limits,
            step=abs(self._field(record, "MRES")),
            remedy=f"The soft limits {record}.LLM and .HLM set that range.",
            settle_s=self.settings.settle,
        )

    def _field(self, record: str, field: str) -> float:
        return self._link.number(f"{record}.{field}")

    def write(self, channel: str, value: float) -> None:
        if record := self.settings.motors.get(channel):
            if self._field(record, "SPMG") in _STOPPED_OR_PAUSED:  # the move would wait, and start later
                raise OutputError(f"{record} is stopped or paused", f'Set {record}.SPMG to "Go".')
            self._moves[channel] = _Move(value, self._link.put(f"{record}.VAL", value), time.monotonic())
        else:
            self._put_and_wait(self.settings.outputs[channel], value)

    def _put_and_wait(self, pv: str, value: float) -> None:
        if not self._link.put(pv, value).is_done(self.settings.timeout):
            raise InstrumentError(
                f"A write to {pv} did not complete in {self.settings.timeout:g} s",
                "Raise `timeout`. If it is a motor record, list it under `motors`.",
            )

    def read_output(self, channel: str) -> float | None:
        settings = self.settings
        record = settings.motors.get(channel)
        pv = f"{record}.RBV" if record else settings.readback.get(channel, settings.outputs[channel])
        value, about = self._link.get(pv)
        if about.severity == _INVALID and _alarm(about) == "UDF":
            return None  # nothing has been written since the IOC started
        return self._valid(pv, value, about)

    def read(self, channel: str) -> float:
        settings, pv = self.settings, self.settings.inputs[channel]
        if trigger := settings.trigger.get(channel):
            self._put_and_wait(trigger, 1)
        value, about = self._link.get(pv)
        began_s = time.monotonic()
        if settings.fresh != "any":
            # The value that is there already may be from before the output moved.
            old = self._stamps.get(channel) if trigger or settings.fresh == "new" else _stamp(about)
            while _stamp(about) == old:
                if (waited_s := time.monotonic() - began_s) > settings.timeout:
                    self._valid(pv, value, about)
                    raise self._stale(pv)
                time.sleep(min(max(waited_s / 10, _POLLS_S[0]), _POLLS_S[1]))
                value, about = self._link.get(pv)
            self._stamps[channel] = _stamp(about)
        return self._valid(pv, value, about)

    def _stale(self, pv: str) -> ReadingError:
        return ReadingError(
            f"{pv} is stale: its time stamp has not changed for {self.settings.timeout:g} s",
            f'If it scans slowly, raise `timeout`. If it is passive, give a `trigger`, such as "'
            f'{pv.partition(".")[0]}.PROC".',
        )

    def _valid(self, pv: str, value: float, about: Any) -> float:
        """Lesser alarms mark a value that someone dislikes, such as little light, and it is still true."""
        if _alarm(about) == "HWLIMIT" and about.severity:
            raise OverloadError(f"{pv} is at its hardware's limit", "Lower the detector's gain.")
        if about.severity == _INVALID:
            raise ReadingError(
                f"{pv} is invalid ({_alarm(about)} alarm)", "Look at that record and its device."
            )
        if value == -math.inf:
            raise MinusInfinityError(f"{pv} reads {value}", "Look at that record and its device.")
        if not math.isfinite(value):
            raise ReadingError(f"{pv} reads {value}", "Look at that record and its device.")
        return value

    def is_moving(self, channel: str) -> bool:
        record, move = self.settings.motors[channel], self._moves.get(channel)
        # In this order: just after a write, DMOV may still show the 1 from before it.
        complete = not move or move.put.is_done()
        moving = not self._field(record, "DMOV")
        if not move:
            return moving
        move.under_way |= moving
        if moving or not complete:
            return True
        position, about = self._link.get(f"{record}.RBV")
        near = max(self._field(record, "RDBD"), self.outputs[channel].step)
        short = abs(position - move.target) > near and not move.halted
        if error := self._why_failed(record, move.target, position, about, short=short):
            del self._moves[channel]
            raise error
        if short and not move.under_way and time.monotonic() - move.began_s < _START_S:
            return True
        del self._moves[channel]
        return False

    def _why_failed(
        self, record: str, target: float, position: float, about: Any, *, short: bool
    ) -> InstrumentError | None:
        """A move also completes when it has been refused or stopped."""
        if about.severity == _INVALID:
            return InstrumentError(
                f"{record} has lost its controller ({_alarm(about)} alarm)", "Check the controller's cable."
            )
        if short and self._field(record, "LVIO"):
            limits = f"{self._field(record, 'LLM'):g} to {self._field(record, 'HLM'):g}"
            return OutputError(
                f"{record} refused to go to {target:g}: its soft limits are {limits}",
                "Narrow the axis's limits, with room for the backlash correction.",
            )
        if short and (self._field(record, "HLS") or self._field(record, "LLS")):
            return OutputError(
                f"{record} ran into a limit switch at {position:g}",
                "Narrow the axis's limits to stay clear of it.",
            )
        if about.severity == _MAJOR and _alarm(about) == "STATE":
            return OutputError(
                f"{record} reports a stall or a fault of its controller, at {position:g}",
                f"Look for an obstacle, and at {record}.MSTA.",
            )
        return None

    def halt(self, channel: str) -> None:
        if move := self._moves.get(channel):
            move.halted = True
        self._link.tell(f"{self.settings.motors[channel]}.STOP", 1)

    def check(self, outputs: Sequence[str], inputs: Sequence[str]) -> list[str]:
        settings = self.settings
        driven = [settings.outputs.get(name) or f"{settings.motors[name]}.VAL" for name in outputs]
        warnings = [
            f"The IOC does not let this user or computer write to {pv}. Ask for write access to it."
            for pv in driven
            if not self._link.is_writable(pv)
        ]
        for pv in (*driven, *(settings.inputs[name] for name in inputs)):
            if (about := self._link.get(pv)[1]).severity and _alarm(about) != "UDF":
                warnings.append(
                    f"{pv} is in {_SEVERITIES[about.severity]} alarm ({_alarm(about)}). Look at it."
                )
        if inputs and settings.fresh == "any":
            warnings.append('With fresh = "any", a detector that has stopped updating goes unnoticed.')
        return warnings

    def close(self) -> None:
        link, self._open = self._open, None
        self._moves.clear()
        if link:
            link.close()


def _stamp(about: Any) -> tuple[int, int]:
    return about.stamp.secondsSinceEpoch, about.stamp.nanoSeconds
