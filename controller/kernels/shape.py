"""What the estimate says about the peak: its principal directions, where it is, and how sure that is.

Along each eigenvector of −H, with stiffness k ± s and slope g, the peak lies at g / k. While k is in doubt,

    k′ = (k + √(k² + 2s²)) / 2

stands in for it. That tends to k as s shrinks, and stays positive on a flank, where the curvature has the
wrong sign. It errs towards long steps, because those are what measure k.
"""

import math

from lockfeed.controller.kernels.basics import clear, clip, pair, score
from lockfeed.controller.kernels.jit import part
from lockfeed.controller.kernels.layout import TINY, Record


@part
def diagonalise(lock: Record) -> None:
    """Jacobi's method on `scratch.matrix`, into the shape's stiffnesses and directions."""
    matrix, rows, axes = lock.scratch.matrix, lock.shape.direction, lock.settings.axes
    for i in range(axes):
        for j in range(axes):
            rows[i, j] = i == j
    for _ in range(12):
        turned = False
        for i in range(axes):
            for j in range(i):
                if abs(matrix[i, j]) > 1e-13 * (abs(matrix[i, i]) + abs(matrix[j, j])):
                    _rotate(lock, i, j)
                    turned = True
        if not turned:
            break
    for i in range(axes):
        lock.shape.stiffness[i] = matrix[i, i]


@part
def _rotate(lock: Record, i: int, j: int) -> None:
    matrix, rows = lock.scratch.matrix, lock.shape.direction
    ratio = (matrix[j, j] - matrix[i, i]) / (2 * matrix[i, j])
    tangent = math.copysign(1.0, ratio) / (abs(ratio) + math.sqrt(1 + ratio**2))
    c = 1 / math.sqrt(1 + tangent**2)
    s = tangent * c
    for k in range(lock.settings.axes):
        matrix[k, i], matrix[k, j] = c * matrix[k, i] - s * matrix[k, j], s * matrix[k, i] + c * matrix[k, j]
    for k in range(lock.settings.axes):
        matrix[i, k], matrix[j, k] = c * matrix[i, k] - s * matrix[j, k], s * matrix[i, k] + c * matrix[j, k]
        rows[i, k], rows[j, k] = c * rows[i, k] - s * rows[j, k], s * rows[i, k] + c * rows[j, k]


@part
def resolve(lock: Record) -> None:
    """Find the estimate's principal directions, with the axes in `scratch.pinned` set apart."""
    tracker, shape, pinned, axes = lock.tracker, lock.shape, lock.scratch.pinned, lock.settings.axes
    for i in range(axes):
        for j in range(axes):
            apart = i != j and (pinned[i] or pinned[j])
            lock.scratch.matrix[i, j] = 0.0 if apart else -tracker.merged[2 * axes + pair(i, j)]
    diagonalise(lock)
    for d in range(axes):
        variance = 0.0
        for i in range(axes):
            for j in range(axes):
                inner = 0.0
                for k in range(axes):
                    for n in range(axes):
                        entry = tracker.merged_covariance[2 * axes + pair(i, j), 2 * axes + pair(k, n)]
                        inner += entry * shape.direction[d, k] * shape.direction[d, n]
                variance += inner * shape.direction[d, i] * shape.direction[d, j]
        shape.spread[d] = math.sqrt(max(variance, TINY))


@part
def cautious_stiffness(shape: Record, d: int) -> float:
    stiffness, spread = shape.stiffness[d], shape.spread[d]
    root = math.sqrt(stiffness**2 + 2 * spread**2)
    return float((stiffness + root) / 2 if stiffness > 0 else spread**2 / (root - stiffness))


@part
def along(lock: Record, d: int, first: int) -> tuple[float, float]:
    """The mean and variance along a direction of the slope (first = 0) or of its rate (first = axes)."""
    tracker, rows = lock.tracker, lock.shape.direction
    mean = variance = 0.0
    for i in range(lock.settings.axes):
        mean += rows[d, i] * tracker.merged[first + i]
        for j in range(lock.settings.axes):
            variance += rows[d, i] * rows[d, j] * tracker.merged_covariance[first + i, first + j]
    return mean, max(variance, TINY)


@part
def describe(lock: Record) -> None:
    """Fill in the shape from the estimate."""
    shape, axes = lock.shape, lock.settings.axes
    clear(shape.drift)
    clear(shape.uncertainty)
    for i in range(axes):
        shape.slope[i], lock.scratch.pinned[i] = lock.tracker.merged[i], 0
        for j in range(axes):
            shape.metric[i, j] = 0.0
    resolve(lock)
    shape.largest = shape.miss = chi_square = 0.0
    shape.weakest_score, shape.strongest_score = math.inf, -math.inf
    for d in range(axes):
        slope, variance = along(lock, d, 0)
        chi_square += slope**2 / variance
        _add_direction(lock, d, slope, variance)
    shape.slope_score = score(chi_square, axes)
    lock.dither.felt = 3 * math.sqrt(lock.reading.slope_variance[0]) / shape.largest


@part
def _add_direction(lock: Record, d: int, slope: float, variance: float) -> None:
    shape, axes = lock.shape, lock.settings.axes
    stiffness, certainty = cautious_stiffness(shape, d), shape.stiffness[d] / shape.spread[d]
    shape.weakest_score = min(shape.weakest_score, certainty)
    shape.strongest_score = max(shape.strongest_score, certainty)
    shape.miss = max(shape.miss, (abs(slope) - 3 * math.sqrt(variance)) / stiffness)
    # At an inflection the curvature is zero, but about to change by the slope over the width.
    size = math.sqrt(shape.stiffness[d] ** 2 + shape.spread[d] ** 2 + (slope / lock.climb.width) ** 2)
    shape.largest = max(shape.largest, size)
    drift = clip(along(lock, d, axes)[0] / stiffness, -1.0, 1.0) if certainty > 2 else 0.0
    for i in range(axes):
        shape.drift[i] += drift * shape.direction[d, i]
        shape.uncertainty[i] += variance * (shape.direction[d, i] / stiffness) ** 2
        for j in range(axes):
            shape.metric[i, j] += size * shape.direction[d, i] * shape.direction[d, j]


@part
def reach(lock: Record) -> float:
    """How far, in amplitudes, this one reading can be trusted.

    With p = f″/f′ and s = p² + |f‴|/f′ along the slope, the top is (p + √(p² + 8s)) / 2s away. That is exact
    on a parabola and on a Gaussian inside √3 widths, and falls short further out and in noise.
    """
    reading, axes = lock.reading, lock.settings.axes
    square = bend = 0.0
    for i in range(axes):
        square += reading.slope[i] ** 2
        for j in range(axes):
            bend += reading.slope[i] * reading.curvature[pair(i, j)] * reading.slope[j]
    if not bend**2 > 9 * reading.curvature_variance[0] * square**2:
        return 0.0  # a straight line says nothing of where it ends
    p = bend / square**1.5
    s = p**2 + reading.roughness / math.sqrt(square)
    return float((p + math.sqrt(p**2 + 8 * s)) / (2 * s)) if s < math.inf else 0.0
