"""The `lockfeed` command: wiring and printing.

A command imports what it needs when it runs, so that `--help` loads neither Numba nor Qt.
"""

from lockfeed.cli.app import main

__all__ = ["main"]
