"""The Python faces of the kernels: `Engine` for the loops, and `Seeker` for users."""
