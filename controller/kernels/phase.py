"""How far the response lags the dither, at ω and at 2ω.

A lag φ turns the ω phasor c + is to (slope) e^{iφ}. The slope has either sign, so the phasors give a line,
and φ only to within half a turn. Actuators lag and do not lead, which picks the likelier half. The level
settles the matter: if steps that the slope calls uphill keep lowering it, the half is changed.
"""

import math

from lockfeed.controller.kernels.basics import assign, clip, dot
from lockfeed.controller.kernels.jit import part
from lockfeed.controller.kernels.layout import LIF1, LIF2, Record
from lockfeed.controller.kernels.status import LOCKED, notify
from lockfeed.controller.states import Notice

_USUAL = 0.3 * math.pi  # the middle of the half turn taken first: from 36° of lead to 144° of lag
_USUAL_AT_2 = 0.55  # likewise at 2ω, where the other half would mean a dip
_LATEST_AT_2 = 2.3  # beyond that; still later is more likely a dip than a lag
STRONG = 25.0  # squared signal to noise at which a phasor counts
_TRUSTED = 400.0  # and beyond which it counts no more, so that no one frame decides
_LONGEST_SUM = 1024  # frames
_TURN = 7.0  # log odds


@part
def _gather(phasor: Record, real: float, imag: float, variance: float) -> bool:
    """Sum phasors until they stand out of the noise, then add their direction to the line."""
    phasor.real += real
    phasor.imag += imag
    phasor.variance += variance
    phasor.frames += 1
    power = phasor.real**2 + phasor.imag**2
    strong = power > STRONG * phasor.variance
    weight = min(power / phasor.variance, _TRUSTED)
    # Hum turns from one sum to the next. A slope stays on its line.
    across = (phasor.real * phasor.last_imag - phasor.imag * phasor.last_real) ** 2
    repeated = across < (0.05 + 5 / max(weight, 1.0)) * power * (phasor.last_real**2 + phasor.last_imag**2)
    counts = strong and (repeated or weight == _TRUSTED)
    if strong:
        if not counts and (phasor.last_real or phasor.last_imag):
            phasor.weight += weight / 3  # a direction that strays counts against the line
        phasor.last_real, phasor.last_imag = phasor.real, phasor.imag
    if counts:
        keep = 1 - weight / (4 * _TRUSTED)
        phasor.line_real = keep * phasor.line_real + weight * (phasor.real**2 - phasor.imag**2) / power
        phasor.line_imag = keep * phasor.line_imag + weight * 2 * phasor.real * phasor.imag / power
        phasor.weight = keep * phasor.weight + weight
    if strong or phasor.frames >= _LONGEST_SUM:
        phasor.real = phasor.imag = phasor.variance = 0.0
        phasor.frames = 0
    return bool(counts)


@part
def is_straight(phasor: Record, share: float) -> bool:
    """Whether more than this share of what the line has gathered agrees with it."""
    return bool(math.hypot(phasor.line_real, phasor.line_imag) > share * phasor.weight)


@part
def _half_turns(angle: float, near: float) -> int:
    """How many to add to an angle to bring it closest to another."""
    return math.floor((near - angle) / math.pi + 0.5)


@part
def _angle(phasor: Record, near: float, default: float) -> float:
    """The line's angle closest to `near`; the default's if the line cannot be told from it."""
    angle = default
    if is_straight(phasor, 0.5):
        measured = math.atan2(phasor.line_imag, phasor.line_real) / 2
        if math.sin(measured - default) ** 2 * math.hypot(phasor.line_real, phasor.line_imag) > 9:
            angle = measured
    return angle + math.pi * _half_turns(angle, near)


@part
def _lag_of_peak(real: float, imag: float, otherwise: float) -> float:
    """The lag at 2ω, from a phasor that is known to come from a peak."""
    beyond = (math.atan2(-imag, -real) - _USUAL_AT_2) % (2 * math.pi)
    return _USUAL_AT_2 + beyond if beyond < _LATEST_AT_2 else otherwise


@part
def _on_peak(lock: Record) -> bool:
    return bool(lock.status.state == LOCKED and lock.watch.doubt == 0)


@part
def _usual_second_lag(lock: Record, i: int) -> float:
    """The middle of the half turn that the lag at 2ω is taken to be in, with no peak to show it."""
    phase = lock.phase
    if phase.first[i].weight:
        return float(max(2 * phase.lag[i], _USUAL_AT_2))
    if phase.guide[i] == math.pi:  # known only to be turned round, which less than half a period does too
        return 2 * math.pi - 1.25
    return float(2 * phase.guide[i] or _USUAL_AT_2)


@part
def doubt_second_lag(lock: Record) -> bool:
    """2ω shows a trough: undo a half turn that only an earlier lock vouched for. True if there was one."""
    turned = False
    for i in range(lock.settings.axes):
        half_turns = _half_turns(lock.phase.lag2[i], _usual_second_lag(lock, i))
        lock.phase.lag2[i] += math.pi * half_turns
        turned |= half_turns % 2 == 1
    return turned


@part
def _heed_flanks(lock: Record, i: int) -> None:
    """In a lock that the flanks proved, a faint 2ω signal of unknown lag must not wear the curvature down."""
    total = lock.phase.second[i]
    if _on_peak(lock) and total.weight == 0 and total.real**2 + total.imag**2 > 10 * total.variance:
        lock.phase.lag2[i] = _lag_of_peak(total.real, total.imag, lock.phase.lag2[i])


