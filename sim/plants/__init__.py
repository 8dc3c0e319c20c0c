"""The physics of a simulated experiment."""
