"""`Seeker(settled=True)`, on peaks whose tops are known by construction."""

import json
import math
import pickle

import numpy as np
import pytest

from lockfeed.controller import Seeker, SettingsError

SHAPES = {
    "gaussian": lambda r: math.exp(-r * r),
    "lorentzian": lambda r: 1 / (1 + 1.7 * r * r),
    "parabola": lambda r: 1 - 0.6 * r * r,
    "flat-top": lambda r: math.exp(-(r**4)),
}


class Bench:
    """A peak of height 1, three times as wide one way as another, behind drives. The start is at 0."""

    def __init__(self, axes=2, shape="gaussian", distance=1.2, noise=0.004, play=0.0, reverse=1.0, seed=0):
        self.rng, self.shape = np.random.default_rng(seed), SHAPES[shape]
        self.noise, self.play, self.reverse = noise, play, reverse
        turn = np.linalg.qr(self.rng.normal(size=(axes, axes)))[0]
        self.to_radii = (turn / np.geomspace(1, 3, axes)).T
        self.top, self.asked, self.shaft, self.load = np.zeros((4, axes))
        self.power, self.moves = 1.0, 0
        self.knock(distance)

    def knock(self, radii):
        self.top = self.top + np.linalg.solve(
            self.to_radii, np.full(len(self.top), radii / len(self.top) ** 0.5)
        )

    @property
    def share(self):
        return self.shape(np.linalg.norm(self.to_radii @ (self.load - self.top)))

    def seeker(self, amplitude=0.15, limits=(-20, 20), **more):
        open_loop = self.play > 0 or self.reverse != 1
        return Seeker(0 * self.top, amplitude, limits, settled=True, open_loop=open_loop, **more)

    def read(self, command):
        move, self.asked = command - self.asked, command
        self.moves += bool(move.any())
        self.shaft = self.shaft + np.where(move < 0, move * self.reverse, move)
        self.load = np.clip(self.load, self.shaft - self.play / 2, self.shaft + self.play / 2)
        return self.power * self.share + self.rng.normal(0, self.noise)

    def run(self, seeker, readings, until=None, meter=lambda y: y):
        """The states, one for each reading. With `until`, that state ends the run, and must come."""
        states = []
        while len(states) < readings and (until is None or states[-1:] != [until]):
            seeker.tell(meter(self.read(seeker.ask())))
            states.append(seeker.state)
        assert until in (None, seeker.state), seeker.history
        return states

    def aligned(self, **more):
        seeker = self.seeker(**more)
        self.run(seeker, 80, "locked")
        return seeker


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("axes", [1, 3])
def test_it_locks_on_the_top_and_its_uncertainty_covers_the_miss(shape, axes):
    bench = Bench(axes, shape)
    seeker = bench.aligned()
    assert bench.share > 0.98
    assert np.all(np.abs(seeker.setpoint - bench.top) < 3 * seeker.uncertainty)
    assert np.all(seeker.uncertainty < 0.3)


def test_eight_coupled_axes_take_under_twice_the_unknowns_of_a_quadratic():
    bench = Bench(8)
    bench.run(bench.seeker(), 2 * 45, "locked")
    assert bench.share > 0.98


@pytest.mark.parametrize(("offset", "scale"), [(1e4, 1), (-7, 1), (0, 1e-12), (3, -1), (0, -1e9)])
def test_background_scale_and_sign_do_not_matter(offset, scale):
    bench = Bench()
    bench.run(bench.seeker(goal="max" if scale > 0 else "min"), 40, "locked", lambda y: offset + scale * y)
    assert bench.share > 0.98


@pytest.mark.parametrize("amplitude", [0.03, 0.6])
def test_the_amplitude_may_be_several_times_off(amplitude):
    bench = Bench()
    bench.aligned(amplitude=amplitude)
    assert bench.share > 0.98


@pytest.mark.parametrize("drives", [{"play": 0.3}, {"play": 1.2}, {"reverse": 0.65}, {"reverse": 1.4}])
def test_open_loop_drives_are_aligned_by_the_signal(drives):
    bench = Bench(**drives)
    bench.aligned()
    assert bench.share > 0.98


def test_it_searches_outward_from_the_dark():
    bench = Bench(distance=4)
    assert "searching" in bench.run(bench.seeker(), 200, "locked")
    assert bench.share > 0.98


def test_a_start_that_noise_hides_is_not_given_up_as_dark():
    bench = Bench(noise=0.15)
    seeker = bench.seeker()
    bench.run(seeker, 700, "locked")
    assert bench.share > 0.95
    assert not seeker.notices


