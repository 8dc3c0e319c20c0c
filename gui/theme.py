"""Colours and the style sheet, light and dark."""

from dataclasses import asdict, dataclass
from pathlib import Path
from string import Template

from PyQt6.QtCore import QPointF, Qt
from PyQt6.QtGui import QColor, QIcon, QPainter, QPalette, QPen, QPixmap, QPolygonF
from PyQt6.QtWidgets import QApplication

CHOICES = ("system", "light", "dark")

# These read well on both backgrounds.
BLUE, ORANGE, TEAL, VIOLET = "#3b82f6", "#e8820c", "#12a5a0", "#9b6cf5"
GREEN, RED, GREY = "#22a355", "#e5484d", "#8a94a3"
#: Backgrounds for white text.
TONE_COLOURS = {
    "good": "#15803d",
    "busy": "#1d5fd1",
    "warning": "#b45309",
    "bad": "#c2262e",
    "calm": "#556174",
}


@dataclass(frozen=True)
class _Shades:
    window: str
    card: str
    field: str
    hover: str
    line: str
    text: str
    muted: str
    faint: str
    accent: str
    tint: str
    alarm: str
    alarm_tint: str


_LIGHT = _Shades(
    "#eef0f4", "#ffffff", "#ffffff", "#e9eef7", "#d3d8e0", "#1b2230",
    "#5b6575", "#a3abb8", "#1d5fd1", "#e1ebfd", "#c2262e", "#fdeaea",
)  # fmt: skip
_DARK = _Shades(
    "#12151b", "#1c2029", "#262b36", "#303746", "#363d4b", "#e7eaf0",
    "#a0a9b8", "#626b7b", "#3574e6", "#1d3053", "#ff8589", "#3d1f23",
)  # fmt: skip


def apply_theme(choice: str) -> None:
    app: object = QApplication.instance()
    hints = QApplication.styleHints()
    assert isinstance(app, QApplication)
    system_dark = hints is not None and hints.colorScheme() == Qt.ColorScheme.Dark
    shades = _DARK if choice == "dark" or (choice != "light" and system_dark) else _LIGHT
    if not app.styleSheet():
        app.setStyle("Fusion")
        app.setWindowIcon(_icon())
    app.setPalette(_palette(shades))
    sheet = Template(Path(__file__).with_name("style.css").read_text(encoding="utf-8"))
    app.setStyleSheet(sheet.substitute(asdict(shades)))


def _icon() -> QIcon:
    """A peak, by which to find the window on a crowded task bar."""
    picture = QPixmap(128, 128)
    picture.fill(QColor(TONE_COLOURS["busy"]))
    with QPainter(picture) as painter:
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        painter.setPen(QPen(QColor("white"), 12))
        painter.drawPolyline(
            QPolygonF(QPointF(64 + x, 108 - 84 / (1 + (x / 16) ** 2)) for x in range(-64, 65))
        )
    return QIcon(picture)


def _palette(shades: _Shades) -> QPalette:
    role, palette = QPalette.ColorRole, QPalette(QColor(shades.field), QColor(shades.window))
    texts = (role.WindowText, role.Text, role.ButtonText, role.ToolTipText)
    colours = {
        **dict.fromkeys(texts, shades.text),
        role.Base: shades.card,
        role.AlternateBase: shades.window,
        role.ToolTipBase: shades.card,
        role.PlaceholderText: shades.muted,
        role.Mid: shades.line,
        role.Highlight: shades.accent,
        role.HighlightedText: "#ffffff",
    }
    for key, colour in colours.items():
        palette.setColor(key, QColor(colour))
    for key in texts:
        palette.setColor(QPalette.ColorGroup.Disabled, key, QColor(shades.faint))
    return palette
