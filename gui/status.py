"""The one place that turns what is known of the loop into the banner's word."""

from typing import Literal, NamedTuple

from lockfeed.controller import commands
from lockfeed.controller.progress import Progress
from lockfeed.controller.states import LockState
from lockfeed.controller.telemetry import Activity
from lockfeed.gui.link import Link, Phase

Tone = Literal["good", "busy", "warning", "bad", "calm"]


class Status(NamedTuple):
    word: str
    tone: Tone
    reason: str


TONES: dict[LockState, Tone] = {
    LockState.LOCKED: "good",
    LockState.ACQUIRING: "busy",
    LockState.SEARCHING: "warning",
    LockState.RAILED: "warning",
    LockState.LOST: "bad",
    LockState.HELD: "calm",
}
_PHASES = {
    Phase.STARTING: Status("STARTING", "calm", "Connecting to the instruments. Nothing moves."),
    Phase.COMPILING: Status(
        "STARTING", "calm", "Compiling the kernels. Only the first start does this, in up to a minute."
    ),
    Phase.CLOSING: Status("PARKING", "busy", "Parking the outputs and closing the rig."),
}
_WITHOUT_DITHER = {
    Activity.IDLE: Status("READY", "calm", "Nothing moves. Jog until there is some light, and press Align."),
    Activity.RAMPING: Status("MOVING", "busy", "Hold halts the motors."),
    Activity.PARKING: Status("PARKING", "busy", "Bringing the outputs to rest."),
}
_ACTIVITIES = {
    Activity.SWEEPING: Status("SWEEPING", "busy", "Scanning the response. Hold ends the sweep."),
    Activity.TUNING: Status("TUNING", "busy", "Measuring width, delay and noise. Hold ends it."),
    Activity.RAMPING: Status("MOVING", "busy", "Ramping within the slew limit."),
    Activity.PARKING: Status(
        "PARKING", "busy", "The dither is off; the outputs ramp to their parking values."
    ),
}


def sentence(text: str) -> str:
    """With a capital, unless it begins with a name or a symbol."""
    word = text.partition(" ")[0]
    return text[:1].upper() + text[1:] if word.isascii() and word.isalpha() else text


def _timed(status: Status, progress: Progress | None) -> Status:
    """With the stage and its time left in place of the first sentence."""
    if not progress:
        return status
    text = str(progress).removeprefix(f"{status.word.lower()}, ")
    return status._replace(reason=f"{text[0].upper()}{text[1:]}. {status.reason.partition('. ')[2]}".rstrip())


def describe(link: Link) -> Status:
    snapshot = link.snapshot
    if link.cut_off:
        return Status("CUT OFF", "bad", link.cut_off)
    if link.error:
        return Status("ERROR", "bad", f"The loop is not running: {link.error.problem}")
    if link.phase in _PHASES:
        return _timed(_PHASES[link.phase], snapshot.progress if snapshot else None)
    if not snapshot:
        return Status("CLOSED", "calm", "The links are closed. Rig > Reconnect opens them again.")
    if not snapshot.running:
        if link.pending - {commands.Stop, commands.Retune, commands.Disturb}:
            return _PHASES[Phase.STARTING]
        parked = snapshot.activity is Activity.PARKED
        return Status("STOPPED", "calm", sentence(snapshot.reason) if parked else "Nothing was moved.")
    if link.silent:
        return Status("NO CONTACT", "bad", "The loop's process does not answer, so the state is unknown.")
    if snapshot.activity is Activity.RECONNECTING:
        return Status("NO LINK", "bad", f"Reconnecting; {snapshot.reason}")
    if snapshot.activity is Activity.REPEATING:
        return Status(
            "LIVE SWEEP", "busy", "Click a ring to lock there. Scroll and drag to choose the range."
        )
    if snapshot.state is LockState.SEARCHING and snapshot.activity is Activity.SWEEPING:
        return _timed(Status("SEARCHING", "warning", "Sweeping for the signal."), snapshot.progress)
    if link.info and link.info.mode == "settled" and snapshot.activity in _WITHOUT_DITHER:
        return _WITHOUT_DITHER[snapshot.activity]
    if snapshot.activity in _ACTIVITIES:
        return _timed(_ACTIVITIES[snapshot.activity], snapshot.progress)
    if snapshot.activity == Activity.IDLE:
        return Status("READY", "calm", "The dither is off. Sweep and click a peak, or press Auto lock.")
    reason = sentence(snapshot.reason)
    if notices := " ".join(snapshot.notices):
        reason = f"Notice: {notices}" if snapshot.state is LockState.LOCKED else f"{reason}. {notices}"
    return Status(snapshot.state.upper(), TONES[snapshot.state], reason)
