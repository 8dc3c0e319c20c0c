"""A recording made by the first release, which every later one must open whole. Never remake it.

The expected values were taken from the running rig, not from the file.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

from lockfeed.controller import Recording
from lockfeed.controller.recording.trend import planned_rates


@pytest.fixture
def old(tmp_path):
    return Recording(shutil.copy(Path(__file__).parents[2] / "fixtures/recording-v1.sqlite", tmp_path))


def test_its_labels(old):
    assert (old.info.mode, old.info.goal, old.info.sample_rate_hz) == ("stepped", "max", 250)
    assert [(a.name, a.unit, a.limits) for a in old.info.axes] == [("x", "µm", (0, 10)), ("y", "µm", (0, 10))]
    assert old.info.rig_text.startswith("# Fibre coupling, simulated\n")
    assert old.info.settings["instruments"]["bench"]["noise"] == 0.005
    assert "simulated" in old.info.identities["bench"]
    assert old.versions["lockfeed"] == "0.1.0"
    assert old.started <= old.ended


def test_its_updates(old):
    updates = old.updates()
    assert len(updates["time"]) == 72
    assert updates["setpoint.y"].sum() == pytest.approx(370.03909412372553, rel=1e-12)
    last = {
        "time": 7.848, "sample": 1963, "state": "locked", "level": 0.9812291, "level_sigma": 0.0007508173,
        "setpoint.x": 5.083897, "setpoint_sigma.y": 0.001754862, "amplitude.x": 0.08, "slope.y": 0.008233767,
        "slope_sigma.x": 0.008075718, "curvature.y": -5.431758, "curvature_sigma.x": 0.2218542,
    }  # fmt: skip
    assert {name: updates[name][-1].item() for name in last} == pytest.approx(last)


def test_its_samples(old):
    samples = old.samples()
    np.testing.assert_array_equal(samples["sample"], np.arange(2002))
    sums = [samples[name].sum() for name in ("signal", "output.x", "output.y")]
    assert sums == pytest.approx([1715.2505884346183, 10093.286534839652, 10292.462470124736], rel=1e-12)
    for bins in (2, 1000):
        assert old.overview("signal", bins=bins).high.max() == 1.007594800689515


def test_its_events(old):
    events = old.events()
    assert len(events["time"]) == 11
    assert events["state"][3:8].tolist() == ["acquiring", "locked", "lost", "acquiring", "locked"]
    assert events["time"][5] == pytest.approx(3.356)
    assert (events["kind"][8], events["message"][8][:7]) == ("command", "retuned")


def test_its_change_of_dither(old):
    np.testing.assert_allclose(planned_rates(old)[1:], [[6.044, 250, 10, 15]])


def test_it_exports_and_reports(old, tmp_path):
    assert old.export(tmp_path / "run.csv") == 72
    assert old.export(tmp_path / "run.h5", samples=True) == 2002
    old.report(tmp_path / "run.html")
    assert "the dither gets no response" in (tmp_path / "run.html").read_text(encoding="utf-8")
