"""Text files as editors, Windows and spreadsheets save them."""

import codecs
import locale
import stat
import sys
from pathlib import Path

from lockfeed.controller.errors import SettingsError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _encodings(data: bytes) -> list[str]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return [encoding]
    # Unmarked UTF-16 gives itself away: every other byte of plain text is zero.
    head = data[:512]
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[offset::2].count(0) > len(head) // 4:
            return [encoding]
    return ["utf-8", locale.getencoding() if sys.platform == "win32" else "cp1252"]


def read_text(path: Path, what: str, max_bytes: int) -> str:
    """The file's text with LF line ends. `what` names its kind in errors, such as "rig file"."""
    try:
        if stat.S_ISDIR(path.stat().st_mode):
            raise SettingsError(f"{path} is a folder, not a {what}", "Name the file itself.")
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except FileNotFoundError:
        raise SettingsError(f"{path}: there is no such {what}", "Check the name and the folder.") from None
    except SettingsError:
        raise
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise SettingsError(f"{path} cannot be read: {cause}", "Check its name and permissions.") from None
    if len(data) > max_bytes:
        raise SettingsError(
            f"{path} is larger than the {max_bytes / 1e6:.3g} MB allowed for a {what}",
            "Check that it is the right file, or shorten it.",
        )
    for encoding in _encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeError:
            continue
        if "\0" not in text:
            # DOS tools end a file with Ctrl-Z; a file saved twice can carry two marks.
            return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").strip("\ufeff\x1a")
    raise SettingsError(
        f"{path} is not a text file, so it is no {what}",
        "Check that it is the right file, or save it as UTF-8.",
    )
