"""A user at the window, judged from the instrument's side of the wire."""

import re

import numpy as np
import psutil
import pytest
from PyQt6.QtCore import QPoint, QPointF, Qt
from PyQt6.QtGui import QColor, QImage
from PyQt6.QtWidgets import QApplication, QLineEdit, QPushButton

from lockfeed.controller import Recording
from lockfeed.controller.settings.rigfile import RigFile
from lockfeed.gui.theme import BLUE, TEAL

AMPLITUDE = ("axes", 0, "amplitude")
LEFT = Qt.MouseButton.LeftButton


def click_plot(user, x, y):
    plot = user.window.live.charts.response
    user.until(user.window.live.sweep.isEnabled)
    at = plot.canvas.mapFromScene(plot.view.mapViewToScene(QPointF(x, y)))
    user.qtbot.mouseClick(plot.canvas.viewport(), LEFT, pos=at)


def setpoint(page):
    (value,) = page.link.snapshot.setpoint.values()
    return value


def width_painted(plot, colour):
    """The share of a plot's pixel columns in which this colour is really on the screen."""
    image = plot.canvas.grab().toImage().convertToFormat(QImage.Format.Format_RGB32)
    pixels = np.frombuffer(image.constBits().asstring(image.sizeInBytes()), np.uint32)
    inked = (pixels.reshape(image.height(), -1) == QColor(colour).rgb()).any(axis=0)
    return inked.sum() / plot.view.width()


def tallest_line(noise):
    """The logarithm of its frequency."""
    x, y = noise.density.getData()
    return x[np.nanargmax(y)] if len(x) else np.nan


def curvature_drawn(response):
    x, y = response.parabola.getData()
    return 2 * np.polyfit(x, y, 2)[0] if len(x) and np.isfinite(y).all() else np.nan


def let_samples_pass(user, count):
    link = user.window.live.link
    until = link.snapshot.samples + count
    user.until(lambda: link.snapshot.samples > until)


def test_sweep_click_hold_jog_and_stop(user, window, bench, qtbot):
    window.open_rig(bench.path)
    page = user.sees("READY")
    response, timelines = page.charts.response, page.charts.timelines
    let_samples_pass(user, 5)
    assert bench.writes == []
    assert page.disturb is None  # to the window, this is a real bench

    user.click(page.sweep)
    user.until(lambda: len(response.targets) >= 4)
    user.sees("READY")
    found = {(target.goal, round(target.position["piezo"], 1)) for target in response.targets}
    assert found >= {("max", 2.5), ("max", 6.5), ("min", 4.5), ("min", 8.5)}
    user.until(lambda: response.view.viewRange()[1][1] > 1.1)

    # Looking around, and a click beside the peaks, write nothing.
    before = len(bench.writes)
    click_plot(user, 6.5, 0.15)
    peak = response.canvas.mapFromScene(response.scene_point(response.targets[0]))
    qtbot.mousePress(response.canvas.viewport(), LEFT, pos=peak)
    qtbot.mouseMove(response.canvas.viewport(), peak + QPoint(30, 20))
    qtbot.mouseRelease(response.canvas.viewport(), LEFT, pos=peak + QPoint(30, 20))
    for plot in (response, timelines.rows[0], page.charts.noise.spectrum):
        user.scroll(plot.canvas.viewport())
    page.tabs.setCurrentWidget(page.settings)
    for form in page.settings.forms.values():
        for field in form.fields.values():
            field.editors[0].setFocus()
            user.scroll(field.editors[0], -1)
    let_samples_pass(user, 5)
    assert len(bench.writes) == before
    assert not window.modified
    assert timelines.span_s is None
    assert {tuple(plot.view.viewRange()[0]) for plot in timelines.rows} == {timelines.range_s}
    user.click(response.fit_button)
    user.click(timelines.spans.buttons["1 s"])
    page.tabs.setCurrentIndex(0)

    click_plot(user, 6.4, 1.05)
    user.sees("LOCKED")
    let_samples_pass(user, 300)
    assert setpoint(page) == pytest.approx(6.5, abs=0.05)
    # cos²(π(x - 6.5)/4) has the curvature -π²/8 at its top.
    user.until(lambda: curvature_drawn(response) == pytest.approx(-(np.pi**2) / 8, rel=0.1))
    assert timelines.range_s[1] - timelines.range_s[0] == pytest.approx(1)
    for plot, colour in ((response, TEAL), (timelines.rows[2], TEAL), (timelines.rows[4], BLUE)):
        user.until(lambda plot=plot, colour=colour: width_painted(plot, colour) > 0.8)
    assert "locked" in page.log.toPlainText()
    user.until(lambda: page.banner.figures.get("In lock", "").startswith("0:0"))
    # The frequency is the one played, which depends on the machine's speed.
    user.until(lambda: re.fullmatch(r"Dither ±100 mV at [\d.]+ m?Hz", page.health.dither.text()))

    user.click(page.hold)
    user.sees("HELD")
    let_samples_pass(user, 50)
    held = setpoint(page)
    bench.plant.kick((0.3,))
    let_samples_pass(user, 100)
    assert setpoint(page) == held
    user.click(page.resume)
    user.until(lambda: abs(setpoint(page) - 6.8) < 0.05)
    bench.plant.kick((-0.3,))

    click_plot(user, 4.5, 0.1)
    user.until(lambda: page.link.info.goal == "min" and window.modified)
    user.sees("LOCKED")
    user.until(lambda: setpoint(page) == pytest.approx(4.5, abs=0.05))
    assert window.file.settings().loop.goal == "min"

    jog = page.jog.axes[0]
    user.type(jog.entry, "11 V")
    assert "outside the limits" in jog.problem.text()
    user.type(jog.entry, "3000 mV")
    user.sees("READY")
    user.until(lambda: setpoint(page) == 3)
    user.click(jog.up)
    user.click(jog.up)
    user.until(lambda: bench.writes[-1] == pytest.approx(3.2))

    user.click(page.stop)
    assert "Parked" in user.sees("STOPPED").banner.status.reason
    assert bench.writes[-1] == 1
    assert 0 <= min(bench.writes) <= max(bench.writes) <= 10

    # A second run carries on along the same time axis.
    stopped_s = page.link.traces.span_s[1]
    user.click(page.resume)
    user.sees("LOCKED")
    user.until(lambda: page.link.traces.span_s[1] > stopped_s)
    assert (np.diff(page.link.traces.overview("signal", 0, 1e6, 10**6).time_s) >= 0).all()


