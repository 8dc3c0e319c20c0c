"""Keeps a second lockfeed on this computer off an instrument that is in use."""

import contextlib
import getpass
import hashlib
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from lockfeed.controller.errors import InstrumentError


def _folder() -> Path:
    # Shared by all users of the computer, and the same whatever TMPDIR says.
    shared = Path(os.environ.get("PUBLIC", "") if sys.platform == "win32" else "/tmp")
    usable = shared.is_absolute() and os.access(shared, os.W_OK)
    folder = (shared if usable else Path(tempfile.gettempdir())) / "lockfeed-claims"
    with contextlib.suppress(FileExistsError):
        folder.mkdir()
        folder.chmod(0o1777)
    return folder


def _holder() -> str:
    try:
        user = getpass.getuser()
    except (OSError, KeyError):
        user = "unknown"
    command = " ".join([Path(sys.argv[0]).name, *sys.argv[1:]])[:200]
    return f"process {os.getpid()} of user {user}, since {time.strftime('%Y-%m-%d %H:%M')}: {command}"


@contextlib.contextmanager
def claim(name: str, resource: str) -> Iterator[None]:
    """Hold `resource`. The operating system lets go of it if this process dies."""
    digest = hashlib.sha256(resource.encode()).hexdigest()[:24]
    note = Path(f"{digest}.txt")
    try:
        note = _folder() / note
        lock = FileLock(note.with_suffix(".lock"), mode=0o666, thread_local=False)
        lock.acquire(blocking=False)
    except Timeout:
        holder = "unknown"
        with contextlib.suppress(OSError):
            holder = note.read_text(encoding="utf-8", errors="replace")[:400]
        raise InstrumentError(
            f"{name} ({resource}) is in use by another lockfeed ({holder})", "Stop that one first."
        ) from None
    except OSError as error:
        raise InstrumentError(
            f"{name} cannot be reserved: {error}", "Make that folder writable, or remove it."
        ) from None
    try:
        with contextlib.suppress(OSError):
            note.unlink(missing_ok=True)
            with note.open("x", encoding="utf-8", errors="replace") as file:
                file.write(_holder())
        yield
    finally:
        with contextlib.suppress(OSError):
            note.unlink()
        lock.release()
