"""Replacing a file of the user's."""

import os
import shutil
from pathlib import Path

from lockfeed.controller.errors import SettingsError


def write_whole(path: str | os.PathLike[str], text: str) -> None:
    """Write as UTF-8, whole or not at all. An existing file keeps its permissions, and a link its target."""
    target = Path(path).resolve()
    draft = target.parent / f".{target.name}.{os.getpid()}.tmp"
    try:
        with draft.open("w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            target.open("r+b").close()  # a read-only file could still be replaced
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        if draft.exists():
            draft.unlink()
        raise SettingsError(f"{path} cannot be written: {error.strerror}", "Save it elsewhere.") from None
