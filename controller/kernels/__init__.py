"""The compiled arithmetic: no port, clock or widget."""
