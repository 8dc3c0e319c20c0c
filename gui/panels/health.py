"""The loop's health, in the window's bottom line."""

import math
from collections.abc import Sequence
from pathlib import Path

from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QWidget

from lockfeed.controller.telemetry import Activity, AxisInfo, RunInfo, Snapshot
from lockfeed.gui.panels.widgets import Line, label, row, set_role, tooltip
from lockfeed.gui.quantities import show_number


def _rate(rate_hz: float) -> str:
    return show_number(rate_hz, "Hz", 3).replace("Hz", "S/s")


class HealthBar(QWidget):
    def __init__(self) -> None:
        super().__init__()
        parts = [label() for _ in range(6)]
        self.dither, self.rate, self.overruns, self.bad, self.overload, self.recording = parts
        self.overruns.setToolTip("Samples that missed their deadline")
        self.bad.setToolTip("Readings that were garbled, late or out of range, and were left out")
        self.dither.setMinimumWidth(self.fontMetrics().horizontalAdvance("Dither ±00.0 mV at 00.0 Hz"))
        self.rate.setMinimumWidth(self.fontMetrics().horizontalAdvance("Rate 000 kS/s of 000 kS/s"))
        self._instruments = Line("muted", Qt.AlignmentFlag.AlignRight)
        layout = row(*parts, self._instruments, gap=22)
        layout.setStretch(len(parts), 1)
        layout.setContentsMargins(4, 0, 4, 0)
        self.setLayout(layout)

    def present(self, info: RunInfo, snapshot: Snapshot | None, axes: Sequence[AxisInfo]) -> None:
        identities = "; ".join(f"{name}: {identity}" for name, identity in info.identities.items())
        text = f"{info.mode} mode   {identities}"
        if text != self._instruments.text():
            self._instruments.setText(text)
            self._instruments.setToolTip(tooltip(identities))
        if info.mode == "settled":
            self.dither.hide()
            self.overruns.hide()
            self.rate.setText(f"Readings {snapshot.samples if snapshot else '–'}")
        elif snapshot and snapshot.running and snapshot.activity is Activity.LOCKING:
            peaks = (
                f"±{show_number(snapshot.amplitude[axis.name] or math.nan, axis.unit, 3)}" for axis in axes
            )
            played = (snapshot.dither_hz.get(axis.name, math.nan) for axis in axes)
            at = ", ".join(show_number(hz, "Hz", 3) for hz in played if math.isfinite(hz))
            self.dither.setText(f"Dither {', '.join(peaks).replace('±–', '–')}{at and ' at '}{at}")
            # A lock-in is read as its filter settles, and not at a set rate.
            planned = "" if info.mode == "lockin" else f" of {_rate(info.sample_rate_hz)}"
            self.rate.setText(f"Rate {_rate(snapshot.rate_hz)}{planned}")
        else:
            self.dither.setText("Dither –")
            self.rate.setText("Rate –")
        if snapshot:
            self.overruns.setText(f"Overruns {snapshot.overruns}")
            self.bad.setText(f"Bad readings {snapshot.bad_readings}")
        overload, recording = snapshot and snapshot.overload, snapshot and snapshot.recording
        self.overload.setText("OVERLOAD" if overload else "No overload")
        set_role(self.overload, "alarm" if overload else "")
        self.recording.setText(
            f"● Recording to {Path(recording).name[-40:]}" if recording else "Not recording"
        )
        set_role(self.recording, "alarm" if recording else "")
