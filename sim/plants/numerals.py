"""Numbers in a table, whichever country's spreadsheet wrote them. Errors are `ValueError(cause, remedy)`."""

import re
import unicodedata
from collections.abc import Iterable

_GROUPS = " '’"
_NUMBER = re.compile(
    rf"[-+]?(?:[0-9]+(?:[.,][0-9]+|[{_GROUPS}][0-9]{{3}}(?![0-9]))*\.?|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?"
)
_WRITTEN_WITH = {
    mark: re.compile(
        rf"[-+]?(?:[0-9]*|[1-9][0-9]{{0,2}}(?:[{other}{_GROUPS}][0-9]{{3}})+)(?:[{mark}][0-9]*)?(?:[eE].*)?"
    )
    for mark, other in (".,", ",.")
}
_TO_PLAIN = {mark: str.maketrans(mark, ".", other + _GROUPS) for mark, other in (".,", ",.")}
_MISSING = {"", "-", "nan", "na", "n/a", "#n/a", "null", "none", "inf", "infinity"}


def tidy(text: str) -> str:
    """Typographic minus signs, spaces and digits as plain ones."""
    text = unicodedata.normalize("NFKC", text)
    return re.sub("[\u200b\ufeff]", "", text.replace("−", "-").replace("–", "-"))


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    return cell.casefold().lstrip("+-") in _MISSING


def decimal_mark(cells: Iterable[tuple[int, str]], dot_is_likely: bool) -> str:
    """The mark that the first telling cell uses. `cells` are pairs of line number and text."""
    unclear = None
    for line, cell in cells:
        fits = [mark for mark, pattern in _WRITTEN_WITH.items() if pattern.fullmatch(cell)]
        if len(fits) == 1:
            return fits[0]
        if fits and ("," in cell or ("." in cell and not dot_is_likely)):
            unclear = unclear or (line, cell)
    if unclear:
        raise ValueError(
            f"{unclear[1]!r} on line {unclear[0]} is ambiguous: its mark may be decimal or group thousands",
            'Say which is the decimal mark, with decimal = "," or decimal = ".".',
        )
    return "."


def to_float(cell: str, mark: str, line: int) -> float:
    if not _WRITTEN_WITH[mark].fullmatch(cell):
        raise ValueError(
            f"{cell!r} on line {line} is not a number with the decimal mark {mark!r}",
            "Use one decimal mark throughout the file.",
        )
    return float(cell.translate(_TO_PLAIN[mark]))