@pytest.mark.parametrize("meter", [lambda y: y, lambda y: 3.0, lambda y: round(100 * y)])
def test_no_peak_is_no_lock(meter):
    bench = Bench()
    bench.power, seeker = 0.0, bench.seeker()
    assert "locked" not in bench.run(seeker, 300, meter=meter)
    assert seeker.state == "searching"
    assert np.isinf(seeker.uncertainty).all()
    assert not seeker.notices


def test_an_axis_with_no_effect_is_named_and_the_moves_end():
    bench, seeker = Bench(), Seeker([0, 0], 0.15, settled=True)
    bench.to_radii = np.diag([1.0, 0.0])
    bench.top[0] = 0.8
    assert "locked" not in bench.run(seeker, 330)
    assert "may have no effect" in seeker.notices[0]
    moves = bench.moves
    bench.run(seeker, 50)
    assert bench.moves == moves
    assert bench.share > 0.98


def test_an_inverted_detector_is_named():
    bench = Bench()
    seeker = bench.seeker()
    assert "locked" not in bench.run(seeker, 100, meter=lambda y: -y)
    assert 'set goal to "min"' in seeker.notices[0]


def test_a_saturated_detector_is_named():
    bench = Bench()
    seeker = bench.seeker()
    bench.run(seeker, 150, "locked", lambda y: min(y, 0.7))
    assert "saturated" in seeker.notices[0]


def test_limits_and_the_step_limit_hold_and_a_top_beyond_them_is_railed():
    seeker, asked = Seeker([0, 0], 0.15, (-0.5, 0.5), max_step=0.2, settled=True), [np.zeros(2)]
    for _ in range(100):
        asked.append(x := seeker.ask())
        seeker.tell(math.exp(-((x[0] - 1) ** 2) - (x[1] - 0.2) ** 2))
    assert np.abs(asked).max() <= 0.5
    assert np.abs(np.diff(asked, axis=0)).max() <= 0.2
    assert seeker.state == "railed"
    assert seeker.setpoint == pytest.approx([0.5, 0.2], abs=0.03)


def test_a_steady_peak_costs_no_move_even_with_spikes():
    bench = Bench()
    seeker, moves = bench.aligned(), bench.moves
    assert set(bench.run(seeker, 3000, meter=lambda y: y - 5 * (bench.rng.random() < 0.005))) == {"locked"}
    assert bench.moves == moves


@pytest.mark.parametrize("drives", [{}, {"play": 0.3, "reverse": 0.8}])
@pytest.mark.sampled(1)
def test_drift_is_followed_with_few_moves(drives):
    bench = Bench(**drives)
    seeker, moves, shares = bench.aligned(limits=None), bench.moves, []
    for _ in range(300):  # three widths in all
        bench.knock(0.01)
        bench.run(seeker, 20)
        shares.append(bench.share)
    assert np.mean(shares) > 0.98
    assert bench.moves - moves < 0.04 * 6000


def test_counts_that_creep_to_a_limit_end_the_moves_before_the_light_is_lost():
    bench = Bench(reverse=0.7)
    seeker = bench.aligned(limits=(-8, 8))
    for _ in range(40):
        bench.knock(0.2)
        bench.run(seeker, 40)
        if seeker.state != "locked":
            break
    assert (seeker.state, bench.share > 0.9) == ("railed", True)
    assert "crept" in seeker.reason
    seeker.retune(limits=(-30, 30))
    bench.run(seeker, 60, "locked")


def test_realign_waits_for_the_fall_that_was_asked():
    bench = Bench()
    seeker, moves = bench.aligned(realign=0.2), bench.moves
    bench.knock(0.35)  # costs 12 %
    assert set(bench.run(seeker, 100)) == {"locked"}
    assert bench.moves == moves
    assert np.all(np.abs(seeker.setpoint - bench.top) < 3 * seeker.uncertainty)
    bench.knock(0.25)  # 30 %
    bench.run(seeker, 10, "acquiring")
    bench.run(seeker, 60, "locked")
    assert bench.share > 0.98


def test_aligning_once_never_moves_again_and_admits_a_loss():
    bench = Bench()
    seeker, moves = bench.aligned(realign=False), bench.moves
    bench.knock(0.7)
    assert bench.run(seeker, 300)[10:] == ["lost"] * 290
    assert bench.moves == moves
    seeker.retune(realign=True)
    bench.run(seeker, 80, "locked")
    assert bench.share > 0.98


