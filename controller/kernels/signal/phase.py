"""How far the response lags the dither, at ω and at 2ω.

A lag φ turns the ω phasor c + is to (slope) e^{iφ}. The slope has either sign, so the phasors give a line,
and φ only to within half a turn. Actuators lag and do not lead, which picks the likelier half. The level
settles the matter: if steps that the slope calls uphill keep lowering it, the half is changed.
All that is guesswork, for the way up. On the peak, `checks.steps` measures the lag, and the guessing ends.
"""

import math

from lockfeed.controller.kernels.basics import assign, clear, clip, dot
from lockfeed.controller.kernels.jit import part
from lockfeed.controller.kernels.records import Fit, Phase, Phasor, Reading, Settings

STRONG = 25.0  # squared signal to noise at which a phasor counts
_TRUSTED = 400.0  # and beyond which it counts no more, so that no one frame decides
_FAINT = 10.0  # and at which, on a proved peak, it shows the half of the turn
_USUAL = 0.3 * math.pi  # the middle of the half turn taken first: from 36° of lead to 144° of lag
_USUAL_AT_2 = 0.55  # likewise at 2ω, where the other half would mean a dip
_LATEST_AT_2 = 2.3  # beyond that; still later is more likely a dip than a lag
_TURNED = 0.5 * math.pi, 1.5 * math.pi  # lags that turn the slope's sign round
_LONGEST_SUM = 1024  # frames; a sum that is still faint by then holds nothing steady
_SAME_LINE = 0.05  # the squared sine between two sums of one slope, noise apart
_LINE_NOISE = 5.0  # and what noise adds to it, over the squared signal to noise
_MOSTLY = 0.5  # of the phasors, that must agree on a line for it to have an angle
_DISTINCT = 9.0  # squared standard deviations by which that must differ from the default
_JUMP = 0.6  # radians; after such a change of lag, earlier slopes were too wrong to keep
_FELT_LAG = 0.2  # radians; an actuator with less is at rest within a sample or two
_NEGLIGIBLE = 0.05  # radians; it costs a thousandth of the slope
_LEAST_MOVE = 1e-12  # squared amplitudes; less is rounding
_LOOKS = 2  # readings after a move, for which the level still tells of it
_TURN, _TEST = 7.0, 5.0  # log odds of a wrong sign that earn half a turn, and a test of it
_CONFIRMED = 60.0  # log odds, of which a changing source takes twenty readings to use up
_MOST_ODDS = 3.0  # from one reading, so that no one decides


@part
def _gather(phasor: Phasor, real: float, imag: float, variance: float) -> bool:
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
    allowed = _SAME_LINE + _LINE_NOISE / max(weight, 1.0)
    repeated = across < allowed * power * (phasor.last_real**2 + phasor.last_imag**2)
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
    return counts


@part
def is_straight(phasor: Phasor, share: float) -> bool:
    """Whether more than this share of what the line has gathered agrees with it."""
    return math.hypot(phasor.line_real, phasor.line_imag) > share * phasor.weight


@part
def _half_turns(angle: float, near: float) -> int:
    """How many to add to an angle to bring it closest to another."""
    return math.floor((near - angle) / math.pi + 0.5)


@part
def _angle(phasor: Phasor, near: float, default: float) -> float:
    """The line's angle closest to `near`; the default's if the line cannot be told from it."""
    angle = default
    if is_straight(phasor, _MOSTLY):
        measured = math.atan2(phasor.line_imag, phasor.line_real) / 2
        if math.sin(measured - default) ** 2 * math.hypot(phasor.line_real, phasor.line_imag) > _DISTINCT:
            angle = measured
    return angle + math.pi * _half_turns(angle, near)


@part
def _usual_second_lag(phase: Phase, i: int) -> float:
    """The middle of the half turn that the lag at 2ω is taken to be in, with no peak to show it."""
    if phase.first[i].weight:
        return float(max(2 * phase.lag[i], _USUAL_AT_2))
    if phase.guide[i] == math.pi:  # known only to be turned round, which less than half a period does too
        return 2 * math.pi - 1.25
    return float(2 * phase.guide[i] or _USUAL_AT_2)


