import math

import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st

from lockfeed.controller.kernels.guard import Guard

ANYTHING = st.lists(st.floats() | st.floats(-12, 12), min_size=1, max_size=40)


def guard_at(position, slew=math.inf):
    guard = Guard(1)
    guard.configure([(-5, 10)], [slew])
    guard.place(0, position)
    return guard


@given(ANYTHING, st.floats(-5, 10), st.floats(1e-3, 1e4) | st.just(math.inf))
@example([-1.0, 1e-149], 0.0, 1.0)  # a step that equals the limit only once rounded
def test_whatever_is_asked_the_output_is_finite_inside_and_slow(values, start, slew):
    block = np.array([values])
    guard_at(start, slew).admit_block(block, 0.01)
    assert ((block >= -5) & (block <= 10)).all()
    assert (np.abs(np.diff([start, *block[0]])) <= slew * 0.01 + 1e-14).all()
    one_by_one = guard_at(start, slew)
    assert [one_by_one.admit([value], 0.01)[0] for value in values] == block[0].tolist()


@given(st.lists(st.floats(-0.09, 0.09), min_size=1, max_size=40))
def test_sound_values_pass_unchanged(steps):
    block = np.cumsum([steps], axis=1)
    asked = block.copy()
    guard_at(0, 10).admit_block(block, 0.01)
    assert (block == asked).all()


@given(ANYTHING)
def test_from_outside_the_only_way_is_in(values):
    block = np.array([values])
    guard_at(100.0, 100).admit_block(block, 0.01)
    assert block[0].tolist() == [99.0 - n for n in range(len(values))]


def test_a_value_that_is_not_finite_repeats_the_last():
    guard = guard_at(0)
    assert [guard.admit([value], 1)[0] for value in (2, math.nan, math.inf, 3)] == [2, 2, 2, 3]
