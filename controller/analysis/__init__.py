"""Figures of merit from sweeps and recorded runs."""
