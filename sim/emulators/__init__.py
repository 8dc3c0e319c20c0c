"""Instruments emulated at the level of the wire, so that the real drivers run against a simulated plant."""

from lockfeed.sim.emulators.catalogue import emulate, model_names
from lockfeed.sim.emulators.server import Emulator

__all__ = ["Emulator", "emulate", "model_names"]
