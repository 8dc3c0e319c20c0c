import pytest

from lockfeed.controller.errors import InstrumentError
from lockfeed.controller.instruments.base import Output
from lockfeed.sim.instrument import SimInstrument, SimSettings


def instrument(**keys):
    return SimInstrument("bench", SimSettings(driver="sim", **keys))


def test_outputs_follow_the_plants_axes():
    assert list(instrument(centre=[1, 2]).outputs) == ["x1", "x2"]
    assert instrument(actuator_range=[0, "5 V"], actuator_step=0.1).outputs == {"x": Output("", (0, 5), 0.1)}


def test_it_answers_with_physics_on_its_own_clock():
    bench = instrument(centre=[1, 2], drift=[0, 1], start=1, height=3)
    assert bench.read_output("x2") == 1
    bench.clock.sleep_until(100)
    assert bench.exchange([("x2", 102.5)], "signal") == pytest.approx(1.5)
    assert bench.read("reference") == 1


def test_the_real_clock_is_left_to_the_loop():
    bench = instrument(clock="real")
    assert bench.clock is None
    assert not bench.simulation.clock.simulated


def test_nothing_gets_through_a_pulled_cable():
    bench = instrument()
    bench.simulation.pull_cable(True)
    for call in (bench.connect, bench.confirm, lambda: bench.read("signal"), lambda: bench.write("x", 1)):
        with pytest.raises(InstrumentError, match="bench does not answer"):
            call()
    bench.simulation.pull_cable(False)
    assert bench.read_output("x") == 0
