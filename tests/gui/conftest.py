"""Qt without a display, and a bench on an emulator whose side of the wire the tests can see."""

import os
import time

import pytest

from lockfeed.controller.errors import LockfeedError
from lockfeed.gui.requirements import require_qt

os.environ["QT_QPA_PLATFORM"] = "offscreen"
os.environ["PYTEST_QT_API"] = "pyqt6"
try:
    require_qt(visible=False)
    NO_QT = None
except LockfeedError as error:
    NO_QT = str(error)

PATIENCE_S = 200  # a cold start compiles, perhaps on a busy machine
RIG = """\
# The cavity on table 2
[instruments.bench]
driver = "scpi"
address = "{address}"
timeout = 60  # the emulator shares its process with the window
outputs = {{ level = "SOUR:VOLT {{value}}" }}
readback = {{ level = "SOUR:VOLT?" }}
inputs = {{ signal = "MEAS:VOLT?" }}

[[axes]]
name = "piezo"
output = "bench.level"
unit = "V"
limits = [0, 10]
start = 5
amplitude = 0.1  # keep this small
max_slew = 100
park = 1

[detector]
input = "bench.signal"
unit = "V"

[loop]
sample_rate = 500
give_up_after = 600
"""


class _Unavailable(pytest.Module):
    def collect(self):
        if os.environ.get("CI", "").lower() == "true":
            pytest.fail(NO_QT, pytrace=False)
        pytest.skip(NO_QT)


def pytest_pycollect_makemodule(module_path, parent):
    return _Unavailable.from_parent(parent, path=module_path) if NO_QT else None


def pytest_configure(config):
    # pytest-qt imports Qt as it starts, which would stop the whole suite where Qt cannot load.
    if not NO_QT:
        import pytestqt.plugin

        config.pluginmanager.register(pytestqt.plugin, "qt")


class Bench:
    """An emulated source and meter, and a rig file for them."""

    def __init__(self, emulator, path):
        self.emulator, self.plant, self.path = emulator, emulator.plant, path
        path.write_text(RIG.format(address=emulator.address), encoding="utf-8")

    @property
    def writes(self):
        return [applied.value for applied in self.emulator.applied.copy() if not applied.by_reset]


@pytest.fixture
def bench(tmp_path):
    """Fringes with peaks at 2.5 and 6.5 V, and dips at 4.5 and 8.5 V."""
    from lockfeed.sim.emulators import emulate
    from lockfeed.sim.plants.plant import Plant
    from lockfeed.sim.plants.settings import PlantSettings

    plant = Plant(PlantSettings(shape="fringe", centre=2.5, width=2, offset=0.1, noise=0.001, start=5))
    with emulate("scpi", plant) as emulator:
        yield Bench(emulator, tmp_path / "cavity.toml")


def until(condition, explain=lambda: ""):
    """Not `qtbot.waitUntil`, whose event loop never ends if the test's own timeout strikes in it."""
    from PyQt6.QtTest import QTest

    deadline_s = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline_s, explain()
        QTest.qWait(10)


class User:
    """Clicks and keys, and waiting for what they cause."""

    def __init__(self, qtbot, window):
        self.qtbot, self.window = qtbot, window

    def until(self, condition):
        def explain():
            page = self.window.live
            return page and f"{page.banner.status}\n{page.log.toPlainText()[-2000:]}"

        until(condition, explain)

    def sees(self, word):
        def shown():
            status = self.window.live and self.window.live.banner.status
            if status and status.word == "ERROR" != word:
                raise RuntimeError(self.window.live.link.error)
            return status and status.word == word

        self.until(shown)
        return self.window.live

    def click(self, widget):
        from PyQt6.QtCore import Qt

        self.until(lambda: widget.isEnabled() and widget.isVisible())
        self.qtbot.mouseClick(widget, Qt.MouseButton.LeftButton)

    def press(self, text, parent=None):
        """Click the visible button with this text."""
        from PyQt6.QtWidgets import QPushButton

        def found():
            buttons = (parent or self.window).findChildren(QPushButton)
            return [button for button in buttons if button.text() == text and button.isVisible()]

        self.until(found)
        self.click(found()[0])

    def type(self, editor, text, *, enter=True):
        from PyQt6.QtCore import Qt

        self.until(editor.isEnabled)
        editor.selectAll()
        self.qtbot.keyClick(editor, Qt.Key.Key_Delete)
        self.qtbot.keyClicks(editor, text)
        if enter:
            self.qtbot.keyClick(editor, Qt.Key.Key_Return)

    def pick(self, choice, text):
        """Open a drop-down list and click an entry."""
        from PyQt6.QtCore import Qt

        self.until(lambda: choice.findText(text) >= 0)
        choice.showPopup()
        view = choice.view()
        view.setCurrentIndex(choice.model().index(choice.findText(text), 0))
        self.qtbot.keyClick(view, Qt.Key.Key_Return)

    def scroll(self, widget, notches=1):
        from PyQt6.QtCore import QPoint, QPointF, Qt
        from PyQt6.QtGui import QWheelEvent
        from PyQt6.QtWidgets import QApplication

        at, keys = QPointF(widget.rect().center()), Qt.KeyboardModifier.NoModifier
        turn, phase = QPoint(0, 120 * notches), Qt.ScrollPhase.NoScrollPhase
        event = QWheelEvent(
            at, widget.mapToGlobal(at), QPoint(), turn, Qt.MouseButton.NoButton, keys, phase, False
        )
        QApplication.sendEvent(widget, event)

    def dialog(self, parent=None):
        from PyQt6.QtWidgets import QFileDialog

        def found():
            return [
                dialog for dialog in (parent or self.window).findChildren(QFileDialog) if dialog.isVisible()
            ]

        self.until(found)
        return found()[0]

    def name_file(self, path, parent=None):
        from PyQt6.QtCore import Qt
        from PyQt6.QtWidgets import QLineEdit

        # Set, not typed: offscreen, the list of completions takes the focus and then rewrites the name.
        name = self.dialog(parent).findChild(QLineEdit, "fileNameEdit")
        self.until(name.hasFocus)
        name.setText(str(path))
        self.qtbot.keyClick(name, Qt.Key.Key_Return)


@pytest.fixture(scope="session")
def _themed(qapp):
    from lockfeed.gui.theme import apply_theme

    apply_theme("light")


@pytest.fixture
def preferences(tmp_path):
    from lockfeed.gui.preferences import Preferences

    return Preferences(tmp_path / "window.ini")


@pytest.fixture
def window(qtbot, _themed, preferences, monkeypatch):
    from PyQt6.QtCore import QCoreApplication, QEvent

    from lockfeed.cli.window import catalogue
    from lockfeed.gui.window import MainWindow

    monkeypatch.setattr("lockfeed.gui.live._POLL_MS", 80)  # drawing is most of these tests' cost
    window = MainWindow(catalogue(), preferences)
    window.resize(1366, 700)  # what a 1366x768 screen leaves beside its task bar and the title
    window.show()
    yield window
    window.quit()
    until(lambda: not window.isVisible())
    for widget in (window, *window.recordings):
        widget.deleteLater()
    QCoreApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)


@pytest.fixture
def user(qtbot, window):
    return User(qtbot, window)


@pytest.fixture
def german():
    from PyQt6.QtCore import QLocale

    usual = QLocale()
    QLocale.setDefault(QLocale("de_DE"))
    yield
    QLocale.setDefault(usual)


@pytest.fixture(autouse=True)
def _english():
    from PyQt6.QtCore import QLocale

    QLocale.setDefault(QLocale("en_GB"))