@part
def doubt_second_lag(phase: Phase, axes: int) -> bool:
    """2ω shows a trough: undo a half turn that only an earlier lock vouched for. True if there was one."""
    turned = False
    for i in range(axes):
        if phase.measured[i]:
            continue
        half_turns = _half_turns(phase.lag2[i], _usual_second_lag(phase, i))
        phase.lag2[i] += math.pi * half_turns
        turned |= half_turns % 2 == 1
    return turned


@part
def _heed_flanks(phase: Phase, i: int) -> None:
    """In a lock that the flanks proved, a faint 2ω signal of unknown lag must not wear the curvature down."""
    total = phase.second[i]
    if total.weight == 0 and total.real**2 + total.imag**2 > _FAINT * total.variance:
        later = (math.atan2(-total.imag, -total.real) - _USUAL_AT_2) % (2 * math.pi)
        if later < _LATEST_AT_2:
            phase.lag2[i] = _USUAL_AT_2 + later


@part
def gather_phasors(
    phase: Phase,
    settings: Settings,
    fit: Fit,
    i: int,
    variances: tuple[float, float],
    locked: bool,
    sure: bool,
) -> bool:
    """Add one axis's phasors at ω and 2ω. True if either has news. On the peak, ω holds no response."""
    tone2, news, off_peak = settings.axes + i * i + 2 * i, False, not locked
    if tone2 < settings.tones:
        if sure:
            _heed_flanks(phase, i)
        news = _gather(phase.second[i], fit.cosine[tone2], fit.sine[tone2], variances[1])
        power2 = fit.cosine[tone2] ** 2 + fit.sine[tone2] ** 2
        if power2 > STRONG * variances[1]:
            off_peak = fit.cosine[i] ** 2 + fit.sine[i] ** 2 > power2  # by a quarter of an amplitude
    if off_peak:
        news |= _gather(phase.first[i], fit.cosine[i], fit.sine[i], variances[0])
    return news


@part
def learn_lag(phase: Phase, settings: Settings, i: int, sure: bool) -> bool:
    """Take one axis's lags from its lines; `sure` is a lock in no doubt. True if the lag at ω jumped."""
    cycles, first = settings.cycles, phase.first[i]
    near = phase.guide[i] or max(_USUAL, phase.lag[0] * cycles[i] / cycles[0] - 0.4 if i else 0.0)
    if _TURNED[0] < phase.lag[i] < _TURNED[1]:
        near = phase.lag[i]  # noise must not carry it over the end of the usual half
    before, proved = phase.lag[i], sure and phase.lag2[i] > _USUAL_AT_2
    if first.weight:
        phase.lag[i] = _angle(first, near, before if is_straight(first, _MOSTLY) else 0.0)
    near = phase.lag2[i] if proved else _usual_second_lag(phase, i)
    phase.lag2[i] = _angle(phase.second[i], near, 2 * phase.lag[i])
    if first.weight == 0:  # on the peak from the start, only 2ω shows the lag
        phase.lag[i] = max(phase.lag2[i] / 2, 0.0)
    if abs(phase.lag[i] - before) > _JUMP:
        phase.level_before = math.nan
        return True
    return False


@part
def settling_samples(phase: Phase, settings: Settings, frame: int) -> int:
    """How long the slowest actuator takes to follow a step."""
    samples = 0
    for i in range(settings.axes):
        if phase.lag[i] > _FELT_LAG:
            delay = phase.lag[i] / (2 * math.pi) * frame / settings.cycles[i]
            samples = max(samples, int(1.5 * delay + 0.5))
    return samples


@part
def turns_sign_round(phase: Phase, axes: int) -> bool:
    """Whether a well measured lag inverts the slope for a method that does not correct it."""
    turned = False
    for i in range(axes):
        turned |= phase.first[i].weight > _TRUSTED and math.cos(phase.lag[i]) < 0
    return turned


@part
def note_step(phase: Phase, reading: Reading) -> None:
    """Before a reading replaces the last: remember the move that led to it, and how things stood before."""
    if dot(reading.moved, reading.moved) > _LEAST_MOVE:
        assign(phase.step, reading.moved)
        assign(phase.slope_before, reading.slope)
        phase.level_before, phase.looks = reading.level, 0
    phase.looks += 1


