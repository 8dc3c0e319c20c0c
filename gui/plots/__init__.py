"""Plots that draw and emit selections."""
