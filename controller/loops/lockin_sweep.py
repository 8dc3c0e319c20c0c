"""The response along a sweep, from its slope: all that an AC-coupled lock-in sees of it."""

import numpy as np
from numpy.typing import NDArray

from lockfeed.controller.loops.lockin_phase import SIGNIFICANT

_WINDOW = 5  # points
_MAD_TO_SIGMA = 1.4826


def integrate_slope(
    reached: NDArray[np.float64], slopes: NDArray[np.complex128], wanted: NDArray[np.float64]
) -> NDArray[np.float64]:
    """The integral at `wanted` of slopes taken at `reached`. Their imaginary part is only noise.

    Integrated noise is a random walk, whose humps would pass for peaks. So stretches with no clear slope
    count as flat.
    """
    good = np.isfinite(slopes)
    if good.sum() < _WINDOW:
        return np.full(len(wanted), np.nan)
    order = np.argsort(reached[good], kind="stable")
    x, slopes = reached[good][order], slopes[good][order]
    sigma, window = _MAD_TO_SIGMA * np.median(np.abs(slopes.imag)), np.ones(_WINDOW)
    clear = np.convolve(slopes.real**2, window, "same") > 2 * (SIGNIFICANT * sigma) ** 2
    kept = slopes.real * (np.convolve(clear, window, "same") > 0)
    integral = np.concatenate([[0.0], np.cumsum(np.diff(x) * (kept[1:] + kept[:-1]) / 2)])
    return np.where(good, np.interp(wanted, x, integral), np.nan)
