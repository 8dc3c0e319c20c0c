"""The peaks and dips of a sweep that a click can choose."""

from typing import NamedTuple

import numpy as np

from lockfeed.controller.rig.results import Sweep


class Target(NamedTuple):
    goal: str  # "max" for a peak, "min" for a dip
    position: dict[str, float]
    width: dict[str, float]
    level: float


def sought_targets(sweep: Sweep, goal: str) -> list[Target]:
    """Those that the sweep has listed, which are of the kind that the rig seeks."""
    return [Target(goal, peak.position, peak.width, peak.level) for peak in sweep.peaks]


def opposite_targets(sweep: Sweep, goal: str) -> list[Target]:
    """The dips if the rig seeks peaks, and the other way round. Slow at first, since it loads SciPy."""
    from lockfeed.controller.analysis.peaks import find_summits

    sign, other = (-1, "min") if goal == "max" else (1, "max")
    origin, step = np.array([(grid[0], grid[1] - grid[0]) for grid in sweep.positions.values()]).T
    return [
        Target(
            other,
            dict(zip(sweep.positions, (origin + step * summit.place).tolist(), strict=True)),
            dict(zip(sweep.positions, (step * summit.width).tolist(), strict=True)),
            sign * summit.level,
        )
        for summit in find_summits(sign * sweep.signal)
    ]
