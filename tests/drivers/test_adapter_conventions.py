"""The adapters against the conventions of the real pint, ophyd, asyncio and QCoDeS."""

import asyncio
import concurrent.futures
import math
import threading

import pytest

from lockfeed.controller import SettingsError
from lockfeed.controller.errors import InstrumentError, OutputError
from lockfeed.drivers import actuator, detector


@pytest.fixture
def plant(lab):
    return lab.plant(centre=54, width=20, height=1, noise=1e-3)


@pytest.fixture(scope="module")
def ureg():
    import pint

    return pint.UnitRegistry()


def test_a_property_of_quantities_locks_from_where_it_is(plant, ureg, lock):
    sent = [45.0]

    class Mount:
        @property
        def angle(self):
            return math.radians(sent[-1]) * ureg.rad

        @angle.setter
        def angle(self, value):
            sent.append(value.m_as("deg"))
            plant.set(0, sent[-1])

    def power():
        watts = plant.read() * ureg.W
        return watts.to("mW" if len(sent) % 3 else "uW")

    lock(plant, actuator(Mount(), "angle", unit="deg"), detector(power))
    assert abs(sent[1] - 45) <= 400 / 100


def test_a_function_gets_quantities_only_with_a_pint_unit(ureg):
    sent = []
    for unit in ("um", ureg.um):
        stage = actuator(sent.append, readback=lambda: 0.002 * ureg.mm, unit=unit)
        assert stage.read_output("value") == pytest.approx(2)
        stage.write("value", 3)
    assert sent == [3.0, 3 * ureg.um]
    assert stage.outputs["value"].unit in ("µm", "μm")

    strict = actuator(ureg.wraps(None, "um")(lambda x: None), readback=lambda: 2 * ureg.um, unit="um")
    strict.read_output("value")
    with pytest.raises(InstrumentError, match="give a pint unit"):
        strict.write("value", 3)


def test_temperatures_convert_with_their_offset(ureg):
    sent = []
    oven = actuator(sent.append, readback=lambda: 300 * ureg.K, unit=ureg.degC)
    oven.write("value", 25)
    assert oven.read_output("value") == pytest.approx(26.85)
    assert sent[0].m_as("K") == pytest.approx(298.15)


@pytest.mark.parametrize("unit", [None, "V", "no such unit"])
def test_a_quantity_in_doubt_is_refused_before_any_move(plant, ureg, unit, lock):
    sent = []
    with pytest.raises(SettingsError, match='unit="deg"'):
        lock(plant, actuator(sent.append, readback=lambda: 45 * ureg.deg, unit=unit), detector(plant.read))
    assert not sent


def test_quantities_that_are_plain_numbers_need_no_unit(ureg):
    assert actuator(print, readback=lambda: 0.5 * ureg.rad).read_output("value") == 0.5
    assert detector(lambda: 45 * ureg.percent).read("value") == pytest.approx(0.45)


@pytest.fixture(scope="module")
def ophyd():
    import ophyd.sim

    return ophyd


def test_ophyd_devices_lock(plant, ophyd, lock):
    motor = ophyd.SoftPositioner(name="motor", egu="um", limits=(0, 100), init_pos=50)
    motor.subscribe(lambda value, **_: plant.set(0, value))
    source = actuator(motor)
    assert (source.outputs["value"].unit, source.outputs["value"].limits) == ("um", (0, 100))
    lock(plant, source, detector(ophyd.sim.SynSignal(plant.read, name="diode")))


def test_a_write_ends_only_when_the_move_has(ophyd):
    motor = ophyd.sim.SynAxis(name="motor", delay=0.02)
    for goal, source in enumerate([actuator(motor), actuator(motor.set), actuator(motor, "set")], 1):
        source.write("value", goal)
        assert motor.position == goal
    assert actuator(motor).read_output("value") == 3
    assert actuator(motor).outputs["value"].limits == (-math.inf, math.inf)


def test_a_component_is_read_after_its_devices_trigger(ophyd):
    class Scaler(ophyd.Device):
        counts, gate = ophyd.Component(ophyd.Signal, value=0), ophyd.Component(ophyd.Signal, value=1)

        def trigger(self):
            return self.counts.set(self.counts.get() + 1)

    scaler = Scaler(name="scaler")
    counts = detector(scaler, "counts")
    assert [counts.read("value"), counts.read("value")] == [1, 2]
    with pytest.raises(SettingsError, match="scaler_counts, scaler_gate"):
        detector(scaler).read("value")


def test_a_failed_move_ends_the_run(plant, ophyd, lock):
    def move(value):
        status = ophyd.StatusBase()
        if value > 52:
            status.set_exception(RuntimeError("limit switch"))
        else:
            plant.set(0, value)
            status.set_finished()
        return status

    with pytest.raises(OutputError, match="limit switch"):
        lock(plant, actuator(move), detector(plant.read))


