"""The links to a rig's instruments, and which of them are down."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

from lockfeed.controller.clock import Clock, RealClock
from lockfeed.controller.errors import (
    InstrumentError,
    MinusInfinityError,
    OutputError,
    ReadingError,
    UnderloadError,
)
from lockfeed.controller.hardware.wiring import Channel, Wiring
from lockfeed.controller.instruments.base import Instrument
from lockfeed.controller.units import is_decibels

P = ParamSpec("P")
T = TypeVar("T")


class Bench:
    def __init__(self, wiring: Wiring, clock: Clock, *, is_shared: bool = False) -> None:
        self.wiring = wiring
        self.clock = clock
        self.identities: dict[str, str] = {}
        self.down: set[Instrument[Any]] = set(wiring.instruments)
        #: Where an earlier run has left the outputs, if one has moved them.
        self.left_at: list[float] = []
        #: Called when a link is back, since a motor may have travelled on without it.
        self.after_connect: Callable[[], None] = lambda: None
        self._prepared: set[Instrument[Any]] = set()
        #: Whether another bench opens and closes these links.
        self.is_shared = is_shared
        #: A bench for each instrument with slow outputs, by the axes that they offload.
        self.slow = {
            axes: Bench(
                part,
                RealClock() if isinstance(clock, RealClock) else clock,  # it may get a thread of its own
                is_shared=part.instruments[0] in wiring.instruments,
            )
            for axes, part in wiring.of_offloads().items()
        }

    @property
    def owners(self) -> list["Bench"]:
        """This bench, and those of the instruments that only offload."""
        return [self, *(bench for bench in self.slow.values() if not bench.is_shared)]

    @property
    def all_identities(self) -> dict[str, str]:
        return {name: text for bench in self.owners for name, text in dict(bench.identities).items()}

    def call(self, method: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> T:
        """Call a method of an instrument, noting it as down if its link fails."""
        try:
            return method(*args, **kwargs)
        except InstrumentError as error:
            if not isinstance(error, ReadingError | OutputError):
                self.down.add(method.__self__)  # type: ignore[attr-defined]
            raise

    def read(self, channel: Channel, writes: Sequence[tuple[str, float]] | None = None) -> float:
        """One reading, straight after any `writes` to the same instrument. Only a dark detector gives −∞."""
        instrument, name = channel
        try:
            value = (
                self.call(instrument.exchange, writes, name) if writes else self.call(instrument.read, name)
            )
        except UnderloadError as error:
            if channel != self.wiring.detector:
                raise
            return self._darkness(error)
        return value if value == -math.inf and channel == self.wiring.detector else finite(value, channel)

    def _darkness(self, error: UnderloadError) -> float:
        """Only the unit tells darkness from a voltmeter's negative overload, which may be the brightest."""
        unit = self.wiring.detector_unit
        if is_decibels(unit) or (not unit and isinstance(error, MinusInfinityError)):
            return -math.inf
        if unit:
            raise error
        remedy = (
            f'{error.remedy} If it reads in decibels, this is darkness: add unit = "dB" under [detector].'
        )
        raise UnderloadError(error.problem, remedy) from None

    def connect(self) -> None:
        """Open each link that is down, and report all that fail at once.

        A sound link is left alone: reopening a port can reset the board behind it.
        """
        failures = []
        for instrument in self.wiring.instruments:
            if instrument in self.down:
                instrument.close()
                self._prepared.discard(instrument)
                try:
                    self.identities[instrument.name] = instrument.connect()
                    self.down.discard(instrument)
                    self.after_connect()
                except InstrumentError as error:
                    failures.append(error)
        if failures:
            raise failures[0] if len(failures) == 1 else InstrumentError("\n".join(map(str, failures)))

    def prepare(self) -> None:
        """Apply the run's settings to each instrument that has been connected since."""
        for instrument in self.wiring.instruments:
            if instrument not in self._prepared and instrument not in self.down:
                self.call(instrument.prepare, *self.wiring.channels_of(instrument))
                self._prepared.add(instrument)

    def changes(self, *, forget: bool) -> list[str]:
        """The settings that the drivers have changed on their instruments, in words."""
        said = []
        for instrument in self.wiring.instruments:
            said += [f"On {instrument.name}, lockfeed {change}" for change in instrument.reported_changes]
            if forget:
                instrument.reported_changes = ()
        return said

    def close(self) -> None:
        for instrument in self.wiring.instruments:
            instrument.close()
            self.down.add(instrument)


def finite(value: float, channel: Channel) -> float:
    """A last check, since a lab's own driver may let NaN through."""
    if not math.isfinite(value):
        raise ReadingError(f"{channel} read {value}", "Check the instrument's range and input.")
    return value
