"""What to do after each reading: climb, prove the top, watch it, wait for a lost signal, or search."""

import math

import numpy as np

from lockfeed.controller.lock.align import design, resting, searching, status
from lockfeed.controller.lock.align.arrays import Array
from lockfeed.controller.lock.align.climb import first_expectation
from lockfeed.controller.lock.align.course import CLEAR, TOLERANCES, Course, Phase, Rules, dwell_for
from lockfeed.controller.lock.align.design import Top
from lockfeed.controller.lock.align.fit import Expectation, Line
from lockfeed.controller.lock.align.peak import Peak
from lockfeed.controller.lock.align.proof import Proof, Verdict
from lockfeed.controller.lock.align.trail import Stop
from lockfeed.controller.lock.align.watch import Watch

_GOOD_ENOUGH = 0.003, 0.02  # the depth that may be left: at first, and once much has been tried
_MOST_PROVEN = 0.012  # a proof that ends with this much expected depth still counts
_CURVED_SIGMAS = 2.5
_SURE_CONTRAST = 20.0  # until then the height is too uncertain to set the dwell by
_TOP_READINGS = 3  # repeats on the top measure the noise apart from any fit
_DARK_REPEATS = 6  # at one place, before the bench is called dark
_NOISY = 0.03  # of the height: a fit that claims more noise has it measured
_MOST_RETURNS = 3  # to the top at the end of a proof, as open-loop drives may miss it
_VISIBLE_SIGMAS = 6.0  # a side that a limit leaves less of a fall is not read


