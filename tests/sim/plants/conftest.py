import pytest

from lockfeed.controller.clock import SimulatedClock
from lockfeed.sim import Plant, PlantSettings


@pytest.fixture
def make():
    return lambda **keys: Plant(PlantSettings(**keys), SimulatedClock())
