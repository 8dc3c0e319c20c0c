"""Quantities as people type them: "20 mV", "1.5 kHz", "5 µs", "0,5"."""

import re
import unicodedata
from decimal import Decimal

_PREFIXES = {
    "T": 12, "G": 9, "M": 6, "k": 3, "K": 3, "c": -2, "m": -3, "u": -6, "μ": -6, "n": -9, "p": -12, "f": -15,
}  # fmt: skip
_BASES = {"V", "A", "W", "Hz", "s", "m", "rad", "K", "T", "B", "Ω", "Pa"}
# Other spellings. Those in lower case match any case.
_SPELLINGS = {
    "V": ("v", "volt", "volts"),
    "Hz": ("hz", "S/s", "sa/s", "samples/s"),
    "s": ("sec", "secs", "second", "seconds"),
    "min": ("min", "mins", "minute", "minutes"),
    "h": ("hr", "hrs", "hour", "hours"),
    "d": ("day", "days"),
}
_SYMBOLS = {spelling: symbol for symbol, spellings in _SPELLINGS.items() for spelling in spellings}
_MULTIPLES = {"min": ("60", "s"), "h": ("3600", "s"), "d": ("86400", "s"), "%": ("0.01", "")}
_QUANTITY = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d{1,3})?)\s*([^\d\s.,+-].*)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


def _resolve(unit: str) -> tuple[Decimal, str]:
    """A unit's size and its base: "mV" is (0.001, "V"). An unknown unit is its own base."""
    symbol, after_prefix = (
        _SYMBOLS.get(text) or _SYMBOLS.get(text.lower(), text) for text in (unit, unit[1:])
    )
    if symbol in _BASES:
        return Decimal(1), symbol
    if symbol in _MULTIPLES:
        size, base = _MULTIPLES[symbol]
        return Decimal(size), base
    if unit[:1] in _PREFIXES and after_prefix in _BASES:
        return Decimal(10) ** _PREFIXES[unit[0]], after_prefix
    if "/" in unit:
        top, bottom = (_resolve(part.strip()) for part in unit.split("/", 1))
        return top[0] / bottom[0], f"{top[1]}/{bottom[1]}"
    return Decimal(1), unit


def _tidy(text: str) -> str:
    # NFKC folds the micro sign into mu, and no-break spaces into spaces.
    return unicodedata.normalize("NFKC", text).replace("−", "-").strip()


def base_unit(text: str) -> str:
    """The SI unit that a quantity is written in: "V" for "20 mV"; empty if there is none."""
    match = _QUANTITY.fullmatch(_tidy(text))
    base = _resolve(match[2] or "")[1] if match else ""
    return base if base in _BASES else ""


def prefixed_unit(text: str) -> str:
    """The unit that a quantity is written in, if that is an SI unit with a prefix; else empty."""
    match = _QUANTITY.fullmatch(_tidy(text))
    return match[2] if match and base_unit(text) and _resolve(match[2])[0] != 1 else ""


def same_unit(one: str, other: str) -> bool:
    """Whether two spellings, such as "um" and "µm", name one unit."""
    return _resolve(_tidy(one)) == _resolve(_tidy(other))


def is_decibels(unit: str) -> bool:
    """Whether this is dB, dBm, dBV or the like."""
    return _tidy(unit).lower().startswith("db")


def parse_quantity(text: str, unit: str | None = None, *, decimal_comma: bool = False) -> float:
    """The value of `text` in `unit`, or in its SI base unit if `unit` is None.

    A comma is a decimal mark; "1,500" is refused as ambiguous unless `decimal_comma` settles it.
    """
    match = _QUANTITY.fullmatch(_tidy(text))
    if not match:
        raise ValueError(f'{text!r} is not a number. Write it like 0.02, or with a unit like "20 mV"')
    digits, written = match[1], match[2] or ""
    if not decimal_comma and _THOUSANDS.fullmatch(digits):
        raise ValueError(
            f"{text!r} is ambiguous. Write {digits.replace(',', '')} or {digits.replace(',', '.')}"
        )
    if written == "mhz":
        raise ValueError(f"{text!r} is ambiguous. Write MHz or mHz")
    number = Decimal(digits.replace(",", "."))
    if not written:
        return float(number)
    size, base = _resolve(written)
    wanted_size, wanted_base = _resolve(_tidy(unit or ""))
    if unit is None and base.removesuffix("/s") in _BASES:
        return float(number * size)
    if unit is not None and base == wanted_base:
        return float(number * size / wanted_size)
    remedy = f"Give it in {unit}" if unit else "Give a plain number"
    raise ValueError(f"the unit of {text!r} does not fit here. {remedy}")


def format_quantity(value: float, unit: str = "", digits: int = 4) -> str:
    """`value` with an SI prefix where the unit takes one: "20 mV"."""
    if unit.removesuffix("/s") in _BASES:
        # The micro sign, since Windows' Western code page has no Greek mu.
        for prefix in ("T", "G", "M", "k", "", "m", "\N{MICRO SIGN}", "n", "p", "f"):
            size = 10.0 ** _PREFIXES.get(prefix.replace("\N{MICRO SIGN}", "u"), 0)
            if size <= abs(float(f"{value:.{digits}g}")) < 1000 * size:
                return f"{float(f'{value / size:.{digits}g}'):.15g} {prefix}{unit}"
    return f"{value:.{digits}g} {unit}".rstrip()
