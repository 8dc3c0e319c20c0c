import math
import threading
import types
from functools import partial

import pytest

from lockfeed.controller import InstrumentError, LockfeedError, SettingsError, commands
from lockfeed.controller.hardware.sampler import POLL_S
from lockfeed.controller.hardware.settled import SettledSampler
from lockfeed.controller.rig.rig import controller_of


@pytest.fixture
def bench(motor_rig):
    return partial(motor_rig, amplitude=0.1)


def counts(stage):
    return [drive.count for drive in stage.drives.values()]


def when_past(stage, place, action):
    """Do `action` once, in the loop's thread, as the first motor passes `place`."""
    is_moving, pending = stage.is_moving, [action]

    def watched(self, channel):
        if pending and counts(stage)[0] > place:
            pending.pop()()
        return is_moving(channel)

    stage.is_moving = types.MethodType(watched, stage)


def from_outside(rig, command):
    """As another thread gives it, since a callback's hold waits its turn."""
    thread = threading.Thread(target=controller_of(rig).submit, args=(command,))
    thread.start()
    thread.join()


def settled(rig):
    """A sampler on the rig's bench, for the test's own thread."""
    rig.check()
    sampler = SettledSampler(controller_of(rig).run.context)
    sampler.plan()
    return sampler


@pytest.mark.parametrize("one_at_a_time", [False, True])
def test_a_reading_follows_the_end_of_the_move_and_the_settling(bench, one_at_a_time):
    rig, stage = bench(settle=0.3, loop={"settle": 0.2}, one_at_a_time=one_at_a_time)
    sampler, clock = settled(rig), stage.clock
    began_s = last_s = clock.now_s()
    sampler.depart([5, 5])
    while not sampler.arrived():
        assert clock.now_s() - last_s <= POLL_S + 1e-9
        last_s = clock.now_s()
    assert clock.now_s() - began_s == pytest.approx(1 + one_at_a_time + 0.3 + 0.2 + 0.025, abs=0.025)
    assert sampler.measure() == pytest.approx(1)


def test_targets_pass_the_guard_and_a_motor_in_place_is_spared(bench):
    rig, stage = bench(speed=100)
    sampler = settled(rig)
    sampler.depart([99, math.nan])
    while not sampler.arrived():
        pass
    assert counts(stage) == [10, 4]
    assert [drive.moves for drive in stage.drives.values()] == [1, 0]


def test_max_slew_cuts_a_move_into_pieces(bench):
    rig, stage = bench(speed=100, axis={"max_slew": 2})
    sampler = settled(rig)
    began_s = stage.clock.now_s()
    sampler.depart([8, 4])
    while not sampler.arrived():
        assert counts(stage)[0] - 4 <= 2 * (stage.clock.now_s() - began_s + POLL_S)
    assert counts(stage) == [8, 4]


def test_a_sweep_reads_only_at_rest(bench):
    rig, stage = bench(start=[4, 5], speed=20)
    found = rig.sweep("x1", points=41)
    assert found.signal == pytest.approx([2 ** (-4 * (x / 4 - 5) ** 2) for x in range(41)])
    assert counts(stage) == [4, 5]


@pytest.mark.parametrize("command", [commands.Hold(), commands.Stop()])
@pytest.mark.parametrize("work", ["move", "start", "sweep"])
def test_hold_and_stop_halt_a_stage_where_it_is(bench, command, work):
    rig, stage = bench(axis={"start": 9}, one_at_a_time=True)
    when_past(stage, 6, lambda: from_outside(rig, command))
    if work == "start":
        rig.start()
        while rig.running and rig.snapshot.reason != "held by command":
            rig.wait(0.1)
    else:
        with pytest.raises(LockfeedError, match="interrupted"):
            rig.move_to([9, 9]) if work == "move" else rig.sweep("x1", points=5)
    rig.stop()
    assert counts(stage) == pytest.approx([6.025, 4], abs=0.025)
    assert list(rig.setpoint.values()) == counts(stage)
    assert rig.snapshot.reason.startswith("parked at x1 = 6.0")


def test_a_parking_value_is_travelled_to(bench):
    rig, stage = bench(axis={"park": 1})
    rig.move_to([5, 5])
    rig.stop()
    assert counts(stage) == [1, 1]


def test_a_limit_switch_is_named_and_halts_the_other_motor(bench):
    rig, stage = bench(switches=[0, 6])
    with pytest.raises(InstrumentError, match=r"stage.x1 ran into a limit switch at 6\. .*narrow"):
        rig.move_to([9, 0.5])
    rig.stop()
    assert counts(stage) == pytest.approx([6, 2], abs=0.05)


