"""Which instrument channel plays which part. Touches no hardware."""

import copy
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from lockfeed.controller.errors import LockfeedError, OutputError, SettingsError
from lockfeed.controller.instruments.base import Instrument, Output
from lockfeed.controller.instruments.registry import driver_class
from lockfeed.controller.settings.axis import AxisSettings
from lockfeed.controller.settings.schema import RigSettings
from lockfeed.controller.spelling import suggest
from lockfeed.controller.units import same_unit


class Channel(NamedTuple):
    instrument: Instrument[Any]
    name: str

    def __str__(self) -> str:
        return f"{self.instrument.name}.{self.name}"

    @property
    def output(self) -> Output:
        return self.instrument.outputs[self.name]

    def floor_warning(self, reading: float) -> str | None:
        """A warning and no overload, since darkness beside a peak reads the same."""
        if not -math.inf < reading <= self.instrument.inputs[self.name].floor:
            return None
        return (
            f"{self} is at the bottom of its range, where it cannot tell a lower signal. Unless the detector "
            "is only dark, add an offset to it or reverse its polarity."
        )


class Wiring:
    """The instruments of a rig, with the channels that its axes and detector name."""

    def __init__(self, settings: RigSettings, supplied: Mapping[str, Instrument[Any]]) -> None:
        self._known = {
            name: driver_class(table.driver)(name, table)
            for name, table in settings.instruments.items()
            if name not in supplied
        }
        for name, instrument in supplied.items():
            if not isinstance(instrument, Instrument):
                raise SettingsError(
                    f"instruments[{name!r}] is not an Instrument",
                    "Wrap it with a function of lockfeed.drivers.",
                )
            instrument.name = name
            self._known[name] = instrument
        self.outputs = [
            self._find(f"axes[{number}].output", axis.output, "outputs")
            for number, axis in enumerate(settings.axes, 1)
        ]
        if twice := [channel for channel in self.outputs if self.outputs.count(channel) > 1]:
            raise SettingsError(f"axes: two axes have output = '{twice[0]}'", "Give each axis its own.")
        #: The slow outputs, by the index of the axis that each offloads.
        self.offloads: dict[int, Channel] = {}
        for index, axis in enumerate(settings.axes):
            if axis.offload:
                key = f"axes[{index + 1}].offload.output"
                channel = self._find(key, axis.offload.output, "outputs")
                if channel in (*self.outputs, *self.offloads.values()):
                    raise SettingsError(f"{key}: {channel} is already in use", "Name an output of its own.")
                self.offloads[index] = channel
        table = settings.detector
        self.detector = self._find("detector.input", table.input, "inputs")
        self._detector_unit = "" if table.reference else table.unit
        self.reference = self._optional("detector.reference", table.reference)
        self.gate = self._optional("detector.hold_input", table.hold_input)
        self.level = self._optional("lockin.level_input", settings.lockin.level_input)
        self.inputs = [c for c in (self.detector, self.reference, self.gate, self.level) if c]
        #: Those that the lock itself uses. One that has no part at all is never connected.
        self.instruments = list(dict.fromkeys(c.instrument for c in (*self.outputs, *self.inputs)))

    @property
    def detector_unit(self) -> str:
        """Of the detector's own readings. A driver may learn it only once it is connected."""
        return self._detector_unit or self.detector.instrument.inputs[self.detector.name].unit

    def channels_of(self, instrument: Instrument[Any]) -> tuple[list[str], list[str]]:
        """The names of its outputs and of its inputs that are in use."""
        return (
            [c.name for c in (*self.outputs, *self.offloads.values()) if c.instrument is instrument],
            [channel.name for channel in self.inputs if channel.instrument is instrument],
        )

    def of_offloads(self) -> dict[tuple[int, ...], "Wiring"]:
        """For each instrument with slow outputs, a wiring of those alone, by the axes that they offload."""
        parts = {}
        for instrument in dict.fromkeys(channel.instrument for channel in self.offloads.values()):
            own = {i: channel for i, channel in self.offloads.items() if channel.instrument is instrument}
            parts[tuple(own)] = part = copy.copy(self)
            part.outputs, part.inputs, part.offloads, part.instruments = (
                list(own.values()),
                [],
                {},
                [instrument],
            )
        return parts

    def check_offloads(self, settings: RigSettings) -> None:
        """Refuse limits that a slow output cannot follow."""
        for index, channel in self.offloads.items():
            if offload := settings.axes[index].offload:
                _check_axis(f"axes[{index + 1}].offload", offload.as_axis(), channel)

    def check(self, settings: RigSettings) -> None:
        """Refuse axes that their outputs cannot follow."""
        for number, (axis, channel) in enumerate(zip(settings.axes, self.outputs, strict=True), 1):
            _check_axis(f"axes[{number}]", axis, channel)

    def check_reach(self, settings: RigSettings) -> None:
        """Raise `OutputError` where a setting of a connected instrument would make its output clip."""
        for number, (axis, channel) in enumerate(zip(settings.axes, self.outputs, strict=True), 1):
            if channel.output.remedy:
                _check_range(f"axes[{number}]", axis, channel, OutputError)

    def _optional(self, key: str, reference: str | None) -> Channel | None:
        return None if reference is None else self._find(key, reference, "inputs")

    def _find(self, key: str, reference: str, kind: str) -> Channel:
        channels = {
            f"{owner}.{name}": Channel(instrument, name)
            for owner, instrument in self._known.items()
            for name in getattr(instrument, kind)
        }
        wanted = reference.strip()
        matches = [
            channel
            for name, channel in channels.items()
            if wanted == channel.instrument.name or wanted.lower() == name.lower()
        ]
        if wanted in channels or len(matches) == 1:
            return channels.get(wanted) or matches[0]
        remedy = suggest(wanted, channels) if channels else "Add it to a table under [instruments]."
        raise SettingsError(f"{key}: {reference!r} is not one of the instruments' {kind}", remedy)


def _check_axis(key: str, axis: AxisSettings, channel: Channel) -> None:
    output, (low, high) = channel.output, axis.limits
    if output.unit and axis.unit and not same_unit(output.unit, axis.unit):
        raise SettingsError(
            f"{key} is given in {axis.unit}, but {channel} takes {output.unit}",
            f'Set unit = "{output.unit}" on the axis, and give its numbers in {output.unit}.',
        )
    _check_range(key, axis, channel, SettingsError)
    if output.step > (high - low) / 4:
        raise SettingsError(
            f"{key}.limits span under four steps of {channel}, which moves by {output.step:g}",
            "Widen them, or use a finer output.",
        )


def _check_range(key: str, axis: AxisSettings, channel: Channel, refusal: type[LockfeedError]) -> None:
    output, (low, high) = channel.output, axis.limits
    if low < output.limits[0] or high > output.limits[1]:
        raise refusal(
            f"{key}.limits: [{low:g}, {high:g}] go beyond the range of {channel}, which is "
            f"[{output.limits[0]:g}, {output.limits[1]:g}]",
            f"Narrow the limits. {output.remedy}".rstrip(),
        )
