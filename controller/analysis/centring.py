"""Decides where a slow actuator goes, to bring a fast one back to its centre.

It rests until the fast one has left the middle of its range. The first time, it then climbs a stair of
growing steps until its effect stands out of the drift. From then on it steers by where the optimum is bound,
so that a lag causes no overshoot. Units are those of `slow_response`; the slow output runs from 0 to 1.
"""

import math
from dataclasses import dataclass
from enum import Enum, auto

from lockfeed.controller.analysis.slow_response import Belief, SlowResponse

# Shares of the way from the fast one's centre to its limits.
_WAKE, _ALERT, _REST = 1 / 3, 0.2, 0.08
_HURRY_TICKS = 600.0  # with less time left, the first probe begins at _ALERT
_WATCH_TICKS = 16  # to learn the drift, before the first move
_MOST_SPANS = 3000.0  # of the fast one, that the slow one may cover
_LEAST_EFFECT = 0.8  # amplitudes: less may be a chance turn of the drift
_SURE = 0.003  # of the sign: the doubt that is accepted
_UNSURE = 0.2  # and that which takes it back
_HUNCH = 0.05  # the doubt under which the stairs heed the likely sign
_MOST_TURNS = 4  # on a hunch
_RECALLED_STAIRS = 2.0  # by a turn: on a false hunch, a long climb would come down all at once
_GROWTH = 2.5  # from one stair to the next
_STAIRS = 20  # must fit in the time until the fast one reaches its limit
_SLACK = 1.5  # later on, fewer stairs remain
_STAIR_TICKS = (11.0, 50.0)  # shorter ones would outgrow the range within a dead time
_WAIT_STAIRS = 30  # a drift that took long to come leaves time for longer stairs
_FELT = 0.4  # amplitudes in one stair, beyond the drift
_CHANCE = 3.0  # times the rms by which the optimum wanders in one stair: less is not felt either
_PLAIN = 1.0  # amplitudes: the stair stops rising, and waits for what is still to come
_WARY_STAIRS = 3
_LONGEST_LAG = 25  # stairs: any smooth drift could pass for the effect of a longer one
_LAST_STAIR = 6  # times as long as the others
_PROBED = 0.5  # of the way to a limit: with no effect so far, it has none worth having
_SPEEDS = (0.04, 0.25)  # at which the fast one is brought back, in amplitudes a tick
_APPROACH_TICKS = 12.0
_RECALL_TICKS = 8.0
_WRITE_TICKS = 6  # an output that catches up this often is not too slow, but written seldom
_SETTLING_LAGS = 6.0
_SETBACK = 1.0  # amplitudes further out than the fast one has been since the slow one set out
_LARGEST_MOVE = 1.0  # in amplitudes, for an output that takes long over each


class Phase(Enum):
    RESTING = auto()
    PROBING = auto()
    CENTRING = auto()
    EXHAUSTED = auto()  # at its own limit
    USELESS = auto()  # it has shown no effect


@dataclass
class _Probe:
    origin: float
    drift: float  # before it began
    wander: float
    # Of this stair:
    rise: float
    ticks: float
    offset: float
    age: int = 0
    turns: int = 0
    wary: int = 0  # stairs for which it grows slowly, since an effect may be on its way

    @property
    def felt(self) -> float:
        return max(_FELT, _CHANCE * self.wander * math.sqrt(self.ticks))

    @property
    def end(self) -> float:
        return self.origin + _PROBED * ((self.rise > 0) - self.origin)

    @property
    def owes_other_way(self) -> bool:
        """It has turned on a false alarm, and the first way may have had more room."""
        return self.turns % 2 == 1 and abs(self.end - self.origin) < _PROBED / 4


