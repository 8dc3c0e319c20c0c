"""The moves that motors have under way: started in turn, watched to their end, or halted."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, cast

from lockfeed.controller.errors import InstrumentError, NotHomedError, OutputError, ReadingError
from lockfeed.controller.hardware.bench import Bench
from lockfeed.controller.instruments.motor import MotorController, MotorOutput

_POLLS_S = (0.002, 0.02)  # in between, a tenth of the time that the move has taken
_PROGRESS_S = 0.5  # between two looks at how far a motor has come
_BRAKING_S = 5.0
_HOMING_S = 300.0
_TRIES = 3
_MUTE_S = 0.75  # a controller tells where it is far sooner


@dataclass
class _Move:
    target: float
    began_s: float
    #: When it last came closer, and when that was last looked at.
    closer_s: float
    looked_s: float
    distance: float = math.inf


class Motors:
    """Axes are known by their index, and targets have passed the guard.

    `read_back(index)` tells where an axis is, `place(index, position)` is told where one has stopped
    short, and `tolerance(index)` is how far from its target it may rest.
    """

    def __init__(
        self,
        bench: Bench,
        read_back: Callable[[int], float | None],
        place: Callable[[int, float], None],
        tolerance: Callable[[int], float],
    ) -> None:
        self._bench, self._clock, self._channels = bench, bench.clock, bench.wiring.outputs
        self._read_back, self._place, self._tolerance = read_back, place, tolerance
        #: The axes that are motors.
        self.axes = [i for i, channel in enumerate(self._channels) if isinstance(channel.output, MotorOutput)]
        self._waiting: dict[int, tuple[float, float]] = {}  # from where, and to where
        self._moves: dict[int, _Move] = {}
        self._settled_s = self._looked_s = -math.inf
        self._asked_s = math.inf  # when the question that awaits its answer was put
        bench.after_connect = self.halt

    def output(self, index: int) -> MotorOutput:
        return cast(MotorOutput, self._channels[index].output)

    @property
    def open_loop(self) -> bool:
        """Whether any position is only a count of steps."""
        return any(self.output(index).open_loop for index in self.axes)

    @property
    def travelling(self) -> bool:
        return bool(self._moves or self._waiting)

    @property
    def are_mute(self) -> bool:
        """Whether a controller's answer is overdue. For other threads: the loop's is then waiting for it."""
        return self._clock.now_s() - self._asked_s > _MUTE_S

    def order(self, index: int, here: float, target: float) -> None:
        """Note a move, which `travel` carries out. A motor that is already there is spared it."""
        instrument, name = self._channels[index]
        if math.isnan(here) or instrument.nearest(name, here) != target:
            self._waiting[index] = here, target

    def travel(self) -> Iterator[float]:
        """Carry out the moves, and let them settle. Yields each time of the clock to wait until."""
        while self.travelling:
            self._start_those_free()
            if not self._moves:
                break  # halted meanwhile
            taken_s = self._clock.now_s() - max(move.began_s for move in self._moves.values())
            yield self._clock.now_s() + min(max(taken_s / 10, _POLLS_S[0]), _POLLS_S[1])
            for index in list(self._moves):
                self._follow(index)
        if self._clock.now_s() < self._settled_s:
            yield self._settled_s

    def halt(self) -> None:
        """Stop every motor that travels, and find where it rests. One out of reach waits for its link."""
        for index, (here, _) in self._waiting.items():
            self._place(index, here)
        self._waiting.clear()
        failures = []
        for action in (self._brake, self._come_to_rest):  # none waits for another to stop
            for index in list(self._moves):
                try:
                    if self._channels[index].instrument not in self._bench.down:
                        action(index)
                except InstrumentError as error:
                    failures.append(error)
        if failures:
            raise failures[0]

    def look(self) -> None:
        """Follow motors that someone moves by hand, between runs of a strategy. Asks only now and then."""
        if self.axes and (now_s := self._clock.now_s()) - self._looked_s >= _PROGRESS_S:
            self._looked_s = now_s
            for index in self.axes:
                if (found := self._position(index)) is not None:
                    self._place(index, found)

    def make_sure_of(self, index: int) -> None:
        """Raise unless the motor rests at a position that means something."""
        channel = self._channels[index]
        self.halt()
        if self._is_moving(index):
            raise InstrumentError(
                f"{channel} is moving, and not by lockfeed's doing",
                "Let it come to rest, and close any other program that drives it.",
            )
        if not self.is_homed(index):
            raise NotHomedError(
                f"{channel} is not homed, so its position is unknown",
                "Homing ignores the axis's limits, so make sure that its whole travel is clear. Then home it "
                "with `lockfeed home`, `rig.home()` or Home in the window.",
            )

    def is_homed(self, index: int) -> bool:
        return self._ask(index, self._controller(index).is_homed)

    def home(self, index: int) -> Iterator[float]:
        """Have a motor find its reference, wherever that is. Yields as `travel` does."""
        channel, began_s = self._channels[index], self._clock.now_s()
        self._moves[index] = _Move(math.nan, began_s, began_s, began_s)
        self._bench.call(self._controller(index).home, channel.name)
        while self._is_moving(index) and self._clock.now_s() - began_s < _HOMING_S:
            yield self._clock.now_s() + _POLLS_S[1]
        if self._is_moving(index):
            self._brake(index)
        self._come_to_rest(index)
        if not self.is_homed(index):
            raise OutputError(
                f"{channel} did not find its home", "Look for an obstacle, and check the stage's cable."
            )

    def _controller(self, index: int) -> MotorController[Any]:
        return cast(MotorController[Any], self._channels[index].instrument)

    def _ask(self, index: int, question: Callable[[str], bool]) -> bool:
        return bool(self._insist(index, lambda: self._bench.call(question, self._channels[index].name)))

    def _position(self, index: int) -> float | None:
        return cast(float | None, self._insist(index, lambda: self._read_back(index)))

    def _insist(self, index: int, call: Callable[[], object]) -> object:
        """One bad reply is no reason to fail, but a motor cannot be left in doubt."""
        self._asked_s = self._clock.now_s()
        try:
            for _ in range(_TRIES - 1):
                with contextlib.suppress(ReadingError):
                    return call()
            return call()
        except ReadingError as error:
            self._bench.down.add(self._controller(index))
            raise InstrumentError(error.problem, error.remedy) from error
        finally:
            self._asked_s = math.inf

    def _is_moving(self, index: int) -> bool:
        return self._ask(index, self._controller(index).is_moving)

    def _start_those_free(self) -> None:
        for index, (here, target) in list(self._waiting.items()):
            controller, channel = self._controller(index), self._channels[index]
            if controller.one_at_a_time and any(self._controller(i) is controller for i in self._moves):
                continue
            # A count that has restarted would turn a small step into a long journey.
            found = self._position(index)
            if found is not None and abs(found - here) > 2 * self._tolerance(index):
                self._bench.down.add(controller)
                raise InstrumentError(
                    f"{channel} is at {found:g}, and no longer at {here:g} where it was left",
                    "Check whether it lost power or was moved by hand.",
                )
            now_s = self._clock.now_s()
            del self._waiting[index]
            self._moves[index] = _Move(target, now_s, now_s, now_s)  # first: a write that fails may arrive
            try:
                self._bench.call(controller.write, channel.name, target)
            except ReadingError as error:
                self._bench.down.add(controller)
                raise InstrumentError(error.problem, error.remedy) from error

    def _follow(self, index: int) -> None:
        move, channel, output = self._moves[index], self._channels[index], self.output(index)
        if not self._is_moving(index):
            found = self._position(index)
            if found is not None and abs(found - move.target) > self._tolerance(index):
                raise OutputError(
                    f"{channel} stopped at {found:g} on its way to {move.target:g}",
                    "Look for an obstacle, a limit switch or a limit set on the controller, and narrow the "
                    "axis's limits to stay clear of it. Someone may also have stopped it by hand.",
                )
            self._ended(index)
        elif (now_s := self._clock.now_s()) - move.looked_s >= _PROGRESS_S:
            move.looked_s, found = now_s, self._position(index)
            if found is not None and abs(found - move.target) < move.distance:
                move.distance, move.closer_s = abs(found - move.target), now_s
            elif now_s - move.closer_s > output.patience_s:
                place = "" if found is None else f" at {found:g}"
                raise OutputError(
                    f"{channel} has stalled{place}: its move to {move.target:g} has not ended, and has come "
                    f"no closer for {output.patience_s:g} s",
                    "Look for an obstacle or too heavy a load, and check the motor's cable.",
                )

    def _ended(self, index: int) -> None:
        del self._moves[index]
        self._settled_s = max(self._settled_s, self._clock.now_s() + self.output(index).settle_s)

    def _brake(self, index: int) -> None:
        halt, name = self._controller(index).halt, self._channels[index].name
        self._insist(index, lambda: self._bench.call(halt, name))

    def _come_to_rest(self, index: int) -> None:
        deadline_s = self._clock.now_s() + _BRAKING_S
        with contextlib.suppress(OutputError):  # at a limit switch, say, it has stopped too
            while self._is_moving(index):
                if self._clock.now_s() > deadline_s:
                    raise InstrumentError(
                        f"{self._channels[index]} still moves {_BRAKING_S:g} s after it was told to stop",
                        "Stop it at its controller.",
                    )
                self._clock.sleep_until(self._clock.now_s() + _POLLS_S[0])
        if (found := self._position(index)) is not None:
            self._place(index, found)
        self._ended(index)
