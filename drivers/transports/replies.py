"""Replies as numbers, strictly: whatever is not plainly a reading is refused."""

import math
import re

from lockfeed.controller.errors import MinusInfinityError, OverloadError, ReadingError, UnderloadError

_NUMBER = re.compile(r"[ \t]*[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]{1,3})?[ \t]*")
_INFINITY = re.compile(r"[-+]?n?inf(?:inity)?", re.IGNORECASE)
# SCPI's stand-ins: 9.9E37 for infinity and 9.91E37 for not-a-number, also as rounded to float32.
_OVERLOAD = 9.89e37
_NOT_MEASURED = (9.905e37, 9.915e37)


def is_plain_text(text: str) -> bool:
    return text.isascii() and text.isprintable()


def check_reading(value: float) -> float:
    """`value`, unless it is not finite or stands for an overload or a missing measurement."""
    if -_OVERLOAD < value < _OVERLOAD:
        return value
    if value != value or _NOT_MEASURED[0] < abs(value) < _NOT_MEASURED[1]:
        raise ReadingError("the instrument has no measurement", "Check its function and trigger.")
    kind = OverloadError if value > 0 else MinusInfinityError if value == -math.inf else UnderloadError
    raise kind("the input is overloaded", "Choose a larger range, or reduce the signal.")


def parse_number(text: str) -> float:
    """One decimal number. Raises `OverloadError` for ±9.9E37 and `ReadingError` for anything else."""
    if _NUMBER.fullmatch(text):
        return check_reading(float(text))
    if _INFINITY.fullmatch(word := text.strip()):
        return check_reading(-math.inf if word[0] in "-nN" else math.inf)
    raise ReadingError("the reply is not a number", "Check the cable, and that the query gives one number.")


def last_place(number: str) -> float:
    """What the last digit of a number is worth: 0.01 for "5.25", and 10 for "1.2E2"."""
    digits, _, exponent = number.strip().lower().partition("e")
    return float(f"1e{int(exponent or 0) - len(digits.partition('.')[2])}")


def parse_numbers(text: str, count: int) -> list[float]:
    """Exactly `count` numbers between commas."""
    fields = text.split(",")
    if len(fields) != count:
        raise ReadingError(f"the reply has {len(fields)} values in place of {count}")
    return [parse_number(field) for field in fields]


def parse_integer(text: str) -> int:
    """An index or a status word."""
    value = parse_number(text)
    if not value.is_integer():
        raise ReadingError("the reply is not a whole number")
    return int(value)


def parse_flag(text: str) -> bool:
    if text not in ("0", "1"):
        raise ReadingError("the reply is neither 0 nor 1")
    return text == "1"
