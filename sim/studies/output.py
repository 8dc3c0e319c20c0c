"""Runs a study, and saves its figures with their numbers."""

import csv
import math
import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from lockfeed.controller.errors import SettingsError
from lockfeed.sim.studies import cases, figures
from lockfeed.sim.studies.cases import Series

STUDIES = {
    1: {
        "gain": (cases.gain_cases, figures.gain_figure),
        "amplitude": (cases.amplitude_cases, figures.amplitude_figure),
    },
    2: {"noise": (cases.noise_cases, figures.noise_figure)},
    3: {"drift": (cases.drift_cases, figures.drift_figure)},
    4: {"pricing": (cases.pricing_cases, figures.pricing_figure)},
    5: {"regret": (cases.regret_cases, figures.regret_figure)},
}
_DOTS_PER_INCH = 110


def run_study(
    number: int, out_dir: str | os.PathLike[str], progress: Callable[[float], object] = lambda done: None
) -> list[Path]:
    """Write each figure of a study as `studyN_NAME.png` and `.csv`, and return the files.

    `progress` is called in this thread with the share that is done, from 0 to 1.
    """
    if number not in STUDIES:
        raise SettingsError(f"there is no study {number!r}", f"Choose from 1 to {len(STUDIES)}.")
    folder = Path(out_dir)
    with _writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    parts = [(name, make(), draw) for name, (make, draw) in STUDIES[number].items()]
    # Drawing a figure counts as one more case.
    done, total = 0, sum(len(part_cases) + 1 for _, part_cases, _ in parts)

    def report(share: float) -> None:
        progress((done + share) / total)

    written = []
    for name, part_cases, draw in parts:
        series = []
        for case in part_cases:
            series.append(case.simulate(report))
            done += 1
        picture, table = (folder / f"study{number}_{name}.{suffix}" for suffix in ("png", "csv"))
        with _writing(picture):
            draw(series).savefig(picture, dpi=_DOTS_PER_INCH)
        with _writing(table):
            _write_csv(series, table)
        written += [picture, table]
        done += 1
        report(0)
    return written


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = "a file is in the way" if isinstance(error, FileExistsError) else error.strerror
        raise SettingsError(
            f"{path} cannot be written: {cause}",
            "Choose another folder, or close the program that has it open.",
        ) from None


def _write_csv(series: Sequence[Series], path: Path) -> None:
    """One row for each point of each line. A cell is empty if it does not apply, or the run has diverged."""
    keys = list(dict.fromkeys(key for one in series for key in one.labels))
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow([*keys, *series[0].columns])
        for one in series:
            labels = [one.labels.get(key, "") for key in keys]
            for point in zip(*(column.tolist() for column in one.columns.values()), strict=True):
                writer.writerow(labels + ["" if math.isnan(value) else f"{value:.7g}" for value in point])
