"""A rig file's text: parsed, edited and saved with its comments kept."""

import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from lockfeed.controller.errors import SettingsError
from lockfeed.controller.files import write_whole
from lockfeed.controller.settings.schema import RigSettings
from lockfeed.controller.settings.text import read_text
from lockfeed.controller.settings.validation import Location, validate

MAX_BYTES = 1_000_000

# A quoted value that starts like a Windows path or ends like a file name. In TOML its backslashes
# would be escapes, and "data\new.csv" would silently hold a line break.
_WINDOWS_PATH = re.compile(
    r'(=[ \t]*")((?:[A-Za-z]:\\|\\\\|\.\.?\\)[^"\n]*|[^"\n]*\.(?:csv|tsv|txt|dat|dll|so))(")', re.IGNORECASE
)
_HINTS = (
    (r"[“”‘’]", 'Use straight quotes (").'),
    (r"\u00a0", "Replace the no-break space with an ordinary one."),
    (r"=\s*[-+]?\d+,\d", "Write decimals with a point: 0.5."),
    (r"=\s*[-+]?\.\d", "Put a digit before the point: 0.5."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"\\", "Put text with backslashes in single quotes."),
    (r"=\s*\[?[^\"']*[^\d\s\W]", 'Put text, and numbers with units, in quotes: "20 mV".'),
)


def _protect_path(match: re.Match[str]) -> str:
    path = match[2]
    if "\\" in re.sub(r"\\\\|\\u[0-9a-fA-F]{4}", "", path):
        path = path.replace("\\", "\\\\")
    return match[1] + path + match[3]


def _syntax_error(text: str, source: str, error: Exception) -> SettingsError:
    number = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(number[1]) - 1].strip() if number else ""
    hints = (hint for pattern, hint in _HINTS if re.search(pattern, line.split("#")[0]))
    remedy = next(hints, "A rig file is TOML; `lockfeed init` writes an example.")
    if "overwrite" in str(error) or "twice" in str(error):
        remedy = "Give each key and each table once."
    return SettingsError(f"{source}: {error}" + (f": {line[:80]!r}" if line else ""), remedy)


@dataclass(frozen=True)
class RigFile:
    """The text of a rig file, and where it lives if it has been saved."""

    text: str
    path: Path | None = None

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Self:
        return cls(read_text(Path(path), "rig file", MAX_BYTES), Path(path))

    @property
    def source(self) -> str:
        return str(self.path or "rig file")

    @property
    def _toml(self) -> str:
        return _WINDOWS_PATH.sub(_protect_path, self.text.replace("\r\n", "\n"))

    def table(self) -> dict[str, Any]:
        """The keys as written, not yet validated."""
        try:
            return tomllib.loads(self._toml)
        except (ValueError, RecursionError) as error:
            raise _syntax_error(self._toml, self.source, error) from None

    def settings(self) -> RigSettings:
        return validate(self.table(), self.source, self.path.parent if self.path else Path())

    def edited(self, changes: Mapping[Location, object]) -> Self:
        """A copy with these keys set, such as `("axes", 0, "amplitude")`. None removes a key.

        An index one past the end adds an axis.
        """
        import tomlkit  # slow to import, and only an edit needs it

        self.table()
        document = tomlkit.parse(self._toml)
        for location, value in changes.items():
            _set(document, location, value)
        return type(self)(tomlkit.dumps(document), self.path)

    def save(self, path: str | os.PathLike[str] | None = None) -> Self:
        """Write as UTF-8, whole or not at all."""
        if not (named := path or self.path):
            raise SettingsError("this rig has no file yet", "Give a name to save it under.")
        write_whole(named, self.text)
        return type(self)(self.text, Path(named))


def _set(table: Any, location: Location, value: object) -> None:
    key, rest = location[0], location[1:]
    present = key < len(table) if isinstance(key, int) else key in table
    if value is None and not (present and rest):
        if present:
            del table[key]
    elif present and rest:
        _set(table[key], rest, value)
    else:
        for inner in reversed(rest):
            value = [value] if isinstance(inner, int) else {inner: value}
        if isinstance(key, int) and not present:
            table.append(value)
        else:
            table[key] = value
