import numpy as np
import pytest

from lockfeed.controller import Event, LockState
from lockfeed.controller.analysis.history import lock_history
from lockfeed.controller.telemetry import EventKind


def history(*rows, span_s=(0, 100)):
    events = [Event(t, EventKind(kind), LockState(state), message) for t, kind, state, message in rows]
    return lock_history(events, *span_s)


def test_a_fault_loses_the_lock_but_a_command_only_pauses_it():
    found = history(
        (0, "state", "acquiring", "started"),
        (5, "state", "locked", ""),
        (20, "state", "held", "held by command"),
        (25, "state", "locked", ""),
        (30, "fault", "locked", "no answer"),
        (30, "state", "held", "link fault"),
        (33, "recovery", "held", ""),
        (34, "state", "locked", ""),
        (40, "state", "held", "held by command"),
        (41, "state", "locked", ""),
        (90, "state", "railed", "at the upper limit"),
        (95, "state", "searching", ""),
    )
    assert [found.time_in_s(LockState(state)) for state in ("locked", "held", "lost")] == [75, 10, 0]
    assert found.loss_count == 2
    assert found.losses[0] == (30, "held", "link fault", 4)
    assert found.losses[1][:3] == (90, "railed", "at the upper limit")
    assert np.isnan(found.losses[1].duration_s)
    assert found.longest_lock_s == (41, 90)
    starts_s = np.array([1.0, 6, 19, 26, 99])
    assert found.lock_numbers(starts_s, starts_s + 2).tolist() == [-1, 0, -1, 1, -1]


def test_a_recording_that_begins_in_lock_counts_from_its_start():
    found = history((60.1, "command", "locked", "recording"), (70, "gap", "lost", ""), span_s=(60, 100))
    assert found.time_in_s(LockState.LOCKED) == pytest.approx(40)
    assert not found.losses


def test_no_events_mean_no_lock():
    found = history()
    assert (found.time_in_s(LockState.LOCKED), found.longest_lock_s) == (0, None)
    assert found.lock_numbers(np.ones(1), np.ones(1)).tolist() == [-1]