def test_settings_change_while_locked_and_are_saved_with_the_comments(user, window, bench, german, qtbot):
    window.open_rig(bench.path)
    page = user.sees("READY")
    user.click(page.auto_lock)
    user.sees("LOCKED")
    page.tabs.setCurrentWidget(page.settings)
    field, notes = page.settings.field(AMPLITUDE), page.settings.forms["axes", 0].notes
    editor = field.editors[0]
    assert editor.text() == "100 mV"
    assert "dither" in field.toolTip()

    user.type(editor, "7")
    assert "does not fit" in notes["amplitude"].text()
    user.type(editor, "3 kHz")
    assert "Give it in V" in notes["amplitude"].text()
    user.type(editor, "0,4", enter=False)
    editor.clearFocus()
    let_samples_pass(user, 50)
    assert page.link.snapshot.amplitude["piezo"] == 0.1
    qtbot.keyClick(editor, Qt.Key.Key_Escape)
    assert editor.text() == "100 mV"

    since, centre = len(bench.writes), setpoint(page)
    user.type(editor, "0,15")
    user.until(lambda: editor.text() == "150 mV")
    let_samples_pass(user, 200)
    assert np.ptp(bench.writes[-100:]) == pytest.approx(0.3, rel=0.15)
    assert np.abs(np.array(bench.writes[since:]) - centre).max() < 0.2
    user.sees("LOCKED")

    # Only the loop can know that no dither is slow enough for this.
    slew = page.settings.field(("axes", 0, "max_slew")).editors[0]
    user.type(slew, "1e-9")
    user.until(lambda: "slew limit" in notes["max_slew"].text())
    assert page.link.info.settings["axes"][0]["max_slew"] == 100
    qtbot.keyClick(slew, Qt.Key.Key_Escape)

    assert "not saved" in window.windowTitle()
    window.menus.save.trigger()
    text = bench.path.read_text(encoding="utf-8")
    assert "amplitude = 0.15  # keep this small" in text
    assert text.startswith("# The cavity on table 2")

    user.click(page.tune)
    user.press("Apply")
    user.until(lambda: window.modified)
    # A dither that costs 1 % of cos²(πx/4) has the amplitude √0.02 · 4/π.
    assert window.file.settings().axes[0].amplitude == pytest.approx(0.18, rel=0.35)
    user.sees("LOCKED")

    # Closing parks before it asks, and a cancelled close says how to go on.
    window.close()
    user.press("Cancel")
    assert "Reconnect" in user.sees("CLOSED").banner.status.reason
    window.close()
    user.press("Discard")
    user.until(lambda: not window.isVisible())
    assert bench.writes[-1] == 1
    assert RigFile.read(bench.path).text == text


