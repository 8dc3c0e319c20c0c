"""Makes a script's other ways out, the interpreter's end and SIGTERM, park as well."""

import atexit
import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from types import FrameType

#: The signals that ask a program to end, as far as this system has them.
ENDING_SIGNALS = tuple(
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)
)


def _exit(number: int, _: FrameType | None) -> None:
    raise SystemExit(128 + number)


def _catch_signals() -> None:
    # Left in place afterwards: with several rigs open there is no right moment to take it back, and all it
    # does is end the program through its `finally` blocks. A handler of the user's own is respected.
    if threading.current_thread() is threading.main_thread():
        for number in ENDING_SIGNALS:
            if signal.getsignal(number) == signal.SIG_DFL:
                signal.signal(number, _exit)


@contextlib.contextmanager
def on_exit(close: Callable[[], None]) -> Iterator[None]:
    _catch_signals()
    atexit.register(close)
    try:
        yield
    finally:
        atexit.unregister(close)


def wait_undisturbed(done: threading.Event) -> None:
    """Wait through a second Ctrl-C, which must not cut parking short; it is raised afterwards."""
    interruption = None
    while not done.is_set():
        try:
            done.wait(0.1)
        except (KeyboardInterrupt, SystemExit) as error:
            interruption = error
    if interruption:
        raise interruption
