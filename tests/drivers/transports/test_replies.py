import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lockfeed.controller.errors import OverloadError, ReadingError
from lockfeed.drivers.transports.replies import check_reading, parse_integer, parse_number, parse_numbers

readings = st.floats(-1e37, 1e37)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("+1.23456789E+00", 1.23456789),
        ("-1.01026", -1.01026),
        ("2.5e-009", 2.5e-9),
        (" 27 ", 27),
        (".5", 0.5),
    ],
)
def test_numbers_as_instruments_write_them(text, value):
    assert parse_number(text) == value


@pytest.mark.parametrize("text", ["9.9E37", "+9.90000000E+37", "-9.9e+037", "INF", "-inf", "NINF", "1e999"])
def test_an_overload_is_named(text):
    with pytest.raises(OverloadError):
        parse_number(text)


@pytest.mark.parametrize(
    "text", ["9.91E37", "NaN", "", "1.0 2.0", "1,5", "1_000", "١٢", "0x10", "1.0E", "--1", "1.2.3", "1\n"]
)
def test_anything_else_is_a_bad_reading(text):
    with pytest.raises(ReadingError) as caught:
        parse_number(text)
    assert type(caught.value) is ReadingError


@pytest.mark.parametrize(("value", "error"), [(9.9e37, OverloadError), (9.91e37, ReadingError)])
def test_the_stand_ins_are_known_in_single_precision(value, error):
    with pytest.raises(ReadingError) as caught:
        check_reading(float(np.float32(value)))
    assert type(caught.value) is error


@given(readings, st.sampled_from(["", "+.16E", ".17g"]))
def test_a_reading_survives_formatting(value, spec):
    assert parse_number(format(value, spec)) == value


@given(st.text() | st.text("0123456789+-.eE, naif"))
def test_any_text_gives_a_plausible_number_or_a_reading_error(text):
    for parse in (parse_number, parse_integer, lambda text: parse_numbers(text, 2)[1]):
        try:
            value = parse(text)
        except ReadingError:
            continue
        assert math.isfinite(value)
        assert abs(value) < 9.9e37


@given(readings, st.integers(0, 15), st.characters(exclude_characters="0123456789+-.eE \t"))
def test_a_foreign_character_anywhere_spoils_the_reading(value, place, character):
    text = f"{value:+.8E}"
    with pytest.raises(ReadingError):
        parse_number(text[:place] + character + text[place:])


def test_lists_and_integers_are_exact():
    assert parse_numbers("0.951359,0.0253297", 2) == [0.951359, 0.0253297]
    assert parse_integer("+27") == 27
    for parse in (parse_integer, lambda text: parse_numbers(text, 2)):
        with pytest.raises(ReadingError):
            parse("0.5")
