"""Connects a rig's feed to at most one recording."""

import contextlib
import os
from collections.abc import Iterator

from lockfeed.controller.errors import RecordingError
from lockfeed.controller.feed import Feed, Subscription
from lockfeed.controller.recording.writer import Recorder, describe_size
from lockfeed.controller.rig.session import Session
from lockfeed.controller.telemetry import Event, EventKind, RunInfo


class Tape:
    def __init__(self, feed: Feed, *, lossless: bool) -> None:
        self._feed = feed
        self._lossless = lossless
        self._claimed: tuple[Recorder, Subscription] | None = None
        #: The file being written.
        self.path: str | None = None

    @contextlib.contextmanager
    def claiming(self, path: str | os.PathLike[str] | None) -> Iterator[None]:
        """Take the file name before anything is touched, and give it back if the start fails."""
        if path is None:
            yield
            return
        if self._claimed:
            raise RecordingError(f"Already recording to {self.path}", "Stop that recording first.")
        recorder = Recorder(path)
        self._claimed = recorder, self._feed.add(Subscription(lossless=self._lossless))
        try:
            yield
        except BaseException:
            self.close()
            raise

    def begin(self, info: RunInfo, session: Session, duration_s: float | None) -> None:
        if not self._claimed:
            return
        recorder, subscription = self._claimed
        journal, settings = session.journal, session.settings.recording

        def warn(message: str) -> None:
            event = Event(journal.time_s(), EventKind.WARNING, journal.status[0], message)
            self._feed.publish(event, but=subscription)  # the recorder has written its own

        recorder.start(info, settings, subscription, warn)
        journal.after_event = lambda: recorder.note_rates(
            journal.time_s(), session.rate_hz, session.dither_hz
        )
        self.path = str(recorder.path)
        size = describe_size(info, settings, duration_s)
        journal.event(EventKind.COMMAND, f"recording to {recorder.path.name}: {size}")

    def close(self) -> None:
        claimed, self._claimed = self._claimed, None
        if claimed:
            claimed[0].close()
            claimed[1].close()
        self.path = None
