"""The least-squares fit of one frame: y(t) = mean + Σₖ (cₖ cos ωₖt + sₖ sin ωₖt) + residual.

The tones are each ω, each 2ω, and each sum and difference; c and s are peak amplitudes. A frame holds whole
cycles of all, so with no sample missing the fit is the lock-in's product and sum, cₖ = (2/N) Σ y cos ωₖt.
A missing sample is given the value of the fit itself, by iteration, which leaves it no say in the result.
"""

import math

from lockfeed.controller.kernels.basics import buffer
from lockfeed.controller.kernels.jit import part
from lockfeed.controller.kernels.layout import COSINE, KEPT, RESIDUAL, SINE, TINY, WINDOW, Pointer, Record

SPIKE = 7.0  # standard deviations
_COMMON_SPIKES = 0.04  # of all samples; any more are the noise itself, as when counting sales or photons
_ROUNDING = 1e-15
_SWEEPS = 200


@part
def is_complete(lock: Record) -> bool:
    """Whether the window holds enough samples, evenly enough, for a fit."""
    window, frame = buffer(lock, WINDOW), lock.dither.frame
    missing = gap = longest = fastest = 0
    for slot in range(frame):
        gap = gap + 1 if math.isnan(window[slot]) else 0
        missing += gap > 0
        longest = max(longest, gap)
    for i in range(lock.settings.axes):
        fastest = max(fastest, lock.settings.cycles[i])
    if longest > max(2, frame // (6 * fastest)) or frame - missing < 2 * lock.settings.tones + 2:
        return False
    return bool(missing * (4 if lock.fit.carried < 2 else 2) <= frame)


@part
def demodulate(lock: Record, trend: float) -> None:
    """Fit the window, less a known trend per sample, leaving out isolated spikes."""
    fit, noise, frame = lock.fit, lock.noise, lock.dither.frame
    window, kept = buffer(lock, WINDOW), buffer(lock, KEPT)
    for slot in range(frame):
        window[slot] -= trend * (slot - (frame - 1) / 2)
        kept[slot] = window[slot]
    _fit(lock, kept)
    valid = fit.used
    for _ in range(4):
        if not _drop_spikes(lock, kept, valid):
            break
        _fit(lock, kept)
    spikes = valid - fit.used
    if spikes:
        # Spikes stand alone on an ordinary frame. On a dead flat one they are all the signal there is.
        ordinary = noise.freedom == 0 or fit.variance < 4 * noise.variance
        if not ordinary or lock.reading.silent:
            spikes = 0
        if not spikes or noise.spike_rate > _COMMON_SPIKES:
            _fit(lock, window)
    noise.spike_rate += (spikes / valid - noise.spike_rate) * valid / (valid + 400)


@part
def _drop_spikes(lock: Record, kept: Pointer, valid: int) -> bool:
    fit, frame, residual = lock.fit, lock.dither.frame, buffer(lock, RESIDUAL)
    if fit.freedom < 4:
        return False
    spare = fit.freedom / fit.used  # the share of a spike that the fit leaves in its residual
    variance = lock.noise.variance
    if lock.noise.freedom == 0:
        variance = 4 * (fit.variance * fit.freedom - fit.worst**2 / spare) / (fit.freedom - 1)
    if fit.worst**2 <= SPIKE**2 * spare * variance:
        return False
    # The fit spreads a spike over its neighbours, so only the largest go in each round.
    count = 0
    for slot in range(frame):
        count += abs(residual[slot]) > 0.8 * fit.worst
    if count == 0 or valid - fit.used + count > max(2, frame // 16):
        return False
    for slot in range(frame):
        if abs(residual[slot]) > 0.8 * fit.worst:
            kept[slot] = math.nan
    return True


@part
def _fit(lock: Record, samples: Pointer) -> None:
    fit, frame, residual = lock.fit, lock.dither.frame, buffer(lock, RESIDUAL)
    used, total, low, high = 0, 0.0, math.inf, -math.inf
    for slot in range(frame):
        if not math.isnan(samples[slot]):
            used, total = used + 1, total + samples[slot]
            low, high = min(low, samples[slot]), max(high, samples[slot])
    fit.used, fit.mean = used, total / used
    lock.reading.silent = low == high
    for slot in range(frame):
        residual[slot] = 0.0 if math.isnan(samples[slot]) else samples[slot] - fit.mean
    _project(lock)
    if used < frame:
        _fill_gaps(lock, samples, 1e-13 * (high - low))
    squares = _subtract_fit(lock, samples)
    fit.freedom = max(used - 1 - 2 * lock.settings.tones, 1)
    fit.variance = max(squares / fit.freedom, (_ROUNDING * max(high, -low)) ** 2, TINY)


@part
def _project(lock: Record) -> None:
    frame, values = lock.dither.frame, buffer(lock, RESIDUAL)
    cosine, sine = buffer(lock, COSINE), buffer(lock, SINE)
    for tone in range(lock.settings.tones):
        in_phase, quadrature, index, stride = 0.0, 0.0, 0, lock.settings.tone_cycles[tone] % frame
        for slot in range(frame):
            index = index + stride - frame if index + stride >= frame else index + stride
            in_phase += values[slot] * cosine[index]
            quadrature += values[slot] * sine[index]
        lock.fit.cosine[tone], lock.fit.sine[tone] = 2 * in_phase / frame, 2 * quadrature / frame


@part
def _fill_gaps(lock: Record, samples: Pointer, tolerance: float) -> None:
    settings, fit, frame = lock.settings, lock.fit, lock.dither.frame
    values, cosine, sine = buffer(lock, RESIDUAL), buffer(lock, COSINE), buffer(lock, SINE)
    shift, spare = 0.0, 1 - (1 + 2 * settings.tones) / frame
    for _ in range(_SWEEPS):
        largest = 0.0
        for slot in range(frame):
            if not math.isnan(samples[slot]):
                continue
            fitted = shift
            for tone in range(settings.tones):
                index = settings.tone_cycles[tone] * (slot + 1) % frame
                fitted += fit.cosine[tone] * cosine[index] + fit.sine[tone] * sine[index]
            change = (fitted - values[slot]) / spare
            values[slot] += change
            shift += change / frame
            for tone in range(settings.tones):
                index = settings.tone_cycles[tone] * (slot + 1) % frame
                fit.cosine[tone] += 2 * change * cosine[index] / frame
                fit.sine[tone] += 2 * change * sine[index] / frame
            largest = max(largest, abs(change))
        if largest**2 <= max(tolerance**2, 1e-6 * lock.noise.variance):
            break
    fit.mean += shift
    for slot in range(frame):
        values[slot] -= shift


@part
def _subtract_fit(lock: Record, samples: Pointer) -> float:
    """Leave the residuals in their buffer, and return the sum of their squares."""
    fit, frame, residual = lock.fit, lock.dither.frame, buffer(lock, RESIDUAL)
    cosine, sine = buffer(lock, COSINE), buffer(lock, SINE)
    for tone in range(lock.settings.tones):
        index, stride = 0, lock.settings.tone_cycles[tone] % frame
        in_phase, quadrature = fit.cosine[tone], fit.sine[tone]
        for slot in range(frame):
            index = index + stride - frame if index + stride >= frame else index + stride
            residual[slot] -= in_phase * cosine[index] + quadrature * sine[index]
    squares = worst = 0.0
    for slot in range(frame):
        if math.isnan(samples[slot]):
            residual[slot] = 0.0
        squares += residual[slot] ** 2
        worst = max(worst, abs(residual[slot]))
    fit.worst = worst
    return squares
