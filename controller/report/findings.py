"""Everything that a report says about a recording, gathered in bounded memory."""

import math
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from lockfeed.controller.analysis.decimation import Envelope
from lockfeed.controller.analysis.history import History, lock_history
from lockfeed.controller.analysis.merit import (
    DitherLoss,
    Drift,
    Timing,
    dither_loss,
    drift_rate,
    finite_mean,
    loop_timing,
    sample_intervals_s,
)
from lockfeed.controller.analysis.noise import Allan, Spectrum, allan_deviation, dither_pace, noise_spectrum
from lockfeed.controller.notices import after_message, is_about_notice
from lockfeed.controller.recording.queries import Summaries
from lockfeed.controller.recording.reader import RecordingReader
from lockfeed.controller.recording.table import Table
from lockfeed.controller.recording.trend import planned_rates, stored_updates, trend
from lockfeed.controller.states import LockState
from lockfeed.controller.telemetry import DARKNESS, AxisInfo, Event, EventKind

Columns = dict[str, NDArray[np.float64]]

_MOST_UPDATES = 100_000
_MOST_SAMPLES = 1_000_000
_MOST_BINS = 20_000
_DRAWN_BINS = 700
_EVENTS_AT_EACH_END = 40


@dataclass
class Log:
    """The first and the last events, and how many there were of each kind."""

    first: list[Event] = field(default_factory=list)
    last: deque[Event] = field(default_factory=lambda: deque(maxlen=_EVENTS_AT_EACH_END))
    counts: Counter[str] = field(default_factory=Counter)
    notices: tuple[str, ...] = ()  # those that stand at the end
    had_darkness: bool = False

    def read(self, run: RecordingReader, stop_s: float) -> Iterator[Event]:
        for part in run.iter_events(None, stop_s):
            for time_s, kind, state, message in zip(*(c.tolist() for c in part.values()), strict=True):
                event = Event(time_s, EventKind(kind), LockState(state), message)
                (self.first if len(self.first) < _EVENTS_AT_EACH_END else self.last).append(event)
                self.counts[kind] += 1
                self.had_darkness |= message == DARKNESS
                if event.kind is EventKind.WARNING and is_about_notice(message):
                    self.notices = after_message(self.notices, message)
                yield event

    @property
    def skipped(self) -> int:
        return self.counts.total() - len(self.first) - len(self.last)


@dataclass(frozen=True)
class AxisFindings:
    """One axis. The figures count only the time in lock."""

    info: AxisInfo
    setpoint: Envelope
    mean: float
    excursion: float
    sigma: float
    amplitude: float
    dither_hz: tuple[float, float]  # the lowest and the highest
    drift: Drift
    allan: Allan
    offload: Envelope | None = None  # of its slow output, over the whole run


@dataclass(frozen=True)
class Findings:
    span_s: tuple[float, float]
    history: History
    log: Log
    axes: list[AxisFindings]
    updates: int
    samples: int
    bad_samples: int
    signal: Envelope
    level: Envelope
    mean_level: float
    dither_loss: DitherLoss
    spectrum: Spectrum
    excerpt_s: tuple[float, float] | None  # the samples behind the spectrum and the intervals
    set_rate_hz: float  # during the excerpt
    dither_hz: dict[str, float]  # by axis, as it was really played during the excerpt
    intervals_s: NDArray[np.float64]
    timing: Timing
    interval_trend: Summaries


def _head(parts: Iterable[Table], names: list[str], most: int) -> Columns:
    """About the first `most` rows of some columns."""
    kept: list[list[NDArray[np.float64]]] = []
    for part in parts:
        kept.append([part[name].copy() for name in names])
        if (most := most - len(part["time"])) <= 0:
            break
    return dict(zip(names, map(np.concatenate, zip(*kept, strict=True)), strict=True))


class _Track:
    """The updates of a whole run: each one if they are few and all there, else means over bins of time."""

    def __init__(self, run: RecordingReader, history: History, stop_s: float) -> None:
        fields = ("setpoint", "setpoint_sigma", "amplitude", "curvature")
        names = ["level", *(f"{field}.{axis.name}" for field in fields for axis in run.info.axes)]
        self._bins = bins = trend(run, "level", _MOST_BINS, stop_s)
        self.count = int(bins.rows.sum())
        stored = stored_updates(run, -math.inf, math.inf)
        self._detail: Columns | None = None
        if self.count <= stored <= _MOST_UPDATES:
            self._columns = _head(run.iter_updates(None, stop_s), ["time", *names], stored)
            self.time_s = self._columns["time"]
            self.lock = history.lock_numbers(self.time_s, self.time_s)
        else:
            # A run that is still going may gain a bin between two columns.
            self._columns = {n: trend(run, n, _MOST_BINS, stop_s).mean[: len(bins.rows)] for n in names}
            self.time_s = (bins.start_s + bins.end_s) / 2
            self.lock = history.lock_numbers(bins.start_s, bins.end_s)
            if longest_s := history.longest_lock_s:
                self._detail = self._unthinned(run, *longest_s)

    def _unthinned(self, run: RecordingReader, start_s: float, stop_s: float) -> Columns | None:
        """The first updates of a range, if none of them is missing."""
        names = ["time", *(f"setpoint.{axis.name}" for axis in run.info.axes)]
        head = _head(run.iter_updates(start_s, stop_s), names, _MOST_UPDATES)
        time_s, bins = head["time"], self._bins
        found = time_s.searchsorted(bins.end_s, "right") - time_s.searchsorted(bins.start_s)
        whole = np.flatnonzero(found == bins.rows)
        if not len(whole):
            return None
        return {name: column[time_s <= bins.end_s[whole[-1]]] for name, column in head.items()}

    def locked(self, name: str) -> NDArray[np.float64]:
        """A column, NaN wherever there was no lock."""
        return np.where(self.lock >= 0, self._columns[name], np.nan)

    def allan(self, name: str) -> Allan:
        whole = allan_deviation(self.time_s, self.locked(name), self.lock)
        if self._detail is None:
            return whole
        short = allan_deviation(self._detail["time"], self._detail[name])
        below = short.tau_s < 0.75 * whole.tau_s.min(initial=math.inf)
        return Allan(*(np.concatenate((a[below], b)) for a, b in zip(short, whole, strict=True)))


