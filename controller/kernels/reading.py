"""From a fitted frame, or a lock-in's outputs, to a reading: level, slope, curvature and their variances.

For y = f(x) dithered by a amplitudes, once each tone is turned back by its lag:

    slope      gᵢ  = c(ωᵢ) / a                          variance  2σ² / (N a²)
    curvature  Hᵢᵢ = 4 c(2ωᵢ) / a²                      variance 32σ² / (N a⁴)
               Hᵢⱼ = (c(ωᵢ + ωⱼ) + c(ωᵢ − ωⱼ)) / a²     variance  4σ² / (N a⁴)
"""

import math

from lockfeed.controller.kernels.basics import assign, clear, dot, pair
from lockfeed.controller.kernels.demodulate import demodulate
from lockfeed.controller.kernels.hum import cancel_hum
from lockfeed.controller.kernels.jit import part
from lockfeed.controller.kernels.layout import TINY, Record
from lockfeed.controller.kernels.noise import (
    colour,
    learn_level,
    learn_quadrature,
    sample_variance,
    steady_trend,
)
from lockfeed.controller.kernels.phase import learn_lag, note_step
from lockfeed.controller.kernels.status import SEARCHING

_STILL = 0.3  # amplitudes; a smaller move leaves the actuator as good as at rest
_ASKEW = 3.0  # standard deviations
_SCATTER_MEMORY = 32.0
_SCATTER_KNOWN = 4  # differences


@part
def _note_move(lock: Record) -> None:
    reading = lock.reading
    for i in range(lock.settings.axes):
        reading.moved[i] = (reading.centre[i] - reading.previous[i]) / lock.settings.amplitude[i]
    assign(reading.previous, reading.centre)
    reading.rested = reading.rested + 1 if dot(reading.moved, reading.moved) < _STILL**2 else 0


@part
def _turned(fit: Record, tone: int, lag: float) -> tuple[float, float]:
    """A tone's in-phase and quadrature amplitudes, for a response that lags."""
    if lag == 0:
        return fit.cosine[tone], fit.sine[tone]
    cosine, sine = math.cos(lag), math.sin(lag)
    return fit.cosine[tone] * cosine + fit.sine[tone] * sine, fit.sine[tone] * cosine - fit.cosine[
        tone
    ] * sine


@part
def read_window(lock: Record) -> None:
    """Make a reading from the window of samples."""
    fit, reading = lock.fit, lock.reading
    _note_move(lock)
    note_step(lock)
    demodulate(lock, steady_trend(lock))
    white = 2 * sample_variance(lock) * lock.dither.frame / fit.used**2  # of a tone's amplitude
    first = white if reading.disturbed else white * colour(lock.noise.slope)
    second = white if reading.disturbed else white * colour(lock.noise.curvature)
    reading.askew = 0
    for i in range(lock.settings.axes):
        _read_lag(lock, i, white, max(first, white), max(second, white))
        in_phase, quadrature = _turned(fit, i, lock.phase.lag[i])
        learn_quadrature(lock, 0, i, quadrature, white + (0.03 * in_phase) ** 2)
        reading.askew |= quadrature**2 > _ASKEW**2 * max(first, white) + (0.4 * in_phase) ** 2
        reading.slope[i], reading.in_phase[i] = in_phase / reading.scale, fit.cosine[i] / reading.scale
        reading.slope_variance[i] = first / reading.scale**2
        cancel_hum(lock, i, quadrature / reading.scale)
    for i in range(lock.settings.axes):
        _read_curvature(lock, i, white, second)
    # A third derivative would leave 1/24 of itself in the residuals, at 3ω.
    reading.roughness = 24 * math.sqrt(2 * max(fit.variance, lock.noise.variance)) / reading.scale**3
    reading.level_change, reading.level = fit.mean - reading.level, fit.mean
    learn_level(lock, white / 2)


