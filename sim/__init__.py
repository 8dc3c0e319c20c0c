"""Simulated experiments and emulated instruments, to try a lock without a bench.

Each name is imported when first used, so that listing the examples does not load Numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from lockfeed.sim.emulators import emulate
    from lockfeed.sim.examples.demo import demo_rig
    from lockfeed.sim.plants.plant import Plant
    from lockfeed.sim.plants.settings import PlantSettings

__all__ = ["Plant", "PlantSettings", "demo_rig", "emulate"]

_HOMES = {
    "Plant": "plants.plant",
    "PlantSettings": "plants.settings",
    "demo_rig": "examples.demo",
    "emulate": "emulators",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
