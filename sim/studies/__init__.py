"""The five simulation studies of Kaptein and Iannuzzi's "Lock in Feedback in Sequential Experiments"."""

from lockfeed.sim.studies.output import STUDIES, run_study

__all__ = ["STUDIES", "run_study"]
