"""The state of an alignment, and the words for each change. The table of changes is the dither's."""

from dataclasses import dataclass, field

from lockfeed.controller.notices import retraction
from lockfeed.controller.states import NOTICES, REASONS, TRANSITIONS, LockState, Notice, Reason, Trigger

Change = tuple[Trigger, str]

PROVEN: Change = Trigger.SETTLE, "on the {peak}: the signal is worse on every side"
AS_BEFORE: Change = Trigger.SETTLE, "the signal is as it was on the {peak}"
WORSENED: Change = Trigger.SLIP, "the signal has worsened: aligning again"
IMPROVED: Change = Trigger.SLIP, "the signal has grown: checking the {peak}"
LEFT_ALONE: Change = Trigger.LOSS, "the signal has worsened, and realigning is switched off"
GONE: Change = Trigger.LOSS, "the signal has gone"
NOTHING: Change = Trigger.LOSS, "no signal stands out of the noise here"
NOT_FOUND: Change = Trigger.LOSS, "the search found no signal"
NO_WAY_BACK: Change = Trigger.LOSS, "no signal nearby, and the drives could not return from a wider search"
NOTHING_HERE: Change = Trigger.SEARCH, "no {peak} stands out of the noise here"
CORNERED: Change = Trigger.RAIL, "uneven steps have crept up to a limit: widen it to realign"
AGAIN: Change = Trigger.RESTART, "trying again"
FOUND, RETURNED, AT_LIMIT, NO_READINGS = (
    REASONS[reason] for reason in (Reason.FOUND, Reason.RETURNED, Reason.AT_LIMIT, Reason.NO_READINGS)
)

INVERTED, PLAIN = NOTICES[Notice.INVERTED], NOTICES[Notice.PLAIN]
SATURATED = (
    "The signal is exactly the same at several places on the {peak}, so the detector may be saturated and "
    "the true top hidden. Lower its gain, and align again."
)
NO_TOP = (
    "The signal has no single best point, so the axes rest between attempts. One may have no effect, "
    "two may do the same, or the detector may be saturated or inverted. "
    'If inverted, set goal to "{other}".'
)

_WORDS = {
    "max": {"peak": "peak", "dip": "dip", "other": "min"},
    "min": {"peak": "dip", "dip": "peak", "other": "max"},
}


@dataclass
class Status:
    goal: str
    state: LockState = LockState.ACQUIRING
    reason: str = "started"
    noticed: list[str] = field(default_factory=list)
    changes: list[tuple[LockState, str]] = field(default_factory=list)  # not yet collected
    notices: list[str] = field(default_factory=list)  # likewise

    def fire(self, trigger: Trigger, words: str) -> None:
        """Change the state as the table says, for a reason in the caller's own words."""
        state = TRANSITIONS[self.state].get(trigger)
        if state is not None and (state, words) != (self.state, self.reason):
            self.state, self.reason = state, words
            self.changes = [*self.changes[-999:], (state, words)]

    def change(self, change: Change) -> None:
        self.fire(change[0], change[1].format(**_WORDS[self.goal]))

    def notice(self, template: str) -> None:
        if (text := template.format(**_WORDS[self.goal])) not in self.noticed:
            self.noticed.append(text)
            self.notices.append(text)

    def take_back(self, *templates: str) -> None:
        for text in (template.format(**_WORDS[self.goal]) for template in templates):
            if text in self.noticed:
                self.noticed.remove(text)
                self.notices.append(retraction(text))
