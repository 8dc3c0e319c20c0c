"""The handle by which a window or a test disturbs a simulated experiment."""

from typing import Protocol, runtime_checkable


@runtime_checkable
class Simulation(Protocol):
    """Safe to call from any thread. Positions are per axis, in actuator units."""

    def optimum(self) -> tuple[float, ...]:
        """Where the peak or dip truly is now."""

    def kick(self, offset: tuple[float, ...]) -> None:
        """Move the optimum at once."""

    def set_drift(self, per_s: tuple[float, ...]) -> None:
        """Add a steady drift to the plant's own; zeros remove it."""

    def set_noise(self, factor: float) -> None:
        """Scale the detector's noise; 1 is as configured."""

    def block_beam(self, blocked: bool) -> None: ...

    def pull_cable(self, pulled: bool) -> None: ...
