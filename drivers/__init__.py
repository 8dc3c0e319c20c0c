"""Instrument drivers and their links."""