def test_a_short_block_of_the_beam_moves_nothing():
    bench = Bench()
    seeker, moves = bench.aligned(), bench.moves
    bench.power = 0.0
    assert bench.run(seeker, 60)[5:] == ["lost"] * 55
    bench.power = 1.0
    bench.run(seeker, 15, "locked")
    assert bench.moves == moves


@pytest.mark.parametrize("drives", [{}, {"play": 0.2, "reverse": 0.8}])
def test_a_long_darkness_does_not_lose_the_place(drives):
    bench = Bench(**drives)
    seeker = bench.aligned()
    bench.power = 0.0
    assert "searching" in bench.run(seeker, 900)
    bench.power = 1.0
    bench.run(seeker, 120, "locked")
    assert bench.share > 0.98


def test_a_hold_rests_and_missing_readings_are_no_lock():
    bench = Bench()
    seeker = bench.seeker()
    bench.run(seeker, 4)
    seeker.hold()
    setpoint = seeker.setpoint
    assert set(bench.run(seeker, 20, meter=lambda y: 100 * y)) == {"held"}
    assert np.array_equal(seeker.ask(), setpoint)
    seeker.resume()
    bench.run(seeker, 40, "locked")
    bench.run(seeker, 50, "lost", lambda y: math.nan)
    bench.run(seeker, 10, "locked")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("drives", [{}, {"play": 0.2}])
def test_a_restored_seeker_goes_on_exactly_from_every_phase(drives):
    bench = Bench(distance=3, **drives)
    seeker = bench.seeker(hold_samples=5, limits=None)
    twin, states = pickle.loads(pickle.dumps(seeker)), set()
    for count in range(150):
        bench.power = float(not 110 < count < 125)
        assert np.array_equal(twin.ask(), seeker.ask())
        reading = bench.read(seeker.ask())
        seeker.tell(reading)
        twin.tell(reading)
        twin = Seeker.from_json(twin.to_json())
        states.add(twin.state)
    assert twin.to_json() == seeker.to_json()
    assert states == {"searching", "acquiring", "locked", "lost"}


def test_the_state_does_not_grow_with_the_run():
    bench = Bench()
    bench.power, seeker, sizes = 0.0, bench.seeker(), []
    for _ in range(2):
        bench.run(seeker, 500)
        sizes.append(len(json.dumps(json.loads(seeker.to_json())["alignment"])))
    assert sizes[1] < 1.1 * sizes[0]


def test_numbers_in_give_numbers_out():
    seeker = Seeker(0, 0.15, settled=True)
    for _ in range(30):
        seeker.tell(5 - (seeker.ask() - 1) ** 2)
    assert isinstance(seeker.ask(), float)
    assert (seeker.setpoint, seeker.level, seeker.curvature) == pytest.approx((1, 5, -2), rel=0.1)
    for bad in ("3", None, [1, 2]):
        with pytest.raises(SettingsError, match="one number"):
            seeker.tell(bad)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"open_loop": True}, "open_loop needs settled=True"),
        ({"realign": 0.1}, "realign needs settled=True"),
        ({"settled": "yes"}, "True or False"),
        ({"settled": True, "realign": 10}, "such as 0.1"),
        ({"settled": True, "period": 12}, "period belongs to the dither"),
        ({"settled": True, "method": "lif2"}, "method belongs to the dither"),
    ],
)
def test_settings_that_do_not_go_together_are_refused(arguments, words):
    with pytest.raises(SettingsError, match=words):
        Seeker(0, 0.1, **arguments)


def decibels(power):
    """A meter whose last digit is a hundredth of the peak."""
    return 10 * math.log10(shown) if (shown := round(power, 2)) > 0 else -math.inf


@pytest.mark.parametrize("distance", [1.5, 4], ids=["dim", "dark"])
def test_minus_infinity_is_darkness_and_no_fault(distance):
    bench = Bench(distance=distance, noise=0.001)
    seeker = bench.seeker()
    bench.run(seeker, 3, meter=decibels)
    seeker = Seeker.from_json(seeker.to_json())
    bench.run(seeker, 400, "locked", decibels)
    assert bench.share > 0.95
    assert all("no valid" not in change.reason for change in seeker.history)


def test_a_lock_takes_back_the_notice_that_there_is_no_peak():
    bench = Bench()
    seeker = bench.seeker()
    bench.run(seeker, 100, meter=lambda y: -y)
    assert seeker.notices
    bench.run(seeker, 1500, "locked")
    assert not seeker.notices
