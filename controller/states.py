"""The states of a lock."""

from enum import StrEnum


class LockState(StrEnum):
    """What the lock is doing."""

    SEARCHING = "searching"
    ACQUIRING = "acquiring"
    LOCKED = "locked"
    RAILED = "railed"
    LOST = "lost"
    HELD = "held"
