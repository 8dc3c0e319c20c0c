import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

from lockfeed.controller import Recording, RecordingError, SettingsError


def test_a_range_includes_its_start_and_not_its_stop(run):
    assert run.samples(2.0, 2.5)["sample"].tolist() == list(range(2000, 2500))
    assert run.updates(0.039, 0.099)["sample"].tolist() == [39, 59, 79]
    assert run.events(0, 1)["message"].tolist() == ["started"]
    assert run.events(start_s=1)["state"].tolist() == ["locked"]
    assert run.span_s == (0, 9.999)


@pytest.mark.parametrize("table", ["updates", "samples", "events"])
def test_an_empty_range_has_the_same_columns(run, table):
    whole, empty = getattr(run, table)(), getattr(run, table)(20, 30)
    assert pd.DataFrame(empty).shape == (0, len(whole))
    assert empty.units == whole.units


def test_columns_have_units(run):
    units = {**run.updates().units, **run.samples().units}
    names = ("time", "level", "signal", "setpoint.y", "output.x", "slope_sigma.x", "curvature.y")
    assert [units[name] for name in names] == ["s", "A", "A", "V", "V", "A/V", "A/V^2"]
    assert np.isnan(run.updates()["curvature_sigma.x"]).all()


def test_mistakes_are_explained(run):
    with pytest.raises(SettingsError, match="earlier time first"):
        run.samples(5, 2)
    with pytest.raises(SettingsError, match=r"Did you mean 'setpoint\.x'"):
        run.overview("setpiont.x")


def test_reading_changes_nothing_even_in_a_read_only_folder(run, archived):
    before = run.path.read_bytes()
    with archived(run.path) as copy:
        assert len(Recording(copy).samples()["time"]) == 10_000
    run.samples()
    assert list(run.path.parent.iterdir()) == [run.path]
    assert run.path.read_bytes() == before


def test_a_run_is_read_while_it_is_written(take):
    made = take()
    made.samples(0, 200_000)
    made.flush()
    run = Recording(made.path)
    parts = run.iter_samples()
    count = len(next(parts)["time"])
    made.samples(200_000, 201_000)
    made.flush()
    assert count + sum(len(part["time"]) for part in parts) == 200_000
    assert (run.span_s[1], run.ended) == (200.999, None)
    made.close()
    assert run.ended
    assert list(made.path.parent.iterdir()) == [made.path]


def test_iterating_takes_far_less_memory_than_the_data(take, memory):
    made = take(rate_hz=1e6)
    made.samples(0, 2_000_000)
    run = made.close()
    memory()
    assert sum(len(part["time"]) for part in run.iter_samples()) == 2_000_000
    assert run.overview("signal").high[-1] == 1_999_999
    _, peak = memory()
    assert peak < 12e6


@pytest.mark.parametrize("rate_hz", [0.5, 30.0, 1e5])
def test_an_overview_of_any_range_has_its_true_extremes(take, rate_hz):
    rng = np.random.default_rng(1)
    made, signal = take(rate_hz=rate_hz), rng.standard_cauchy(300_000)
    signal[::1001] = np.nan
    time_s = np.arange(len(signal)) / rate_hz
    for first in range(0, len(signal), 30_000):
        made.samples(first, first + 30_000, signal[first : first + 30_000])
        for k in range(first, first + 30_000, 50):
            made.update(time_s[k], level=signal[k])
        made.flush()
    run = made.close()
    for length, bins in [(300, 1000), (3000, 7), (50_000, 200), (290_000, 3), (290_000, 1000)]:
        first = 50 * rng.integers((len(signal) - length) // 50)
        start_s, stop_s = time_s[first], time_s[first + length]
        for column, step in (("signal", 1), ("level", 50)):
            true = signal[first : first + length : step]
            envelope = run.overview(column, start_s, stop_s, bins)
            assert len(envelope.time_s) <= bins
            assert (np.nanmin(envelope.low), np.nanmax(envelope.high)) == (np.nanmin(true), np.nanmax(true))
            spike_s = time_s[first + step * np.nanargmax(true)]
            assert (
                abs(envelope.time_s[np.nanargmax(envelope.high)] - spike_s) <= 2 * (stop_s - start_s) / bins
            )


@pytest.mark.parametrize("bins", [10, 1000])
def test_an_overview_shows_spikes_whose_samples_were_thinned_out(take, bins):
    made, signal = take(rate_hz=1e4, sample_limit="200 kB"), np.zeros(600_000)
    signal[345_678] = 9
    made.samples(0, len(signal), signal)
    run = made.close()
    assert not run.samples()["signal"].any()
    assert run.overview("signal", 20, 50, bins).high.max() == 9


def alter(path, statement):
    with closing(sqlite3.connect(path, isolation_level=None)) as db:
        db.execute(statement)


def foreign_database(path):
    path.unlink()
    alter(path, "CREATE TABLE updates (x)")


@pytest.mark.parametrize(
    ("spoil", "verdict"),
    [
        (lambda path: path.write_bytes(b""), "is empty"),
        (lambda path: path.write_bytes(b"time,signal\n" * 50), "not a lockfeed recording"),
        (foreign_database, "not a lockfeed recording"),
        (lambda path: alter(path, "PRAGMA user_version = 2"), r"newer format.*Upgrade"),
        (lambda path: path.write_bytes(path.read_bytes()[:100_000]), "is damaged"),
        (lambda path: alter(path, "DELETE FROM run"), "is damaged"),
        (lambda path: alter(path, "DROP TABLE samples"), "is damaged"),
        (lambda path: alter(path, "UPDATE samples SET data = x'00'"), "is damaged"),
    ],
)
def test_a_bad_file_is_named_and_left_untouched(run, spoil, verdict):
    spoil(run.path)
    before = run.path.read_bytes()
    with pytest.raises(RecordingError, match=rf"run\.sqlite.*{verdict}"):
        Recording(run.path).samples()
    assert run.path.read_bytes() == before
    assert list(run.path.parent.iterdir()) == [run.path]


def test_a_missing_file_is_not_created(tmp_path):
    with pytest.raises(RecordingError, match="no file"):
        Recording(tmp_path / "run.sqlite")
    with pytest.raises(RecordingError, match="not a file"):
        Recording(tmp_path)
    assert not list(tmp_path.iterdir())
