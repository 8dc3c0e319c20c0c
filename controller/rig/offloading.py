"""Slow actuators that keep the fast ones near their centres, beside whatever holds the lock."""

import contextlib
import math
from collections.abc import Callable, Iterator

from lockfeed.controller.errors import InstrumentError, LockfeedError, OutputError, SettingsError
from lockfeed.controller.feed import Feed
from lockfeed.controller.hardware.actuators import Actuators
from lockfeed.controller.hardware.context import Context
from lockfeed.controller.hardware.slow_outputs import SlowOutputs
from lockfeed.controller.rig.offload import TRACKING, Offload
from lockfeed.controller.telemetry import EventKind, Offloads, Update

_RETRY_S = (0.5, 30.0)
_ALL_CLEAR_S = 60.0  # at least, between two, so that a link that comes and goes does not fill the log
_MOST_FAULTS = 3  # in a row on a link of the fast loop, since each of them interrupts the lock


class _Link:
    """The offloads on one instrument, and what its faults mean for them."""

    def __init__(self, context: Context, outputs: SlowOutputs, axes: list[int]) -> None:
        self._context, self.outputs = context, outputs
        self.offloads = {axis: Offload(context, axis, outputs, index) for index, axis in enumerate(axes)}
        self._faults, self._retry_s, self._under_way = 0, -math.inf, False
        self._warned, self._cleared_s = False, -math.inf

    def attend(self, may_read: bool) -> None:
        outputs, now_s = self.outputs, self._context.bench.clock.now_s()
        with self.guarded():
            if not outputs.has_arrived():
                return
            if self._under_way and not outputs.bench.down:
                self._faults = 0
                if self._warned and now_s >= self._cleared_s + _ALL_CLEAR_S:
                    self._warned, self._cleared_s = False, now_s
                    self._context.journal.event(
                        EventKind.COMMAND, f"Offloading goes on: {outputs.instrument.name} works again"
                    )
            target = [offload.next_target() for offload in self.offloads.values()]
            # After a fault, a move to nowhere tries the link.
            is_wanted = self._faults > 0 or any(x is not None for x in target)
            self._under_way = is_wanted and now_s >= self._retry_s and self._is_tracking()
            if self._under_way:
                outputs.depart(target, may_read=may_read)

    def _is_tracking(self) -> bool:
        return self._context.journal.status[0] in TRACKING

    @contextlib.contextmanager
    def guarded(self, strict: bool = False) -> Iterator[None]:
        """`strict` is for the start of a run, when someone is there to mend what no retry will."""
        try:
            yield
        except (InstrumentError, SettingsError) as error:
            if strict and isinstance(error, SettingsError | OutputError):
                raise
            self._fail(error)
        finally:
            self.pass_on_remarks()

    def pass_on_remarks(self) -> None:
        while not self.outputs.remarks.empty():
            self._context.journal.warn(f"remark {self.outputs.instrument.name}", self.outputs.remarks.get())

    def _fail(self, error: LockfeedError) -> None:
        """The lock goes on without the slow output, unless it needs the same link."""
        context, bench = self._context, self.outputs.bench
        self._faults, self._under_way, self._warned = self._faults + 1, False, True
        final = isinstance(error, OutputError) or (bench.is_shared and self._faults >= _MOST_FAULTS)
        wait_s = math.inf if final else min(_RETRY_S[0] * 2 ** min(self._faults - 1, 10), _RETRY_S[1])
        self._retry_s = context.bench.clock.now_s() + wait_s
        outlook = "has stopped until you hold and resume" if final else "waits, and will try again"
        # A fault after an all-clear is news, however soon it comes.
        topic = f"offload {self.outputs.instrument.name} {final} {self._cleared_s}"
        context.journal.warn(topic, f"Offloading {outlook}. {error}")
        if bench.is_shared and bench.down:
            context.bench.down.add(self.outputs.instrument)
            raise InstrumentError(error.problem, error.remedy) from error

    @property
    def is_sound(self) -> bool:
        return not self._faults

    def try_again(self) -> None:
        self._faults, self._retry_s = 0, -math.inf
        for offload in self.offloads.values():
            if offload.centring:
                offload.centring.try_again()


