"""Finds and measures a peak with few readings: a coarse pass, then closer looks at what it shows.

Each pass and each look is sized by the time that a reading takes, so a fast bench gets the whole picture
at once. Finer passes follow only while nothing is found. All run upwards, so that they meet the same
hysteresis.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from lockfeed.controller.analysis.features import list_peaks, sign_of
from lockfeed.controller.analysis.tuning import measure_sparse_peak
from lockfeed.controller.hardware.sampler import Sampler
from lockfeed.controller.rig import sweep
from lockfeed.controller.telemetry import Peak, Sweep

Array = NDArray[np.float64]

_PASS_S, _LOOK_S = 6.0, 2.5  # what a first pass and a closer look may take, if that buys the fewest points
_FEWEST_IN_PASS = {1: 33, 2: 11}  # by number of axes
_LOOK_POINTS = (15, 401)
_LOOK_WIDTHS = 1.25  # each way
# With no earlier points to show the background, a look must reach it.
_LONE_LOOK_WIDTHS, _LONE_LOOK_POINTS = 3.0, 27
_SLOPE_POINTS = 61  # an integral of slopes needs finer steps than levels do
_LOOKS = 5
_LEAP = 8  # times as many points, from one pass of slopes to the next
_FINER = 0.618  # the longest step of a look, in steps of the pass; in no simple ratio, so no alias survives
_SPOTS = (0.38, 0.62, 0.24, 0.5, 0.15)  # shares of a step, at which a broad peak is checked
_SPOT_MISS = 0.2  # of its height
_LATE_S, _LATE_STEPS = 0.3, 30  # how far a slow actuator may have displaced a peak
_RESOLVED = 30  # steps across a peak that need no closer look
_SEEN = 3  # steps across a peak that tell its width and height roughly
_AGREEMENT = 1.5  # two looks agree if their widths differ by no more than this factor
HIDDEN = 1.5  # widths: steps longer than this may pass over another peak like it
_DOUBT_S = 18.0  # what all passes may take, only in case there is such a peak
_CANDIDATES = 3  # that get a closer look, in one pass
_THOROUGH = 10  # times the points that patience allows, before a lock gives up


class Survey:
    """Of one axis, with the others at `through`."""

    def __init__(
        self,
        sampler: Sampler,
        through: Sequence[float],
        index: int,
        spans: sweep.Spans | None = None,
        stage: str = "sweeping",
    ) -> None:
        self._sampler, self._through, self._index, self._stage = sampler, list(through), index, stage
        settings = sampler.context.settings
        self._name, self._goal = settings.axes[index].name, settings.loop.goal
        self._sign = sign_of(self._goal)
        self._low, self._high = sweep.span(sampler, index, spans)
        self._levels = sampler.scans_levels
        # The evenly spaced passes; and the same, with closer looks in place of the points that they cover.
        self._even: tuple[Array, Array] = np.empty(0), np.empty(0)
        self.x, self.y = self._seen_in = self._even  # the last: what shows the candidates
        self._candidates: list[Peak] = []
        self._measured: list[Peak] = []

    def result(self) -> Sweep:
        """All that has been measured, which is also shown."""
        others = [peak for peak in self._candidates if not self._is_measured(peak)]
        peaks = sorted(self._measured, key=self._rank) + others
        x, y = (self.x, self.y) if self._levels or not self._even[0].size else self._even
        self._sampler.journal.show(found := Sweep({self._name: x}, y, peaks))
        return found

    def find(
        self, finest: int, near: float | None = None, suits: Callable[[Peak], bool] = lambda _: True
    ) -> Peak | None:
        """The best peak that `suits`, or the one nearest to `near`. Passes go on up to `finest` points."""
        points = first_points(self._sampler, self._index, 1)
        while True:
            self._pass(points)
            if near is not None and not self._measured:
                self._add_point(near)
            found = self._choose(near, suits)
            narrow = found and near is None and self._step > HIDDEN * self._width(found)
            dead = np.isnan(self.y).all()
            if dead or points >= finest or (found and not (narrow and self._can_double(points))):
                return found
            # A pass of slopes cannot build on the last, so it is cheaper to leave out those between.
            points = 2 * points - 1 if self._levels or found else min(_LEAP * points, finest)

    def measure_others(self) -> None:
        """Look closer at the further peaks whose widths the pass could not tell."""
        vague = [p for p in self._candidates if not self._is_measured(p) and self._steps(p) < _SEEN]
        for peak in vague[:_CANDIDATES]:
            self._confirm(peak)

    def revisit(self, peak: Peak, around: Sweep | None) -> Peak | None:
        """Measure a peak that is known from before. None if it is no longer there."""
        if around:
            self.x, self.y = around.positions[self._name], around.signal
        return self._close_in(peak, 0.0)

    @property
    def _step(self) -> float:
        return float(self._even[0][1] - self._even[0][0])

    def _place(self, peak: Peak) -> float:
        return peak.position[self._name]

    def _width(self, peak: Peak) -> float:
        return peak.width[self._name]

    def _steps(self, peak: Peak) -> float:
        return self._width(peak) / self._step

    def _rank(self, peak: Peak) -> float:
        return -self._sign * peak.level

    def _can_double(self, points: int) -> bool:
        return 2 * points - 1 <= _DOUBT_S * self._sampler.scan_rate_hz

    def _is_measured(self, peak: Peak) -> bool:
        return any(
            abs(self._place(peak) - self._place(other)) < max(self._width(other) / 2, self._step)
            for other in self._measured
        )

    def _peaks(self, x: Array, y: Array, despike: bool = False) -> list[Peak]:
        return list_peaks({self._name: x}, y, self._goal, despike)

    def _scan(self, x: Array, stage: str, keep: NDArray[np.bool_]) -> Array:
        """Measure at `x`. That takes the place of the points so far, but for those to `keep`."""
        old_x, old_y = (self.x[keep], self.y[keep]) if self._levels else (np.empty(0), np.empty(0))

        def merged(count: int, y: Array) -> tuple[Array, Array]:
            order = np.argsort(both := np.concatenate([old_x, x[:count]]), kind="stable")
            return both[order], np.concatenate([old_y, y[:count]])[order]

        def so_far(count: int, y: Array) -> Sweep:
            shown_x, shown_y = merged(count, y)
            return Sweep({self._name: shown_x}, shown_y, [], complete=False)

        y = sweep.scan(self._sampler, self._through, {self._index: x}, stage, so_far)
        self.x, self.y = merged(len(x), y)
        return y

    def _pass(self, points: int) -> None:
        """After the first, only between the points of the last."""
        x, (old_x, old_y) = np.linspace(self._low, self._high, points), self._even
        self.x, self.y = self._even
        stage = f"{self._stage} in finer steps" if old_x.size else self._stage
        new_x = x[1::2] if old_x.size and self._levels else x
        new_y = self._scan(new_x, stage, np.ones(len(old_y), bool))
        self._even = self.x, self.y
        despike = sweep.resolves(self._sampler, {self._index: x})
        # Lag or drift sets one pass off against the others, which may pass for noise.
        for seen_in in (self._even, (new_x, new_y)):
            self._seen_in, self._candidates = seen_in, self._peaks(*seen_in, despike)
            if self._candidates:
                break

    def _add_point(self, x: float) -> None:
        """The user may have put the output on a peak that is too narrow for the pass."""
        even_x = self._even[0]
        beside = any(abs(self._place(peak) - x) < self._step for peak in self._candidates)
        if self._levels and not beside and even_x[0] < x < even_x[-1] and not np.isclose(even_x, x).any():
            self._scan(np.array([x]), self._stage, np.ones(len(self.x), bool))
            here = [p for p in self._peaks(self.x, self.y) if abs(self._place(p) - x) < self._step]
            self._candidates += here[:1]

    def _choose(self, near: float | None, suits: Callable[[Peak], bool]) -> Peak | None:
        def order(peak: Peak) -> float:
            return self._rank(peak) if near is None else abs(self._place(peak) - near)

        best, looks = min(filter(suits, self._measured), key=order, default=None), 0
        for candidate in sorted(self._candidates, key=order):
            if self._is_measured(candidate) or (best and (near is not None or self._beats(best, candidate))):
                continue
            if self._steps(candidate) >= _SEEN and not suits(candidate):
                continue
            if (looks := looks + 1) > _CANDIDATES + bool(best):
                break
            if (peak := self._confirm(candidate)) and suits(peak):
                best = min(best or peak, peak, key=order)
        return best

    def _beats(self, best: Peak, other: Peak) -> bool:
        """Even if the pass went by half a step from the top of `other`, and that is as narrow."""
        missed = 0.5 ** min((self._step / self._width(best)) ** 2, 50) if self._steps(other) < _SEEN else 1
        return self._rank(best) <= self._rank(other) - other.height * (1 / missed - 1)

    def _confirm(self, candidate: Peak) -> Peak | None:
        self._candidates.remove(candidate)
        resolved = self._steps(candidate) >= min(_RESOLVED, self._look_points / (2 * _LOOK_WIDTHS))
        if resolved and self._holds_between_points(candidate):
            self.x, self.y = (self.x, self.y) if self._levels else self._even
            peak: Peak | None = self._sharpened(candidate)
        else:
            peak = self._close_in(candidate, self._step)
        if peak is None and self._levels:  # a wild reading must not come up again in each further pass
            x, y = self._even
            here = np.abs(x - self._place(candidate)) < self._step / 2
            self._even = x, np.where(here, np.interp(x, self.x, self.y), y)
        if peak and not self._is_measured(peak):
            self._measured.append(peak)
        return peak

    def _holds_between_points(self, peak: Peak) -> bool:
        """Fringes about one step apart look like a broad peak, but only at the points of the pass."""
        if not self._levels:
            return True
        even_x = self._even[0]
        first = np.searchsorted(even_x, self._place(peak)) - len(_SPOTS) // 2 - 1
        x = even_x[np.clip(first + np.arange(len(_SPOTS)), 0, len(even_x) - 2)] + self._step * np.array(
            _SPOTS
        )
        shown = Sweep({self._name: self.x}, self.y, [], complete=False)
        y = sweep.scan(self._sampler, self._through, {self._index: x}, self._measuring, lambda *_: shown)
        return bool(np.mean(np.abs(y - np.interp(x, *self._seen_in))) < _SPOT_MISS * peak.height)

    @property
    def _measuring(self) -> str:
        return "measuring the " + ("peak" if self._sign > 0 else "dip")

    @property
    def _look_points(self) -> int:
        fewest = _SLOPE_POINTS if not self._levels else _LOOK_POINTS[0] if self.x.size else _LONE_LOOK_POINTS
        return round(min(max(_LOOK_S * self._sampler.scan_rate_hz, fewest), _LOOK_POINTS[1])) | 1

    def _close_in(self, peak: Peak, step: float) -> Peak | None:
        """Look until a look resolves the peak, and agrees with the one before if that did too."""
        points, widths = (
            self._look_points,
            _LOOK_WIDTHS if self._levels and self.x.size else _LONE_LOOK_WIDTHS,
        )
        enough = min(_RESOLVED, (points - 1) / (2 * widths) / _AGREEMENT)
        found, late = None, min(_LATE_S * self._sampler.scan_rate_hz, _LATE_STEPS)
        for _ in range(_LOOKS):
            centre, width = self._place(peak), self._width(peak)
            reach = widths * max(width, step)
            closer, spacing = self._look(peak, reach, points)
            if closer is None and step:
                # Lag or backlash may have displaced it. Come from where the pass came, and look further.
                self._sampler.ramp(self._at(self._low))
                closer, spacing = self._look(peak, reach := 3 * reach + late * step, 2 * points - 1)
            if closer is None:
                break
            found = closer
            agrees = width < _SEEN * step or 1 / _AGREEMENT < self._width(found) / width < _AGREEMENT
            inside = abs(self._place(found) - centre) + self._width(found) / 2 < reach
            if agrees and inside and self._width(found) >= enough * spacing:
                break
            peak, step = found, spacing
        return found

    def _look(self, sought: Peak, reach: float, points: int) -> tuple[Peak | None, float]:
        """The peak in a window around where it was seen, and the step that it was measured with."""
        centre = self._place(sought)
        low, high = max(self._low, centre - reach), min(self._high, centre + reach)
        if self._even[0].size:
            points = max(points, round((high - low) / (_FINER * self._step)))
        x = np.linspace(low, high, points)
        spacing = float(x[1] - x[0])
        y = self._scan(x, self._measuring, self._beyond(x))
        # Where it joins the earlier points, drift makes a step. So the look must show a peak by itself.
        own = self._peaks(x, y) or self._peaks_with_background(x)
        if self._levels:  # finer steps cannot make it lower
            own = [peak for peak in own if self._rank(peak) < self._rank(sought) + sought.height / 2]
        if not own:
            return None, spacing
        tall = [peak for peak in own if peak.height >= max(p.height for p in own) / 2]
        peak = min(tall, key=lambda peak: abs(self._place(peak) - centre))
        same = (
            p
            for p in self._peaks(self.x, self.y)
            if abs(self._place(p) - self._place(peak)) < self._width(peak) / 2
        )
        peak = next(same, peak)
        return self._sharpened(peak), spacing

    def _sharpened(self, peak: Peak) -> Peak:
        floor = self._sign * peak.level - peak.height
        upright = self._sign * self.y - floor
        if not (sparse := measure_sparse_peak(self.x, upright, self._place(peak), self._width(peak))):
            return peak
        place, width, height = sparse
        return Peak({self._name: place}, {self._name: width}, self._sign * (floor + height), height)

    def _peaks_with_background(self, x: Array) -> list[Peak]:
        """A few points that all lie on a peak cannot tell it from noise, but the points around them can."""
        return [peak for peak in self._peaks(self.x, self.y) if x[1] < self._place(peak) < x[-2]]

    def _beyond(self, x: Array) -> NDArray[np.bool_]:
        margin = (x[1] - x[0]) / 2
        return np.asarray((self.x < x[0] - margin) | (self.x > x[-1] + margin))

    def _at(self, x: float) -> list[float]:
        return [x if index == self._index else here for index, here in enumerate(self._through)]


def first_points(sampler: Sampler, index: int, dimensions: int) -> int:
    """Along one axis of the first pass."""
    fewest = _FEWEST_IN_PASS[dimensions] if sampler.scans_levels else _SLOPE_POINTS
    affordable = round((_PASS_S * sampler.scan_rate_hz) ** (1 / dimensions))
    return min(max(fewest, affordable), sweep.default_points(sampler, index, dimensions))


def thorough_points(sampler: Sampler) -> int:
    """Where the hunt for a peak of unknown width ends."""
    return _THOROUGH * sweep.affordable_points(sampler, sweep.USUAL_POINTS)


def finest_points(sampler: Sampler, index: int) -> int:
    """Where the hunt for a peak to lock on ends: one that suits the amplitude cannot hide from so many."""
    amplitude, (low, high) = sampler.context.settings.axes[index].amplitude, sweep.span(sampler, index)
    most = thorough_points(sampler)
    if amplitude == "auto":
        return most
    return max(sweep.default_points(sampler, index, 1), min(round((high - low) / amplitude / 2), most))
