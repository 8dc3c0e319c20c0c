"""Opens a recording without changing it, and says what is wrong with a file that is not one."""

import sqlite3
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from lockfeed.controller.errors import LockfeedError, RecordingError
from lockfeed.controller.recording.format import APPLICATION_ID, FORMAT_VERSION, companion, connect

_CHOOSE = "Choose a .sqlite file that lockfeed wrote."
_PATIENCE_S = 15.0  # a writer that is closing locks the file until the disk has answered
_NO_LOCKS = "win32-none" if sys.platform == "win32" else "unix-none"


def _open(path: Path) -> sqlite3.Connection:
    if not companion(path, "-wal").exists():
        # The run is over. Opened like this, SQLite needs no right to write and leaves nothing behind.
        return connect(path, "immutable=1")
    db = connect(path, "mode=ro", _PATIENCE_S)
    try:
        db.execute("PRAGMA user_version")
    except sqlite3.DatabaseError as error:
        db.close()
        if error.sqlite_errorcode & 0xFF not in (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY):
            raise
        # A killed run in a read-only folder: index its log in memory.
        db = connect(path, f"mode=ro&vfs={_NO_LOCKS}")
        db.execute("PRAGMA locking_mode = EXCLUSIVE")
    return db


def _check_file(path: Path) -> None:
    # Only SQLite may open the file: closing any other handle would drop a writer's locks in this process.
    if not path.exists():
        raise RecordingError(f"There is no file {path}", "Check the name and the folder.")
    if not path.is_file():
        raise RecordingError(f"{path} is not a file", _CHOOSE)
    if not path.stat().st_size:
        raise RecordingError(f"{path} is empty, and so not a lockfeed recording", _CHOOSE)


def _check_format(db: sqlite3.Connection, path: Path) -> None:
    if db.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
        raise RecordingError(f"{path} is not a lockfeed recording", _CHOOSE)
    if (version := db.execute("PRAGMA user_version").fetchone()[0]) > FORMAT_VERSION:
        raise RecordingError(
            f"{path} is a recording of a newer format ({version}; this release reads {FORMAT_VERSION})",
            "Upgrade lockfeed to open it.",
        )


def _explain(path: Path, error: Exception) -> RecordingError:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    if code == sqlite3.SQLITE_NOTADB:
        return RecordingError(f"{path} is not a lockfeed recording", _CHOOSE)
    unreadable = (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_BUSY, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_PERM)
    if isinstance(error, OSError) or code in unreadable:
        return RecordingError(
            f"Cannot read {path}: {error}", "Check its permissions, and that no other program has locked it."
        )
    return RecordingError(
        f"{path} is damaged ({error})", "Copy it again from the original, with any -wal file beside it."
    )


@contextmanager
def reading(path: Path) -> Iterator[sqlite3.Connection]:
    """A read-only connection. Content that cannot be decoded within the block is reported as damage."""
    try:
        _check_file(path)
        with closing(_open(path.resolve())) as db:
            _check_format(db, path)
            yield db
    except LockfeedError:
        raise
    except (sqlite3.Error, OSError, ValueError, TypeError) as error:
        raise _explain(path, error) from error
