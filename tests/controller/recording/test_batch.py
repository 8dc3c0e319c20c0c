import numpy as np

from lockfeed.controller import Samples
from lockfeed.controller.recording.batch import portions


def test_a_backlog_is_packed_in_bounded_portions_and_in_order():
    zeros = np.zeros(100_000)
    backlog = [Samples(first, zeros, zeros[None], zeros) for first in range(7)]
    assert [[item.first for item in part] for part in portions(backlog)] == [[0, 1, 2], [3, 4, 5], [6]]
    assert list(portions([])) == [[]]