class Supervisor(Course):
    """Climbs and proves by itself, and leaves the other phases to `resting` and `searching`."""

    def read(self, position: Array, reading: float, rules: Rules) -> None:
        """Take a reading at the target."""
        self.sample += 1
        self.climb.arrive(position)
        if self.began is None and self.watch is None and self.search is None:
            self.began = reading
        if self.phase is Phase.WATCH:
            resting.watch_top(self, reading, rules)
        elif self.phase is Phase.WAIT:
            resting.await_signal(self, reading, rules)
        elif self.phase is Phase.SEARCH:
            searching.take(self, reading, rules)
        else:
            self._measuring(reading, rules)

    def pass_by(self, position: Array, reading: float) -> None:
        """Note a place on the way to the target, or one that gave no reading."""
        self.sample += 1
        self.climb.arrive(position)
        if self.phase in (Phase.CLIMB, Phase.PROVE) and math.isfinite(reading):
            self.climb.trail.here.add(reading, self.sample)

    def interrupt(self, rules: Rules) -> None:
        """Readings have been missing or ignored, so the bench may have changed unseen."""
        if self.phase is Phase.WATCH or (self.phase is Phase.WAIT and self.watch is not None):
            self.wait_at(self.setpoint, rules.patience)
        else:
            self.start_over(self.setpoint)

    def restart(self, at: Array) -> None:
        """Climb from a place to which someone else has moved the drives."""
        self.climb.trail.stops = [Stop(at)]
        self.climb.make_home()
        self.watch = self.search = self.began = None
        self.setbacks, self.best = 0, -math.inf
        self.start_over(at)

    def avoid(self, rules: Rules) -> None:
        """The target gives no reading, as when it overloads the detector: try another."""
        if self.phase is Phase.SEARCH and self.search is not None:
            searching.search_on(self, self.search, rules)
        elif self.phase not in (Phase.WATCH, Phase.WAIT) and (measured := self.climb.trail.measured):
            self.target = (self.target + measured[-1].position) / 2
            self.phase, self.proof = Phase.CLIMB, None

    def uncertainty(self, rules: Rules) -> Array | None:
        """The rms distance from setpoint to top. At rest it grows with the signal that has been lost."""
        if self.phase is Phase.WAIT:
            return None
        if (
            self.sigma is None
            or self.watch is None
            or self.climb.peak is None
            or self.phase is not Phase.WATCH
        ):
            return self.sigma
        softness = np.diag(np.linalg.inv(self.climb.peak.stiffness()))
        depth = self.watch.depth(self.allowed_loss(rules))
        return np.asarray(np.sqrt(self.sigma**2 + depth * softness / self.climb.axes))

    # Climbing and proving

    def _measuring(self, reading: float, rules: Rules) -> None:
        climb = self.climb
        if self.phase is not Phase.CHECK and climb.surprises(reading) and not self.doubted:
            self.doubted = True
            return None
        changed, self.doubted = self.doubted and climb.surprises(reading), False
        best = max(climb.trail.measured, key=lambda stop: stop.mean, default=None)
        climb.trail.here.add(reading, self.sample)
        self.owed -= 1
        if self.owed > 0:
            return None
        self.stops += 1
        if self.phase is Phase.CHECK:
            self.phase = Phase.CLIMB
            if climb.differs(reading, self.to_repeat):
                return self._changed(reading, rules)
        elif best is not None and climb.peak is not None and (changed or climb.is_stuck):
            self.phase, self.proof, self.to_repeat, climb.misses = Phase.CHECK, None, best.mean, 0
            climb.promised = None
            return self._go(climb.peak.centre, rules)
        climb.fit(self.sample)
        if self.watch is None and self.search is None and climb.peak is not None and climb.peak.stands_out:
            climb.home = climb.peak.centre
        top = self._locate(rules)
        if self.proof is not None and climb.peak is not None and top is not None:
            return self._proving(self.proof, climb.peak, top, rules)
        return self._climbing(top, rules)

    def _changed(self, reading: float, rules: Rules) -> None:
        self.lit = True
        if self.watch is not None and self.watch.is_dark(reading):
            self.lose(status.GONE, self.target, rules.patience)
        else:
            self.start_over(self.target)

    def _bounds(self, rules: Rules) -> tuple[Array, Array]:
        return np.minimum(self.climb.move_to(rules.low), 0), np.maximum(self.climb.move_to(rules.high), 0)

    def _go(self, move: Array, rules: Rules, readings: int = 1) -> None:
        self.target = np.clip(self.climb.command_for(move), rules.low, rules.high)
        self.owed = max(readings, self.dwell)

    def _locate(self, rules: Rules) -> Top | None:
        """Move the setpoint to the fitted top."""
        climb, peak = self.climb, self.climb.peak
        if peak is None:
            return None
        top, self.sigma = design.top(peak, climb.reach, *self._bounds(rules)), None
        self.setpoint = np.clip(climb.command_for(top.move), rules.low, rules.high)
        if climb.sees_signal:
            if peak.contrast > _SURE_CONTRAST:
                self.dwell = dwell_for(peak.noise, CLEAR * peak.height)
            if not top.short and np.all(design.significance(peak, top) > _CURVED_SIGMAS):
                self.sigma = np.sqrt(np.abs(np.diag(design.miss(peak, top))))
        return top

    @property
    def _good_enough(self) -> float:
        return min(_GOOD_ENOUGH[0] * max(self.stops / (self.climb.trail.room / 3), 1) ** 2, _GOOD_ENOUGH[1])

    def _climbing(self, top: Top | None, rules: Rules) -> None:
        climb, peak = self.climb, self.climb.peak
        self.phase, self.proof = Phase.CLIMB, None
        dark = not (climb.sees_signal or climb.calibrating) and self.stops >= 2 * climb.axes + 6
        noisy = peak is not None and self.stops > 2 * climb.axes + 2 and peak.noise > _NOISY * peak.height
        if (owed := (_DARK_REPEATS if dark else _TOP_READINGS * noisy) - climb.trail.repeats) > 0:
            self.owed = owed  # a poor fit also looks like noise, but repeats do not
            return None
        if dark:
            return searching.in_the_dark(self, rules)
        if self.stops > 2 * climb.trail.room:
            return (
                self._stalled(peak, rules) if peak and peak.stands_out else searching.in_the_dark(self, rules)
            )
        if peak and top and self.sigma is not None and design.expected_loss(peak, top) < self._good_enough:
            self.phase, self.proof = Phase.PROVE, Proof.plan(peak, top.free, self.dwell)
            return self._go(top.move, rules)
        return self._go(climb.next_move(top, *self._bounds(rules), self.dwell), rules)

    def _proving(self, proof: Proof, peak: Peak, top: Top, rules: Rules) -> None:
        here = self.climb.trail.here
        if proof.take(here):
            verdict = proof.judge(here, peak.noise)
            if verdict is Verdict.FAILED or self.sigma is None:
                return self._unproven(top, rules)
            if verdict is Verdict.PROVEN:
                off = float(np.diff(peak.z(np.array([0 * top.move, top.move])))[0])
                if (
                    design.expected_loss(peak, top) > max(2 * self._good_enough, _MOST_PROVEN)
                    or proof.returns > _MOST_RETURNS
                ):
                    return self._unproven(top, rules)
                if off < self._good_enough and not self.climb.falls_short(2 * self._good_enough):
                    return self._settle(peak, top, self.sigma, proof)
        low, high = self._bounds(rules)
        while (side := proof.side) is not None:
            point = np.clip(top.move + side.step, low, high)
            fall = -float(np.diff(peak.signal(np.array([top.move, point])))[0])
            side.cut_short = not np.array_equal(point, top.move + side.step)
            side.blocked = side.cut_short and fall < min(proof.fall / 2, _VISIBLE_SIGMAS * peak.noise)
            if not side.blocked:
                return self._go(point, rules)
        return self._go(top.move, rules, _TOP_READINGS * self.dwell)

    def _unproven(self, top: Top, rules: Rules) -> None:
        self.phase, self.proof = Phase.CLIMB, None
        self._go(self.climb.next_move(top, *self._bounds(rules), self.dwell), rules)

    def _settle(self, peak: Peak, top: Top, sigma: Array, proof: Proof) -> None:
        here, railed = self.climb.trail.here, not top.free.all()
        if self.watch is not None:
            # A fall that aligning did not win back was the source's, and is not worth so many moves.
            gained = here.mean - self.watch.level + 2 * peak.noise / math.sqrt(here.count)
            won = gained > (self.watch.reference - self.watch.level) / 3
            self.tolerance = float(np.clip(self.tolerance * (0.5 if won else 1.5), *TOLERANCES))
        self.watch = Watch(
            here.mean,
            here.count,
            min(peak.floor, here.mean - proof.fall),
            peak.noise,
            railed,
            here.mean,
            here.mean,
        )
        self.setpoint, self.began = self.target, None
        self.climb.make_home()
        if self.climb.drives is not None:
            self.climb.drives.confirm()
        self.sigma = np.hypot(sigma, top.move)
        if (plateau := self.climb.trail.plateau()) is not None:
            self.sigma = np.hypot(self.sigma, plateau)
            self.status.notice(status.SATURATED)
        if not railed:
            self.status.take_back(status.NO_TOP, status.INVERTED, status.PLAIN)
            self.climb.expected = Expectation(peak.stiffness(), Line(peak.floor, peak.height, peak.tails))
        self.phase, self.proof, self.search, self.setbacks, self.best = Phase.WATCH, None, None, 0, -math.inf
        self.status.change(status.AT_LIMIT if railed else status.PROVEN)

    def _stalled(self, peak: Peak, rules: Rules) -> None:
        """A long climb has proven no top. Its assumptions may be at fault, so the next begins afresh."""
        climb = self.climb
        if peak.floor + 0.9 * peak.height > self.best:
            self.best, self.setbacks = peak.floor + peak.height, 0
        self.setbacks += 1
        climb.expected = first_expectation(climb.axes)
        if climb.drives is not None:
            climb.drives.doubt()
        self.start_over(self.setpoint)
        if self.setbacks > 1:
            self.status.notice(status.NO_TOP)
            self.watch = None
            self.wait_at(self.setpoint, rules.patience << min(self.setbacks, 8))