@part
def _read_lag(lock: Record, i: int, white: float, first: float, second: float) -> None:
    reading = lock.reading
    if reading.disturbed or not (reading.rested or lock.dither.settle) or lock.status.state == SEARCHING:
        return
    # An unknown lag makes transients that pass for noise: believe only part of it until it has lasted.
    if lock.noise.slope.count < 40:
        first = math.sqrt(first * white)
    clean = min(3 * reading.loudness, 1.0)
    learn_lag(lock, i, clean * first, clean * second)


@part
def _read_curvature(lock: Record, i: int, white: float, variance: float) -> None:
    fit, reading, lag, area = lock.fit, lock.reading, lock.phase.lag, lock.reading.scale**2
    tone = lock.settings.axes + i * i
    if tone >= lock.settings.tones:  # the period is too short to show 2ω
        reading.curvature[0] = math.nan
        return
    for j in range(i):
        above = _turned(fit, tone + 2 * j, lag[i] + lag[j])[0]
        below = _turned(fit, tone + 2 * j + 1, lag[i] - lag[j])[0]
        reading.curvature[pair(i, j)] = (above + below) / area
        reading.curvature_variance[pair(i, j)] = (
            variance + max(variance, white * colour(lock.noise.slope))
        ) / area**2
    in_phase, quadrature = _turned(fit, tone + 2 * i, lock.phase.lag2[i])
    learn_quadrature(lock, 1, i, quadrature, white)
    reading.curvature[pair(i, i)] = 4 * in_phase / area
    reading.curvature_variance[pair(i, i)] = 16 * variance / area**2


@part
def read_lock_in(lock: Record) -> bool:
    """Complete a reading that an instrument made. False while its noise is still unknown."""
    reading, known = lock.reading, True
    _note_move(lock)
    clear(reading.in_phase)
    for i in range(lock.settings.axes):
        learnt = _slope_scatter(lock, i)
        given, diagonal = reading.slope_variance[i], pair(i, i)
        # Scatter includes drift, so it overrules a stated noise only where it is far larger.
        variance = learnt if math.isnan(given) else max(given, 0.0 if math.isnan(learnt) else learnt / 4)
        known &= not math.isnan(variance)
        reading.slope_variance[i] = max(variance, TINY)
        if math.isnan(reading.curvature_variance[diagonal]):
            reading.curvature_variance[diagonal] = 16 * variance
        reading.curvature_variance[diagonal] = max(reading.curvature_variance[diagonal], TINY)
        if not math.isnan(reading.slope[i]):
            reading.in_phase[i] = reading.slope[i]
    reading.roughness = math.inf
    reading.level_change, reading.level = lock.fit.mean - reading.level, lock.fit.mean
    if known:
        learn_level(lock, reading.slope_variance[0] / 2 + (1e-15 * reading.level) ** 2)
    return known


@part
def _slope_scatter(lock: Record, i: int) -> float:
    """The slope's variance, from differences between readings less the effect of our own steps."""
    noise, reading, axes = lock.noise, lock.reading, lock.settings.axes
    scatter = noise.scatter[i]
    if not math.isnan(reading.slope[i]):
        change = reading.slope[i] - noise.last_slope[i]
        moved = (reading.centre[i] - noise.last_place[i]) / lock.settings.amplitude[i]
        if lock.tracker.started:
            for j in range(axes):
                change -= lock.tracker.merged[2 * axes + pair(i, j)] * (moved if i == j else reading.moved[j])
        if not math.isnan(change) and abs(moved) < _STILL:
            value = change**2 / 2
            if scatter.count >= _SCATTER_KNOWN and scatter.value > 0:
                value = min(value, 16 * scatter.value)
            scatter.count = min(scatter.count + 1, _SCATTER_MEMORY)
            scatter.value += (value - scatter.value) / scatter.count
        noise.last_slope[i], noise.last_place[i] = reading.slope[i], reading.centre[i]
    return float(scatter.value * (1 + 8 / scatter.count)) if scatter.count >= _SCATTER_KNOWN else math.nan