class Offloading:
    """All of a run's. Each method does nothing on a rig that has none."""

    def __init__(self, context: Context, feed: Feed, mode: Callable[[], str]) -> None:
        self._context, self._feed, self._mode = context, feed, mode
        context.bench.wiring.check_offloads(context.settings)
        self._links: list[_Link] = []
        settings, journal = context.settings, context.journal
        for axes, bench in context.bench.slow.items():
            described = [offload.as_axis() for axis in axes if (offload := settings.axes[axis].offload)]
            keys = [f"axes[{axis + 1}].offload" for axis in axes]
            outputs = SlowOutputs(bench, described, keys, lambda: journal.status[0] in TRACKING)
            outputs.actuators.on_travel = lambda _: context.checkpoint()  # when homed, or sent to its start
            self._links.append(_Link(context, outputs, list(axes)))
        self._offloads = dict(sorted(item for link in self._links for item in link.offloads.items()))
        self._in_charge = False
        if self._links and mode() == "settled":
            raise SettingsError(
                f"axes[{min(self._offloads) + 1}].offload: an alignment by moves cannot be offloaded",
                "Remove offload, or make the slow output an axis of its own.",
            )

    @property
    def positions(self) -> dict[int, float]:
        """By the index of the fast axis. Any thread may ask."""
        return {axis: offload.position for axis, offload in self._offloads.items()}

    @property
    def motors(self) -> dict[str, tuple[Actuators, int]]:
        """The slow outputs that are motors, by name."""
        owners = (link.outputs.actuators for link in self._links)
        return {owner.axes[index].name: (owner, index) for owner in owners for index in owner.motors.axes}

    def release(self) -> None:
        """Make the instruments ready for homing, after which the outputs must be found again."""
        for link in self._links:
            link.outputs.release()

    def check(self) -> list[str]:
        """Find the outputs, and give warnings about them. Moves nothing."""
        warnings = []
        for link in self._links:
            outputs, bench = link.outputs, link.outputs.bench
            outputs.locate()
            for index, channel in enumerate(outputs.actuators.channels):
                if outputs.actuators.read_back(index) is None:
                    warnings.append(f"{channel} cannot be read back, so it is taken to be at its start.")
            if not bench.is_shared:
                warnings += bench.call(
                    outputs.instrument.check, *bench.wiring.channels_of(outputs.instrument)
                )
                warnings += bench.changes(forget=False)
        return warnings

    def plan(self) -> None:
        """Refuse what the connected instruments cannot do, and see where the outputs are. Moves nothing."""
        self._context.bench.wiring.check_offloads(self._context.settings)
        for link in self._links:
            link.outputs.peek()

    @property
    def must_start(self) -> bool:
        """Whether `take_over` is going to ramp."""
        axes = (axis for link in self._links for axis in link.outputs.actuators.axes)
        return not self._in_charge and any(axis.start is not None for axis in axes)

    def take_over(self) -> None:
        """Before a lock, with the dither off. The first time, it ramps the outputs to their starts."""
        must_start = self.must_start
        for link in self._links:
            for offload in link.offloads.values():
                offload.pause()
            if link.outputs.bench.is_shared or (link.is_sound and not link.outputs.located):
                with link.guarded(strict=not self._in_charge):
                    link.outputs.halt()
                    link.outputs.locate()
        self._in_charge = True
        for link in self._links if must_start else ():
            with link.guarded(strict=True):
                link.outputs.ramp(
                    [axis.start for axis in link.outputs.actuators.axes], self._context.checkpoint
                )
        self._publish()

    def try_again(self) -> None:
        for link in self._links:
            link.try_again()

    def step(self, update: Update | None) -> None:
        """After each step of the strategy."""
        if not self._links:
            return
        is_stepped = self._mode() == "stepped"
        for link in self._links:
            for offload in link.offloads.values():
                if update and link.is_sound:
                    offload.take(update)
                elif update:  # nothing is learnt from an output that is out of reach
                    offload.pause()
                if not (update and is_stepped):  # a sample that ends an update has had work enough
                    offload.work(to_the_end=not is_stepped)
            link.attend(may_read=not (link.outputs.bench.is_shared and self._mode() == "streamed"))
        if update:
            self._publish()

    def _publish(self) -> None:
        if self._links:
            self._feed.publish(Offloads(tuple(self.positions.values())))

    def stand_still(self) -> None:
        """Stop a motor that only the loop's thread may talk to. The others stop by themselves."""
        for link in self._links:
            if not link.outputs.has_thread:
                link.outputs.halt()

    def park(self) -> None:
        """Each is tried, and the first failure raised."""
        failures = []
        for link in self._links if self._in_charge else ():
            try:
                self._context.journal.event(EventKind.COMMAND, link.outputs.park())
            except LockfeedError as error:
                failures.append(error)
            link.pass_on_remarks()
        if failures:
            raise InstrumentError(f"Could not park an offload. {failures[0].problem}", failures[0].remedy)