def _axis(
    run: RecordingReader, axis: AxisInfo, track: _Track, dithers_hz: NDArray[np.float64], stop_s: float
) -> AxisFindings:
    name = f"setpoint.{axis.name}"
    setpoint, sigma = track.locked(name), track.locked(f"setpoint_sigma.{axis.name}")
    finite = setpoint[np.isfinite(setpoint)]
    return AxisFindings(
        info=axis,
        setpoint=run.overview(name, None, stop_s, _DRAWN_BINS),
        mean=finite_mean(setpoint),
        excursion=float(np.ptp(finite)) if len(finite) else math.nan,
        sigma=finite_mean(sigma),
        amplitude=finite_mean(track.locked(f"amplitude.{axis.name}")),
        dither_hz=(np.fmin.reduce(dithers_hz), np.fmax.reduce(dithers_hz)),
        drift=drift_rate(track.time_s, setpoint, track.lock, sigma),
        allan=track.allan(name),
        offload=run.overview(f"offload.{axis.name}", None, stop_s, _DRAWN_BINS) if axis.offload else None,
    )


def _steady_stretch(since_s: NDArray[np.float64], start_s: float, stop_s: float) -> tuple[int, float, float]:
    """The longest part of a range with one plan: the plan's index, and the part's start and stop."""
    edges_s = np.append(since_s, math.inf).clip(start_s, stop_s)
    index = int(np.diff(edges_s).argmax())
    return index, edges_s[index], edges_s[index + 1]


def examine(run: RecordingReader, advance: Callable[[float], object] = lambda _: None) -> Findings:
    """Analyse a run as far as it has been written. `advance` is told roughly what share is done."""
    span_s, log = run.span_s, Log()
    stop_s = math.nextafter(span_s[1], math.inf)
    history = lock_history(log.read(run, stop_s), span_s[0], stop_s)
    advance(0.05)
    track = _Track(run, history, stop_s)
    advance(0.4)
    amplitude, curvature = (
        [track.locked(f"{field}.{axis.name}") for axis in run.info.axes]
        for field in ("amplitude", "curvature")
    )
    names = ["time", "sample", "signal"]
    plans = planned_rates(run)
    plan, *steady_s = _steady_stretch(plans[:, 0], *(history.longest_lock_s or (span_s[0], stop_s)))
    excerpt = _head(run.iter_samples(*steady_s), names, _MOST_SAMPLES)
    intervals_s = sample_intervals_s(excerpt["time"], excerpt["sample"])
    _, set_rate_hz, *dither_hz = plans[plan].tolist()
    pace = dither_pace(run.info.mode, intervals_s, set_rate_hz)
    in_lock = np.union1d(plans[:, 0].searchsorted(track.time_s[track.lock >= 0], "right") - 1, [plan])
    signal = trend(run, "signal", 0, stop_s)
    advance(0.6)
    return Findings(
        span_s=span_s,
        history=history,
        log=log,
        axes=[_axis(run, axis, track, plans[in_lock, 2 + i], stop_s) for i, axis in enumerate(run.info.axes)],
        updates=track.count,
        samples=int(signal.rows.sum()),
        bad_samples=int(signal.rows.sum() - signal.valid.sum()),
        signal=run.overview("signal", None, stop_s, _DRAWN_BINS),
        level=run.overview("level", None, stop_s, _DRAWN_BINS),
        mean_level=finite_mean(track.locked("level")),
        dither_loss=dither_loss(track.locked("level"), amplitude, curvature, run.info.goal),
        spectrum=noise_spectrum(excerpt["time"], excerpt["signal"]),
        excerpt_s=(excerpt["time"][0], excerpt["time"][-1]) if len(excerpt["time"]) else None,
        set_rate_hz=set_rate_hz,
        dither_hz={axis.name: pace * hz for axis, hz in zip(run.info.axes, dither_hz, strict=True)},
        intervals_s=intervals_s,
        timing=loop_timing(intervals_s),
        interval_trend=trend(run, "interval", _MOST_BINS, stop_s),
    )
