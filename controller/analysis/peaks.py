"""The peaks of a scanned response, told from its noise. Dips are found by negating the signal."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy import signal as scipy_signal

Array = NDArray[np.float64]

_CLEAR = 50.0  # a peak this many times the noise needs no more smoothing
_LEAST_SHARE = 0.05  # of the tallest peak's height: anything lower is a ripple
_TOP_SHARE = 0.25  # of a peak's width, each way: where it is close to a parabola
_MAD_TO_SIGMA = 1.4826


class Summit(NamedTuple):
    """A peak in units of grid points, with one entry per dimension."""

    place: tuple[float, ...]
    width: tuple[float, ...]
    level: float
    height: float


def find_summits(values: Array, *, despike: bool = True) -> list[Summit]:
    """The peaks of an evenly sampled curve or map, the highest first. NaNs are bridged.

    `despike` discards features one point wide.
    """
    good = np.isfinite(values)
    if good.sum() < 5:
        return []
    nearest = ndimage.distance_transform_edt(~good, return_distances=False, return_indices=True)
    filled = values[tuple(nearest)]
    noise = _noise(filled)
    if despike:
        filled = _despiked(filled, noise)
    smooth, noise = _smoothed(filled, noise)
    # The extremes of n noise samples lie about √(2 ln n) standard deviations each way.
    least = noise * (2 * math.sqrt(2 * math.log(values.size)) + 1.5)
    summits = _along(smooth, least) if values.ndim == 1 else _across(smooth, least)
    tallest = max((summit.height for summit in summits), default=0.0)
    return sorted((s for s in summits if s.height >= _LEAST_SHARE * tallest), key=lambda s: -s.level)


def _noise(values: Array) -> float:
    """From third differences, which a smooth curve hardly has, in the noisiest part of the scan."""
    differences = np.abs(np.diff(values, 3)).ravel() / math.sqrt(20)
    parts = np.array_split(differences, min(8, differences.size // 40 + 1))
    scatter = _MAD_TO_SIGMA * max(float(np.median(part)) for part in parts)
    # A detector that flickers between a few codes has a median difference of zero.
    steps = np.diff(np.unique(values))
    return max(scatter, float(steps.min()) / 3 if steps.size else 0.0, 1e-14 * float(np.abs(values).max()))


def _despiked(values: Array, noise: float) -> Array:
    median = ndimage.median_filter(values, size=3, mode="mirror")
    spike = np.abs(values - median) > max(6 * noise, float(np.ptp(median)) / 2)
    return np.where(spike, median, values)


def _smoothed(values: Array, noise: float) -> tuple[Array, float]:
    """The least smoothing that makes the structure clear, or else the best; and the noise that it leaves."""
    best, sigma = (values, noise), 1.0
    while np.ptp(best[0]) < _CLEAR * best[1] and sigma <= min(values.shape) / 30:
        smooth = ndimage.gaussian_filter(values, sigma, mode="reflect")
        left = noise / (2 * sigma * math.sqrt(math.pi)) ** (values.ndim / 2)
        if np.ptp(smooth) * best[1] > 1.1 * np.ptp(best[0]) * left:
            best = smooth, left
        sigma *= 2
    return best


def _along(curve: Array, least: float) -> list[Summit]:
    tops, found = scipy_signal.find_peaks(curve, prominence=least, width=0)
    summits: list[Summit] = []
    for top, width, height in zip(tops, found["widths"], found["prominences"], strict=True):
        place, level = _vertex(curve, top, max(1, round(_TOP_SHARE * width)))
        # Tops of equal level, as a coarse detector gives, each count the whole peak as their own.
        if not summits or place - summits[-1].place[0] > min(width, summits[-1].width[0]) / 2:
            summits.append(Summit((place,), (float(width),), level, float(height)))
    return summits


def _vertex(curve: Array, top: int, reach: int) -> tuple[float, float]:
    near = np.arange(max(top - reach, 0), min(top + reach + 1, len(curve)))
    a, b, c = np.polyfit(near - top, curve[near] - curve[top], 2)
    if a >= 0 or abs(b) > -2 * a * reach:
        return float(top), float(curve[top])
    return float(top - b / (2 * a)), float(curve[top] + c - b * b / (4 * a))


def _across(surface: Array, least: float) -> list[Summit]:
    """Local maxima that are peaks along both their column and their row, one to a hill."""
    summits: list[Summit] = []
    floor = float(np.median(surface))
    tops = np.argwhere((surface == ndimage.maximum_filter(surface, 3)) & (surface > floor + least / 2))
    taken: list[tuple[int, int]] = []
    for row, column in sorted(map(tuple, tops), key=lambda top: -surface[top]):
        level = surface[row, column]
        hills, _ = ndimage.label(surface >= level - max(least, (level - floor) / 4), np.ones((3, 3)))
        if any(hills[top] == hills[row, column] for top in taken):
            continue
        taken.append((row, column))
        cuts = [
            next((s for s in _along(cut, least / 2) if abs(s.place[0] - at) <= s.width[0] / 2), None)
            for cut, at in ((surface[:, column], row), (surface[row], column))
        ]
        if cuts[0] and cuts[1]:
            first, second = cuts[0], cuts[1]
            height = max(first.height, second.height)
            summits.append(
                Summit(first.place + second.place, first.width + second.width, float(level), height)
            )
    return summits