def test_record_browse_and_stop_with_a_dialog_open(user, window, bench, tmp_path, qtbot):
    window.open_rig(bench.path)
    page = user.sees("READY")
    user.click(page.record)
    user.name_file(bench.path)
    user.until(page.notice.isVisible)
    assert "already exists" in page.notice.headline.text()
    assert page.notice.detail.text().startswith("Choose another name")

    user.click(page.record)
    user.name_file(tmp_path / "run.sqlite")
    user.until(lambda: "run.sqlite" in page.health.recording.text())
    user.click(page.auto_lock)
    user.sees("LOCKED")
    window.menus.opening.emit()
    window.menus.browse.trigger()
    (browser,) = window.recordings
    user.until(lambda: "locked" in browser.log.toPlainText())
    seen_s = browser.timelines.range_s[1]
    user.until(lambda: browser.timelines.range_s[1] > seen_s)
    assert "still being written" in browser.summary.text()

    noise = page.charts.noise
    user.until(lambda: tallest_line(noise) == pytest.approx(noise.dither_marks[0][1].value(), abs=0.04))
    noise.setCurrentIndex(1)
    user.until(lambda: len(noise.deviation.getData()[0]) > 1)

    window.menus.open.trigger()
    dialog = user.dialog()
    dialog.activateWindow()
    user.until(dialog.isActiveWindow)
    assert QApplication.activeModalWidget() is None
    qtbot.keyClick(dialog.findChild(QLineEdit), Qt.Key.Key_F12)
    user.sees("STOPPED")
    dialog.close()
    assert bench.writes[-1] == 1
    user.until(lambda: not page.record.isChecked())
    assert Recording(tmp_path / "run.sqlite").ended


def test_hold_and_stop_overtake_a_sweep_and_a_dead_loop_is_an_error(user, window, bench):
    # At this slew rate a sweep would take hours.
    slew, park = ("axes", 0, "max_slew"), ("axes", 0, "park")
    RigFile.read(bench.path).edited({slew: 1e-3, park: "hold", ("axes", 0, "start"): 6.4}).save()
    window.open_rig(bench.path)
    page = user.sees("READY")
    for key, word in ((page.hold, "READY"), (page.stop, "STOPPED")):
        user.click(page.auto_lock)
        user.sees("SWEEPING")
        user.click(key)
        user.sees(word)
        user.until(lambda: not page.link.pending)
        user.sees(word)
        assert not page.notice.isVisible()
    assert bench.writes == pytest.approx([5] * len(bench.writes), abs=0.5)
    assert "acquiring" not in page.log.toPlainText()

    user.click(page.sweep)
    user.sees("SWEEPING")
    user.click(page.record)
    user.name_file(bench.path.with_name("run.sqlite"))
    user.click(page.hold)  # it ends the sweep, and has no reason to drop the recording
    user.until(lambda: "recording to run.sqlite" in page.log.toPlainText())

    page.settings.apply({slew: 100}, print)
    user.until(lambda: window.modified)
    user.click(page.resume)
    user.sees("LOCKED")
    loop = psutil.Process(page.link.process.pid)
    loop.suspend()
    assert user.sees("NO CONTACT").banner.figures == {}
    loop.kill()
    user.sees("ERROR")
    assert "could not park" in page.notice.headline.text()
    assert not page.sweep.isEnabled()


def test_an_instrument_that_does_not_answer_is_an_error_at_the_start_and_in_a_run(user, window, bench):
    bench.plant.pull_cable(True)
    impatient = {("instruments", "bench", "timeout"): 0.3, ("loop", "give_up_after"): 1}
    RigFile.read(bench.path).edited(impatient).save()
    window.open_rig(bench.path)
    page = user.sees("ERROR")
    assert "bench" in page.notice.headline.text()
    assert page.notice.detail.text()
    assert bench.writes == []

    def lost_in_a_run():
        """A stall of this process looks like a pulled cable too, so the user may have to start again."""
        word, said = page.banner.status.word, page.notice.headline.text()
        if word == "LOCKED":
            assert not page.notice.isVisible()
            bench.plant.pull_cable(True)
        elif word == "ERROR" and not page.link.pending:
            if bench.plant.cable_pulled and "Gave up after 1 s" in said and "Could not park" in said:
                return True
            bench.plant.pull_cable(False)
            page.resume.click()
        return False

    user.until(lost_in_a_run)
    user.press("Edit the rig")
    user.until(lambda: not window.live)
    assert window.page.field(("instruments", "bench", "address")).value() == bench.emulator.address


