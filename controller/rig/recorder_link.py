"""Connects a rig's feed to at most one recording."""

import math
import os
from collections.abc import Callable

from lockfeed.controller.errors import RecordingError
from lockfeed.controller.feed import Feed, Subscription
from lockfeed.controller.recording.writer import Recorder, describe_size
from lockfeed.controller.strategies.base import Strategy
from lockfeed.controller.telemetry import Event, EventKind, RunInfo


class RecorderLink:
    def __init__(self, feed: Feed, *, lossless: bool) -> None:
        self._feed = feed
        self._lossless = lossless
        self._claimed: tuple[Recorder, Subscription] | None = None
        #: The file being written.
        self.path: str | None = None

    def claim(self, path: str | os.PathLike[str] | None) -> Callable[[], None]:
        """Take the file name before anything is touched. The result gives it back, if the start fails."""
        if path is None:
            return lambda: None
        if self._claimed:
            raise RecordingError(f"Already recording to {self.path}", "Stop that recording first.")
        recorder = Recorder(path)
        self._claimed = recorder, self._feed.add(Subscription(offloads=True, lossless=self._lossless))
        return self.close

    def begin(self, info: RunInfo, strategy: Strategy, duration_s: float | None) -> None:
        if not self._claimed:
            return
        recorder, subscription = self._claimed
        sampler = strategy.sampler
        journal, settings = sampler.journal, sampler.context.settings.recording

        def warn(message: str) -> None:
            event = Event(journal.time_s(), EventKind.WARNING, journal.status[0], message)
            self._feed.publish(event, but=subscription)  # the recorder has written its own

        recorder.start(info, settings, subscription, warn)
        journal.after_event = lambda: recorder.note_rates(
            journal.time_s(), sampler.rate_hz or math.nan, strategy.dither_hz
        )
        self.path = str(recorder.path)
        size = describe_size(info, settings, duration_s)
        journal.event(EventKind.COMMAND, f"recording to {recorder.path.name}: {size}")
        journal.recap()

    def close(self) -> None:
        claimed, self._claimed = self._claimed, None
        if claimed:
            claimed[0].close()
            claimed[1].close()
        self.path = None
