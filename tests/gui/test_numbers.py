"""Numbers as they are typed, shown and put on axes."""

import pytest

from lockfeed.gui.plots.axes import TimeAxis, UnitAxis
from lockfeed.gui.plots.plot import steady
from lockfeed.gui.quantities import read_number, show_duration, show_number, show_steady


@pytest.mark.parametrize(
    ("text", "unit", "value"),
    [
        ("20 mV", "V", 0.02),
        ("20m", "V", 0.02),
        ("20 m", None, 0.02),
        ("20 m", "m", 20),
        ("2 m", "mm", 2000),
        ("1.5k", "Hz", 1500),
        ("5 µs", "s", 5e-6),
        ("0,5", "V", 0.5),
        ("1.500", "V", 1.5),
    ],
)
def test_reading(text, unit, value):
    assert read_number(text, unit) == pytest.approx(value)


@pytest.mark.parametrize("text", ["1,500", "5 A", "", "nan", "1e999", "1.2.3"])
def test_what_is_unclear_is_refused(text):
    with pytest.raises(ValueError, match=r"Write|Give"):
        read_number(text, "V")


def test_a_german_locale(german):
    assert read_number("0,5", "V") == read_number("0.5", "V") == 0.5
    assert read_number("1,500", "V") == 1.5
    with pytest.raises(ValueError, match="Write 1500 or 1,500"):
        read_number("1.500 Hz", "Hz")
    assert show_number(1500, "Hz") == "1,5 kHz"


def test_showing():
    assert show_steady(5.0, "V", 1e-3) == "5.000 V"
    assert show_steady(-1e-9, "V", 1e-3) == "0.000 V"
    assert show_steady(2.5e-9, "A", 1e-11) == "2.50 nA"
    assert show_steady(float("nan"), "V", 1) == "–"
    assert show_duration(2 * 86400 + 3723) == "2 d 1:02:03"


def labels(axis, unit, low, high):
    axis.set_unit(unit)
    axis.set_blank(False)
    ((step, ticks),) = axis.tickValues(low, high, 200)
    return axis.tickStrings(ticks, 1, step)


def test_axis_labels_are_short_distinct_and_carry_the_unit(qapp):
    axis = UnitAxis("bottom")
    assert labels(axis, "V/V", -0.06, 0.06) == ["-50 mV/V", "0 mV/V", "50 mV/V"]
    assert labels(axis, "V", 4.9985, 5.0015) == ["4.999 V", "5.000 V", "5.001 V"]
    assert labels(axis, "Hz", 193.4e12 - 3e6, 193.4e12 + 3e6) == ["-2 MHz", "+0 MHz", "+2 MHz"]
    assert axis.note == "from 193.4 THz"
    assert labels(axis, "A/Hz^2", -3e-29, 3e-29) == ["-20", "0", "20"]
    assert axis.note == "in 10⁻³⁰ A/Hz²"
    assert labels(axis, "1/V", -2.1, -0.1) == ["-2 /V", "-1 /V"]
    assert labels(axis, "", 0.05, 3.9) == ["1", "2", "3"]  # steps of two would leave one label
    assert labels(TimeAxis("bottom"), "", 3590, 3880) == ["1:00:00", "1:02:00", "1:04:00"]
    assert labels(TimeAxis("bottom"), "", 3599.4, 3600.6) == ["0:59:59.5", "1:00:00.0", "1:00:00.5"]


def test_a_logarithmic_axis_keeps_to_one_notation(qapp):
    axis = UnitAxis("bottom")
    axis.logMode = True
    assert labels(axis, "", -4.5, -1.5) == ["10⁻⁴", "10⁻³", "10⁻²"]
    assert labels(axis, "V", -2.5, 0.5) == ["10 mV", "100 mV", "1 V"]


def test_a_range_holds_still_until_the_data_leaves_it():
    shown = steady((0, 1), (4.0, 6.0))
    assert shown[0] < 4 < 6 < shown[1]
    assert steady(shown, (4.1, 6.1)) == shown
    assert steady(shown, (4.9, 5.1))[1] < 5.2
    assert steady((0, 1), (3.0, 3.0))[0] < 3
    assert steady((0, 1), (0.0, 0.0))[0] < 0  # or the data would lie on the frame
