"""The lock itself."""
