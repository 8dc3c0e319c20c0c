"""A source that drops out on a schedule: a chopper, a gate, or skipped shots.

The output waits through each dropout, and its samples are left out, so that the lock sees a steady source.
Waiting begins as a trial, since an edge that the dither crosses is regular too. Only a source comes back, on
time, while the output stands still. Dropouts that keep no schedule stay in: their rate may be the signal.
Samples have the user's sign here, so that off is always lower.
"""

import math

from lockfeed.controller.kernels.basics import assign, clip
from lockfeed.controller.kernels.jit import hot_part, part
from lockfeed.controller.kernels.records import Gate, Vector

GATED, UNGATED = 1, 2  # news
_JUMP = 14.0  # times the least of three steps between samples; in white noise, 4.7 standard deviations
_KNOWN_JUMP = 4.0  # likewise, once the depth is known
_LEAST_DEPTH = 0.02  # of the known depth, for a signal with no noise
_CALM_MEMORY = 32  # samples
_MEMORY = 8  # dropouts
_JITTER = 0.05  # of the interval, beside one sample
_REGULAR, _REGULAR_SAMPLES = 4, 96  # dropouts in a row, and their span, that earn a trial
_PROOF, _MOST_TRUST = 4, 16  # dropouts on time, less those that were not
_STRAYS = 2  # it takes so many dropouts to learn a schedule
_OVERDUE = 1.25  # durations; by then the signal has really fallen
_LONGEST = 200  # samples; waiting longer would hide a loss
_UNTIMED = 1e9  # samples: the next dropout has none before it to be timed from
_MOST_DOUBLINGS = 8


@hot_part
def is_on(gate: Gate, setpoint: Vector, y: float) -> bool:
    """Whether this sample counts. If not, the output must stay where it is."""
    gate.since += 1
    if gate.off or gate.last - y > _least_fall(gate):
        if not gate.trust:
            _watch(gate, setpoint, y)
        elif _waits(gate, y):
            return False
    step, gate.count = abs(y - gate.last), min(gate.count + 1, _CALM_MEMORY)
    gate.calm += (min(step, gate.step, gate.step_before) - gate.calm) / gate.count
    gate.last, gate.step, gate.step_before = y, step, gate.step
    return True


@hot_part
def _least_fall(gate: Gate) -> float:
    if not gate.trust:  # noise must not break into a schedule that is being timed
        least = max(_JUMP * gate.calm, gate.depth / 3 if gate.since < _LONGEST else 0.0)
        return least if gate.count == _CALM_MEMORY else math.inf
    return max(clip(gate.depth / 2, _KNOWN_JUMP * gate.calm, _JUMP * gate.calm), _LEAST_DEPTH * gate.depth)


@part
def is_suspected(gate: Gate, patient: bool) -> bool:
    """Whether a few more samples may prove a gate."""
    due = gate.since < 2 * (gate.interval if gate.streak > 1 else patient * _LONGEST)
    return not gate.proved and gate.seen > 0 and gate.strays <= _STRAYS and due


@part
def is_frequent(gate: Gate) -> bool:
    """Whether so many dropouts have kept a schedule that a blank should time them."""
    return not gate.proved and gate.seen - gate.strays >= max(_STRAYS, gate.seen // 3)


@part
def watch_afresh(gate: Gate) -> None:
    """The dither stops, and so can no longer hide dropouts or cause them."""
    gate.seen = gate.strays = gate.refuted = 0


@part
def take_gate_news(gate: Gate) -> int:
    news, gate.news = gate.news, 0
    return news


@part
def _begin_dropout(gate: Gate, y: float) -> None:
    gate.gap, gate.since, gate.fall, gate.top = gate.since, 0, gate.last - y, y


@part
def _is_on_time(gate: Gate, cycles: float) -> bool:
    slack = 1 + _JITTER * gate.interval
    return abs(gate.gap - cycles * gate.interval) < slack and abs(gate.off - gate.duration) < slack


@part
def _learn(gate: Gate, count: int) -> None:
    gate.interval += (gate.gap - gate.interval) / count
    gate.duration += (gate.off - gate.duration) / count
    gate.depth += (gate.fall - gate.depth) / min(count, 2)


@part
def _watch(gate: Gate, setpoint: Vector, y: float) -> None:
    """Time the dropouts, while the dither goes on."""
    if not gate.off or gate.last - y > gate.fall:
        _begin_dropout(gate, y)
        gate.off = 1
    elif 2 * (y - gate.last) < gate.fall:
        gate.off = gate.off + 1 if gate.off < _LONGEST else 0
    else:
        if not _is_on_time(gate, 1.0):
            gate.streak, gate.strays = 0, gate.strays + 1
            assign(gate.origin, setpoint)
        gate.streak, gate.seen = gate.streak + 1, gate.seen + 1
        _learn(gate, min(gate.streak, _MEMORY))
        regular = gate.streak >> gate.refuted
        gate.off, gate.trust = 0, regular >= _REGULAR and regular * gate.interval >= _REGULAR_SAMPLES


@part
def _waits(gate: Gate, y: float) -> bool:
    if not gate.off:
        _begin_dropout(gate, y)
    elif gate.last - y < min(_least_fall(gate), gate.fall / 2):
        _end_dropout(gate)
        return False
    gate.off, gate.top = gate.off + 1, max(gate.top, y)
    if gate.off < _OVERDUE * gate.duration + 2:
        return True
    # The wait has outlasted a dropout, so its highest sample is the signal as it now is.
    gate.last, gate.off, gate.since = gate.top, 0, _UNTIMED
    if not gate.proved:
        _trust(gate, -1)
    return gate.last - y > _least_fall(gate)


@part
def _end_dropout(gate: Gate) -> None:
    cycles = max(math.floor(min(gate.gap / gate.interval, _MEMORY) + 0.5), 1)
    if cycles == 1 and _is_on_time(gate, 1.0):
        _learn(gate, _MEMORY)
        _trust(gate, 1)
    elif cycles < _MEMORY and not _is_on_time(gate, cycles):  # some go unseen where the signal is weak
        _trust(gate, -1)
    gate.off = 0


@part
def _trust(gate: Gate, change: int) -> None:
    gate.trust = min(gate.trust + change, _MOST_TRUST)
    if gate.trust == 0:
        gate.news = UNGATED if gate.proved else 0
        gate.refuted = 0 if gate.proved else min(gate.refuted + 1, _MOST_DOUBLINGS)
        gate.proved, gate.streak, gate.strays = 0, 0, gate.strays + 1
    elif gate.trust > _PROOF and not gate.proved:
        gate.proved, gate.trust, gate.news = 1, _MOST_TRUST, GATED
