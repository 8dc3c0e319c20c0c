"""Seeded schedules of link faults in all three modes, judged from the instrument's side of the wire.

By default each link gets one schedule. For the whole campaign:

    LOCKFEED_SCHEDULES=1000 pytest -n 2 tests/test_fault_campaign.py
"""

import contextlib
import itertools
import os
import sys

import numpy as np
import pytest

from lockfeed.controller import Rig
from lockfeed.controller.clock import SimulatedClock
from lockfeed.controller.settings.rigfile import RigFile
from lockfeed.sim import Plant, PlantSettings, emulate
from lockfeed.sim.emulators.faults import random_schedule
from lockfeed.sim.examples import example_text, stage_table

LINKS = [
    ("peak", "tcp"),
    ("peak", "serial"),
    ("fibre", "tcp"),
    ("keithley", "tcp"),
    ("labjack", "tcp"),
    ("mdt69x", "serial"),
    ("sr830", "serial"),
    ("sr860", "tcp"),
    ("dsp7265", "serial"),
    ("dsp7270", "tcp"),
    ("nidaqmx", "tcp"),
]
SCHEDULES = int(os.environ.get("LOCKFEED_SCHEDULES", len(LINKS)))
CASES = [(*link, seed) for seed, link in zip(range(SCHEDULES), itertools.cycle(LINKS))]


@contextlib.contextmanager
def emulated(example, link, seed):
    """The example in simulated time. Only the link's timeout is real, so it is short."""
    stage, clock = stage_table(example), SimulatedClock()
    plant = Plant(PlantSettings(**stage["plant"] | {"seed": seed}), clock)
    # A real outage of 20 ms lasts many simulated retries.
    changes = {("loop", "give_up_after"): 1e6}
    with contextlib.ExitStack() as stack:
        emulators = []
        for name, stand_in in stage["emulators"].items():
            serial = link == "serial" and not emulators
            options = stand_in.get("options", {}) | {"serial": serial, "history": 10**7}
            emulators.append(stack.enter_context(emulate(stand_in["model"], plant, **options)))
            changes["instruments", name, "address"] = emulators[-1].address
            if example != "nidaqmx":
                changes["instruments", name, "timeout"] = 0.25
        rig = Rig(RigFile(example_text(example)).edited(changes), clock=clock, simulation=plant)
        yield stack.enter_context(rig), plant, emulators


def assert_limits_and_slew(emulator, axes, found):
    for index, axis in enumerate(axes):
        moves = [move for move in emulator.applied if move.axis == index]
        value, changed_s = found[index], -np.inf
        for move in moves:
            if not move.by_reset:
                assert axis.limits[0] <= move.value <= axis.limits[1], move
                assert abs(move.value - value) <= axis.max_slew * (move.time_s - changed_s) + 1e-6, move
            if move.value != value:
                value, changed_s = move.value, move.time_s


def assert_dither_inside(emulator, axis):
    """A lock-in that has restarted swings outside by itself. Nothing that we send may add to that."""
    low, high = axis.limits
    swings = list(getattr(emulator.device, "oscillations", ()))
    excess = [max(low - swing.level + swing.peak, swing.level + swing.peak - high, 0) for swing in swings]
    for swing, (before, after) in zip(swings[1:], itertools.pairwise(excess), strict=True):
        assert swing.by_reset or after <= before + 1e-9, swing


@pytest.mark.parametrize(("example", "link", "seed"), CASES)
def test_schedule(example, link, seed):
    if link == "serial" and sys.platform == "win32":
        pytest.skip("needs a pseudo-terminal")
    with emulated(example, link, seed) as (rig, plant, emulators):
        axes, found = rig.settings.axes, [plant.position(axis) for axis in range(plant.axes)]
        locked_errors, scheduled, calm = [], [], []

        def watch(update):
            if update.state == "locked":
                locked_errors.append(np.abs(np.subtract(update.setpoint, plant.optimum())))
            if not scheduled and update.state == ("locked" if seed % 3 else update.state):
                scheduled.append(True)
                for number, emulator in enumerate(emulators):
                    emulator.schedule(random_schedule(2 * seed + number, faults=4, replies=150))
            if scheduled and update.state == "locked" and not any(e.pending_faults for e in emulators):
                calm.append(update)
                if len(calm) == 10:
                    rig.stop(wait=False)

        rig.on_update(watch)
        rig.start()
        rig.wait()  # a hang, or a lock that never returns, meets the test's time limit

    assert len(calm) >= 10
    assert (np.array(locked_errors) < np.array(plant.settings.width) / 4).all(), "a false lock"
    assert any(len(emulator.applied) > 5 for emulator in emulators)
    for emulator in emulators:
        assert_limits_and_slew(emulator, axes, found)
        assert_dither_inside(emulator, axes[0])
    for index, axis in enumerate(axes):
        parked = calm[-1].setpoint[index] if axis.park == "hold" else axis.park
        assert plant.position(index) == pytest.approx(parked, abs=axis.amplitude / 2)