@part
def check_sign(phase: Phase, reading: Reading, axes: int, tested: bool) -> int:
    """Weigh the change of level against what the slopes predicted. Gives an axis that seems turned, or −1."""
    rise = reading.level - phase.level_before
    if math.isnan(rise) or not 0 < phase.looks <= _LOOKS:
        return -1
    predicted, variance = 0.0, 2 * reading.level_variance
    for i in range(axes):
        before, after = phase.slope_before[i] * phase.step[i], reading.slope[i] * phase.step[i]
        predicted += (before + after) / 2
        variance += (0.2 * (before + after)) ** 2 + (0.3 * (before - after)) ** 2
        variance += reading.slope_variance[i] * phase.step[i] ** 2 / 2
    error = rise - predicted
    worst = 0
    for i in range(axes):
        turned = error + (phase.slope_before[i] + reading.slope[i]) * phase.step[i]
        odds = (error**2 - turned**2) / (2 * (variance + 0.1 * min(error**2, turned**2)))
        phase.doubt[i] = max(
            phase.doubt[i] + clip(odds, -_MOST_ODDS, _MOST_ODDS), min(phase.doubt[i], -_TURN)
        )
        if phase.doubt[i] > phase.doubt[worst]:
            worst = i
    return worst if phase.doubt[worst] >= (_TEST if tested else _TURN) and not phase.measured[worst] else -1


@part
def trust_sign(phase: Phase) -> None:
    phase.level_before = math.nan
    clear(phase.doubt)


@part
def confirm_sign(phase: Phase, i: int) -> None:
    """An experiment has not borne the doubt out, so it must begin from far further back."""
    phase.doubt[i] = -_CONFIRMED


@part
def turn_lag(phase: Phase, i: int) -> None:
    """Take the other half of the turn."""
    phase.lag[i] += math.pi if phase.lag[i] < math.pi - _JUMP else -math.pi
    phase.guide[i] = phase.lag[i] or _USUAL
    trust_sign(phase)


@part
def set_measured_lag(phase: Phase, i: int, lag: float, sigma: float) -> bool:
    """Take a lag from an experiment, and guess no more. True if it is far from the guess."""
    if abs(lag) < _NEGLIGIBLE + 2 * sigma and not (phase.lag[i] > _FELT_LAG and 2 * lag > phase.lag[i]):
        lag, sigma = 0.0, sigma + abs(lag) / 2
    jumped, lag2 = abs(lag - phase.lag[i]) > _JUMP, phase.lag2[i]
    # A first-order lag less than doubles at 2ω, so the guess there is kept if it fits.
    fits = lag > _FELT_LAG and lag < lag2 < 2 * lag + _FELT_LAG
    forget_guessed_lag(phase, i)
    phase.lag[i], phase.lag2[i] = lag, lag2 if fits else 2 * lag
    phase.measured[i], phase.measured_sigma[i] = 1, sigma
    return bool(jumped)


@part
def doubt_lag(phase: Phase, i: int) -> None:
    """What an experiment once measured may have changed."""
    phase.measured[i] = 0


@part
def forget_guessed_lag(phase: Phase, i: int) -> None:
    phase.lag[i] = phase.lag2[i] = phase.guide[i] = phase.doubt[i] = 0.0
    _empty_lines(phase, i)


@part
def is_measured(phase: Phase, axes: int) -> bool:
    measured = True
    for i in range(axes):
        measured &= phase.measured[i] > 0
    return measured


@part
def forget_lines(phase: Phase, axes: int, ratio: float) -> None:
    """The dither frequency has changed by this ratio: scale the lags as a delay would, and measure anew."""
    for i in range(axes):
        phase.lag[i] *= ratio
        phase.lag2[i] = 2 * phase.lag[i]
        phase.guide[i] = phase.lag[i] if phase.lag[i] > _USUAL else 0.0
        phase.measured_sigma[i] *= ratio
        _empty_lines(phase, i)


@part
def _empty_lines(phase: Phase, i: int) -> None:
    for phasor in (phase.first[i], phase.second[i]):
        phasor.real = phasor.imag = phasor.variance = 0.0
        phasor.line_real = phasor.line_imag = phasor.weight = 0.0
