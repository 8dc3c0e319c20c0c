"""The states of a lock, the one table of changes between them, and the words for each."""

from enum import IntEnum, StrEnum


class LockState(StrEnum):
    """What the lock is doing."""

    SEARCHING = "searching"
    ACQUIRING = "acquiring"
    LOCKED = "locked"
    RAILED = "railed"
    LOST = "lost"
    HELD = "held"


class Trigger(IntEnum):
    """What can change the state."""

    RESTART = 0  # acquisition begins from a new place
    SIGNAL = 1
    SETTLE = 2
    SLIP = 3
    RAIL = 4
    LOSS = 5
    SEARCH = 6
    HOLD = 7
    RESUME = 8


_S, _T = LockState, Trigger
_ALWAYS = {_T.RESTART: _S.ACQUIRING, _T.LOSS: _S.LOST, _T.HOLD: _S.HELD}

# Every change of state. A trigger that a state does not list changes nothing.
TRANSITIONS: dict[LockState, dict[Trigger, LockState]] = {
    _S.SEARCHING: {**_ALWAYS, _T.SIGNAL: _S.ACQUIRING},
    _S.ACQUIRING: {**_ALWAYS, _T.SETTLE: _S.LOCKED, _T.RAIL: _S.RAILED, _T.SEARCH: _S.SEARCHING},
    _S.LOCKED: {**_ALWAYS, _T.SLIP: _S.ACQUIRING, _T.RAIL: _S.RAILED},
    _S.RAILED: {**_ALWAYS, _T.SLIP: _S.ACQUIRING, _T.SEARCH: _S.SEARCHING},
    _S.LOST: {**_ALWAYS, _T.SIGNAL: _S.ACQUIRING, _T.SEARCH: _S.SEARCHING},
    _S.HELD: {_T.HOLD: _S.HELD, _T.RESUME: _S.ACQUIRING},
}


class Reason(IntEnum):
    """Why the state changed. Saved seekers hold these numbers: never reuse one."""

    ON_FLANK = 40
    ON_TARGET = 41
    UNSURE = 42
    BEYOND_LIMIT = 43
    NO_FLANK = 44
    OUT_OF_REACH = 45
    LOOKING_AGAIN = 46

    RESTARTED = 0
    NEXT_START = 1
    BEST_START = 2
    FOUND = 3
    RETURNED = 4
    SETTLED = 5
    MOVED = 6
    UNCURVED = 7
    FREED = 8
    WRAPPED = 9
    AT_LIMIT = 10
    LEVEL_GONE = 11
    CURVATURE_GONE = 12
    NO_READINGS = 13
    NO_SIGNAL = 14
    DIVERGED = 15
    NOTHING_HERE = 16
    WAITED = 17
    HELD = 18
    RESUMED = 19
    SUNK = 20
    RETRY = 21
    BURIED = 22
    CHECKING = 23
    LESSER = 24
    AT_EDGE = 25
    PACED = 26
    GATED = 27


# {peak} becomes "peak", "dip" or "flank".
REASONS: dict[Reason, tuple[Trigger, str]] = {
    Reason.ON_FLANK: (_T.SETTLE, "on the steepest point of the {goal} flank"),
    Reason.ON_TARGET: (_T.SETTLE, "on the {goal} flank, where the signal is {target:g}"),
    Reason.UNSURE: (_T.SLIP, "the noise hides where the flank is"),
    Reason.BEYOND_LIMIT: (_T.RAIL, "the setpoint is at a limit, and the place to hold lies beyond it"),
    Reason.NO_FLANK: (_T.LOSS, "the signal has no {goal} flank with a steepest point"),
    Reason.OUT_OF_REACH: (_T.LOSS, "the signal does not reach the target {target:g} on a {goal} flank"),
    Reason.LOOKING_AGAIN: (_T.SEARCH, "looking for the flank again"),
    Reason.RESTARTED: (_T.RESTART, "started"),
    Reason.NEXT_START: (_T.RESTART, "trying the next starting point"),
    Reason.BEST_START: (_T.RESTART, "returning to the best {peak} found"),
    Reason.RETRY: (_T.RESTART, "the search found nothing: listening for longer where it began"),
    Reason.FOUND: (_T.SIGNAL, "found a signal"),
    Reason.RETURNED: (_T.SIGNAL, "the signal is back"),
    Reason.SETTLED: (_T.SETTLE, "on the {peak}: no slope, and curvature of the right sign"),
    Reason.MOVED: (_T.SLIP, "the {peak} moved away from the setpoint"),
    Reason.UNCURVED: (_T.SLIP, "the curvature no longer shows a {peak}"),
    Reason.SUNK: (_T.SLIP, "the signal worsened as the setpoint moved: checking the {peak}"),
    Reason.FREED: (_T.SLIP, "the setpoint left the limit"),
    Reason.WRAPPED: (_T.SLIP, "wrapped by one period, to stay inside the limits"),
    Reason.AT_LIMIT: (_T.RAIL, "the setpoint is at a limit, and the signal improves beyond it"),
    Reason.LEVEL_GONE: (_T.LOSS, "the signal level jumped, and the dither gets no response"),
    Reason.CURVATURE_GONE: (_T.LOSS, "the response to the dither has vanished"),
    Reason.BURIED: (_T.LOSS, "the noise has risen far above the response to the dither"),
    Reason.NO_READINGS: (_T.LOSS, "no valid readings"),
    Reason.NO_SIGNAL: (_T.LOSS, "no slope or curvature stands out of the noise"),
    Reason.DIVERGED: (_T.LOSS, "the setpoint diverged: the gain is too high"),
    Reason.NOTHING_HERE: (_T.SEARCH, "no slope or curvature stands out of the noise here"),
    Reason.WAITED: (_T.SEARCH, "the signal did not come back"),
    Reason.CHECKING: (_T.SLIP, "part of the slope may not be the {peak}'s own: checking"),
    Reason.LESSER: (_T.SEARCH, "this {peak} is weaker than the one that was held: looking for that"),
    Reason.AT_EDGE: (_T.RAIL, "the signal improves up to an edge, and the setpoint stays short of it"),
    Reason.PACED: (_T.RESTART, "starting again, at the pace of the meter"),
    Reason.GATED: (_T.RESTART, "starting again, without the samples in which the source is off"),
    Reason.HELD: (_T.HOLD, "held"),
    Reason.RESUMED: (_T.RESUME, "resumed"),
}


