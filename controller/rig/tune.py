"""Measures a rig and proposes its dither."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lockfeed.controller.analysis.features import sign_of
from lockfeed.controller.analysis.noise import Spectrum, noise_spectrum
from lockfeed.controller.analysis.tuning import Array, Tone, Top, clear_tones, delay_of, fit_top, measure_tone
from lockfeed.controller.errors import NotLockedError, SettingsError
from lockfeed.controller.goals import FEATURES, FLANKS
from lockfeed.controller.hardware.actuators import SLEW_SHARE
from lockfeed.controller.lock.frequencies import AUTO_PERIOD
from lockfeed.controller.rig import exploration, survey, sweep
from lockfeed.controller.rig.flank_survey import measure_flank, survey_flanks
from lockfeed.controller.rig.results import Peak, Sweep, Tuning
from lockfeed.controller.settings.axis import AxisSettings
from lockfeed.controller.settings.changes import with_changes
from lockfeed.controller.settings.schema import RigSettings
from lockfeed.controller.strategies.base import Strategy
from lockfeed.controller.strategies.dither.base import Loop
from lockfeed.controller.strategies.dither.configure import engine_config
from lockfeed.controller.strategies.dither.mains import clear_of_mains

_QUICK_S = 10.0  # for each axis: what noise and delay may take without being asked for
_STILL_S, _TONE_S = 8.0, 3.0  # the most for the noise and for one tone, beyond the fewest samples
_ASIDE = 0.1  # of a width: a profile that passes further from the top is measured again
_LEAST_STEPS = 3  # of a coarse output, in the amplitude
_FLANK_SHARE = 0.15  # of a flank's width: 2ω is then clear, and vanishes close to the steepest point
_SHORTEST_TONE = 8  # samples per cycle
_MOST_LAG_RAD = math.pi / 4  # at ω, so that 2ω lags by at most a quarter of its cycle
_LEAST_GAIN = 0.7  # of the actuator's gain at low frequency
_MOST_GAIN = 1.3  # more is the flank of a resonance
_DITHER_SLEW_SHARE = 0.5  # the rest moves the setpoint
_NOISE_MARGIN = 1.5  # a faster dither may meet this much more noise than the quietest


class _Profile(NamedTuple):
    centre: float
    width: float
    height: float
    top: Top | None  # None on a flank


def tune(strategy: Strategy, home: Sequence[float], *, at_start: bool = False, swept: bool = False) -> Tuning:
    """Tune on the peak nearest to `home`, which is the best of the latest sweep if it has just been `swept`.

    `at_start`, noise and delay are measured only if that is quick: the lock learns both as it runs.
    """
    if not isinstance(loop := strategy.sampler, Loop):
        raise SettingsError("This rig has no dither to tune", "Sweep to see its peak, and give an amplitude.")
    settings, position, known = loop.context.settings, list(home), loop.journal.whole_sweep
    names = [axis.name for axis in settings.axes]
    if settings.loop.goal in FLANKS:
        profiles = [_flank(loop, position, known if swept else None)]
    else:
        fresh = known and swept and _from_sweep(loop, position, known)
        profiles = fresh or _climb(loop, position, known, at_start)
    notes: list[str] = []
    amplitudes = [_amplitude(loop, index, profile, notes) for index, profile in enumerate(profiles)]
    given = at_start and settings.names_frequency
    if given:  # the amplitude must make way for the slew limit
        pairs = zip(settings.axes, loop.dither_hz(engine_config(settings, loop)), amplitudes, strict=True)
        amplitudes = [min(a, _fastest_swing(axis) / dither_hz) for axis, dither_hz, a in pairs]
    proposal = with_changes(settings, {"amplitude": amplitudes, "frequency": None})

    spectrum, noise_rms, delay_s, frequency_hz = Spectrum(np.empty(0), np.empty(0)), math.nan, math.nan, None
    rate_hz = loop.rate_hz or 1.0
    count = round(min(max(2 * rate_hz, min(1024, _STILL_S * rate_hz), 32), 2**19))
    samples = count + len(names) * sum(period * cycles for period, cycles in _tone_plan(rate_hz).items())
    still = None
    if not given and not (at_start and samples / rate_hz > _QUICK_S * len(names)):
        loop.ramp(position)
        with loop.journal.stages.stage("measuring the noise", count / rate_hz):
            still = loop.play(np.repeat(np.array(position)[:, None], count, axis=1))
    if still is not None and np.isfinite(still).sum() > count / 2:
        quiet = np.where(np.isfinite(still), still, math.nan)[count // 8 :]  # it may have been arriving
        spectrum, noise_rms = noise_spectrum(np.arange(len(quiet)) / rate_hz, quiet), float(np.nanstd(quiet))
        # The slowest axis sets the pace for all.
        measured = [_tones(loop, position, index, profile) for index, profile in enumerate(profiles)]
        tones = max(measured, key=lambda each: np.nan_to_num(delay_of(each), nan=-1.0))
        delay_s = delay_of(tones)
        if math.isnan(delay_s):
            notes.append("The delay could not be measured: the response is lost in the noise.")
        frequency_hz = _frequency(proposal, loop, spectrum, tones)
    return Tuning(
        peak=dict(zip(names, position, strict=True)),
        width={name: profile.width for name, profile in zip(names, profiles, strict=True)},
        height=profiles[-1].height,
        delay_s=delay_s,
        noise_rms=noise_rms,
        noise_hz=spectrum.frequency_hz,
        noise_density=spectrum.density,
        amplitude=dict(zip(names, amplitudes, strict=True)),
        frequency_hz=frequency_hz,
        loss=sum(each.top.loss(a) if each.top else 0.0 for each, a in zip(profiles, amplitudes, strict=True)),
        notes=notes,
    )


def _flank(loop: Loop, position: list[float], fresh: Sweep | None) -> _Profile:
    """Move `position` onto the nearest flank, and describe that."""
    (axis,), goal = loop.context.settings.axes, loop.context.settings.loop.goal
    first, finest = survey.first_points(loop, 0, 1), survey.thorough_points(loop)
    seen = fresh or survey_flanks(loop, position, first, finest, None, "sweeping")
    if not (flank := measure_flank(loop, position, seen, position[0])):
        low, high = sweep.span(loop, 0)
        raise NotLockedError(
            f"Tuning found no {FEATURES[goal]} along {axis.name} between {low:g} and {high:g}",
            "Check the detector and loop.goal, narrow search_limits, or give an amplitude yourself.",
        )
    position[0] = flank.position[axis.name]
    return _Profile(position[0], flank.width[axis.name], flank.height, None)


def _climb(loop: Loop, position: list[float], known: Sweep | None, at_start: bool) -> list[_Profile]:
    """Move `position` onto the peak, one axis at a time, and describe the peak along each."""
    names = [axis.name for axis in loop.context.settings.axes]
    peak = _nearest(known, dict(zip(names, position, strict=True)))
    profiles: dict[int, _Profile] = {}
    if len(position) > 1 and peak is None:
        line = survey.Survey(loop, position, 0)
        if peak := line.find(survey.first_points(loop, 0, 1), position[0]):
            profiles[0] = _describe(line.x, line.y, peak, names[0], loop.context.settings.loop.goal)
        else:
            position[:] = exploration.best_peak(loop, position) or position
            peak = _nearest(loop.journal.whole_sweep, dict(zip(names, position, strict=True)))
    guesses = dict.fromkeys(peak.position, peak) if peak else {}
    for name, guess in guesses.items():
        position[names.index(name)] = guess.position[name]
    # A sweep that has only just led to this peak still shows its background.
    around = known if at_start and len(names) == 1 else None
    for visit, index in enumerate([*range(len(position))] * 2):
        if index not in profiles:
            guesses[names[index]], profile = _profile(
                loop, position, index, guesses.get(names[index]), around
            )
            if visit < len(position) and abs(profile.centre - position[index]) > _ASIDE * profile.width:
                profiles.clear()  # the others were measured beside the top, and get a second visit
            profiles[index], position[index] = profile, profile.centre
    return [profiles[index] for index in range(len(position))]


def _nearest(known: Sweep | None, position: Mapping[str, float]) -> Peak | None:
    """The peak of an earlier sweep that is nearest to `position`, if that sweep reached so far."""
    if not known or not all(x[0] <= position[name] <= x[-1] for name, x in known.positions.items()):
        return None

    def distance(peak: Peak) -> float:
        return math.hypot(*((peak.position[n] - position[n]) / np.ptp(x) for n, x in known.positions.items()))

    return min(known.peaks, key=distance, default=None)


def _profile(
    loop: Loop, position: Sequence[float], index: int, guess: Peak | None, around: Sweep | None
) -> tuple[Peak, _Profile]:
    settings, line = loop.context.settings, survey.Survey(loop, position, index)
    name, (low, high) = settings.axes[index].name, sweep.span(loop, index)
    peak = line.revisit(guess, around) if guess and low < guess.position[name] < high else None
    if peak is None:
        peak = line.find(survey.thorough_points(loop), position[index])
        if len(position) == 1:
            line.result()
    if peak is None:
        raise NotLockedError(
            f"Tuning found no {settings.loop.goal}imum along {name} between {low:g} and {high:g}",
            "Check the detector and loop.goal, narrow search_limits, or give an amplitude yourself.",
        )
    return peak, _describe(line.x, line.y, peak, name, settings.loop.goal)


def _describe(x: Array, y: Array, peak: Peak, name: str, goal: str) -> _Profile:
    centre, width = peak.position[name], peak.width[name]
    over_floor = sign_of(goal) * (y - peak.level) + peak.height
    return _Profile(centre, width, peak.height, fit_top(x, over_floor, centre, width, peak.height))


def _from_sweep(loop: Loop, position: list[float], fresh: Sweep) -> list[_Profile] | None:
    """If a sweep has only just measured the peak, it needs no further reading."""
    settings = loop.context.settings
    name = settings.axes[0].name
    if len(position) > 1 or not loop.scans_levels or not fresh.peaks:
        return None
    return [_describe(fresh.positions[name], fresh.signal, fresh.peaks[0], name, settings.loop.goal)]


def _amplitude(loop: Loop, index: int, profile: _Profile, notes: list[str]) -> float:
    settings, channel = loop.context.settings, loop.wiring.outputs[index]
    low, high = loop.actuators.limits[index]
    loss = settings.loop.loss / len(settings.axes)
    wanted = profile.top.amplitude_for(loss) if profile.top else _FLANK_SHARE * profile.width
    amplitude = min(wanted, (high - low) / 4)
    if loop.mode != "lockin" and amplitude < (least := _LEAST_STEPS * channel.output.step):
        notes.append(f"The steps of {channel} are too coarse for a smaller dither.")
        amplitude = min(least, (high - low) / 4)
    return float(f"{amplitude:.3g}")


def _fastest_swing(axis: AxisSettings) -> float:
    """The most that amplitude times frequency may be."""
    return _DITHER_SLEW_SHARE * (axis.max_slew or math.inf) / (2 * math.pi)


def _tones(loop: Loop, peak: Sequence[float], index: int, profile: _Profile) -> list[Tone]:
    """The response on the peak's flank to cosines an octave apart, scaled to be positive when slow."""
    settings, rate_hz = loop.context.settings, loop.rate_hz or 1.0
    low, high = sweep.span(loop, index)
    side = 1 if high - profile.centre > profile.centre - low else -1
    room = min(profile.width, max(high - profile.centre, profile.centre - low))
    sign, offset = -side * sign_of(settings.loop.goal), side * room / 2.5
    if not profile.top:  # it is on the flank already
        sign, offset, room = (
            sign_of(settings.loop.goal),
            0.0,
            min(room, 6 * min(high - profile.centre, profile.centre - low)),
        )
    step = SLEW_SHARE * (settings.axes[index].max_slew or math.inf) / rate_hz
    plan, tones = _tone_plan(rate_hz), list[Tone]()
    times_s = [period * cycles / rate_hz for period, cycles in plan.items()]
    # Slower tones take longer, and are needed only for an actuator that has not kept up.
    due = max(2, int(np.searchsorted(np.cumsum(times_s), _QUICK_S)))
    for periods in (list(plan)[:due], *([period] for period in list(plan)[due:])):
        if _keeps_up(tones):
            break
        expected_s = sum(period * plan[period] for period in periods) / rate_hz
        with loop.journal.stages.stage("measuring the delay", expected_s):
            for period in periods:
                amplitude = min(room / 6, step * period / (2 * math.pi))
                drive = np.repeat(np.array(peak)[:, None], plan[period] * period, axis=1)
                phase = 2 * np.pi * np.arange(drive.shape[1]) / period
                drive[index] += offset + amplitude * np.cos(phase)
                loop.ramp(drive[:, 0].tolist())
                if (response := loop.play(drive)) is not None:
                    tones.append(measure_tone(response[period:], period, rate_hz, sign * amplitude))
    return tones


