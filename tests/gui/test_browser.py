"""Browsing and exporting a recording."""

import csv

import numpy as np
import pytest
from PyQt6.QtCore import Qt
from PyQt6.QtGui import QImage
from PyQt6.QtWidgets import QComboBox

from lockfeed.controller import Recording, Rig


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """20 s on a peak at 5 that jumps to 5.3 after 10 s."""
    path = tmp_path_factory.mktemp("recorded") / "run.sqlite"
    tables = {
        "instruments": {"sim": {"driver": "sim", "noise": 0.002, "jump": 0.3, "jump_time": 10, "start": 5}},
        "axes": [{"name": "x", "output": "sim.x", "limits": [0, 10], "amplitude": 0.1}],
        "detector": {"input": "sim.signal"},
        "loop": {"sample_rate": 200},
    }
    with Rig(tables) as rig:
        rig.run(20, record=path)
    return path


@pytest.fixture
def browser(user, window, run):
    window.menus.recording.trigger()
    user.name_file(run)
    user.until(lambda: window.recordings and window.recordings[0].findings and window.recordings[0].settled)
    return window.recordings[0]


def test_the_whole_run_is_shown_and_a_zoom_reads_the_detail(user, browser):
    timelines = browser.timelines
    time_s, setpoint = timelines.rows[0].curves["setpoint.x"].getData()
    assert np.median(setpoint[time_s < 9]) == pytest.approx(5, abs=0.02)
    assert np.median(setpoint[time_s > 13]) == pytest.approx(5.3, abs=0.02)
    assert "locked" in browser.log.toPlainText()
    assert 10 ** browser.noise.dither_marks[0][1].value() == pytest.approx(
        2 * browser.run.info.axes[0].dither_hz
    )
    assert len(browser.noise.deviation.getData()[0]) > 3

    user.scroll(timelines.rows[2].canvas.viewport(), 10)
    user.until(lambda: browser.settled)
    start_s, stop_s = timelines.range_s
    assert stop_s - start_s < 2
    drawn = timelines.rows[2].curves["signal"].getData()[1]
    assert set(drawn) == set(browser.run.samples(start_s, stop_s)["signal"])


def test_export_takes_the_time_in_view_and_never_overwrites(user, browser, run, tmp_path):
    user.click(browser.timelines.spans.buttons["1 s"])
    for complaint in ("Wrote", "already exists"):
        user.click(browser.samples)
        user.name_file(tmp_path / "part.csv", browser)
        user.until(lambda complaint=complaint: complaint in browser.notice.headline.text())
    with (tmp_path / "part.csv").open(encoding="utf-8") as file:
        assert len(list(csv.DictReader(file))) == len(
            Recording(run).samples(*browser.timelines.range_s)["time"]
        )

    user.click(browser.updates)
    kinds = user.dialog(browser).findChild(QComboBox, "fileTypeCombo")
    user.qtbot.keyClick(kinds, Qt.Key.Key_Down)
    user.name_file(tmp_path / "part", browser)
    user.until(lambda: browser.notice.headline.text() == f"Wrote {tmp_path / 'part.h5'}")

    user.click(browser.picture)
    user.name_file(tmp_path / "plots.png", browser)
    assert QImage(str(tmp_path / "plots.png")).width() > 1.9 * browser.width()
