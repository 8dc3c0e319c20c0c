"""The event log."""

from html import escape

from PyQt6.QtWidgets import QPlainTextEdit, QScrollBar

from lockfeed.controller.telemetry import Event, EventKind
from lockfeed.gui.status import TONES
from lockfeed.gui.theme import BLUE, GREEN, GREY, ORANGE, RED

MOST_EVENTS = 2000
_COLOURS = {"good": GREEN, "busy": BLUE, "warning": ORANGE, "bad": RED, "calm": GREY}
_KINDS = {EventKind.COMMAND: "calm", EventKind.FAULT: "bad", EventKind.RECOVERY: "good"}


class EventLog(QPlainTextEdit):
    def __init__(self) -> None:
        super().__init__()
        self.setReadOnly(True)
        self.setMaximumBlockCount(MOST_EVENTS)
        self.setProperty("role", "log")
        self.setPlaceholderText("Nothing has happened yet.")
        self.setMinimumHeight(40)
        self._following = True
        self._bar = bar = QScrollBar()
        self.setVerticalScrollBar(bar)
        bar.actionTriggered.connect(self._note_place)
        bar.rangeChanged.connect(self._follow)

    def _note_place(self) -> None:
        self._following = self._bar.sliderPosition() == self._bar.maximum()

    def _follow(self) -> None:
        """Keep the latest event in view, unless the user has scrolled back."""
        if self._following:
            self._bar.setValue(self._bar.maximum())

    def add(self, when: str, event: Event) -> None:
        if event.kind is EventKind.STATE:
            self.note(when, event.state, TONES[event.state], event.message)
        else:
            self.note(when, event.kind, _KINDS.get(event.kind, "warning"), event.message)

    def note(self, when: str, word: str, tone: str, message: str) -> None:
        self.appendHtml(
            f'<span style="color:{GREY}">{when}</span> '
            f'<b style="color:{_COLOURS[tone]}">{word}</b> {escape(message)}'
        )
