"""The notices that stand, in words: one for each cause, until the lock takes it back.

Saved seekers and recordings hold only the words, so all of this works from those.
"""

import re
from collections.abc import Sequence
from enum import StrEnum

from lockfeed.controller.states import NOTICES, Notice


class LockinNotice(StrEnum):
    """What the lock-in mode finds out by itself."""

    STEPPED_ASIDE = (
        "Something kept time with the dither and went on without it, such as hum, a chopper or skipped "
        "shots. The dither is now at {frequency_hz:g} Hz, clear of it."
    )
    PICKUP = (
        "The lock-in shows pickup of the dither: a signal in quadrature on the top, where there should be "
        "none. Its part in phase shifts the lock by more than the uncertainty says. Separate the cables, or "
        "give lockin.level_input, with which it is measured and subtracted."
    )
    REFERENCE = (
        "The reference changes with the output. A lock-in demodulates the signal before it is divided, so "
        "the lock may hold the top of the signal and not that of the ratio. For the ratio, read the detector "
        "on an auxiliary input."
    )


# Each gives the period, so the later replaces the earlier.
_PERIOD_NOTICES = (NOTICES[Notice.SLOWED], NOTICES[Notice.FAINT])
_TAKEN_BACK = "This notice is taken back, as the lock has since measured otherwise: "
_PATTERNS = {
    words: re.compile(".*".join(map(re.escape, re.split(r"\{.*?\}", words))))
    for words in (*NOTICES.values(), *LockinNotice)
}


def _kind(text: str) -> str | None:
    """The template that a notice was made from."""
    return next((words for words, pattern in _PATTERNS.items() if pattern.fullmatch(text)), None)


def of_kind(standing: Sequence[str], template: str) -> list[str]:
    return [text for text in standing if _PATTERNS[template].fullmatch(text)]


def retraction(text: str) -> str:
    """The message that takes a notice back."""
    claim = re.split(r"[.:]|, so ", text)[0]
    return f'{_TAKEN_BACK}"{claim}."'


def is_about_notice(message: str) -> bool:
    """Whether a warning gives a notice or takes one back."""
    return message.startswith(_TAKEN_BACK) or _kind(message) is not None


def after_message(standing: Sequence[str], message: str) -> tuple[str, ...]:
    """What stands after a notice or a retraction."""
    if message.startswith(_TAKEN_BACK):
        return tuple(text for text in standing if retraction(text) != message)
    kind = _kind(message)
    outdated = () if kind is None else _PERIOD_NOTICES if kind in _PERIOD_NOTICES else (kind,)
    return (*(text for text in standing if text != message and _kind(text) not in outdated), message)


class Notices:
    def __init__(self, standing: Sequence[str] = ()) -> None:
        self.standing = tuple(standing)
        #: What has not yet been passed on to the user.
        self.fresh: list[str] = []

    def give(self, notice: Notice, **words: object) -> None:
        if (text := NOTICES[notice].format(**words)) not in self.standing:
            self._tell(text)

    def withdraw(self, notice: Notice) -> None:
        for text in of_kind(self.standing, NOTICES[notice]):
            self._tell(retraction(text))

    def _tell(self, message: str) -> None:
        self.standing = after_message(self.standing, message)
        self.fresh.append(message)
