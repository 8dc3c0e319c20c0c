"""Time in lock, and each loss of it, from a run's events."""

import math
from array import array
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lockfeed.controller.states import LockState
from lockfeed.controller.telemetry import Event, EventKind

STATES = tuple(LockState)
_LOSSES_LISTED = 100


class Loss(NamedTuple):
    time_s: float
    state: LockState
    cause: str
    duration_s: float = math.nan  # until the lock was back; NaN if it never was


@dataclass
class History:
    """The states of a run: `states[i]`, an index into `STATES`, lasts from `edges_s[i]` to the next edge."""

    edges_s: NDArray[np.float64]
    states: NDArray[np.int8]
    loss_count: int = 0
    losses: list[Loss] = field(default_factory=list)  # the first hundred

    def time_in_s(self, state: LockState) -> float:
        return float(np.diff(self.edges_s)[self.states == STATES.index(state)].sum())

    @property
    def locks_s(self) -> NDArray[np.float64]:
        """The start and the end of each unbroken lock, as (n, 2)."""
        locked = np.flatnonzero(self.states == STATES.index(LockState.LOCKED))
        return np.column_stack((self.edges_s[locked], self.edges_s[locked + 1]))

    @property
    def longest_lock_s(self) -> tuple[float, float] | None:
        locks_s = self.locks_s
        return tuple(locks_s[np.argmax(np.diff(locks_s))].tolist()) if len(locks_s) else None

    def lock_numbers(self, start_s: NDArray[np.float64], end_s: NDArray[np.float64]) -> NDArray[np.intp]:
        """Which lock each range of time lies wholly within, or -1."""
        locks_s = np.vstack((self.locks_s, [-math.inf, -math.inf]))
        number = locks_s[:-1, 0].searchsorted(start_s, "right") - 1
        return np.where(end_s < locks_s[number, 1], number, -1)


def lock_history(events: Iterable[Event], start_s: float, stop_s: float) -> History:
    """Follow the state through events in order of time.

    A lock that ends in `held` was paused, not lost, unless a fault was the reason.
    """
    edges_s, states = array("d"), array("b")
    losses: list[Loss] = []
    count, state, faulty, unlocked = 0, None, False, False
    for event in events:
        if event.kind in (EventKind.FAULT, EventKind.RECOVERY):
            faulty = event.kind == EventKind.FAULT
        # Other events repeat the state, which only the first one is needed for.
        if event.state == state or (state and event.kind != EventKind.STATE):
            continue
        if state == LockState.LOCKED and (faulty or event.state != LockState.HELD):
            count += 1
            if unlocked := len(losses) < _LOSSES_LISTED:
                losses.append(Loss(event.time_s, event.state, event.message))
        elif event.state == LockState.LOCKED and unlocked:
            losses[-1] = losses[-1]._replace(duration_s=event.time_s - losses[-1].time_s)
            unlocked = False
        edges_s.append(start_s if state is None and event.kind != EventKind.STATE else event.time_s)
        states.append(STATES.index(state := event.state))
    edges = np.maximum.accumulate(np.clip([*edges_s, stop_s], start_s, stop_s))
    return History(edges, np.array(states, np.int8), count, losses)
