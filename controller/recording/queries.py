"""Reads a range of time from each table, a page at a time. A range includes its start and not its stop.

No statement stays open between pages, so a slow reader never holds up the writer's checkpoints.
"""

import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lockfeed.controller.recording.format import FLOAT, SUMMARY_SCALES

_PAGE_VALUES = 100_000
_PAGE_SAMPLES = 65_536


class Summaries(NamedTuple):
    """Consecutive summary bins of one channel."""

    start_s: NDArray[np.float64]
    end_s: NDArray[np.float64]
    rows: NDArray[np.float64]
    low: NDArray[np.float64]
    high: NDArray[np.float64]
    total: NDArray[np.float64]
    valid: NDArray[np.float64]

    @property
    def mean(self) -> NDArray[np.float64]:
        return self.total / np.where(self.valid > 0, self.valid, np.nan)


def joined(parts: Iterable[Summaries]) -> Summaries:
    return Summaries(*np.hstack([np.empty((len(Summaries._fields), 0)), *parts]))


def _ids(db: sqlite3.Connection, table: str, time: str, start_s: float, stop_s: float) -> range:
    first = db.execute(f"SELECT id FROM {table} WHERE {time} >= ? ORDER BY {time}, id LIMIT 1", (start_s,))
    low = first.fetchall()
    last = db.execute(
        f"SELECT id FROM {table} WHERE {time} < ? ORDER BY {time} DESC, id DESC LIMIT 1", (stop_s,)
    )
    high = last.fetchall()
    return range(low[0][0], high[0][0] + 1) if low and high else range(0)


def update_ids(db: sqlite3.Connection, start_s: float, stop_s: float) -> range:
    return _ids(db, "updates", "time_s", start_s, stop_s)


def chunk_ids(db: sqlite3.Connection, start_s: float, stop_s: float) -> range:
    """The chunks that may hold samples of this range."""
    (before_s,) = db.execute("SELECT max(start_s) FROM samples WHERE start_s < ?", (start_s,)).fetchone()
    return _ids(db, "samples", "start_s", start_s if before_s is None else before_s, stop_s)


def event_ids(db: sqlite3.Connection) -> range:
    return range(1, 1 + (db.execute("SELECT max(id) FROM events").fetchone()[0] or 0))


def pages(db: sqlite3.Connection, table: str, columns: Sequence[str], ids: range) -> Iterator[list[Any]]:
    """The rows with these ids, each starting with its id."""
    query = f"SELECT id, {', '.join(columns)} FROM {table} WHERE id >= ? AND id < ? ORDER BY id LIMIT ?"
    start = ids.start
    while rows := db.execute(query, (start, ids.stop, _PAGE_VALUES // (1 + len(columns)))).fetchall():
        start = rows[-1][0] + 1
        yield rows


def sample_pages(
    db: sqlite3.Connection, ids: range, axes: int, decimation: int
) -> Iterator[tuple[NDArray[np.int64], NDArray[np.float64]]]:
    """Sample numbers, and rows of time, signal and outputs."""
    query = "SELECT id, first, count, data FROM samples WHERE id >= ? AND id < ? ORDER BY id"
    start = ids.start
    while True:
        numbers, chunks, size = [], [], 0
        with closing(db.execute(query, (start, ids.stop))) as cursor:
            for row_id, first, count, data in cursor:
                chunks.append(np.frombuffer(data, FLOAT).reshape(2 + axes, count))
                numbers.append(np.arange(first, first + count * decimation, decimation, dtype=np.int64))
                # The overhead of a short chunk counts too.
                start, size = row_id + 1, size + count + 16
                if size >= _PAGE_SAMPLES:
                    break
        if not chunks:
            return
        yield np.concatenate(numbers), np.concatenate(chunks, axis=1)


def summaries(
    db: sqlite3.Connection, stream: str, position: int, scale: int, bins: tuple[float, float]
) -> Iterator[Summaries]:
    """One channel's summaries whose bin numbers lie within `bins`."""
    query = (
        "SELECT bin, start_s, end_s, count, data FROM summaries"
        " WHERE stream = ? AND scale = ? AND bin >= ? AND bin <= ? ORDER BY bin LIMIT 2000"
    )
    start = bins[0]
    while rows := db.execute(query, (stream, scale, start, bins[1])).fetchall():
        numbers, *heads, blobs = zip(*rows, strict=True)
        start = numbers[-1] + 1
        data = np.frombuffer(b"".join(blobs), FLOAT).reshape(len(rows), 4, -1)[:, :, position : position + 1]
        yield Summaries(*np.array(heads, float), *data.reshape(len(rows), 4).T.copy())


def span_s(db: sqlite3.Connection) -> tuple[float, float]:
    """The first and the last time in the file, or two zeros."""
    times = db.execute(
        "SELECT min(start_s), max(end_s) FROM summaries WHERE stream IN ('updates', 'samples') AND scale = ?"
        " UNION ALL SELECT time_s, time_s FROM events WHERE id IN (1, (SELECT max(id) FROM events))",
        (SUMMARY_SCALES[-1],),
    )
    known = [float(time_s) for row in times for time_s in row if time_s is not None]
    return min(known, default=0.0), max(known, default=0.0)
