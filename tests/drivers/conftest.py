import sys
from contextlib import ExitStack

import pytest

from lockfeed.controller import Rig
from lockfeed.controller.clock import SimulatedClock
from lockfeed.controller.instruments.registry import driver_class
from lockfeed.sim.emulators import emulate
from lockfeed.sim.emulators.device import Device
from lockfeed.sim.emulators.server import WireEmulator
from lockfeed.sim.plants.plant import Plant
from lockfeed.sim.plants.settings import PlantSettings


class Script(Device):
    """Answers each request of a list with its reply, in order, and knows nothing else."""

    def __init__(self, plant, link, exchanges):
        super().__init__(plant, link)
        self.exchanges, self.unmatched = list(exchanges), b""

    def receive(self, data):
        self.unmatched += data
        while self.exchanges and self.unmatched.startswith(self.exchanges[0][0]):
            request, reply = self.exchanges.pop(0)
            self.unmatched = self.unmatched.removeprefix(request)
            if reply:
                yield reply


class Lab:
    """Starts emulators and drivers, and closes them after the test."""

    def __init__(self, stack):
        self._stack = stack
        self.scripts = []

    def plant(self, **keys):
        return Plant(PlantSettings(**keys), SimulatedClock())

    def emulate(self, model, plant=None, serial=False, **options):
        self._require(serial)
        return self._stack.enter_context(emulate(model, plant, serial=serial, **options))

    def serve(self, device):
        self._require(device.link == "serial")
        return self._stack.enter_context(WireEmulator(device))

    def script(self, *exchanges, serial=False):
        """The test fails unless exactly these requests arrive."""
        self._require(serial)
        self.scripts.append(Script(self.plant(), "serial" if serial else "tcp", exchanges))
        return self.serve(self.scripts[-1])

    def driver(self, driver, **keys):
        kind = driver_class(driver)
        instrument = kind("bench", kind.Settings(driver=driver, **keys))
        self._stack.callback(instrument.close)
        return instrument

    def connect(self, driver, emulator, **keys):
        instrument = self.driver(driver, address=emulator.address, **{"timeout": 10} | keys)
        instrument.connect()
        return instrument

    def _require(self, serial):
        if serial and sys.platform == "win32":
            pytest.skip("Windows has no pseudo-terminals")


@pytest.fixture
def lab():
    with ExitStack() as stack:
        yield (lab := Lab(stack))
    for script in lab.scripts:
        assert (script.unmatched, script.exchanges) == (b"", [])


@pytest.fixture
def lock():
    """Checks that two adapters lock a plant whose peak is near the middle of its range, 10 or 100."""

    def check(plant, source, meter):
        (top,) = plant.optimum()
        scale = 10 if top > 10 else 1
        axis = {"name": "x", "output": "source", "limits": [0, 10 * scale], "start": 5 * scale, "park": scale}
        table = {
            "axes": [axis | {"amplitude": 0.2 * scale, "max_slew": 20 * scale}],
            "detector": {"input": "meter"},
            "loop": {"sample_rate": 100},
        }
        with Rig(table, {"source": source, "meter": meter}, clock=plant.clock) as rig:
            final = rig.run(4)
        assert (final.state, final.setpoint["x"]) == ("locked", pytest.approx(top, abs=0.05 * scale))
        assert plant.position(0) == pytest.approx(scale)

    return check
