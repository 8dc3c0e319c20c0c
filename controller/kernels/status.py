"""Changes of state, by the table in `states`, and the log that Python reads them from."""

import numpy as np

from lockfeed.controller.kernels.jit import part
from lockfeed.controller.kernels.layout import Record
from lockfeed.controller.kernels.records import LOG_LENGTH
from lockfeed.controller.states import REASONS, TRANSITIONS, LockState, Notice, Reason

STATES = tuple(LockState)
SEARCHING, ACQUIRING, LOCKED, RAILED, LOST, HELD = range(len(STATES))

_NEXT = np.array(
    [
        [
            STATES.index(row[trigger]) if trigger in row else -1
            for trigger, _ in map(REASONS.__getitem__, Reason)
        ]
        for row in map(TRANSITIONS.__getitem__, STATES)
    ]
)


@part
def fire(lock: Record, reason: Reason) -> None:
    """Make the change of state that the table gives for this reason, if any, and log it."""
    status = lock.status
    state = _NEXT[status.state, reason.value]
    if state >= 0:
        status.state, status.reason = state, reason.value
        status.streak = status.waited = 0
        status.log_state[status.logged % LOG_LENGTH] = state
        status.log_reason[status.logged % LOG_LENGTH] = reason.value
        status.logged += 1
        status.news = 1


@part
def notify(lock: Record, notice: Notice) -> None:
    lock.status.notices |= 1 << notice.value
    lock.status.news = 1
