"""One slow output and its fast axis: updates go in, and targets and words come out."""

import math
from collections.abc import Iterator

from lockfeed.controller.analysis.centring import Centring, Phase
from lockfeed.controller.hardware.context import Context
from lockfeed.controller.hardware.slow_outputs import SlowOutputs
from lockfeed.controller.settings.axis import AxisSettings
from lockfeed.controller.states import LockState
from lockfeed.controller.telemetry import EventKind, Update
from lockfeed.controller.units import format_quantity

TRACKING = (LockState.LOCKED, LockState.RAILED)
_LEAST_TICK_S = 0.02  # a fast stream's updates would cost time here, and tell no more
_GAP_TICKS = 10.0
_TICK_MEMORY = 20
_NEWS = 2.0  # a gain that has changed by this factor is reported again
_TRUSTED_TICKS = 100  # after the sign is known, before the size is worth reporting


class Offload:
    """The output `index` of `outputs` offloads `axis`. Between two ticks lie one or more updates."""

    def __init__(self, context: Context, axis: int, outputs: SlowOutputs, index: int) -> None:
        self._context, self._journal, self._axis = context, context.journal, axis
        self._outputs, self._index = outputs, index
        self.channel = outputs.actuators.channels[index]
        self._low, high = outputs.actuators.axes[index].limits
        self._span = high - self._low
        self.centring: Centring | None = None
        self._unit = math.nan  # the first amplitude
        self._ticked_s, self._tick_s = -math.inf, math.nan
        self._last: Update | None = None
        self._beyond = 0.0
        self._told_gain, self._known_ticks = 0.0, 0
        self._told: set[Phase] = set()
        self._target: float | None = None
        self._work: Iterator[None] = iter(())

    @property
    def position(self) -> float:
        return self._outputs.actuators.sent[self._index]

    @property
    def _fast(self) -> AxisSettings:
        return self._context.settings.axes[self._axis]

    def take(self, update: Update) -> None:
        """Begin a tick, if one is due. `work` carries it out."""
        elapsed_s = update.time_s - self._ticked_s
        self.work(to_the_end=True)
        if update.state not in TRACKING:
            self._target = None
        if not self._is_in_sight(update):
            self.pause()
        elif elapsed_s >= _LEAST_TICK_S:
            self._ticked_s = update.time_s
            if self._last and not elapsed_s > _GAP_TICKS * self._tick_s:
                step_s = (elapsed_s - self._tick_s) / _TICK_MEMORY
                self._tick_s = elapsed_s if math.isnan(step_s) else self._tick_s + step_s
            elif self._last:
                self._tick_s, self._last = 2 * self._tick_s, None
            if not math.isnan(self._tick_s):
                self._work = self._tick(update, self._last, self.position, elapsed_s / self._tick_s)
            self._last = update

    def _is_in_sight(self, update: Update) -> bool:
        """A fast drift can delay the lock, and is best known by the time that the slow output may move."""
        is_near = update.setpoint_sigma[self._axis] < update.amplitude[self._axis]
        return update.state in TRACKING or (update.state is LockState.ACQUIRING and is_near)

    def work(self, *, to_the_end: bool) -> None:
        """A whole tick would make a fast stepped loop miss a sample, so it comes in pieces."""
        for _ in self._work:
            if not to_the_end:
                return

    def pause(self) -> None:
        self.work(to_the_end=True)
        self._last = self._target = None

    def next_target(self) -> float | None:
        """Where it should go now, unless it is there."""
        target, self._target = self._target, None
        return None if target is None or abs(target - self.position) < 1e-12 * self._span else target

    def _tick(self, update: Update, last: Update | None, sent: float, ticks: float) -> Iterator[None]:
        low, high = self._context.actuators.limits[self._axis]
        if math.isnan(self._unit):
            self._unit = update.amplitude[self._axis]
        reach = max((high - low) / 2 / self._unit - 1, 1.0)
        position = (sent - self._low) / self._span
        self.centring = law = self.centring or Centring(
            position, self.channel.output.step / self._span, reach
        )
        law.response.mix()
        yield
        law.response.advance(position, ticks)
        yield
        if not last:
            law.resume(position)
        optimum, sigma = self._optimum(update, last, low, high)
        # During the lock's checks the slope is not renewed, and the setpoint stands or coasts.
        is_blind = last is not None and update.slope[self._axis] == last.slope[self._axis]
        if math.isfinite(optimum + sigma) and not is_blind:
            law.observe(optimum / self._unit, sigma / self._unit)
        if update.state not in TRACKING or (is_blind and not law.known):
            law.stand_still()
            return
        yield
        offset = (update.setpoint[self._axis] + self._beyond - (low + high) / 2) / self._unit
        wanted = law.decide(offset, reach, position)
        target = self.channel.instrument.nearest(self.channel.name, self._low + wanted * self._span)
        self._target = None if wanted == position else target  # a move under way must not be undone
        self._tell(law)

    def _optimum(self, update: Update, last: Update | None, low: float, high: float) -> tuple[float, float]:
        """Beyond a limit the setpoint cannot follow it, but the level does, by way of the slope."""
        axis = self._axis
        setpoint, slope, amplitude = update.setpoint[axis], update.slope[axis], update.amplitude[axis]
        if update.state is not LockState.RAILED or min(setpoint - low, high - setpoint) > 2 * amplitude:
            self._beyond = 0.0
            return setpoint, update.setpoint_sigma[axis]
        if not (
            last and abs(slope) > 3 * update.slope_sigma[axis] and math.isfinite(update.level + last.level)
        ):
            return math.nan, math.nan
        side = math.copysign(1, setpoint - (low + high) / 2)
        self._beyond = side * max(side * (self._beyond - (update.level - last.level) / slope), 0.0)
        return setpoint + self._beyond, update.level_sigma / abs(slope)

    def _tell(self, law: Centring) -> None:
        name, channel = self._fast.name, self.channel
        if law.phase is Phase.RESTING:
            self._told.clear()
        elif law.phase not in self._told:
            self._told.add(law.phase)
            if law.phase is Phase.PROBING:
                self._say(f"{name} has left its centre: finding out how {channel} moves it")
            elif law.phase is Phase.USELESS:
                self._journal.event(
                    EventKind.WARNING,
                    f"{channel} has no effect on {name}, or too slow a one, so it goes back. Check that "
                    "it is connected and switched on; then hold and resume, to try again.",
                )
            elif law.phase is Phase.EXHAUSTED:
                self._journal.event(
                    EventKind.WARNING,
                    f"{channel} has run out of range at {self.position:g}, and cannot offload {name} any "
                    "further. Widen the offload's limits, or realign by hand.",
                )
        self._known_ticks = self._known_ticks + 1 if law.known else 0
        if law.known and self._known_ticks > _TRUSTED_TICKS:
            gain = law.known.gain * self._unit / self._span
            if not 1 / _NEWS < self._told_gain / gain < _NEWS:
                self._told_gain = gain
                self._say(
                    f"{channel} offloads {name}: a step of 1 moves the optimum by about {gain:+.2g}, "
                    f"with a lag of about {format_quantity(law.known.lag * self._tick_s, 's', 1)}"
                )

    def _say(self, message: str) -> None:
        self._journal.event(EventKind.COMMAND, message)
