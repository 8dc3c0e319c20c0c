"""The peaks of a scanned response, told from its noise. Dips are found by negating the signal."""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import ndimage
from scipy import signal as scipy_signal

Array = NDArray[np.float64]

_CLEAR = 50.0  # a peak this many times the noise needs no more smoothing
_LEAST_SHARE = 0.05  # of the tallest peak's height: anything lower is a ripple
_TOP_SHARE = 0.25  # of a peak's width, each way: where it is close to a parabola
_MAD_TO_SIGMA = 1.4826
_ZIGZAG_TO_SIGMA = 1.9  # from the rms of `_zigzags` in white noise
_BLIP_TO_SIGMA = 0.6  # from the median size of lone readings off a floor, so that the largest are no peaks
_NEAR = 8  # points each way, at least, that tell the noise around a peak
_WINDOW = 33  # points over which the noise is followed along a curve
_LUCK = 1.6  # how far chance may raise the noise in one such window
_QUIETER = 4.0  # a stretch with so many times less noise than the worst is searched again by itself
_MEDIAN_SHARE, _BODY = 0.5, 0.5  # a median over this share of a peak's width leaves this share of its height
_SLIM = 0.5  # of the usual width: a slimmer summit is no side mode, and needs more proof
_COMB = 7  # summits
_BAND = 0.75  # of a summit's height, each way from its middle: the readings at its level
_ALONE = 10.0  # times their mean roughness; high, since there may be only a few
_WIGGLE = 3.0  # points: noise makes summits up to this wide
_TAIL = 0.28  # times ln n: how much further than normal noise that of a logarithm reaches in n points


class Summit(NamedTuple):
    """A peak in units of grid points, with one entry per dimension."""

    place: tuple[float, ...]
    width: tuple[float, ...]
    level: float
    height: float


def find_summits(values: Array, *, despike: bool = True) -> list[Summit]:
    """The peaks of an evenly sampled curve or map, the highest first. NaNs are bridged.

    Infinities are the darkness of a logarithmic meter. `despike` discards features one point wide.
    """
    if np.isfinite(values).sum() < 2 or (~np.isnan(values)).sum() < 5:
        return []
    nearest = ndimage.distance_transform_edt(np.isnan(values), return_distances=False, return_indices=True)
    filled = -_floored(-_floored(values[tuple(nearest)]))
    # The extremes of n noise samples lie about √(2 ln n) standard deviations each way.
    sigmas = 2 * math.sqrt(2 * math.log(values.size)) + 1.5
    summits = _summits(filled, _flicker(filled), sigmas, despike)
    if values.ndim == 1:
        summits = [summit for summit in summits if _has_body(filled, summit)]
    if not (tallest := max(summits, key=lambda s: s.height, default=None)):
        return []
    summits = [s for s in summits if s.height >= _LEAST_SHARE * tallest.height]
    if values.ndim == 1:
        # The tallest tooth of a comb may have the width of the whole envelope.
        usual = np.median([s.width for s in summits]) if len(summits) >= _COMB else tallest.width[0]
        summits = [s for s in summits if s.width[0] > _SLIM * usual or _is_alone(filled, s)]
    return sorted(summits, key=lambda s: -s.level)


def _has_body(curve: Array, summit: Summit) -> bool:
    """Whether it outlasts a running median. The stretch between two deep readings is no peak."""
    (place,), (width,) = summit.place, summit.width
    if (size := int(_MEDIAN_SHARE * width) | 1) < 3:
        return True
    first = max(round(place - 4 * width), 0)
    median = ndimage.median_filter(
        curve[first : round(place + 4 * width) + 1], min(size, _WINDOW), mode="mirror"
    )
    top = round(place) - first
    near = median[max(top - size, 0) : top + size + 1]
    return bool(near.max() - max(median[: top + 1].min(), median[top:].min()) > _BODY * summit.height)


def _is_alone(curve: Array, summit: Summit) -> bool:
    """Whether it stands out of all the roughness at its own level, which in dB is worst at the floor."""
    inside = np.abs(curve - summit.level + summit.height / 2) < _BAND * summit.height
    within = sliding_window_view(inside, 4).sum(axis=1) >= 3
    roughness = np.abs(np.diff(curve, 3))[within] / math.sqrt(20)
    averaging = math.sqrt(max(summit.width[0] / _WIGGLE, 1))
    return bool(roughness.size and summit.height * averaging > _ALONE * roughness.mean())


def _floored(values: Array) -> Array:
    """Minus infinity as the meter's floor, which the readings at the rim of the darkness show."""
    if not (dark := np.isneginf(values)).any():
        return values
    lit = np.isfinite(values)
    rim = values[ndimage.binary_dilation(dark) & lit]
    floor: float = np.quantile(rim, 0.25, method="lower") if rim.size else values[lit].min()
    return np.maximum(values, floor)


