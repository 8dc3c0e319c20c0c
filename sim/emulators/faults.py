"""What can go wrong on a link.

A fault strikes a reply, counted and not timed, so that a seeded schedule unfolds alike on any computer.
"""

import random
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum


class FaultKind(StrEnum):
    LATE = "late"  # this reply and all behind it wait until `messages` more have arrived
    MISSING = "missing"
    SPLIT = "split"  # in two pieces, a moment apart
    DOUBLED = "doubled"
    DOUBLED_LATE = "doubled_late"  # the copy leaves just after the next message has arrived
    GARBLED = "garbled"
    OVERLOAD = "overload"
    NEGATIVE_OVERLOAD = "negative_overload"
    NOT_MEASURED = "not_measured"
    NAN = "nan"
    DISCONNECT = "disconnect"  # a connection drops, or a serial port vanishes, for `outage_s`
    POWER_CYCLE = "power_cycle"  # defaults return, and nothing is heard for `outage_s`


SPOILED_NUMBERS = {
    FaultKind.OVERLOAD: "+9.90000000E+37",
    FaultKind.NEGATIVE_OVERLOAD: "-9.90000000E+37",
    FaultKind.NOT_MEASURED: "+9.91000000E+37",
    FaultKind.NAN: "NaN",
}


@dataclass(frozen=True)
class Fault:
    """One fault, which lets `after` replies pass before it strikes."""

    kind: FaultKind
    after: int = 0
    messages: int = 1
    outage_s: float = 0.0
    seed: int = 0


def random_schedule(
    seed: int, *, faults: int = 5, replies: int = 500, kinds: Sequence[str] = tuple(FaultKind)
) -> list[Fault]:
    """Faults within the next `replies` replies. Many come in bursts, and so strike during a recovery."""
    rng = random.Random(seed)
    schedule: list[Fault] = []
    for _ in range(faults):
        burst = schedule and rng.random() < 0.5
        after = schedule[-1].after + rng.randint(1, 4) if burst else rng.randrange(replies)
        kind = FaultKind(rng.choice(kinds))
        schedule.append(Fault(kind, after, rng.randint(1, 3), rng.choice((0.0, 0.02)), rng.getrandbits(32)))
    return schedule
