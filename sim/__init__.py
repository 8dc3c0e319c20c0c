"""Simulated experiments and instruments."""
