"""Choosing dither frequencies that one detector can tell apart.

A quadratic response to dithers at f₁ … fₙ holds the tones fᵢ, 2fᵢ, fᵢ + fⱼ and fᵢ − fⱼ. Sampling folds each
into 0 … ½ cycle per sample, and there they must differ from each other, from 0 and from ½.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from lockfeed.controller.errors import SettingsError

MAX_PERIOD = 1_000_000
AUTO_PERIOD = 12  # at round sample rates, clear of the mains
PAPER_PERIOD = 100
SHORTEST_FRAME = 12  # leaves a fit to one axis enough samples to measure the noise
_MOST_CYCLES = 400  # of the slowest dither in a frame; tones that take longer to part count as colliding
_ROUNDING = 0.005  # how far a given frequency may move, so that a frame holds whole cycles
_SLEW_SHARE = 0.5  # of the slew rate, for a dither that we choose; the rest moves the setpoint

# Cycles per frame for n axes. No tones collide in a frame longer than four times the largest.
_CYCLES = {
    1: (1,),
    2: (2, 3),
    3: (4, 5, 7),
    4: (7, 8, 11, 13),
    5: (12, 13, 16, 21, 23),
    6: (18, 19, 22, 28, 30, 35),
    7: (26, 27, 30, 36, 44, 49, 51),
    8: (35, 36, 39, 44, 50, 57, 67, 69),
}


class DitherPlan(NamedTuple):
    """Whole numbers throughout, so that the phase never drifts. Lengths are in samples."""

    counts: tuple[int, ...]  # dither cycles of each axis in `cycle` samples
    cycle: int  # after which all the dithers repeat
    frame: int  # what one fit covers: a multiple of `cycle`
    block: int  # what one update covers: a multiple of `frame`

    @property
    def rates(self) -> tuple[float, ...]:
        """Cycles per sample."""
        return tuple(count / self.cycle for count in self.counts)

    @property
    def periods(self) -> tuple[float, ...]:
        return tuple(self.cycle / count for count in self.counts)


@functools.lru_cache(maxsize=64)
def plan_dither(
    slew: tuple[float, ...], period: int | None, periods: tuple[float, ...] | None, least: int, method: str
) -> DitherPlan:
    """Plan for axes that may move `slew` amplitudes per sample, with at least `least` samples per update."""
    if periods is not None:
        counts, cycle = _from_periods(periods, method)
    else:
        counts, cycle = _from_period(
            _choose_period(slew, method) if period is None else period, len(slew), method
        )
    for axis, (count, allowed) in enumerate(zip(counts, slew, strict=True)):
        if dither_step(cycle / count) >= allowed:
            raise SettingsError(
                f"A dither with a period of {cycle / count:g} samples is faster than the slew limit"
                + (f" of axis {axis + 1} of {len(slew)}" if len(slew) > 1 else ""),
                f"Use a period of {slowed_period(allowed)} samples or more (a lower "
                "frequency), a smaller amplitude, or a higher slew limit.",
            )
    frame = cycle if method == "newton" else cycle * math.ceil(SHORTEST_FRAME / cycle)
    return DitherPlan(counts, cycle, frame, frame * max(1, math.ceil(least / frame)))


def slowed_period(step: float) -> int:
    """A period whose `dither_step` is just under `step`, which is at most 2."""
    return math.ceil(math.pi / math.asin(step / 2)) + 1


def dither_step(period: float) -> float:
    """The most that a dither moves between samples, in amplitudes."""
    return 2 * math.sin(math.pi / period)


def tones(rates: Sequence[float]) -> Iterator[tuple[str, float]]:
    """Each tone of a quadratic response, named: all ω, then the mixed tones in the order that kernels use."""
    for axis, rate in enumerate(rates):
        yield f"ω{axis}", rate
    for axis, rate in enumerate(rates):
        for other in range(axis):
            yield f"ω{axis} + ω{other}", rate + rates[other]
            yield f"ω{axis} − ω{other}", rate - rates[other]
        yield f"2ω{axis}", 2 * rate


def _closest(rates: Sequence[float]) -> tuple[float, str, str]:
    """The smallest gap between two folded tones, in cycles per sample, and their names."""
    lines = sorted((abs(rate - round(rate)), name) for name, rate in tones(rates))
    lines = [(0.0, "the steady level"), *lines, (1 - lines[-1][0], "its own alias")]
    return min((b - a, one, two) for (a, one), (b, two) in itertools.pairwise(lines))


def _choose_period(slew: tuple[float, ...], method: str) -> int:
    counts = _CYCLES[len(slew)]
    needed = [
        math.pi / math.asin(min(1.0, _SLEW_SHARE * allowed / 2)) * count / counts[0]
        for allowed, count in zip(slew, counts, strict=True)
    ]
    period = max(PAPER_PERIOD if method in ("lif1", "lif2") else AUTO_PERIOD, math.ceil(max(needed)))
    if period > MAX_PERIOD:
        raise SettingsError(
            f"Under the slew limit one dither cycle would take {period} samples",
            "Lower the amplitude or the sample rate, or raise the slew limit.",
        )
    return period


def _from_period(period: int, axes: int, method: str) -> tuple[tuple[int, ...], int]:
    counts = _CYCLES[axes]
    shortest = 4 * counts[-1] // counts[0] + 1
    if axes == 1:
        # The paper's methods need no 2ω; Newton's needs a spare sample, to see the noise.
        shortest = {"lif1": 3, "lif2": 3, "newton": 6}.get(method, shortest)
    if not shortest <= period <= MAX_PERIOD:
        raise SettingsError(
            f"period {period} is out of range",
            f"Use {shortest} to {MAX_PERIOD} samples per cycle: with fewer, harmonics of the dither collide.",
        )
    return counts, int(period) * counts[0]


def _from_periods(periods: tuple[float, ...], method: str) -> tuple[tuple[int, ...], int]:
    for period in periods:
        if not 2 < period <= MAX_PERIOD:
            raise SettingsError(
                f"periods holds {period!r}",
                f"Use over 2 and up to {MAX_PERIOD} samples per cycle (sample rate / frequency).",
            )
    if len(periods) == 1 and periods[0] == round(periods[0]):
        return _from_period(round(periods[0]), 1, method)
    gap, first, second = _closest([1 / period for period in periods])
    if gap * max(periods) * _MOST_CYCLES >= 1 and (found := _whole_cycles(periods)):
        return found
    counts, cycle = _from_period(max(AUTO_PERIOD, round(max(periods))), len(periods), method)
    raise SettingsError(
        f"The dither periods {_listed(periods)} collide: {second} falls on {first}",
        "Leave the periods (or frequencies) out, or use a set such as "
        f"{_listed([cycle / count for count in counts])} samples.",
    )


def _whole_cycles(periods: tuple[float, ...]) -> tuple[tuple[int, ...], int] | None:
    """The shortest cycle that nearly fits all the periods, or one a few times longer that fits exactly."""
    near = None
    for slowest in range(1, _MOST_CYCLES + 1):
        cycle = round(slowest * max(periods))
        if near and cycle > 4 * near[1]:
            break
        counts = tuple(round(cycle / period) for period in periods)
        error = max(abs(count * period / cycle - 1) for count, period in zip(counts, periods, strict=True))
        if error <= _ROUNDING and _closest([count / cycle for count in counts])[0] * cycle > 0.5:
            if error < 1e-6:
                return counts, cycle
            near = near or (counts, cycle)
    return near


def _listed(periods: Sequence[float]) -> str:
    return ", ".join(f"{period:.8g}" for period in periods)