class Centring:
    """`reach` is the way from the fast one's centre to a limit, and `step` the slow one's resolution."""

    def __init__(self, position: float, step: float, reach: float) -> None:
        self.response = SlowResponse(position, 2 * _MOST_SPANS * reach, 2 * reach)
        self.phase = Phase.RESTING
        #: None for as long as the sign is in doubt.
        self.known: Belief | None = None
        self._has_known = False
        self._step, self._wanted = step, position
        self._first_rise = max(2 / (2 * _MOST_SPANS * reach), step)
        self._probe: _Probe | None = None
        # Of the present way back to the centre:
        self._direction, self._trial_gain, self._nearest, self._furthest = 0.0, math.inf, 0.0, 0.0
        self._rested, self._behind = 0.0, 0
        self._position, self._still = position, 0

    def observe(self, optimum: float, sigma: float) -> None:
        settled = self.known is not None and self._still > _SETTLING_LAGS * self.known.lag
        self.response.observe(optimum, sigma, settled=settled)

    def try_again(self) -> None:
        """Give an output that showed no effect another chance."""
        if self.phase is Phase.USELESS:
            self.phase, self._probe = Phase.RESTING, None

    def resume(self, position: float) -> None:
        """After a time in which the optimum was out of sight."""
        self.response.lose_sight()
        self._wanted = position

    def stand_still(self) -> None:
        """In place of `decide`, for one tick. A stair goes on afterwards where it stopped."""
        self._rested += self.phase is Phase.RESTING
        if self._probe:
            self._probe.offset += self._probe.drift

    def decide(self, offset: float, reach: float, position: float) -> float:
        """Where to go in this tick, with the optimum `offset` from the centre. `response` is up to date."""
        self._position, self._still = position, self._still + 1 if position == self._position else 0
        if self.phase is Phase.RESTING and (abs(offset) < _ALERT * reach or self._rested < _WATCH_TICKS):
            return self._rest(position)
        belief = self.response.belief(reach)
        outward = max(belief.drift * math.copysign(1, offset), 1e-12)
        left = (reach - abs(offset)) / outward
        if (
            self.phase is Phase.RESTING
            and abs(offset) < _WAKE * reach
            and (self.known or left > _HURRY_TICKS)
        ):
            return self._rest(position)
        was_known = self.known
        is_sure = belief.doubt < _SURE and abs(belief.effect) > _LEAST_EFFECT
        self.known = belief if is_sure or (was_known and belief.doubt < _UNSURE) else None
        if self.known:
            self._has_known = True
            if not was_known:
                self.phase, self._direction = Phase.CENTRING, 0.0
            self._first_rise, self._probe = abs(self._probe.rise) if self._probe else self._first_rise, None
            return self._centre(belief, offset, reach, position)
        if abs(offset) < _REST * reach:
            self.try_again()
            return self._rest(position)
        return self._climb(belief, offset, position, left)

    def _rest(self, position: float) -> float:
        self.phase, self._wanted = Phase.RESTING, position
        self._rested += 1
        return position

    def _climb(self, belief: Belief, offset: float, position: float, left: float) -> float:
        """Each stair rises for half of its time and is level for the rest, which no drift imitates."""
        if not (probe := self._probe):
            rise = math.copysign(self._first_rise, 0.5 - position)
            ticks = min(
                max(left / _STAIRS, _STAIR_TICKS[0]), max(_STAIR_TICKS[1], self._rested / _WAIT_STAIRS)
            )
            probe = self._probe = _Probe(position, belief.drift, belief.wander, rise, ticks, offset)
            if self._has_known:  # the models keep their lags, or what they have learnt would be void
                probe.wary = _WARY_STAIRS
            else:
                self.response.expect_lags(_LONGEST_LAG * ticks)
        if self.phase is Phase.USELESS:
            way = abs(probe.rise) / probe.ticks
            self._wanted = min(max(probe.origin, position - way), position + way)
            return self._wanted
        self.phase, probe.age = Phase.PROBING, probe.age + 1
        surprise = math.copysign(1, probe.offset) * (offset - probe.offset - probe.drift * probe.age)
        if belief.doubt < _HUNCH and belief.lag < probe.ticks / 4:
            probe.wary = 0  # all that a stair does shows within it
        elif belief.doubt < _HUNCH or abs(surprise) > probe.felt:
            probe.wary = _WARY_STAIRS
        # The drift may prove faster than it seemed, but so does a large stair's own effect.
        if not probe.wary or abs(probe.rise) < _GROWTH * self._first_rise:
            probe.ticks = min(probe.ticks, max(_SLACK * left / _STAIRS, _STAIR_TICKS[0]))
        if belief.doubt < _HUNCH and probe.rise * belief.safe_gain * offset > 0 and probe.turns < _MOST_TURNS:
            self._turn(probe, offset)
        at_end = abs(position - probe.end) <= self._step + 1e-9
        if probe.age > probe.ticks * (_LAST_STAIR if at_end and not probe.owes_other_way else 1):
            self._next_stair(probe, offset, position, at_end)
        if probe.age <= probe.ticks / 2 and (surprise > -_PLAIN or probe.age == 1):
            ahead = probe.end - self._wanted
            by = math.copysign(min(2 * abs(probe.rise) / probe.ticks, abs(ahead)), ahead)
            self._move(by, position, abs(probe.rise) / 2)
        return self._wanted

    def _turn(self, probe: _Probe, offset: float) -> None:
        """Take back at once what went the wrong way, since behind a lag most of it has yet to arrive."""
        stairs = (self._wanted - probe.origin) / probe.rise
        self._wanted -= probe.rise * min(max(stairs, 0.0), _RECALLED_STAIRS)
        probe.rise, probe.turns = -probe.rise / _GROWTH, probe.turns + 1
        probe.age, probe.offset = 1, offset

    def _next_stair(self, probe: _Probe, offset: float, position: float, at_end: bool) -> None:
        """What looks like an effect is heeded at once, long before it is sure."""
        outward = math.copysign(1, offset)
        moved = outward * (offset - probe.offset)
        surprise = moved - outward * probe.drift * probe.age
        if at_end and not probe.owes_other_way:
            self.phase = Phase.USELESS
        elif at_end or (surprise > probe.felt and not probe.turns):
            probe.rise, probe.turns = -probe.rise, probe.turns + 1
        elif (surprise > -_FELT or moved > 0) and abs(self._wanted - position) <= self._step + abs(
            probe.rise
        ) / 10:
            probe.rise *= math.sqrt(_GROWTH) if probe.wary else _GROWTH
        probe.age, probe.offset, probe.wary = 1, offset, max(probe.wary - 1, 0)

    def _centre(self, belief: Belief, offset: float, reach: float, position: float) -> float:
        bound = offset + belief.ahead
        direction = -math.copysign(1, bound * belief.safe_gain)
        # It sets out, or turns round, only for good reason. A step too coarse would end further off.
        goes_on = self.phase is not Phase.RESTING and direction == self._direction
        needed = max((_REST if goes_on else _WAKE) * reach, abs(belief.gain) * self._step / 2)
        if abs(bound) < needed or (self.phase is Phase.RESTING and bound * offset < 0):
            return self._rest(position)
        if not goes_on:
            self._direction, self._trial_gain = direction, math.inf
            self._nearest = self._furthest = abs(offset)
        if (1 - position if direction > 0 else position) <= self._step + 1e-9:
            self.phase = Phase.EXHAUSTED
            return self._wanted
        self.phase, gain = Phase.CENTRING, self._gain_to_try(belief, abs(offset), position)
        outward = max(belief.drift * math.copysign(1, bound), 0.0)
        back = min(max(outward, _SPEEDS[0]), _SPEEDS[1], abs(bound) / max(_APPROACH_TICKS, belief.delay / 2))
        # What is on its way outwards, beyond the drift, can be taken back as fast as it was sent.
        excess = math.copysign(1, bound) * belief.ahead - outward * belief.delay - _SETBACK
        back += max(excess, 0.0) / _RECALL_TICKS
        self._move(direction * (outward + back) / gain, position, _LARGEST_MOVE / gain)
        return self._wanted

    def _gain_to_try(self, belief: Belief, distance: float, position: float) -> float:
        """Too great a gain asks for moves too tiny to disprove it. So they grow for as long as it fails."""
        believed = abs(belief.safe_gain)
        self._nearest, self._furthest = min(self._nearest, distance), max(self._furthest, distance)
        fails = distance > max(self._nearest + _SETBACK, self._furthest - _FELT)
        near = _LARGEST_MOVE / 2 / min(believed, self._trial_gain) + self._step
        self._behind = 0 if abs(self._wanted - position) < near else self._behind + 1
        grows = fails and self._behind < _WRITE_TICKS
        halving = 2 ** (1 / (_APPROACH_TICKS + belief.delay / 4))
        self._trial_gain = min(self._trial_gain / halving if grows else self._trial_gain * halving, believed)
        return self._trial_gain

    def _move(self, by: float, position: float, lead: float) -> None:
        """An output that cannot keep up must not build up a debt, so it is led by no more than `lead`.

        What was asked before stands: `position` may be older than a write, and would draw it to and fro.
        """
        room = lead + self._step - math.copysign(1, by) * (self._wanted - position)
        self._wanted = min(max(self._wanted + math.copysign(min(abs(by), max(room, 0.0)), by), 0.0), 1.0)