def _tone_plan(rate_hz: float) -> dict[int, int]:
    """The cycles to play at each period. The first cycle is for settling."""
    plan, period = {}, _SHORTEST_TONE
    while period <= max(min(128, 16 * rate_hz), rate_hz / 20, _SHORTEST_TONE):
        plan[period] = 1 + max(2, round(min(max(256, rate_hz / 10), _TONE_S * rate_hz) / period))
        period *= 2
    return plan


def _keeps_up(tones: Sequence[Tone]) -> bool:
    """Whether the two slowest tones are clear, and answered alike and promptly."""
    if len(clear := clear_tones(tones[-2:])) < 2:
        return False
    slow, fast = clear[0].gain, clear[1].gain
    prompt = max(abs(np.angle(slow)), abs(np.angle(fast))) < _MOST_LAG_RAD
    return bool(prompt and _LEAST_GAIN < abs(fast / slow) < _MOST_GAIN)


def _frequency(settings: RigSettings, loop: Loop, noise: Spectrum, tones: Sequence[Tone]) -> float | None:
    """The fastest dither that the actuator follows, off the mains and where the noise is near its least."""
    rate_hz = loop.rate_hz or 1.0
    delay_s, clear = np.nan_to_num(delay_of(tones)), clear_tones(tones)
    usual = math.ceil(max(engine_config(settings, loop).plan().periods))
    shortest = min(usual, AUTO_PERIOD) if clear and settings.loop.method == "auto" else usual
    scores: dict[int, float] = {}
    for period in sorted({round(shortest * 1.04**k) for k in range(350)}):
        with contextlib.suppress(SettingsError):
            plan = engine_config(with_changes(settings, {"period": period}), loop).plan()
            used_hz = np.array([float(rate) for rate in plan.rates]) * rate_hz
            gains = [abs(tone.gain) / abs(clear[0].gain) for tone in clear]
            gain = np.interp(used_hz.max(), [tone.frequency_hz for tone in clear], gains) if clear else 1.0
            follows = (
                2 * math.pi * used_hz.max() * delay_s <= _MOST_LAG_RAD and _LEAST_GAIN <= gain <= _MOST_GAIN
            )
            pairs = zip(settings.axes, used_hz, strict=True)
            gentle = all(float(axis.amplitude) * f_hz <= _fastest_swing(axis) for axis, f_hz in pairs)
            if follows and gentle and clear_of_mains(plan, rate_hz):
                scores[period] = _noise_near(noise, np.concatenate([used_hz, 2 * used_hz]))
        if scores and period > 8 * min(scores):
            break
    fit = [period for period, score in scores.items() if score <= _NOISE_MARGIN * min(scores.values())]
    return float(f"{rate_hz / min(fit):.6g}") if fit else None


def _noise_near(noise: Spectrum, used_hz: Sequence[float] | np.ndarray) -> float:
    """The rms density in the bands that the demodulator lets through."""
    if len(noise.frequency_hz) < 2:
        return 0.0
    reach_hz = max(0.2 * min(used_hz), 2 * (noise.frequency_hz[1] - noise.frequency_hz[0]))
    near = (np.abs(noise.frequency_hz[:, None] - np.asarray(used_hz)) <= reach_hz).any(axis=1)
    return math.sqrt(np.mean(noise.density[near] ** 2))