def test_a_stall_is_named(bench):
    rig, stage = bench()
    when_past(stage, 5, lambda: setattr(stage.drives["x1"], "jammed", True))
    with pytest.raises(InstrumentError, match=r"stage.x1 has stalled at 5.*obstacle"):
        rig.move_to([9, 4])
    assert not stage.drives["x1"].direction


def test_a_move_that_ends_early_is_named(bench):
    rig, stage = bench()
    when_past(stage, 5, stage.drives["x1"].halt)
    with pytest.raises(InstrumentError, match=r"stage.x1 stopped at 5.* on its way to 9"):
        rig.move_to([9, 4])


@pytest.mark.parametrize(
    ("keys", "error", "words"),
    [
        ({"homed": False}, InstrumentError, "not homed.*lockfeed home"),
        ({"start": [4, 12]}, SettingsError, "stands at 12, outside limits"),
    ],
)
def test_nothing_moves_from_a_doubtful_start(bench, keys, error, words):
    rig, stage = bench(**keys)
    with pytest.raises(error, match=words):
        rig.move_to([5, 5])
    rig.stop()
    assert [drive.moves for drive in stage.drives.values()] == [0, 0]


def test_a_count_that_restarts_does_not_send_the_motor_back_to_the_old_one(bench):
    rig, stage = bench()
    sampler = settled(rig)
    stage.drives["x1"].recount(0)
    sampler.depart([4.1, 4])
    with pytest.raises(InstrumentError, match="is at 0, and no longer at 4"):
        sampler.arrived()
    assert stage.drives["x1"].load == 4


def test_a_move_that_outlives_its_link_is_halted_when_the_link_is_back(bench):
    rig, stage = bench(speed=0.1)
    connect = stage.connect
    when_past(stage, 4.1, lambda: stage.simulation.pull_cable(True))
    stage.connect = lambda: (stage.simulation.pull_cable(False), connect())[1]
    with pytest.raises(InstrumentError, match="cable is pulled"):
        rig.move_to([9, 4])
    rig.wait(0.5)
    assert counts(stage) == pytest.approx([4.1, 4], abs=0.02)


def test_homing_goes_by_the_reference_mark_to_the_start_and_only_where_needed(bench):
    rig, stage = bench(homed=False, axis={"limits": [2, 10]})
    lowest = []
    apply = stage.drives["x1"]._apply
    stage.drives["x1"]._apply = lambda load: (lowest.append(load), apply(load))
    stage.drives["x1"].recount(-70)
    assert rig.home("x1") == {"x1": 6}
    assert (min(lowest), stage.drives["x1"].load, stage.drives["x2"].moves) == pytest.approx(
        (0, 6, 0), abs=1e-9
    )
    assert rig.home() == {"x2": 6}
    assert rig.home() == {}
    rig.move_to([5, 5])
    assert counts(stage) == [5, 5]


def test_a_hold_halts_the_homing(bench):
    rig, stage = bench(homed=False, start=[-4, 4])
    when_past(stage, -2, lambda: from_outside(rig, commands.Hold()))
    with pytest.raises(LockfeedError, match="interrupted"):
        rig.home()
    rig.wait(0.1)
    assert counts(stage) == pytest.approx([-2, 4], abs=0.05)
    assert not stage.is_homed("x1")


def test_homing_names_an_unknown_motor(bench):
    rig, _ = bench()
    with pytest.raises(SettingsError, match="no motor 'x3'"):
        rig.home(["x1", "x3"])


def test_a_motor_that_is_moved_by_hand_while_idle_is_not_driven_back(bench):
    rig, stage = bench()
    rig.move_to([5, 5])
    stage.drives["x2"].drop(7)
    rig.wait(0.6)
    rig.move_to({"x1": 6})
    assert counts(stage) == [6, 7]


def test_homing_warns_that_it_leaves_the_limits_before_it_moves(bench, monkeypatch):
    rig, stage = bench(homed=False, axis={"limits": [2, 10]})
    news, said, home = rig.subscribe(samples=False, updates=False), [], stage.home
    monkeypatch.setattr(stage, "home", lambda channel: said.extend(news.drain()) or home(channel))
    rig.home("x1")
    assert any(event.kind == "warning" and "outside its limits of 2 to 10" in event.message for event in said)


def test_an_alignment_is_lost_while_a_motor_keeps_it_waiting(bench, monkeypatch):
    rig, stage = bench()
    is_moving, seen = stage.is_moving, []

    def slow(channel):
        if rig.snapshot.state == "acquiring" and not seen:
            for wait_s in (0.1, 1):
                stage.clock.sleep_until(stage.clock.now_s() + wait_s)
                seen.append(rig.snapshot.state)
        return is_moving(channel)

    monkeypatch.setattr(stage, "is_moving", slow)
    assert rig.run(3).state != "lost"
    assert seen == ["acquiring", "lost"]
