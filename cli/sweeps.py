"""Shows a sweep in the terminal, and saves it as a picture or a table."""

import os
import shutil
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lockfeed.cli.output import position_text, say, say_table
from lockfeed.controller.errors import SettingsError
from lockfeed.controller.goals import FEATURES
from lockfeed.controller.recording.export import write_csv
from lockfeed.controller.recording.table import Table
from lockfeed.controller.rig.results import Sweep
from lockfeed.controller.telemetry import RunInfo
from lockfeed.controller.units import format_quantity, parse_quantity

_KINDS = (".csv", ".png", ".pdf", ".svg")
_ROWS = 14
_SHADES = " .:-=+*#%@"
_LISTED = 20


def check_targets(paths: Sequence[Path]) -> None:
    """Refuse before anything moves."""
    for path in paths:
        if path.suffix.lower() not in _KINDS:
            raise SettingsError(f"--out {path}: this kind of file is unknown", f"Use {', '.join(_KINDS)}.")
        if os.path.lexists(path):
            raise SettingsError(f"--out {path} exists already", "Give another name.")
        if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
            raise SettingsError(f"--out {path}: its folder is missing or read-only", "Give another name.")


def read_span(text: str, names: Sequence[str], info: RunInfo) -> dict[str, list[float]]:
    """A lower and an upper end for each of the axes `names`, such as "2:2500mV" or "2 2.5"."""
    words = text.replace(":", " ").split()
    if len(words) != 2 * len(names):
        raise SettingsError(
            f"the span is {text!r}",
            f"Give LOW:HIGH for {' and for '.join(names)}.",
        )
    units = {axis.name: axis.unit for axis in info.axes}
    try:
        return {
            name: [parse_quantity(word, units[name] or None) for word in words[2 * index : 2 * index + 2]]
            for index, name in enumerate(names)
        }
    except ValueError as error:
        raise SettingsError(f"the span: {error}") from None


def kind_of(info: RunInfo) -> str:
    return FEATURES[info.goal]


def show(sweep: Sweep, info: RunInfo) -> None:
    for line in [*picture(sweep), ""]:
        say(line)
    if not sweep.peaks and info.target is not None:
        say(f"No {kind_of(info)} reaches the target, {info.target:g}. Check loop.target and the light.")
        return
    if not sweep.peaks:
        say(f"No {kind_of(info)} stands out of the noise. Check the detector and loop.goal, or add --points.")
        return
    say_table(peak_rows(sweep, info, _LISTED))
    if len(sweep.peaks) > _LISTED:
        say(f"and {len(sweep.peaks) - _LISTED} lesser ones; --json lists them all")


def peak_rows(sweep: Sweep, info: RunInfo, most: int) -> list[list[str]]:
    units, kind = {axis.name: axis.unit for axis in info.axes}, kind_of(info)
    rows = [[kind, *(title for name in sweep.positions for title in (name, "width")), "signal", "height"]]
    for number, peak in enumerate(sweep.peaks[:most], 1):
        row = [str(number)]
        for name, width in peak.width.items():
            row.append(position_text(peak.position[name], units[name], width / 100))
            row.append(format_quantity(width, units[name], 3))
        rows.append(row + [format_quantity(value, info.signal_unit) for value in (peak.level, peak.height)])
    return rows


def picture(sweep: Sweep) -> list[str]:
    if not np.isfinite(sweep.signal).any() or min(sweep.signal.shape) < 2:
        return []
    (name, grid), *second = sweep.positions.items()
    finite = sweep.signal[np.isfinite(sweep.signal)]
    low, high = finite.min(), finite.max()
    share = (sweep.signal.clip(low, high) - low) / ((high - low) or 1)
    width = max(min(shutil.get_terminal_size().columns, 100) - 14, 30)
    columns = np.linspace(grid[0], grid[-1], width + 1)[:-1]
    edges = np.searchsorted((grid[1:] + grid[:-1]) / 2, columns)  # the point nearest to each column's start
    top, bottom = (reduce.reduceat(share, edges) for reduce in (np.fmax, np.fmin))
    if second:
        other, rungs = second[0]
        cells = np.nan_to_num(np.fmax.reduceat(top, np.arange(_ROWS) * len(rungs) // _ROWS, axis=1))
        lines = ["".join(_SHADES[round(cell * (len(_SHADES) - 1))] for cell in row) for row in cells.T[::-1]]
        labels = {0: f"{rungs[-1]:.5g}", _ROWS // 2: other[:11], _ROWS - 1: f"{rungs[0]:.5g}"}
    else:
        top, bottom = np.round(top * (_ROWS - 1)), np.round(bottom * (_ROWS - 1))
        lines = ["".join(np.where((bottom <= row) & (row <= top), "*", " ")) for row in range(_ROWS)[::-1]]
        labels = {0: f"{high:.4g}", _ROWS - 1: f"{low:.4g}"}
    first, last = f"{grid[0]:.7g}", f"{grid[-1]:.7g}"
    return [
        *(f"{labels.get(row, ''):>11} |{line}".rstrip() for row, line in enumerate(lines)),
        f"{'':11} +{'-' * width}",
        f"{'':13}{first}{name.center(width - len(first) - len(last))}{last}",
    ]


def save(sweep: Sweep, info: RunInfo, path: Path) -> None:
    units = {axis.name: axis.unit for axis in info.axes if axis.name in sweep.positions}
    try:
        if path.suffix.lower() == ".csv":
            columns = (*np.meshgrid(*sweep.positions.values(), indexing="ij"), sweep.signal)
            named = {f"output.{name}": units[name] for name in sweep.positions} | {"signal": info.signal_unit}
            write_csv(iter([Table((column.ravel() for column in columns), named)]), path)
        else:
            labels = [*((name, units[name]) for name in sweep.positions), ("signal", info.signal_unit)]
            _save_figure(sweep, [f"{name} ({unit})" if unit else name for name, unit in labels], path)
    except OSError as error:
        raise SettingsError(
            f"--out {path} cannot be written: {error.strerror}", "Give another name."
        ) from None


def _save_figure(sweep: Sweep, titles: list[str], path: Path) -> None:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    with rc_context({"text.parse_math": False}):
        figure = Figure(figsize=(8, 4.5), layout="constrained")
        plot = figure.add_subplot(xlabel=titles[0], ylabel=titles[1])
        if sweep.signal.ndim == 1:
            plot.plot(*sweep.positions.values(), sweep.signal, linewidth=1)
            plot.grid(alpha=0.3)
            plot.margins(y=0.1)
        else:
            figure.colorbar(plot.pcolormesh(*sweep.positions.values(), sweep.signal.T), label=titles[2])
        for number, peak in enumerate(sweep.peaks[:_LISTED], 1):
            x, y, *_ = (*peak.position.values(), peak.level)
            plot.plot(x, y, "o", color="tab:red", markersize=5)
            plot.annotate(str(number), (x, y), xytext=(5, 4), textcoords="offset points", color="tab:red")
        with path.open("xb") as file:
            figure.savefig(file, format=path.suffix[1:].lower(), dpi=150)
