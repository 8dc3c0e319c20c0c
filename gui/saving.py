"""Saves the rig that is open, and loses nothing that another program has written to its file."""

import itertools
import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path

from PyQt6.QtCore import QObject
from PyQt6.QtWidgets import QWidget

from lockfeed.controller.errors import LockfeedError, SettingsError
from lockfeed.controller.settings.rigfile import RigFile
from lockfeed.gui.dialogs import RIGS, Files, ask
from lockfeed.gui.signals import Signal

Step = Callable[[], object]


def _keep_copy(path: Path) -> None:
    names = (path.with_stem(f"{path.stem}-replaced-{number}") for number in itertools.count(1))
    copy = next(name for name in names if not name.exists())
    try:
        shutil.copy2(path, copy)
    except OSError as error:
        raise SettingsError(f"{copy} cannot be written: {error.strerror}", "Save it elsewhere.") from None


class Saver(QObject):
    """`then` runs only if the rig has been saved, or the user has given the changes up."""

    saved = Signal(object)  # RigFile
    failed = Signal(object)  # LockfeedError

    def __init__(self, window: QWidget, files: Files, current: Callable[[], RigFile | None]) -> None:
        super().__init__(window)  # type: ignore[arg-type, unused-ignore]
        self._window, self._files, self._current = window, files, current
        #: The rig as it was last read or saved. None for an example, which has nothing to lose.
        self.known: RigFile | None = None

    @property
    def modified(self) -> bool:
        file = self._current()
        return bool(file and self.known and file.text != self.known.text)

    def offer(self, then: Step) -> None:
        if self.modified:
            answers: dict[str, Step] = {"Save": partial(self.save, then), "Discard": then}
            ask(self._window, "The rig has changes that are not saved.", answers)
        else:
            then()

    def save(self, then: Step = lambda: None) -> None:
        if not ((file := self._current()) and file.path):
            self.save_as(then)
        elif self.modified or not file.path.exists():
            self._check(then, file.path)
        else:
            then()

    def save_as(self, then: Step = lambda: None) -> None:
        name = self.known.path.name if self.known and self.known.path else "rig.toml"
        self._files.save("Save the rig", RIGS, name, partial(self._check, then), replace=True)

    def _changed_outside(self, path: Path) -> bool:
        try:
            own = self.known and self.known.path and path.samefile(self.known.path)
            return bool(own and self.known and RigFile.read(path).text != self.known.text)
        except OSError:
            return False
        except LockfeedError:  # it is no longer text
            return True

    def _check(self, then: Step, path: Path) -> None:
        if not self._changed_outside(path):
            self._write(then, path)
            return
        ask(
            self._window,
            f"{path.name} has been changed outside this window since it was opened.",
            {
                "Save under another name…": partial(self.save_as, then),
                "Replace it, and keep a copy": partial(self._write, then, path),
            },
        )

    def _write(self, then: Step, path: Path) -> None:
        if not (file := self._current()):
            return
        try:
            if self._changed_outside(path):
                _keep_copy(path)
            self.known = file.save(path)
        except LockfeedError as error:
            self.failed.emit(error)
            return
        self.saved.emit(self.known)
        then()
