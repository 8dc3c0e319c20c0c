"""The dither as a `Strategy`: an `Engine` that decides, and a `Loop` that gets it readings."""

import math
from dataclasses import replace

from lockfeed.controller.hardware.context import Context
from lockfeed.controller.lock.engine import Engine
from lockfeed.controller.settings.changes import changes_rate
from lockfeed.controller.settings.schema import RigSettings
from lockfeed.controller.states import LockState
from lockfeed.controller.strategies.base import Position
from lockfeed.controller.strategies.dither.configure import engine_config
from lockfeed.controller.strategies.dither.modes import make_loop, plan_loop
from lockfeed.controller.telemetry import Update


class Dither:
    finished = False

    def __init__(self, context: Context) -> None:
        self._context, self._journal = context, context.journal
        self.sampler = make_loop(context)
        self._config = engine_config(context.settings, self.sampler)
        self._compiled: Engine | None = None
        self._on = False
        self._pace = 0.0
        self._origin: Position | None = None  # of a climb that has not yet locked
        self._strayed = False

    @property
    def _engine(self) -> Engine:
        self._compiled = self._compiled or Engine(self._config)
        return self._compiled

    @property
    def dither_hz(self) -> tuple[float, ...]:
        """As it is played: `auto` may have slowed it down for a lagging actuator."""
        engine, config = self._compiled, self._config
        if engine is None or engine.config != config or config.source == "readings":
            return self.sampler.dither_hz(config)
        return tuple((self.sampler.rate_hz or math.nan) / period for period in engine.periods)

    @property
    def setpoint(self) -> Position:
        return self._engine.setpoint

    def room(self, settings: RigSettings) -> Position:
        loop = self.sampler
        if changes_rate(self._context.settings, settings):
            loop = type(loop)(replace(self._context, settings=settings))
            loop.rate_hz = loop.rate_hz or self.sampler.rate_hz
        return engine_config(settings, loop).amplitude

    def plan(self) -> None:
        settings = self._context.settings
        self.sampler, self._config = plan_loop(self.sampler, lambda loop: engine_config(settings, loop))

    def prepare(self) -> None:
        self._compiled = Engine(self._config)

    def start(self, at: Position, reason: str) -> None:
        engine, holds = self._engine, self._context.holds
        self._origin, self._strayed = None, False
        self.hold(holds.reason is not None)
        engine.restart(at, reason)
        self._origin = engine.setpoint
        engine.transitions()  # the journal has been saying `held` since the dither stopped
        self._journal.enter(engine.state, holds.reason or engine.reason)
        self.sampler.start(engine)
        self._on = True
        self._note_dither()

    def step(self) -> Update | None:
        if self._strayed and self._origin:
            self._go_back(self._origin)
        before = self._journal.update
        self.sampler.step(self._engine)
        if self._journal.update is before:
            return None
        if self._engine.state is LockState.LOCKED:
            self._origin = None
        if (pace := self._engine.pace) != self._pace:
            self._pace = pace
            self._journal.note_dither(self.dither_hz)
        return self._journal.update

    def _note_dither(self) -> None:
        """A start or a new setting has an event of its own."""
        self._journal.dither_hz = self.dither_hz

    def hold(self, held: bool) -> None:
        engine, reason = self._engine, self._context.holds.reason or "held"
        # The output may itself have made the reference dark, and the lock then turns back by itself.
        dark = held and self._context.holds.is_only("reference")
        held = held and not (dark and engine.is_exploring)
        self._strayed = held and dark and (self._strayed or self._has_climbed())
        if held:
            engine.hold(reason)
        else:
            engine.resume()
        self._journal.follow(engine)
        if held:
            self._journal.enter(engine.state, reason)

    def _has_climbed(self) -> bool:
        engine = self._engine
        return engine.state is LockState.ACQUIRING and self._origin not in (None, engine.setpoint)

    def _go_back(self, origin: Position) -> None:
        """The first climb may have left the light by itself, and a hold would keep it there for good."""
        self.sampler.stop()
        self.sampler.ramp(origin := tuple(self._context.actuators.inside(origin, self._config.amplitude)))
        self.start(origin, "the reference went dark on the way: starting again")

    def retune(self, settings: RigSettings) -> None:
        self._config = engine_config(settings, self.sampler)
        if engine := self._compiled:
            engine.retune(self._config)
            if self._on:
                self.sampler.retune(engine)
                self._note_dither()
                self._journal.follow(engine)

    def stop(self) -> Position:
        self._on = False
        return self._engine.setpoint
