import json
import sqlite3
from contextlib import closing
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from lockfeed.controller import Recording, RecordingError, Rig
from lockfeed.controller.recording.writer import Recorder


def test_pandas_reads_the_tables_without_us(run):
    with closing(sqlite3.connect(run.path)) as db:
        updates, events, settings = (
            pd.read_sql(f"SELECT * FROM {table}", db) for table in ("updates", "events", "settings")
        )
        assert db.execute("PRAGMA journal_mode").fetchone() == ("wal",)
        assert db.execute("PRAGMA user_version").fetchone() == (1,)
    assert updates.setpoint_1.tolist() == [first / 7 + 1 for first in range(0, 10_000, 20)]
    named = ["level", "level_sigma", "setpoint_sigma_0", "amplitude_1", "slope_0", "curvature_1", "state"]
    assert updates.loc[0, named].tolist() == [2.0, 0.5, 0.01, 0.1, 0.2, -8.0, "locked"]
    assert events.message.tolist() == ["started", "on the peak"]
    assert json.loads(settings.set_index("key").value["loop"]) == {"sample_rate": 1000}


def test_closing_leaves_one_file(run):
    assert list(run.path.parent.iterdir()) == [run.path]
    assert run.ended >= run.started


def test_chunks_of_any_length_come_back_as_one_series(take):
    made = take(names=("x", "y", "z"))
    edges = np.cumsum([0, *[1] * 300, 0, 7, 40_000, 1, 16_384])
    for number, (first, stop) in enumerate(pairwise(edges)):
        made.samples(5000 + first, 5000 + stop)
        if number % 100 == 0:
            made.flush()
    samples, k = made.close().samples(), np.arange(5000, 5000 + edges[-1])
    for name, expected in (("sample", k), ("time", k / 1000), ("signal", k), ("output.z", -k - 2)):
        np.testing.assert_array_equal(samples[name], expected)


def test_a_backlog_on_eight_axes_is_written_whole(take):
    made = take(names=tuple("abcdefgh"))
    for k in range(5000):
        made.update(k / 100, setpoint=k)
    np.testing.assert_array_equal(made.close().updates()["setpoint.h"], np.arange(5000) + 7)


def test_names_stay_text(take, awkward_names):
    made = take("a#b%20 ü.sqlite", names=awkward_names)
    made.event(0.0, message="undecodable \udcff")
    run = made.close()
    assert run.info == made.info
    assert run.events()["message"].tolist() == ["undecodable ?"]


def test_an_existing_file_is_never_overwritten(tmp_path):
    (path := tmp_path / "run.sqlite").write_bytes(b"last night")
    with pytest.raises(RecordingError, match=r"already exists\. Choose another name"):
        Recorder(path)
    assert path.read_bytes() == b"last night"


def test_a_claimed_name_is_taken_until_it_is_given_back(tmp_path):
    first = Recorder(tmp_path / "run.sqlite")
    with pytest.raises(RecordingError, match="already exists"):
        Recorder(tmp_path / "run.sqlite")
    first.close()
    assert not list(tmp_path.iterdir())


def test_a_log_left_by_another_run_is_kept(tmp_path):
    (log := tmp_path / "run.sqlite-wal").write_bytes(b"the last second")
    with pytest.raises(RecordingError, match="earlier recording"):
        Recorder(tmp_path / "run.sqlite")
    assert list(tmp_path.iterdir()) == [log]
    assert log.read_bytes() == b"the last second"


@pytest.mark.parametrize(("name", "cause"), [("absent/run.sqlite", "no folder"), ("x" * 300, "Cannot write")])
def test_an_impossible_name_is_explained(tmp_path, name, cause):
    with pytest.raises(RecordingError, match=cause):
        Recorder(tmp_path / name)


def test_a_rig_records_every_update_and_sample(tmp_path):
    settings = {
        "instruments": {"bench": {"driver": "sim", "noise": 0.01}},
        "axes": [{"name": "x", "output": "bench.x", "limits": [0, 10], "start": 4.8, "amplitude": 0.1}],
        "detector": {"input": "bench.signal"},
        "loop": {"sample_rate": 500},
    }
    seen = []
    with Rig(settings) as rig:
        rig.on_update(seen.append)
        final = rig.run(4, record=tmp_path / "run.sqlite")
    run = Recording(tmp_path / "run.sqlite")
    assert len(seen) > 10
    assert run.updates()["setpoint.x"].tolist() == [update.setpoint[0] for update in seen]
    assert run.samples()["sample"].tolist() == list(range(final.samples))
    assert {"lockfeed", "python", "numpy", "numba"} <= run.versions.keys()
