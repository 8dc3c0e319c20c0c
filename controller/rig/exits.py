"""Makes a script's other ways out, the interpreter's end and SIGTERM, park as well."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from types import FrameType

#: The signals that ask a program to end, as far as this system has them.
ENDING_SIGNALS = tuple(
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)
)
_WATCHER = "lockfeed-exit"


def _exit(number: int, _: FrameType | None) -> None:
    raise SystemExit(128 + number)


def _catch_signals() -> None:
    # Left in place afterwards: with several rigs open there is no right moment to take it back, and all it
    # does is end the program through its `finally` blocks. A handler of the user's own is respected.
    if threading.current_thread() is threading.main_thread():
        for number in ENDING_SIGNALS:
            if signal.getsignal(number) == signal.SIG_DFL:
                signal.signal(number, _exit)


def _close_after_script(close: Callable[[], None], closed: threading.Event) -> None:
    while not closed.wait(0.1):
        if not any(t.is_alive() and not t.daemon and t.name != _WATCHER for t in threading.enumerate()):
            close()


@contextlib.contextmanager
def on_exit(close: Callable[[], None]) -> Iterator[None]:
    """Call `close` if the script ends first.

    Python waits for this thread before it runs `atexit`, where pyvisa closes the links needed to park.
    """
    _catch_signals()
    closed = threading.Event()
    threading.Thread(target=_close_after_script, args=(close, closed), name=_WATCHER, daemon=False).start()
    try:
        yield
    finally:
        closed.set()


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