def _flicker(values: Array) -> Array:
    """The noise at each point where readings rest at the lowest or highest value, and now and then leave it.

    Most differences are zero there, and in decibels the codes of a meter lie furthest apart at its floor.
    """
    noise = np.zeros(values.shape)
    for extreme in (values.min(), values.max()):
        away = np.abs(values - extreme)
        if (resting := away == 0).sum() > 3 and away.any():
            blips = away[..., 1:-1][resting[..., :-2] & resting[..., 2:] & ~resting[..., 1:-1]]
            size = np.median(blips) if blips.size > 1 else 0.0
            noise[resting] = max(away[~resting].min() / 3, _BLIP_TO_SIGMA * size)
    return noise


def _summits(values: Array, flicker: Array, sigmas: float, despike: bool, quiet: float = 0.0) -> list[Summit]:
    """Those that stand out of the worst noise, and those that stand out of less where there is less."""
    local = _noise_along(values) if values.ndim == 1 else np.zeros(1)
    noise = max(noise_of(values), local.max() / _LUCK, flicker.max(), quiet)
    clean = _despiked(values, noise) if despike else values
    smooth, blur = _smoothed(clean, noise)
    bar = sigmas * _noise_left(blur, values.ndim)
    found = _along(smooth, bar * noise) if values.ndim == 1 else _across(smooth, bar * noise)
    summits = [s for s in found if s.height >= bar * _noise_around(clean, s, blur, noise)]
    if values.ndim == 1:
        local = np.maximum(local, flicker)
        for (part,) in ndimage.find_objects(ndimage.label(local < noise / _QUIETER)[0]):
            if _WINDOW <= part.stop - part.start < len(values):
                finer = _summits(values[part], flicker[part], sigmas, despike, local[part].max())
                summits = _merged(summits, [s._replace(place=(s.place[0] + part.start,)) for s in finer])
    return summits


def _zigzags(values: Array) -> Array:
    """The size of each up-down-up or down-up-down. Noise is full of them, and no peak has any."""
    steps = np.diff(values)
    before, step, after = steps[..., :-2], steps[..., 1:-1], steps[..., 2:]
    sizes: Array = np.minimum(np.minimum(np.abs(before), np.abs(after)), np.abs(step))
    return np.where((before * step < 0) & (step * after < 0), sizes, 0.0)


def _noise_around(values: Array, summit: Summit, blur: float, noise: float) -> float:
    """What a summit must stand out of where it is: the noise of counts, for one, is on the peak alone."""
    reaches = (max(_NEAR, width) for width in summit.width)
    near = values[
        tuple(
            slice(max(round(x - r), 0), round(x + r) + 1) for x, r in zip(summit.place, reaches, strict=True)
        )
    ]
    scatter = _ZIGZAG_TO_SIGMA * math.sqrt(np.mean(_zigzags(near) ** 2)) if near.shape[-1] > 3 else 0.0
    is_lone = max(summit.width) < 1.5 + 2.5 * blur
    return max(scatter / _LUCK, is_lone * noise * _TAIL * math.log(values.size))


def _noise_along(curve: Array) -> Array:
    squares = ndimage.uniform_filter1d(np.pad(_zigzags(curve), (1, 2), "edge") ** 2, _WINDOW)
    noise: Array = _ZIGZAG_TO_SIGMA * np.sqrt(np.maximum(squares, 0))
    return noise


def _merged(summits: list[Summit], finer: list[Summit]) -> list[Summit]:
    """A finer look places a top better, but may not reach down to its foot."""
    finer, others = sorted(finer, key=lambda s: -s.level), []
    for summit in summits:
        on_it = (s for s in finer if abs(s.place[0] - summit.place[0]) <= max(summit.width[0] / 2, 1))
        if top := next(on_it, None):
            finer.remove(top)
        whole = max(summit, top or summit, key=lambda s: s.height)
        others.append(whole._replace(place=top.place, level=top.level) if top else summit)
    return others + finer


def noise_of(values: Array) -> float:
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
    """The least smoothing that makes the structure clear, or else the best; and its σ in points."""
    best, contrast, blur = (values, 0.0), np.ptp(values), 1.0
    while contrast < _CLEAR * noise and blur <= min(values.shape) / 30:
        smooth = ndimage.gaussian_filter(values, blur, mode="reflect")
        if (gained := np.ptp(smooth) / _noise_left(blur, values.ndim)) > 1.1 * contrast:
            best, contrast = (smooth, blur), gained
        blur *= 2
    return best


def _noise_left(blur: float, dimensions: int) -> float:
    """The share of white noise that a Gaussian smoothing leaves."""
    return float((2 * blur * math.sqrt(math.pi)) ** (-dimensions / 2)) if blur else 1.0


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
