"""What is remembered between sessions: layout, theme, recent rigs."""

from pathlib import Path

from PyQt6.QtCore import QByteArray, QSettings
from PyQt6.QtWidgets import QSplitter, QWidget

_RECENT = 8


class Preferences:
    """Kept in `path`, or in the user's own settings folder. A damaged entry counts as absent."""

    def __init__(self, path: Path | None = None) -> None:
        ini, user = QSettings.Format.IniFormat, QSettings.Scope.UserScope
        self._store = QSettings(str(path), ini) if path else QSettings(ini, user, "lockfeed", "window")

    def text(self, key: str, default: str = "") -> str:
        value = self._store.value(key)
        return value if isinstance(value, str) else default

    def set(self, key: str, value: object) -> None:
        self._store.setValue(key, value)
        self._store.sync()

    @property
    def recent(self) -> list[Path]:
        paths = (self.text(f"recent/{index}") for index in range(_RECENT))
        return [Path(path) for path in paths if path]

    def add_recent(self, path: Path) -> None:
        paths = list(dict.fromkeys([path.absolute(), *self.recent]))
        for index, recent in enumerate(paths[:_RECENT]):
            self.set(f"recent/{index}", str(recent))

    def save_layout(self, widget: QWidget) -> None:
        """The size of a window, and the place of each named splitter in a widget."""
        if widget.isWindow():
            self.set(f"layout/{widget.objectName()}", widget.saveGeometry())
        for splitter in widget.findChildren(QSplitter):
            if splitter.objectName() and splitter.isVisible():
                self.set(f"layout/{splitter.objectName()}", splitter.saveState())

    def restore_layout(self, widget: QWidget) -> None:
        for part in (widget, *widget.findChildren(QSplitter)):
            state = self._store.value(f"layout/{part.objectName()}")
            if isinstance(state, QByteArray):
                (part.restoreState if isinstance(part, QSplitter) else part.restoreGeometry)(state)
