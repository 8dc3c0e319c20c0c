"""The main window: its menus, and the way from one page to the next."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from PyQt6.QtGui import QCloseEvent
from PyQt6.QtWidgets import QMainWindow, QWidget

from lockfeed.controller.errors import LockfeedError
from lockfeed.controller.remote.process import Opener, real_time_rig
from lockfeed.controller.settings.rigfile import RigFile
from lockfeed.gui.catalogue import Catalogue, Example
from lockfeed.gui.dialogs import RECORDINGS, RIGS, Files, ask, save_picture
from lockfeed.gui.editor import EditorPage, new_rig
from lockfeed.gui.link import Phase
from lockfeed.gui.live import LivePage
from lockfeed.gui.menus import Menus
from lockfeed.gui.panels.banner import Notice
from lockfeed.gui.panels.widgets import column, fit_to_screen, holder
from lockfeed.gui.preferences import Preferences
from lockfeed.gui.signals import Signal
from lockfeed.gui.start import StartPage

Step = Callable[[], object]


class MainWindow(QMainWindow):
    """Shows one page: the start, the rig form or an open rig. Leaving an open rig parks it first."""

    closed = Signal()

    def __init__(self, catalogue: Catalogue, preferences: Preferences) -> None:
        super().__init__()
        self.setObjectName("window")
        self._catalogue, self._preferences, self._files = catalogue, preferences, Files(self, preferences)
        self.page: QWidget = QWidget()
        self.recordings: list[QWidget] = []
        #: Why the last rig could not be parked, if it could not.
        self.failure: LockfeedError | None = None
        self._saved_text: str | None = None  # None if there is nothing to lose
        self._example: Example | None = None
        self._after_parking: Step | None = None
        self._done = False
        self.notice = Notice()
        self._column = column(self.notice, self.page, gap=0)
        self._column.setStretch(1, 1)
        self.setCentralWidget(holder(self._column))
        self.menus = Menus(self, preferences)
        self._connect_menus()
        fit_to_screen(self, 1500, 860)
        preferences.restore_layout(self)
        self._show_start()

    def _connect_menus(self) -> None:
        menus = self.menus
        for action, step in {
            menus.start: lambda: self._leave(self._show_start),
            menus.new: self._new,
            menus.open: self._choose_rig,
            menus.edit: self._edit,
            menus.reopen: self._reopen,
            menus.save: self.save,
            menus.save_as: self._save_as,
            menus.recording: self._choose_recording,
            menus.browse: self._browse_own,
            menus.picture: self._picture,
            menus.quit: lambda: self._confirm_parking(self.close),
            menus.stop: lambda: self.live.stop.click() if self.live else None,
        }.items():
            action.triggered.connect(lambda _, step=step: step())
        menus.opening.connect(self._update)

    @property
    def live(self) -> LivePage | None:
        return self.page if isinstance(self.page, LivePage) else None

    @property
    def file(self) -> RigFile | None:
        return self.page.file if isinstance(self.page, LivePage | EditorPage) else None

    @property
    def modified(self) -> bool:
        return self.file is not None and self._saved_text not in (None, self.file.text)

    def complain(self, error: LockfeedError) -> None:
        (self.live.notice if self.live else self.notice).complain(error)

    def _show(self, page: QWidget) -> None:
        self._preferences.save_layout(self.page)
        self._column.replaceWidget(self.page, page)
        self.page.hide()
        self.page.deleteLater()
        self.page = page
        self._preferences.restore_layout(page)
        self.notice.hide()
        self._update()

    def _update(self) -> None:
        file, live, menus = self.file, self.live, self.menus
        name = file.path.name if file and file.path else live.name if live else "New rig" if file else ""
        self.setWindowTitle(f"{name}{' (not saved)' * self.modified} – lockfeed" if name else "lockfeed")
        for action in (menus.save, menus.save_as):
            action.setEnabled(file is not None)
        for action in (menus.edit, menus.reopen, menus.picture, menus.stop):
            action.setEnabled(live is not None)
        menus.browse.setEnabled(bool(live and live.link.recorded))

    def _show_start(self) -> None:
        page = StartPage(self._catalogue.examples, self._preferences.recent)
        page.example_chosen.connect(self.open_example)
        page.path_chosen.connect(self.open_rig)
        page.new_wanted.connect(self._new)
        page.open_wanted.connect(self._choose_rig)
        page.recording_wanted.connect(self._choose_recording)
        self._show(page)

    def _show_editor(self, file: RigFile) -> None:
        page, self._example = EditorPage(file, self._catalogue), None
        page.changed.connect(self._update)
        page.back_wanted.connect(lambda: self._leave(self._show_start))
        page.open_wanted.connect(lambda: self.save(lambda: self._show_file(page.file)))
        self._show(page)

    def _show_live(self, name: str, opener: Opener, file: RigFile) -> None:
        page = LivePage(name, opener, file, self._files)
        page.changed.connect(self._update)
        page.edit_wanted.connect(self._edit)
        page.reopen_wanted.connect(self._reopen)
        page.link.ended.connect(self._parked)
        self.failure = None
        self._show(page)

    def _show_file(self, file: RigFile) -> None:
        self._example = None
        self._show_live(file.path.name if file.path else "rig", partial(real_time_rig, file), file)

    def _reopen(self) -> None:
        if self._example:
            self.open_example(self._example)
        elif file := self.file:
            self._confirm_parking(lambda: self._park(lambda: self._show_file(file)))

    def open_example(self, example: Example) -> None:
        def show() -> None:
            self._example, self._saved_text = example, None
            self._show_live(example.name, example.opener, RigFile(example.text))

        self._leave(show)

    def open_rig(self, path: Path) -> None:
        """A file with mistakes in its keys opens in the form, which points them out."""
        try:
            file = RigFile.read(path.absolute())
            file.table()
        except LockfeedError as error:
            self.complain(error)
            return

        def show() -> None:
            self._saved_text = file.text
            self._preferences.add_recent(path)
            try:
                file.settings()
            except LockfeedError as error:
                self._show_editor(file)
                self.complain(error)
            else:
                self._show_file(file)

        self._leave(show)

    def open_recording(self, path: Path) -> None:
        from lockfeed.controller.recording.reader import Recording
        from lockfeed.gui.browser import RecordingWindow

        try:
            window = RecordingWindow(Recording(path), self._preferences)
        except LockfeedError as error:
            self.complain(error)
            return
        window.addAction(self.menus.stop)
        self.recordings = [*(other for other in self.recordings if other.isVisible()), window]
        window.show()

    def _new(self) -> None:
        def show() -> None:
            self._saved_text = new_rig().text
            self._show_editor(new_rig())

        self._leave(show)

    def _edit(self) -> None:
        def show() -> None:
            if file := self.file:
                self._saved_text = self._saved_text or file.text
                self._show_editor(file)

        self._confirm_parking(lambda: self._park(show))

    def _choose_rig(self) -> None:
        self._files.open("Open a rig", RIGS, self.open_rig)

    def _choose_recording(self) -> None:
        self._files.open("Open a recording", RECORDINGS, self.open_recording)

    def _browse_own(self) -> None:
        if self.live and self.live.link.recorded:
            self.open_recording(Path(self.live.link.recorded))

    def _picture(self) -> None:
        def write(path: Path) -> None:
            try:
                save_picture(self.live.charts if self.live else self, path)
            except LockfeedError as error:
                self.complain(error)

        self._files.save("Export a picture", "PNG (*.png)", "lock.png", write, replace=True)

    def save(self, then: Step = lambda: None) -> None:
        if self.file and self.file.path:
            self._write(then, self.file.path)
        else:
            self._save_as(then)

    def _save_as(self, then: Step = lambda: None) -> None:
        name = self.file.path.name if self.file and self.file.path else "rig.toml"
        self._files.save("Save the rig", RIGS, name, partial(self._write, then), replace=True)

    def _write(self, then: Step, path: Path) -> None:
        if not (isinstance(self.page, LivePage | EditorPage) and self.page.file):
            return
        try:
            self.page.file = self.page.file.save(path)
        except LockfeedError as error:
            self.complain(error)
            return
        self._saved_text = self.page.file.text
        self._preferences.add_recent(path)
        self._update()
        then()

    def _leave(self, then: Step) -> None:
        self._confirm_parking(lambda: self._offer_to_save(lambda: self._park(then)))

    def _confirm_parking(self, then: Step) -> None:
        snapshot = self.live and self.live.link.snapshot
        if snapshot and snapshot.running and (snapshot.activity != "idle" or snapshot.recording):
            ask(self, "This ends the run and parks the outputs.", {"Park and go on": then})
        else:
            then()

    def _offer_to_save(self, then: Step) -> None:
        if self.modified:
            ask(
                self,
                "The rig has changes that are not saved.",
                {"Save": lambda: self.save(then), "Discard": then},
            )
        else:
            then()

    def _park(self, then: Step) -> None:
        """The window stays alive meanwhile: a ramp can be slow, and can fail."""
        if self.live and self.live.link.phase is not Phase.ENDED:
            self._after_parking = then
            self.live.link.close()
        else:
            then()

    def _parked(self) -> None:
        then, self._after_parking = self._after_parking, None
        if then and self.live:
            self.failure = self.live.link.error
            # A failure stays on the screen, unless nobody may be there to read it.
            if self._done or not self.failure:
                then()

    def quit(self) -> None:
        """Park and close, with no question asked."""
        self._done = True
        self._park(self._finish)

    def _finish(self) -> None:
        self._done = True
        self.close()

    def closeEvent(self, event: QCloseEvent | None) -> None:
        parked = not self.live or self.live.link.phase is Phase.ENDED
        if parked and (self._done or not self.modified):
            self._preferences.save_layout(self)
            for window in self.recordings:
                window.close()
            self.closed.emit()
        elif event:
            event.ignore()
            self._park(lambda: self._offer_to_save(self._finish))
