"""The lock for your own loop: ask where to measure, and tell what you read."""

import logging
import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from lockfeed.controller.errors import SettingsError
from lockfeed.controller.files import write_whole
from lockfeed.controller.lock import seeker_arguments, seeker_file
from lockfeed.controller.lock.align.config import AlignConfig
from lockfeed.controller.lock.seeker_file import AnyEngine
from lockfeed.controller.notices import after_message
from lockfeed.controller.states import LockState

PerAxis: TypeAlias = Any  # a float if `start` was a number, else an array

_HISTORY = 1000
_log = logging.getLogger("lockfeed")


class Change(NamedTuple):
    """A change of state, and the number of samples told before it."""

    sample: int
    state: LockState
    reason: str


class Seeker:
    """Finds a peak, a dip or a flank and stays on it, one observation at a time.

    Numbers in give numbers out; with a sequence for `start` (up to 8 axes), results are arrays.

    Args:
        start: where to begin.
        amplitude: the dither's peak amplitude; a tenth to a third of the peak's width suits most.
        limits: (low, high), or one pair for each axis. Nothing outside them is ever asked for.
        goal: "max" or "min"; or, on one axis, "rising" or "falling" for the steepest point of that flank.
        target: on a flank, hold the point where the signal has this value instead.
        method: "auto", which needs no tuning; the paper's "lif1" or "lif2"; or "newton".
        period: samples per dither cycle of the slowest axis (the paper's T), or one for each axis.
        gain: the paper's γ. For "newton", the share of the full step.
        max_step: the most that one `ask` may differ from the last.
        search: whether to search when there is no signal, or the limits to search within.
        hold_samples: how long to wait for a lost signal before searching.
        starts: further starting points. The best of the peaks that they lead to is kept.
        wrap: the period of a periodic plant, to step back by instead of stopping at a limit.
        adaptive: shrink the dither while the lock is quiet.
        any_peak: after a loss, stay on the first peak found, even if it is weaker than the one held.
        settled: each reading follows a finished move, as with motors. There is then no dither: the peak is
            found in few readings, and `ask` stays the same while the signal holds.
        open_loop: with `settled`, the drives miss their positions, by backlash or uneven steps.
        realign: with `settled`, False aligns once and stops, and 0.1 realigns after a fall of 10 %.
    """

    def __init__(
        self,
        start: ArrayLike,
        amplitude: ArrayLike,
        limits: ArrayLike | None = None,
        *,
        goal: str = "max",
        target: float | None = None,
        method: str = "auto",
        period: int | Sequence[float] | None = None,
        gain: float | None = None,
        max_step: ArrayLike | None = None,
        search: bool | ArrayLike = True,
        hold_samples: int | None = None,
        starts: ArrayLike = (),
        wrap: float | Sequence[float | None] | None = None,
        adaptive: bool = False,
        any_peak: bool = False,
        settled: bool = False,
        open_loop: bool = False,
        realign: bool | float = True,
    ) -> None:
        config = seeker_arguments.first_config(
            start,
            settled,
            amplitude=amplitude,
            limits=limits,
            goal=goal,
            target=target,
            method=method,
            period=period,
            gain=gain,
            max_step=max_step,
            search=search,
            hold_samples=hold_samples,
            starts=starts,
            wrap=wrap,
            adaptive=adaptive,
            any_peak=any_peak,
            open_loop=open_loop,
            realign=realign,
        )
        engine = seeker_file.new_engine(config)
        self._begin(engine, np.ndim(start) == 0, 0, [Change(0, LockState.ACQUIRING, "started")], [])

    def _begin(
        self, engine: AnyEngine, scalar: bool, samples: int, history: Sequence[Change], notices: list[str]
    ) -> None:
        self._engine, self._scalar, self._samples = engine, scalar, samples
        self._history, self._notices = deque(history, maxlen=_HISTORY), notices
        self._bind()

    def _bind(self) -> None:
        # `ask` and `tell` run for every sample, so they reach the kernel with nothing in between.
        self._take, self._memory = self._engine.take, self._engine.memory
        self._outputs, self._setpoints = self._engine.outputs.data, self._engine.setpoints.data

    def ask(self) -> PerAxis:
        """Where to measure next. It stays the same until `tell` or `skip`."""
        return self._outputs[0] if self._scalar else self._engine.outputs.copy()

    def tell(self, y: float) -> None:
        """Give the reading taken at `ask()`. NaN counts as a skipped one, and minus infinity as dark."""
        try:
            due = self._take(self._memory, y)
        except (TypeError, ValueError, OverflowError):
            raise SettingsError(f"tell got {y!r}", "Give one number, or call skip().") from None
        self._samples += 1
        if due:
            try:
                self._engine.conclude()
            finally:
                if self._engine.has_news:
                    self._gather()

    def skip(self) -> None:
        """Pass over this observation: the dither moves on, and the estimate is untouched."""
        self.tell(math.nan)

    def hold(self, reason: str = "held") -> None:
        """Freeze the setpoint until `resume`. The dither goes on; with `settled`, nothing moves."""
        self._engine.hold(reason)
        self._gather()

    def resume(self) -> None:
        self._engine.resume()
        self._gather()

    def retune(self, **settings: Any) -> None:
        """Change any of the constructor's arguments but `start` and `settled`, with no jump."""
        config = self._engine.config
        if settings.get("method", config.method) != config.method:
            settings.setdefault("gain", None)  # a gain belongs to its method
        if settings.get("goal") in ("max", "min"):
            settings.setdefault("target", None)  # and a target to a flank
        fields = seeker_arguments.fields(config.axes, settings, isinstance(config, AlignConfig))
        low, high = np.transpose(fields.get("limits", config.limits))
        start = tuple(np.clip(config.start, low, high).tolist())  # long past, but checked against the limits
        self._engine.retune(replace(config, start=start, **fields))
        self._bind()
        self._gather()

    def _gather(self) -> None:
        self._history.extend(Change(self._samples, *change) for change in self._engine.transitions())
        for notice in self._engine.notices():
            self._notices = list(after_message(self._notices, notice))
            _log.warning(notice)

    def _shaped(self, values: Sequence[float]) -> PerAxis:
        return values[0] if self._scalar else np.array(values)

    @property
    def setpoint(self) -> PerAxis:
        """The centre of the dither: the best estimate of the optimum."""
        return self._setpoints[0] if self._scalar else self._engine.setpoints.copy()

    @property
    def uncertainty(self) -> PerAxis:
        """The expected rms distance from setpoint to optimum; infinite while no peak is in sight."""
        sigmas = self._engine.update(0, 0).setpoint_sigma
        return self._shaped([math.inf if math.isnan(sigma) else sigma for sigma in sigmas])

    @property
    def level(self) -> float:
        """The mean reading over the last period; NaN before the first."""
        return self._engine.update(0, 0).level

    @property
    def slope(self) -> PerAxis:
        """dy/dx where the last period was measured; NaN before the first."""
        return self._shaped(self._engine.update(0, 0).slope)

    @property
    def curvature(self) -> PerAxis:
        """d²y/dx² along each axis; NaN before the first period."""
        return self._shaped(self._engine.update(0, 0).curvature)

    @property
    def amplitude(self) -> PerAxis:
        """The amplitude in use, which `adaptive` varies."""
        return self._shaped(self._engine.update(0, 0).amplitude)

    @property
    def period(self) -> PerAxis:
        """Samples per dither cycle; NaN with `settled`."""
        return self._shaped(self._engine.periods)

    @property
    def state(self) -> LockState:
        return self._engine.state

    @property
    def reason(self) -> str:
        """Why the state last changed."""
        return self._engine.reason

    @property
    def history(self) -> list[Change]:
        """The last thousand changes of state, each as (sample, state, reason)."""
        return list(self._history)

    @property
    def notices(self) -> list[str]:
        """The warnings that stand, such as of an inverted detector. They also go to the "lockfeed" logger."""
        return list(self._notices)

    @property
    def samples(self) -> int:
        """Observations told or skipped."""
        return self._samples

    def to_json(self) -> str:
        """The whole state, as versioned JSON."""
        saved = seeker_file.Saved(
            self._engine, self._scalar, self._samples, list(self._history), self._notices
        )
        return seeker_file.dumps(saved)

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        """A seeker that continues exactly where `to_json` left off."""
        seeker = cls.__new__(cls)
        seeker.__setstate__(text)
        return seeker

    def save(self, path: str | PathLike[str]) -> None:
        """Write `to_json()` to a file. An earlier file is replaced only once the new one is complete."""
        write_whole(path, self.to_json())

    @classmethod
    def restore(cls, path: str | PathLike[str]) -> Self:
        """Read back what `save` wrote."""
        text = seeker_file.read(path)
        try:
            return cls.from_json(text)
        except SettingsError as error:
            raise SettingsError(f"{path}: {error.problem}", error.remedy) from None

    def __getstate__(self) -> str:
        return self.to_json()

    def __setstate__(self, text: str | bytes) -> None:
        engine, scalar, samples, history, notices = seeker_file.loads(text)
        self._begin(engine, scalar, samples, [Change(*change) for change in history], notices)
        self._gather()

    def __repr__(self) -> str:
        return f"<Seeker {self.state} at {self.setpoint} after {self._samples} samples>"