class Notice(IntEnum):
    """Something that the user should know, though the state stays."""

    NO_FLANK = 40
    OUT_OF_REACH = 41
    FAINT_FLANK = 42
    STRAY_SECOND = 43
    FLANK_ASIDE = 44
    OUT_OF_PHASE = 45

    INVERTED = 0
    CURVES_AWAY = 1
    TURNED = 2
    LAGGING = 3
    SLOWED = 4
    PLAIN = 5
    FAINT = 6
    IN_STEP = 7
    STEPPED_ASIDE = 8
    PICKUP = 9
    LESSER = 10
    EDGE = 11
    REPEATS = 12
    PLAY = 13
    GATED = 14


NOTICES: dict[Notice, str] = {
    Notice.NO_FLANK: "No {goal} flank with a steepest point was found. Check the limits and the goal, raise "
    "the amplitude, or give a target.",
    Notice.OUT_OF_REACH: "The target {target:g} is out of reach on a {goal} flank: the signal came no nearer "
    "than {nearest:.4g}. Check the target, the light and the limits.",
    Notice.FAINT_FLANK: "The noise hides where on the flank the setpoint is. Raise the amplitude.",
    Notice.STRAY_SECOND: "Something keeps time with the dither, such as hum or a chopper, and may move the "
    "lock along the flank. Choose another dither frequency.",
    Notice.FLANK_ASIDE: "Something kept time with the dither, such as hum or a chopper, so the period on the "
    "flank is now {period:g} samples.",
    Notice.OUT_OF_PHASE: "The flank answers out of phase with the dither: the actuator may be slow, or there "
    "is pickup of the drive. This is allowed for, with a period of {period:g} samples.",
    Notice.INVERTED: "The signal has a {dip} where a {peak} is sought: the detector may be inverted. "
    'If so, set goal to "{other}".',
    Notice.CURVES_AWAY: "At the limit the signal curves like a {dip}: the {peak} lies well beyond it, or the "
    'detector is inverted. If inverted, set goal to "{other}".',
    Notice.PLAIN: "The signal levels off with no {peak}: the detector may be saturated or inverted. "
    'If inverted, set goal to "{other}".',
    Notice.TURNED: "The response to the dither is inverted, as by a delay of half a period. "
    "This is now corrected for; a lower dither frequency would avoid it.",
    Notice.LAGGING: "The response lags the dither by over a quarter of a period, which turns the feedback of "
    'this method round. Lower the dither frequency, or use method "auto".',
    Notice.SLOWED: "The response lags the dither, so the dither period is now {period:g} samples.",
    Notice.FAINT: "The response to the dither is faint. In case the actuator is slow, the dither period is "
    "now {period:g} samples.",
    Notice.IN_STEP: "Something keeps time with the dither and goes on without it, such as hum, a chopper or "
    "skipped shots. It biases the lock. Choose another dither frequency, or leave the choice to lockfeed.",
    Notice.STEPPED_ASIDE: "Something kept time with the dither and went on without it, such as hum, a "
    "chopper or skipped shots. The dither period is now {period:g} samples, clear of it. Remove it for a "
    "quieter lock.",
    Notice.PICKUP: "The detector shows pickup of the drive: a signal at the dither frequency that the mean "
    "level does not bear out. It is subtracted, and the uncertainty allows for the rest. Shield or separate "
    "the cables, or lower the dither frequency.",
    Notice.LESSER: "The lock is on a lesser {peak} than the one that it held: a side mode, or the same one "
    "under a weaker source. No better one was found. Sweep to compare them, or set any_peak if any will do.",
    Notice.EDGE: "The signal falls off an edge, as at a mode hop or where a resonance is dragged by its own "
    "heat. The setpoint stays on the safe side of it. Move the edge away from the {peak} with another "
    "control, or lower the power.",
    Notice.REPEATS: "The meter repeats each value for about {repeats:.2g} samples, so the lock now waits for "
    "each new one. For a faster lock, shorten the meter's averaging or raise its update rate.",
    Notice.GATED: "The source drops out on a schedule, as with a chopper or skipped shots, which could keep "
    "time with the dither. The lock now waits through each dropout. For a faster lock, sample only while "
    "the source is on.",
    Notice.PLAY: "The signal follows large steps{axis} but not the dither: backlash or play swallows it, or "
    "the actuator or the detector moves in coarse steps. Raise the amplitude above the play, or align in "
    "the settled mode.",
}
