import contextlib

import numpy as np
import pytest

from lockfeed.controller import InstrumentError, OverloadError, ReadingError


def test_a_dropped_link_holds_reconnects_with_back_off_and_relocks(box, make_rig):
    attempts_s, connect = [], box.connect
    box.connect = lambda: attempts_s.append(box.clock.now_s()) or connect()
    box.dead = lambda t: 3 < t < 9
    rig = make_rig(box)
    assert rig.run(15).state == "locked"
    assert np.diff(attempts_s[1:]) == pytest.approx([0.1, 0.2, 0.4, 0.8, 1.6, 2, 2])
    assert box.calls.count("prepare") == 2
    assert [event.kind for event in rig.said() if event.kind in ("fault", "recovery")] == [
        "fault",
        "recovery",
    ]
    assert {event.state for event in rig.said("state") if 2.9 < event.time_s < 9} == {"held"}
    box.assert_safe()


@pytest.mark.parametrize("error", [InstrumentError("gone"), ReadingError("no reply")])
def test_after_a_power_cycle_the_ramp_starts_from_the_real_output(box, make_rig, error):
    healthy = box.signal

    def cycled_once(x, time_s):
        if time_s < 3:
            return healthy(x, time_s)
        box.signal, box.value = healthy, 0.0
        box.log.append((time_s, 0.0))
        box.log = box.log[-1:]
        raise error

    box.signal = cycled_once
    final = make_rig(box).run(8)
    assert (final.state, final.setpoint["x"]) == ("locked", pytest.approx(5, abs=0.02))
    box.assert_safe()


def test_a_dead_meter_stops_the_dither_spares_the_source_and_ends_parked(make_box, make_rig):
    source = make_box()
    meter = make_box(lambda _, t: source.signal(source.value, t))
    meter.dead = lambda t: t > 3
    rig = make_rig(source, meter, loop={"give_up_after": 5})
    with pytest.raises(InstrumentError, match=r"Gave up after 5 s.*meter is dead"):
        rig.run(60)
    assert rig.snapshot.time_s == pytest.approx(8, abs=0.2)
    assert not [time_s for time_s, _ in source.log if 3.1 < time_s < 7.9]
    assert (source.value, source.calls.count("connect")) == (1, 1)
    source.assert_safe()


def test_the_setpoint_shown_during_a_fault_has_no_dither_in_it(box, make_rig):
    box.dead = lambda t: t > 3 and box.value > 5.1
    rig = make_rig(box)
    with pytest.raises(InstrumentError, match="ended in a fault"):
        rig.run(4)
    assert rig.stop().setpoint["x"] == pytest.approx(5, abs=0.02)


def test_parking_outlasts_a_brief_outage(box, make_rig):
    box.dead = lambda t: 4.052 < t < 4.5
    rig = make_rig(box)
    with contextlib.suppress(InstrumentError):  # the outage may also catch the last sample
        rig.run(4)
    assert (box.value, rig.snapshot.reason) == (1, "parked at x = 1 V")
    assert box.log[-1][0] > 4.5


def test_an_output_out_of_reach_is_reported_with_its_last_value(box, make_rig):
    box.dead = lambda t: t > 3
    with pytest.raises(InstrumentError, match=r"Could not park; the last values sent were x = [45]\."):
        make_rig(box).run(4)


@pytest.mark.parametrize("error", [OverloadError("overload"), ReadingError("garbage")])
def test_endless_bad_readings_end_the_run_parked(make_box, make_rig, error):
    def signal(x, time_s):
        if time_s > 2:
            raise error
        return -((x - 5) ** 2)

    box = make_box(signal)
    rig = make_rig(box, loop={"give_up_after": 6})
    with pytest.raises(InstrumentError, match="Gave up"):
        rig.run(60)
    assert 7.99 < rig.snapshot.time_s < 9.5
    assert box.value == 1
    box.assert_safe()


def test_all_missing_instruments_are_named_at_once(make_box, make_rig):
    source, meter = make_box(), make_box()
    source.dead = meter.dead = lambda t: True
    with pytest.raises(InstrumentError, match="box is dead\nmeter is dead"):
        make_rig(source, meter).start()
