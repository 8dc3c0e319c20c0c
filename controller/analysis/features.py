"""The peaks, dips or flanks of a sweep, in the units of its axes."""

import functools
import importlib
import math
import threading
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from lockfeed.controller.analysis.tuning import Array, measure_cut_peak
from lockfeed.controller.goals import FEATURES, FLANKS
from lockfeed.controller.telemetry import Peak, Sweep
from lockfeed.controller.units import format_quantity


def sign_of(goal: str) -> int:
    """What to multiply the signal by, so that the feature sought is a peak, or rises."""
    return -1 if goal in ("min", "falling") else 1


@functools.cache
def load_meanwhile() -> None:
    """Begin to import SciPy for `list_peaks`. That takes a second or two, which a slow scan has to spare."""
    module = "lockfeed.controller.analysis.peaks"
    threading.Thread(target=importlib.import_module, args=(module,), name="lockfeed-import").start()


def list_peaks(
    positions: Mapping[str, Array],
    signal: Array,
    goal: str,
    despike: bool = True,
    target: float | None = None,
) -> list[Peak]:
    """The features of a sweep that suit the goal. Its points need not be evenly spaced."""
    from lockfeed.controller.analysis.peaks import find_summits  # scipy is slow to import

    if goal in FLANKS:
        return _list_flanks(positions, signal, sign_of(goal), despike, target)
    sign, peaks = sign_of(goal), []
    for summit in find_summits(sign * signal, despike=despike):
        position, width = {}, {}
        for (name, grid), place, steps in zip(positions.items(), summit.place, summit.width, strict=True):
            # A peak near an end is lopsided, so the steps across it may not fit around its top.
            first = min(max(place - steps / 2, 0), max(len(grid) - 1 - steps, 0))
            left, top, right = np.interp([first, place, first + steps], np.arange(len(grid)), grid).tolist()
            position[name], width[name] = top, right - left
        height = summit.height
        if signal.ndim == 1 and (
            whole := measure_cut_peak(grid, sign * signal, top, width[name], summit.level)
        ):
            width[name], height = whole
        peaks.append(Peak(position, width, sign * summit.level, height))
    return peaks


def _list_flanks(
    positions: Mapping[str, Array], signal: Array, sign: int, despike: bool, target: float | None
) -> list[Peak]:
    from lockfeed.controller.analysis.flanks import find_flanks

    if signal.ndim > 1:
        return []
    ((name, x),) = positions.items()
    flanks = find_flanks(x, sign * signal, None if target is None else sign * target, despike=despike)
    return [Peak({name: each.place}, {name: each.width}, sign * each.level, each.height) for each in flanks]


def with_peaks(part: Sweep, goal: str) -> Sweep:
    """A sweep that was cut short, with the peaks of what it measured."""
    if part.complete or (part.signal.ndim > 1 and np.isnan(part.signal).any(axis=1).all()):
        return part
    (name, grid), *others = part.positions.items()
    rows = np.flatnonzero(~np.isnan(part.signal).reshape(len(grid), -1).all(axis=1))
    count = rows[-1] + 1 if rows.size else 0
    return replace(
        part, peaks=list_peaks({name: grid[:count], **dict(others)}, part.signal[:count], goal, False)
    )


def describe_sweep(sweep: Sweep, units: Mapping[str, str], goal: str) -> str:
    """For a notebook. It names the longest step, since a narrower peak may have been passed over."""
    kind = FEATURES[goal]
    steps = (
        f"{name} in steps of up to {format_quantity(float(np.diff(x).max()), units[name], 2)}"
        for name, x in sweep.positions.items()
    )
    text = f"swept {' and '.join(steps)}: "
    if not sweep.peaks:
        return f"{text}no {kind}"
    best, count = sweep.peaks[0], len(sweep.peaks)
    places, widths = [], []
    for name, x in best.position.items():
        digits = 2 + math.ceil(math.log10(max(abs(x) / best.width[name], 1) + 1))
        places.append(format_quantity(x, units[name], min(digits, 15)))
        widths.append(format_quantity(best.width[name], units[name], 3))
    found = f"one {kind}" if count == 1 else f"{count} {kind}s, the best"
    return f"{text}{found} at {', '.join(places)}, {' by '.join(widths)} wide"