@part
def learn_lag(lock: Record, i: int, variance: float, variance2: float) -> None:
    """Learn from one axis's phasors, given their variances. On the peak, ω holds only pick-up and noise."""
    fit, phase, cycles = lock.fit, lock.phase, lock.settings.cycles
    tone2, news, off_peak = lock.settings.axes + i * i + 2 * i, False, lock.status.state != LOCKED
    if tone2 < lock.settings.tones:
        _heed_flanks(lock, i)
        news = _gather(phase.second[i], fit.cosine[tone2], fit.sine[tone2], variance2)
        power2 = fit.cosine[tone2] ** 2 + fit.sine[tone2] ** 2
        if power2 > STRONG * variance2:
            off_peak = fit.cosine[i] ** 2 + fit.sine[i] ** 2 > power2  # by a quarter of an amplitude
    if off_peak:
        news |= _gather(phase.first[i], fit.cosine[i], fit.sine[i], variance)
    if not news:
        return
    near = phase.guide[i] or max(_USUAL, phase.lag[0] * cycles[i] / cycles[0] - 0.4 if i else 0.0)
    if math.pi / 2 < phase.lag[i] < 1.5 * math.pi:
        near = phase.lag[i]  # noise must not carry it over the end of the usual half
    before, proved = phase.lag[i], _on_peak(lock) and phase.lag2[i] > _USUAL_AT_2
    if phase.first[i].weight:
        phase.lag[i] = _angle(phase.first[i], near, before if is_straight(phase.first[i], 0.5) else 0.0)
    near = phase.lag2[i] if proved else _usual_second_lag(lock, i)
    phase.lag2[i] = _angle(phase.second[i], near, 2 * phase.lag[i])
    if phase.first[i].weight == 0:  # on the peak from the start, only 2ω shows the lag
        phase.lag[i] = max(phase.lag2[i] / 2, 0.0)
    if abs(phase.lag[i] - before) > 0.6:
        lock.tracker.started = lock.station.frames = lock.climb.sides = lock.noise.slope.count = 0
        lock.noise.quadrature[0, i] = phase.level_before = math.nan
        lock.watch.armed &= lock.status.state == LOCKED
    _allow_for_lag(lock)


@part
def _allow_for_lag(lock: Record) -> None:
    settings, dither = lock.settings, lock.dither
    dither.settle = 0
    for i in range(settings.axes):
        lag = lock.phase.lag[i]
        if lag > 0.2:
            delay = lag / (2 * math.pi) * dither.frame / settings.cycles[i]
            dither.settle = max(dither.settle, int(1.5 * delay + 0.5))
        if settings.method in (LIF1, LIF2) and lock.phase.first[i].weight > _TRUSTED and math.cos(lag) < 0:
            notify(lock, Notice.LAGGING)


@part
def note_step(lock: Record) -> None:
    """Before a reading replaces the last: remember the move that led to it, and how things stood before."""
    phase, reading = lock.phase, lock.reading
    if dot(reading.moved, reading.moved) > 1e-12:
        assign(phase.step, reading.moved)
        assign(phase.slope_before, reading.slope)
        phase.level_before, phase.looks = reading.level, 0
    phase.looks += 1


@part
def check_sign(lock: Record) -> bool:
    """Weigh the change of level against what the slopes predicted. True if a lag was turned by half."""
    reading, phase = lock.reading, lock.phase
    rise = reading.level - phase.level_before
    if math.isnan(rise) or not 0 < phase.looks < 3:
        return False
    predicted, variance = 0.0, 2 * reading.level_variance
    for i in range(lock.settings.axes):
        before, after = phase.slope_before[i] * phase.step[i], reading.slope[i] * phase.step[i]
        predicted += (before + after) / 2
        variance += (0.2 * (before + after)) ** 2 + (0.3 * (before - after)) ** 2
        variance += reading.slope_variance[i] * phase.step[i] ** 2 / 2
    error = rise - predicted
    worst = 0
    for i in range(lock.settings.axes):
        turned = error + (phase.slope_before[i] + reading.slope[i]) * phase.step[i]
        odds = (error**2 - turned**2) / (2 * (variance + 0.1 * min(error**2, turned**2)))
        phase.doubt[i] = max(phase.doubt[i] + clip(odds, -3.0, 3.0), -_TURN)
        if phase.doubt[i] > phase.doubt[worst]:
            worst = i
    if phase.doubt[worst] < _TURN:
        return False
    phase.lag[worst] += math.pi if phase.lag[worst] < math.pi - 0.6 else -math.pi
    reading.slope[worst], phase.level_before = -reading.slope[worst], math.nan
    phase.guide[worst] = phase.lag[worst] or _USUAL
    for i in range(lock.settings.axes):
        phase.doubt[i] = 0.0
    if math.cos(phase.lag[worst]) < 0 and lock.settings.method not in (LIF1, LIF2):
        notify(lock, Notice.TURNED)
    _allow_for_lag(lock)
    return True


@part
def forget_lines(lock: Record, ratio: float) -> None:
    """The dither frequency has changed by this ratio: scale the lags as a delay would, and measure anew."""
    phase = lock.phase
    for i in range(lock.settings.axes):
        lock.noise.hum[i].count = 0
        phase.lag[i] *= ratio
        phase.lag2[i] = 2 * phase.lag[i]
        phase.guide[i] = phase.lag[i] if phase.lag[i] > _USUAL else 0.0
        for phasor in (phase.first[i], phase.second[i]):
            phasor.real = phasor.imag = phasor.variance = 0.0
            phasor.line_real = phasor.line_imag = phasor.weight = 0.0
    _allow_for_lag(lock)
