"""Ctrl-C and its relatives. While a rig runs they only ask it to stop, so none can cut parking short."""

import contextlib
import signal
from collections.abc import Iterator
from types import FrameType
from typing import TYPE_CHECKING

from lockfeed.controller.errors import InstrumentError, LockfeedError
from lockfeed.controller.rig.exits import ENDING_SIGNALS

if TYPE_CHECKING:
    from lockfeed.controller import Rig

_received: list[int] = []
_rigs: list["Rig"] = []


def _handle(number: int, _: FrameType | None) -> None:
    _received.append(number)
    for rig in _rigs:
        rig.stop(wait=False)  # also before an exit, which a library that is loading may swallow
    if not any(rig.running or rig.snapshot.samples for rig in _rigs):
        exit_if_signalled()
    # The end is on its way. Another signal could only cost the result, or the news that parking failed.
    ignore_repeats()


def ignore_repeats() -> None:
    """Once a signal has come, take no more."""
    for ending in ENDING_SIGNALS if _received else ():
        signal.signal(ending, signal.SIG_IGN)


def install() -> None:
    for number in ENDING_SIGNALS:
        # Under nohup, a hang-up is meant to be ignored.
        if number.name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _handle)


def exit_if_signalled() -> None:
    if _received:
        raise SystemExit(128 + _received[0])


@contextlib.contextmanager
def parking(rig: "Rig") -> Iterator["Rig"]:
    """Open `rig`. A signal parks it and then ends the program; a failure to park outranks the signal."""
    _rigs.append(rig)
    try:
        with rig:
            exit_if_signalled()
            yield rig
    except LockfeedError as error:
        if isinstance(error, InstrumentError) or not _received:
            raise
    finally:
        _rigs.remove(rig)
    exit_if_signalled()
