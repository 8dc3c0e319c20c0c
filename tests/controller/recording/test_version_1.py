"""A recording made by the first release, which every later one must open whole. Never remake it.

The expected values were taken from the running rig, not from the file.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

from lockfeed.controller import Recording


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
    assert len(updates["time"]) == 83
    assert updates["setpoint.y"].sum() == pytest.approx(427.0145227297218, rel=1e-12)
    last = {
        "time": 7.964, "sample": 1992, "state": "locked", "level": 0.9815780, "level_sigma": 0.001030159,
        "setpoint.x": 5.085270, "setpoint_sigma.y": 0.002006826, "amplitude.x": 0.08, "slope.y": -0.01328869,
        "slope_sigma.x": 0.01125056, "curvature.y": -5.334790, "curvature_sigma.x": 0.2288229,
    }  # fmt: skip
    assert {name: updates[name][-1].item() for name in last} == pytest.approx(last)


def test_its_samples(old):
    samples = old.samples()
    np.testing.assert_array_equal(samples["sample"], np.arange(2002))
    sums = [samples[name].sum() for name in ("signal", "output.x", "output.y")]
    assert sums == pytest.approx([1714.1340190652638, 10094.852563606268, 10293.45558955484], rel=1e-12)
    for bins in (2, 1000):
        assert old.overview("signal", bins=bins).high.max() == 1.0075788085629849


def test_its_events(old):
    events = old.events()
    assert len(events["time"]) == 11
    assert events["state"][3:8].tolist() == ["acquiring", "locked", "lost", "acquiring", "locked"]
    assert events["time"][5] == pytest.approx(3.644)
    assert (events["kind"][8], events["message"][8][:7]) == ("command", "retuned")


def test_it_exports_and_reports(old, tmp_path):
    assert old.export(tmp_path / "run.csv") == 83
    assert old.export(tmp_path / "run.h5", samples=True) == 2002
    old.report(tmp_path / "run.html")
    assert "the dither gets no response" in (tmp_path / "run.html").read_text(encoding="utf-8")
