import math

import numpy as np
import pytest

from lockfeed.controller import LockfeedError, NotLockedError, Recording, RecordingError, Rig, SettingsError


def drifting(x, time_s):
    return math.exp(-((x - 5 - 0.05 * time_s) ** 2) / 2)


def setpoints(updates, first_s, last_s):
    return [update.setpoint[0] for update in updates if first_s < update.time_s < last_s]


def test_hold_freezes_the_setpoint_and_resume_follows_again(make_box, make_rig, at_times):
    box = make_box(drifting)
    rig = make_rig(box)
    updates = at_times(rig, {3: rig.hold, 5: rig.resume})
    final = rig.run(9)
    assert np.ptp(setpoints(updates, 3.1, 5)) == 0
    assert {update.state for update in updates if 3.1 < update.time_s < 5} == {"held"}
    assert (final.state, final.setpoint["x"]) == ("locked", pytest.approx(5.45, abs=0.02))
    box.assert_safe()


@pytest.mark.parametrize("change", [{"amplitude": "100 mV"}, {"frequency": 12.5}, {"limits": (0.5, 9)}])
def test_retuning_keeps_the_lock_without_a_jump(box, make_rig, at_times, change):
    rig = make_rig(box)
    updates = at_times(rig, {3: lambda: rig.retune(**change)})
    rig.run(6)
    assert {update.state for update in updates if update.time_s > 2.5} == {"locked"}
    assert setpoints(updates, 2.5, 6) == pytest.approx([5] * len(setpoints(updates, 2.5, 6)), abs=0.02)
    steps = np.abs(np.diff([value for time_s, value in box.log if 2.5 < time_s < 5.9]))
    assert steps.max() < 1.5 * 0.2 * 2 * np.pi / 12
    assert next(iter(change)) in rig.said("command")[-1].message


def test_the_rate_can_change_while_locked(box, make_rig, at_times):
    rig = make_rig(box)
    at_times(rig, {2: lambda: rig.retune(sample_rate="1 kHz")})
    final = rig.run(6)
    assert (final.state, final.rate_hz) == ("locked", pytest.approx(1000))
    box.assert_safe()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"amplitde": 1}, "Did you mean 'amplitude'"),
        ({"amplitude": 50}, "does not fit"),
        ({"amplitude": {"y": 1}}, "no axis 'y'"),
        ({"output": "box.other"}, "cannot change"),
        ({"limits": [0, 30]}, "beyond the range"),
        ({"frequency": 100}, "slew"),
    ],
)
def test_a_bad_retune_is_refused_and_the_lock_goes_on(box, make_rig, change, message):
    rig = make_rig(box)
    rig.start()
    before = rig.settings
    with pytest.raises(SettingsError, match=message):
        rig.retune(**change)
    assert rig.settings == before
    assert rig.wait_until_locked().running


@pytest.mark.parametrize("position", [11, math.nan, "5", [1, 2], {"y": 1}])
def test_a_bad_position_is_refused(box, make_rig, position):
    with make_rig(box) as rig, pytest.raises(SettingsError):
        rig.move_to(position)
    assert not box.written


def test_a_threshold_on_an_input_holds_the_loop(make_box, make_rig, at_times):
    box = make_box(drifting)
    box.other = lambda t: 5.0 if 3 < t < 5 else 0.0
    rig = make_rig(box, detector={"hold_input": "box.other", "hold_above": 2.5})
    updates = at_times(rig)
    assert rig.run(9).state == "locked"
    assert np.ptp(setpoints(updates, 3, 4.9)) == 0
    assert "box.other is above 2.5" in [event.message for event in rig.said("state")]


def test_the_reference_divides_out_the_source_and_holds_at_zero(make_box, make_rig, at_times):
    noise = np.random.default_rng(2)
    box = make_box(lambda x, t: box.other(t) * math.exp(-((x - 5) ** 2) / 2))
    rig = make_rig(box, detector={"reference": "box.other"})
    # Flicker at the dither frequency would pass for a large slope.
    omega = 2 * np.pi * rig.info.axes[0].dither_hz
    box.other = lambda t: noise.normal(0, 1e-3) if 4 < t < 6 else 2 + math.cos(omega * t)
    updates = at_times(rig)
    assert rig.run(9).state == "locked"
    assert np.array(setpoints(updates, 3, 9)) == pytest.approx(5, abs=0.01)
    assert any(4 > e.time_s > 3.9 and "box.other is at zero" in e.message for e in rig.said("state"))


def test_waiting_for_a_lock_that_never_comes_says_why(make_box, make_rig):
    rig = make_rig(make_box(lambda x, t: x))
    with pytest.raises(NotLockedError, match=r"start\(\)"):
        rig.wait_until_locked()
    rig.start()
    with pytest.raises(NotLockedError, match=r"Not locked after 0\.05 s"):
        rig.wait_until_locked(0.05)


def test_a_rig_can_run_again(box, make_rig):
    rig = make_rig(box)
    assert [rig.run(3).state for _ in range(2)] == ["locked", "locked"]
    box.assert_safe()


def test_a_callback_cannot_wait_for_its_own_loop(box, make_rig, at_times):
    rig = make_rig(box)
    at_times(rig, {0.1: rig.sweep})
    with pytest.raises(LockfeedError, match="callback"):
        rig.run(1)


def test_a_recording_holds_the_whole_run_and_is_never_overwritten(make_box, make_rig, at_times, tmp_path):
    box = make_box()
    rig = make_rig(box)
    updates = at_times(rig)
    final = rig.run(2, record=tmp_path / "run.sqlite")
    run = Recording(tmp_path / "run.sqlite")
    assert len(run.updates()["time"]) == len(updates)
    samples = run.samples()
    first = box.written.index(4.5) + 1
    assert samples["output.x"] == pytest.approx(box.written[first : first + final.samples], rel=1e-6)
    assert run.events()["message"][-1] == "parked at x = 1 V"
    assert run.info.identities == {"box": "a box"}

    untouched = make_box()
    with pytest.raises(RecordingError):
        make_rig(untouched).start(record=tmp_path / "run.sqlite")
    assert not untouched.calls


def test_a_failed_start_leaves_no_empty_recording(box, make_rig, tmp_path):
    box.dead = lambda t: True
    with pytest.raises(LockfeedError):
        make_rig(box).start(record=tmp_path / "run.sqlite")
    assert not list(tmp_path.iterdir())


def test_a_file_name_is_not_taken_for_settings():
    with pytest.raises(SettingsError, match="from_file"):
        Rig("rig.toml")