def test_an_example_can_be_disturbed(user, window):
    user.click(window.page.examples["sim"])
    page = user.sees("READY")
    user.click(page.auto_lock)
    user.sees("LOCKED")
    before = page.link.optimum[0]
    user.click(page.disturb.kick.buttons["+"])
    user.until(
        lambda: page.link.optimum[0] > before + 0.3 and abs(setpoint(page) - page.link.optimum[0]) < 0.1
    )
    plot = page.charts.timelines.rows[0]
    user.until(lambda: (abs(plot.curves["optimum.x"].getData()[1][-1:] - setpoint(page)) < 0.05).any())
    user.sees("LOCKED")

    for switch, word in ((page.disturb.beam, " lost "), (page.disturb.cable, " fault ")):
        page.log.clear()
        user.click(switch)
        user.until(lambda word=word: word in page.log.toPlainText())
        user.click(switch)
        user.sees("LOCKED")

    user.click(page.disturb.noise.buttons["×10"])
    recent = page.link.traces.recent_signal
    user.until(lambda: len(signal := recent()[1][-200:]) == 200 and np.std(signal) > 0.03)
    user.click(page.disturb.noise.buttons["×1"])
    user.click(page.disturb.drift.buttons["++"])
    start = page.link.optimum[0]
    user.until(lambda: page.link.optimum[0] > start + 0.4)
    user.click(page.disturb.drift.buttons["Off"])

    assert window.size().width() <= 1366
    assert window.size().height() <= 700
    for button in page.findChildren(QPushButton):
        if button.isVisible():
            assert button.width() >= button.fontMetrics().size(0, button.text()).width() + 6, button.text()

    # A window that cannot park stays open to say so, until it is closed again.
    user.click(page.disturb.cable)
    user.sees("NO LINK")
    window.close()
    user.sees("ERROR")
    user.until(lambda: window.failure)
    assert window.isVisible()
    assert "Could not park" in page.notice.headline.text()
    assert window.failure.exit_status == 3
    assert window.close()


def test_three_axes_on_a_simulated_clock_run_in_real_time_with_a_map(user, window, tmp_path):
    axes = "".join(
        f'[[axes]]\nname = "{name}"\noutput = "sim.x{n}"\nlimits = [0, 10]\nstart = 5\namplitude = 0.3\n'
        for n, name in enumerate(("a", "<b>b</b>", "c"), 1)
    )
    path = tmp_path / "mirrors.toml"
    path.write_text(
        '[instruments.sim]\ndriver = "sim"\ncentre = [3, 5.5, 7]\nwidth = 4\nnoise = 0.001\n'
        f'{axes}[detector]\ninput = "sim.signal"\n[loop]\nsample_rate = 1000\n',
        encoding="utf-8",
    )
    window.open_rig(path)
    page = user.sees("READY")
    assert page.link.info.settings["instruments"]["sim"]["clock"] == "real"
    assert not window.modified
    assert "&lt;b&gt;" in page.charts.response.heading.text()

    user.pick(page.charts.chooser.second, "c")
    user.click(page.auto_lock)
    response = page.charts.response
    user.until(lambda: response.targets)
    assert response.targets[0].position == pytest.approx({"a": 3, "c": 7}, abs=0.1)
    image = response.image
    brightest = np.unravel_index(image.image.argmax(), image.image.shape)
    place = image.mapToView(QPointF(*np.add(brightest, 0.5)))
    assert (place.x(), place.y()) == pytest.approx((3, 7), abs=0.3)

    user.sees("LOCKED")
    user.type(page.jog.axes[0].entry, "8")
    user.sees("READY")
    click_plot(user, 3.2, 6.8)
    user.sees("LOCKED")
    user.until(lambda: list(page.link.snapshot.setpoint.values()) == pytest.approx([3, 5.5, 7], abs=0.1))
    user.until(lambda: len(response.trail.getData()[0]) > 2)