def test_a_move_that_never_ends_is_stopped(ophyd):
    class Stuck(ophyd.SoftPositioner):
        def _setup_move(self, position, status):
            self.status = status

    motor = Stuck(name="motor", init_pos=0)
    with pytest.raises(InstrumentError, match=r"had not finished after 0\.02 s"):
        actuator(motor, timeout=0.02).write("value", 1)
    assert motor.status.exception(5) is not None


def test_coroutines_lock_and_share_one_event_loop(plant, lock):
    loops = set()

    async def move(value):
        await asyncio.sleep(0)
        loops.add(asyncio.get_running_loop())
        plant.set(0, value)

    async def measure():
        loops.add(asyncio.get_running_loop())
        return plant.read()

    lock(plant, actuator(lambda value: move(value)), detector(measure))
    assert len(loops) == 1


def test_a_coroutine_that_fails_or_hangs_is_an_error():
    cancelled = threading.Event()

    async def move(value):
        try:
            await asyncio.sleep(60 / value)
        except asyncio.CancelledError:
            cancelled.set()
            raise

    with pytest.raises(InstrumentError, match="ZeroDivisionError"):
        actuator(move).write("value", 0)
    with pytest.raises(InstrumentError, match="had not finished"):
        actuator(move, timeout=0.2).write("value", 1)
    assert cancelled.wait(10)


def test_code_that_needs_its_own_event_loop_is_called_there():
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever)
    thread.start()

    def measure():
        return asyncio.get_running_loop().create_task(asyncio.sleep(0, 1.5))

    try:
        with pytest.raises(InstrumentError, match="Give loop="):
            detector(measure).read("value")
        assert detector(measure, loop=loop).read("value") == 1.5
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


def test_a_future_is_waited_for_and_a_generator_refused():
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        assert detector(lambda: pool.submit(float, 2)).read("value") == 2
    with pytest.raises(OutputError, match="generator"):
        actuator(lambda value: (yield value)).write("value", 1)


@pytest.mark.parametrize("options", [{"timeout": 0}, {"timeout": math.nan}, {"timeout": "1"}, {"unit": 3}])
def test_bad_options_are_named(options):
    with pytest.raises(SettingsError, match=next(iter(options))):
        actuator(print, **options)


@pytest.fixture(scope="module")
def qc():
    import qcodes.parameters
    import qcodes.validators

    return qcodes


def knob(qc, vals, *delegates):
    source = top = qc.parameters.Parameter("dac", set_cmd=None, vals=vals)
    for options in delegates:
        top = qc.parameters.DelegateParameter("gate", source=top, **options)
    return source, actuator(top)


@pytest.mark.parametrize(
    ("high", "delegates", "limits"),
    [
        (6, [{"scale": 10}], (0, 0.6)),
        (7, [{"scale": 100}], (0, 0.07)),
        (6, [{"scale": -2, "offset": 1}], (-2.5, 0.5)),
        (6, [{"scale": 10}, {"scale": 0.001}], (0, 600)),
    ],
)
def test_a_delegate_scales_the_range_and_reaches_both_ends(qc, high, delegates, limits):
    source, gate = knob(qc, qc.validators.Numbers(0, high), *delegates)
    assert gate.outputs["value"].limits == limits
    reached = []
    for edge in limits:
        gate.write("value", edge)
        reached.append(source.get())
    assert sorted(reached) == pytest.approx([0, high])


def test_every_validator_counts(qc):
    v = qc.validators
    _, gate = knob(qc, v.Numbers(0, 6), {"scale": 10, "vals": v.Numbers(0.1, 5)})
    assert gate.outputs["value"].limits == (0.1, 0.6)
    _, gate = knob(qc, v.MultiType(v.Numbers(-1, 2), v.Enum("MIN", "MAX")))
    assert gate.outputs["value"].limits == (-1, 2)
    source, gate = knob(qc, v.MultiTypeAnd(v.Numbers(0, 1), v.PermissiveMultiples(0.25)))
    gate.write("value", 0.3)
    assert source.get() == 0.25
    source, gate = knob(qc, v.Multiples(5, min_value=0, max_value=50), {})
    gate.write("value", 13)
    assert source.get() == 15
    with pytest.raises(SettingsError, match="no range of numbers"):
        knob(qc, v.Enum(1, 2, 5))


def test_a_scaled_delegate_of_integers_must_round(qc):
    with pytest.raises(SettingsError, match="set_parser=round"):
        knob(qc, qc.validators.Ints(0, 4095), {"scale": 409.5})
    source, gate = knob(qc, qc.validators.Ints(0, 4095), {"scale": 409.5, "set_parser": round})
    assert gate.outputs["value"].limits == (0, 10)
    assert gate.outputs["value"].step == pytest.approx(10 / 4095)
    gate.write("value", 2)
    assert source.get() == 819


def test_a_parameter_of_integers_locks_and_parks(plant, qc, lock):
    code = qc.parameters.Parameter(
        "code", set_cmd=lambda value: plant.set(0, value), vals=qc.validators.Ints(0, 255), initial_value=50
    )
    lock(plant, actuator(code), detector(plant.read))
