"""Chooses the one or two axes that the plots show."""

from PyQt6.QtWidgets import QWidget

from lockfeed.controller.telemetry import AxisInfo, RunInfo
from lockfeed.gui.panels.widgets import Choice, label, row
from lockfeed.gui.signals import Signal


class AxisChooser(QWidget):
    changed = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.first, self.second = Choice(), Choice()
        self._axes: tuple[AxisInfo, ...] = ()
        for choice in (self.first, self.second):
            choice.activated.connect(self._on_choice)
        self.setLayout(row(label("Show", "muted"), self.first, label("and", "muted"), self.second))
        self.setToolTip("The axes that are plotted and swept")
        self.hide()

    def describe(self, info: RunInfo) -> None:
        if not self._axes:
            names = [axis.name for axis in info.axes]
            self.first.addItems(names)
            self.second.addItems([*names, "no other"])
            self.second.setCurrentIndex(1)
            for choice in (self.first, self.second):
                choice.setMinimumContentsLength(min(max(6, *map(len, names)), 14))
            self.setVisible(len(names) > 1)
        self._axes = info.axes

    @property
    def axes(self) -> list[AxisInfo]:
        indices = (self.first.currentIndex(), self.second.currentIndex())
        return [self._axes[index] for index in indices if 0 <= index < len(self._axes)]

    def _on_choice(self) -> None:
        if self.first.currentIndex() == self.second.currentIndex():
            self.second.setCurrentIndex(len(self._axes))
        self.changed.emit()
