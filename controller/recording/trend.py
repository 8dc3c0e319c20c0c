"""Columns over a whole run in bounded memory, from the summaries."""

import math

from lockfeed.controller.recording import queries
from lockfeed.controller.recording.format import SUMMARY_SCALES
from lockfeed.controller.recording.queries import Summaries
from lockfeed.controller.recording.reader import Recording
from lockfeed.controller.recording.source import reading
from lockfeed.controller.recording.table import channels


def trend(run: Recording, column: str, most: int, stop_s: float) -> Summaries:
    """The finest summaries of a column, or of "interval", that span the run in about `most` bins."""
    channel = channels(run.info)[column]
    with reading(run.path) as db:
        (width_s,) = db.execute("SELECT summary_s FROM run").fetchone()
        bins = (stop_s - queries.span_s(db)[0]) / width_s
        scale = next((scale for scale in SUMMARY_SCALES if bins / scale <= most), SUMMARY_SCALES[-1])
        last = stop_s / width_s / scale
        return queries.joined(
            queries.summaries(db, channel.stream, channel.position, scale, (-math.inf, last))
        )


def stored_updates(run: Recording, start_s: float, stop_s: float) -> int:
    with reading(run.path) as db:
        return len(queries.update_ids(db, start_s, stop_s))
