"""Instruments as seen from the wire."""
