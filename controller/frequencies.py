"""Choosing dither frequencies that one detector can tell apart.

A quadratic response to dithers at f₁ … fₙ holds the tones fᵢ, 2fᵢ, fᵢ + fⱼ and fᵢ − fⱼ. Sampling folds each
into 0 … ½ cycle per sample, and there they must differ from each other, from 0 and from ½.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

from lockfeed.controller.errors import SettingsError

MAX_PERIOD = 1_000_000
AUTO_PERIOD = 16
PAPER_PERIOD = 100
SHORTEST_FRAME = 12  # leaves a fit to one axis enough samples to measure the noise
_MAX_BEAT = 200  # cycles of the slowest dither; tones that take longer to part count as colliding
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
    rates: tuple[Fraction, ...]  # cycles per sample; exact, so that the phase never drifts
    frame: int  # samples per update

    @property
    def periods(self) -> tuple[float, ...]:
        return tuple(float(1 / rate) for rate in self.rates)


@functools.lru_cache(maxsize=64)
def plan_dither(
    slew: tuple[float, ...], period: int | None, periods: tuple[float, ...] | None, least: int, method: str
) -> DitherPlan:
    """Plan for axes that may move `slew` amplitudes per sample, with at least `least` samples per update."""
    if periods is not None:
        plan = _from_periods(periods, method)
    elif period is not None:
        plan = _from_period(period, len(slew), method)
    else:
        plan = _from_period(_choose_period(slew, method), len(slew), method)
    for axis, (rate, allowed) in enumerate(zip(plan.rates, slew, strict=True)):
        if 2 * math.sin(math.pi * rate) >= allowed:
            raise SettingsError(
                f"A dither with a period of {float(1 / rate):g} samples moves axis {axis} faster than its "
                "slew limit (max_step)",
                f"Use a period of {math.ceil(math.pi / math.asin(allowed / 2)) + 1} samples or more (a lower "
                "frequency), a smaller amplitude, or a higher slew limit.",
            )
    if method == "auto":
        least = max(least, SHORTEST_FRAME)
    return DitherPlan(plan.rates, plan.frame * max(1, math.ceil(least / plan.frame)))


def tones(rates: Sequence[Fraction]) -> Iterator[tuple[str, Fraction]]:
    """Each tone of a quadratic response, named, and folded as sampling folds it."""
    named = [(f"ω{axis}", rate) for axis, rate in enumerate(rates)]
    mixed = [(f"2{name}", 2 * rate) for name, rate in named]
    for (first, a), (second, b) in itertools.combinations(named, 2):
        mixed += [(f"{first} + {second}", a + b), (f"{first} − {second}", a - b)]
    for name, rate in named + mixed:
        yield name, abs(rate - round(rate))


def _choose_period(slew: tuple[float, ...], method: str) -> int:
    cycles = _CYCLES[len(slew)]
    needed = [
        math.pi / math.asin(min(1.0, _SLEW_SHARE * allowed / 2)) * count / cycles[0]
        for allowed, count in zip(slew, cycles, strict=True)
    ]
    period = max(PAPER_PERIOD if method in ("lif1", "lif2") else AUTO_PERIOD, math.ceil(max(needed)))
    if period > MAX_PERIOD:
        raise SettingsError(
            f"Under the slew limit (max_step) one dither cycle would take {period} samples",
            "Lower the amplitude or the sample rate, or raise the slew limit.",
        )
    return period


def _from_period(period: int, axes: int, method: str) -> DitherPlan:
    cycles = _CYCLES[axes]
    # The paper's methods need no 2ω on one axis.
    shortest = 2 if axes == 1 and method in ("lif1", "lif2") else 4 * cycles[-1] // cycles[0] + 1
    if not shortest <= period <= MAX_PERIOD:
        raise SettingsError(
            f"period {period} is out of range: below {shortest} samples the harmonics of the dither collide",
            f"Use {shortest} to {MAX_PERIOD} samples per cycle.",
        )
    frame = int(period) * cycles[0]
    return DitherPlan(tuple(Fraction(count, frame) for count in cycles), frame)


def _from_periods(periods: tuple[float, ...], method: str) -> DitherPlan:
    for period in periods:
        if not 2 <= period <= MAX_PERIOD:
            raise SettingsError(
                f"periods holds {period!r}",
                f"Use 2 to {MAX_PERIOD} samples per cycle (sample rate / frequency).",
            )
    rates = tuple(1 / Fraction(period).limit_denominator(10**6) for period in periods)
    if len(rates) == 1 and rates[0].numerator == 1:
        return _from_period(rates[0].denominator, 1, method)
    lines = [("the steady level", Fraction(0)), *sorted(tones(rates), key=lambda tone: tone[1])]
    lines.append(("its own alias", 1 - lines[-1][1]))
    gap, first, second = min((b - a, one, two) for (one, a), (two, b) in itertools.pairwise(lines))
    if gap * _MAX_BEAT < min(rates):
        example = _from_period(max(AUTO_PERIOD, round(max(periods))), len(periods), method).periods
        raise SettingsError(
            f"The dither periods {_listed(periods)} collide: {second} falls on {first}",
            f"Leave the periods (or frequencies) out, or use a set such as {_listed(example)} samples.",
        )
    slowest = min(rates)
    return DitherPlan(rates, math.ceil(math.ceil(slowest / gap) / slowest))


def _listed(periods: Sequence[float]) -> str:
    return ", ".join(f"{period:.8g}" for period in periods)
