import numpy as np

from lockfeed.controller.analysis.decimation import EnvelopeBuilder, min_max


def test_each_bin_has_its_extremes_and_bad_readings_are_skipped():
    values = np.array([1, 5, 2, np.nan, -3, 0, np.nan, np.nan, np.nan, 4, 4, 9])
    envelope = min_max(np.arange(12), values, bins=4)
    np.testing.assert_array_equal(envelope, [[0, 3, 6, 9], [1, -3, np.nan, 4], [5, 0, np.nan, 9]])
    np.testing.assert_array_equal(np.array(envelope.line())[:, :4], [[0, 0, 3, 3], [1, 5, -3, 0]])


def test_a_short_trace_is_unchanged():
    np.testing.assert_array_equal(min_max([0, 1], [7, 8]), [[0, 1], [7, 8], [7, 8]])
    assert not len(min_max([], []).time_s)


def test_pieces_in_any_order_give_the_same_envelope():
    time_s, values = np.arange(10_000.0), np.random.default_rng(4).normal(size=10_000)
    builder = EnvelopeBuilder(0, 10_000, 100)
    for piece in (slice(7777, None), slice(0, 33), slice(0, 0), slice(33, 7777)):
        builder.add(time_s[piece], values[piece], values[piece])
    rows = values.reshape(100, 100)
    np.testing.assert_array_equal(builder.envelope(), [time_s[::100], rows.min(axis=1), rows.max(axis=1)])
