"""Simulated experiments, to try a lock without a bench."""

from lockfeed.sim.plants.plant import Plant
from lockfeed.sim.plants.settings import PlantSettings

__all__ = ["Plant", "PlantSettings"]
