"""Small parts that all panels are made of."""

from collections.abc import Callable, Mapping
from html import escape
from typing import Generic, TypeVar

from PyQt6.QtCore import QSize, Qt
from PyQt6.QtGui import QPainter, QPaintEvent, QWheelEvent
from PyQt6.QtWidgets import (
    QBoxLayout,
    QButtonGroup,
    QComboBox,
    QFrame,
    QHBoxLayout,
    QLabel,
    QLayout,
    QPushButton,
    QScrollArea,
    QSplitter,
    QVBoxLayout,
    QWidget,
)

T = TypeVar("T")
L = TypeVar("L", bound=QBoxLayout)
#: None is a stretch.
Part = QWidget | QLayout | None
GAP = 6


def set_role(widget: QWidget, role: str) -> None:
    """Choose the widget's look in style.css."""
    if widget.property("role") != role and (style := widget.style()):
        widget.setProperty("role", role)
        style.unpolish(widget)
        style.polish(widget)


def fit_to_screen(window: QWidget, width: int, height: int) -> None:
    """This size, or as much of it as the screen has room for beside a frame."""
    screen, size = window.screen(), QSize(width, height)
    window.resize(size.boundedTo(screen.availableSize() - QSize(8, 40)) if screen else size)


def label(text: str = "", role: str = "", *, wrap: bool = False) -> QLabel:
    """Always plain text: names and replies from a file or an instrument are never markup."""
    widget = QLabel(text)
    widget.setTextFormat(Qt.TextFormat.PlainText)
    widget.setWordWrap(wrap)
    widget.setProperty("role", role)
    return widget


def tooltip(text: str) -> str:
    """Plain text, wrapped."""
    return f"<p>{escape(text)}</p>".replace("\n", "<br>") if text else ""


def button(text: str, action: Callable[[], object], tip: str = "", role: str = "") -> QPushButton:
    widget = QPushButton(text)
    widget.setProperty("role", role)
    widget.setToolTip(tooltip(tip))
    # A click leaves the focus alone, so that a stray space bar cannot repeat it.
    widget.setFocusPolicy(Qt.FocusPolicy.TabFocus)
    widget.clicked.connect(lambda: action())
    return widget


def _filled(layout: L, parts: tuple[Part, ...], margin: int, gap: int) -> L:
    layout.setContentsMargins(margin, margin, margin, margin)
    layout.setSpacing(gap)
    for part in parts:
        if part is None:
            layout.addStretch(1)
        elif isinstance(part, QLayout):
            layout.addLayout(part)
        else:
            layout.addWidget(part)
    return layout


def row(*parts: Part, margin: int = 0, gap: int = GAP) -> QHBoxLayout:
    return _filled(QHBoxLayout(), parts, margin, gap)


def column(*parts: Part, margin: int = 0, gap: int = GAP) -> QVBoxLayout:
    return _filled(QVBoxLayout(), parts, margin, gap)


def holder(layout: QLayout, role: str = "") -> QFrame:
    frame = QFrame()
    frame.setProperty("role", role)
    frame.setLayout(layout)
    return frame


def card(*parts: Part, margin: int = 8, gap: int = GAP) -> QFrame:
    return holder(column(*parts, margin=margin, gap=gap), "card")


def splitter(name: str, orientation: Qt.Orientation, parts: Mapping[QWidget, int]) -> QSplitter:
    """`parts` gives each widget's share. The name is the key under which its layout is remembered."""
    widget = QSplitter(orientation)
    widget.setObjectName(name)
    widget.setHandleWidth(GAP)
    widget.setChildrenCollapsible(False)
    for part in parts:
        widget.addWidget(part)
    widget.setSizes([100 * share for share in parts.values()])
    return widget


class Scroller(QScrollArea):
    """Scrolls up and down only."""

    def __init__(self, content: QWidget | None = None) -> None:
        super().__init__()
        self.setWidgetResizable(True)
        self.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        if content:
            self.fill(content)

    def fill(self, content: QWidget) -> None:
        if old := self.takeWidget():
            old.deleteLater()  # it may hold the button whose click brought us here
        content.setObjectName("content")
        self.setWidget(content)


class Line(QLabel):
    """One line of changing text. It never resizes its neighbours, and ends in dots if it is cut."""

    def __init__(self, role: str = "", alignment: Qt.AlignmentFlag = Qt.AlignmentFlag.AlignLeft) -> None:
        super().__init__()
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setProperty("role", role)
        self.setAlignment(alignment | Qt.AlignmentFlag.AlignVCenter)

    def sizeHint(self) -> QSize:
        return QSize(40, self.fontMetrics().height())

    def minimumSizeHint(self) -> QSize:
        return self.sizeHint()

    def paintEvent(self, event: QPaintEvent | None) -> None:
        text = self.fontMetrics().elidedText(self.text(), Qt.TextElideMode.ElideRight, self.width())
        QPainter(self).drawText(self.rect(), self.alignment(), text)


class Choice(QComboBox):
    """A drop-down list that the mouse wheel scrolls past."""

    def __init__(self) -> None:
        super().__init__()
        self.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        self.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.setMinimumContentsLength(5)

    def wheelEvent(self, event: QWheelEvent | None) -> None:
        if event:
            event.ignore()


class Segments(QWidget, Generic[T]):
    """A row of buttons, of which at most one is down."""

    def __init__(
        self, options: Mapping[str, T], chosen: Callable[[T], object], first: T | None = None
    ) -> None:
        super().__init__()
        self._options = options
        self._group = QButtonGroup(self)
        self.buttons = {text: self._button(text, value, chosen) for text, value in options.items()}
        self.setLayout(row(*self.buttons.values(), gap=2))
        self.select(first)

    def _button(self, text: str, value: T, chosen: Callable[[T], object]) -> QPushButton:
        widget = button(text, lambda: chosen(value), role="segment")
        widget.setCheckable(True)
        self._group.addButton(widget)
        return widget

    def select(self, value: T | None) -> None:
        self._group.setExclusive(False)
        for text, widget in self.buttons.items():
            widget.setChecked(self._options[text] == value)
        self._group.setExclusive(True)
