"""Editors for one setting. None of them answers to the mouse wheel."""

from collections.abc import Sequence
from typing import Any

from PyQt6.QtCore import QEvent, QObject, QSignalBlocker, Qt
from PyQt6.QtGui import QKeyEvent
from PyQt6.QtWidgets import QCheckBox, QLineEdit, QPlainTextEdit, QWidget

from lockfeed.gui.panels.schema import Setting
from lockfeed.gui.panels.widgets import Choice, label, row, set_role, tooltip
from lockfeed.gui.signals import Signal

_ENTER = (Qt.Key.Key_Return, Qt.Key.Key_Enter)


class Field(QWidget):
    """`typed` comes with each change, `entered` when the user confirms it. `present` causes neither."""

    typed = Signal()
    entered = Signal()
    abandoned = Signal()

    def __init__(self, setting: Setting, *editors: QWidget) -> None:
        super().__init__()
        self.setting = setting
        self.editors = editors
        self.setToolTip(tooltip(setting.help))
        parts = [part for editor in editors for part in (label("to", "muted"), editor)][1:]
        self.setLayout(row(*parts, gap=4))
        for editor in editors:
            editor.setAccessibleName(setting.title)
            editor.installEventFilter(self)

    def value(self) -> object:
        """For the rig file. Raises `ValueError`."""
        raise NotImplementedError

    def present(self, value: object) -> None:
        with QSignalBlocker(self):
            self._present(value)

    def _present(self, value: Any) -> None:
        raise NotImplementedError

    def mark(self, role: str) -> None:
        for editor in self.editors:
            set_role(editor, role)

    def eventFilter(self, watched: QObject | None, event: QEvent | None) -> bool:
        if isinstance(event, QKeyEvent) and event.type() == QEvent.Type.KeyPress:
            if event.key() == Qt.Key.Key_Escape:
                self.abandoned.emit()
            elif event.key() in _ENTER and isinstance(watched, QLineEdit):
                self.entered.emit()
        return False


class _Text(Field):
    def __init__(self, setting: Setting) -> None:
        self._lines = [QLineEdit() for _ in range(2 if setting.shape == "pair" else 1)]
        super().__init__(setting, *self._lines)
        for line in self._lines:
            line.setMinimumWidth(40)
            line.textEdited.connect(self.typed)
        if setting.shape != "pair":
            self._lines[0].setPlaceholderText(
                "" if setting.required else setting.show(setting.default) or "–"
            )

    def value(self) -> object:
        return self.setting.read(";".join(line.text() for line in self._lines if line.text().strip()))

    def _present(self, value: Any) -> None:
        values = list(value) if len(self._lines) > 1 and isinstance(value, list | tuple) else [value]
        for line, part in zip(self._lines, [*values, None, None], strict=False):
            line.setText(self.setting.show(part))
            line.setCursorPosition(0)


class _Table(Field):
    def __init__(self, setting: Setting) -> None:
        self._text = QPlainTextEdit()
        super().__init__(setting, self._text)
        self._text.setTabChangesFocus(True)
        self._text.setPlaceholderText("name = value, one on each line")
        self._text.setFixedHeight(2 * self.fontMetrics().lineSpacing() + 18)
        self._text.textChanged.connect(self.typed)

    def value(self) -> object:
        return self.setting.read(self._text.toPlainText())

    def _present(self, value: Any) -> None:
        self._text.setPlainText(self.setting.show(value))


class _Switch(Field):
    def __init__(self, setting: Setting) -> None:
        self._box = QCheckBox()
        super().__init__(setting, self._box)
        self._box.clicked.connect(self.entered)

    def value(self) -> object:
        return self._box.isChecked()

    def _present(self, value: Any) -> None:
        self._box.setChecked(bool(self.setting.default if value is None else value))


class Pick(Field):
    """One of a list. A value in the file that is not on the list is shown all the same."""

    def __init__(self, setting: Setting, choices: Sequence[object]) -> None:
        self._choice = Choice()
        super().__init__(setting, self._choice)
        self._choices = choices
        self._choice.activated.connect(self.entered)

    def offer(self, choices: Sequence[object]) -> None:
        if choices != self._choices:
            self._choices = choices
            self.present(self.value())

    def value(self) -> object:
        return self._choice.currentData()

    def _present(self, value: Any) -> None:
        value = self.setting.default if value is None else value
        alike = (choice for choice in self._choices if str(choice).lower() == str(value).strip().lower())
        value = next(alike, value)
        optional = [None] if self.setting.default is None and not self.setting.required else []
        self._choice.clear()
        for choice in dict.fromkeys(
            [*optional, *self._choices, value if isinstance(value, str | int) else None]
        ):
            self._choice.addItem("–" if choice is None else str(choice), choice)
        self._choice.setCurrentIndex(self._choice.findText("–" if value is None else str(value)))


def make_field(setting: Setting) -> Field:
    if setting.choices:
        return Pick(setting, setting.choices)
    if setting.kinds == {bool}:
        return _Switch(setting)
    return _Table(setting) if setting.shape == "table" else _Text(setting)
