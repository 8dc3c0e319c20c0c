"""Follows a running rig: a live display on a terminal, plain lines anywhere else."""

import contextlib
import math
import time
from collections.abc import Callable
from typing import TextIO

from lockfeed.cli.figures import dither_text, event_text, rate_text, setpoint_text, signal_text
from lockfeed.cli.output import log, note, printable
from lockfeed.controller import Event, LockState, Rig, Snapshot
from lockfeed.controller.feed import Subscription
from lockfeed.controller.rig.log_relay import ALERT_KINDS
from lockfeed.controller.telemetry import SILENCE, Activity, RunInfo
from lockfeed.controller.units import format_quantity

_REFRESH_S = 0.08
_LINE_INTERVAL_S = (1.0, 60.0)  # plain lines thin out as a run gets long
_COLOURS = {
    LockState.LOCKED: "green",
    LockState.ACQUIRING: "yellow",
    LockState.SEARCHING: "yellow",
    LockState.RAILED: "red",
    LockState.LOST: "red",
    LockState.HELD: "blue",
}


class Status:
    def __init__(self, rig: Rig, duration_s: float | None, stream: TextIO) -> None:
        self._rig = rig
        self._duration_s = duration_s
        self._stream = stream
        self._began_s: float | None = None  # of loop time: a tuning at the start is no part of the duration
        self._news: Subscription = rig.subscribe(samples=False, updates=False)

    def follow(self) -> None:
        """Until the run ends. Raises what ended it."""
        info = self._rig.info
        dither = ", ".join(format_quantity(axis.dither_hz, "Hz") for axis in info.axes)
        for name, identity in info.identities.items():
            self._print(f"{name}: {identity}")
        if info.mode == "settled":
            self._print("Aligning: each reading follows a finished move")
        else:
            self._print(f"{info.mode} loop at {info.sample_rate_hz:,.6g} samples/s, dither at {dither}")
        try:
            if self._stream.isatty():
                with contextlib.suppress(OSError):
                    self._follow_live(info)
                self._rig.stop(wait=False)  # if it still runs, the terminal has been closed
            else:
                self._follow_in_lines(info)
        finally:
            self._show_events(self._show_plainly)
        self._rig.wait()

    def _print(self, line: str) -> None:
        log(line, self._stream)

    def _show_plainly(self, event: Event) -> None:
        (note if event.kind in ALERT_KINDS else self._print)(event_text(event))

    def _elapsed_s(self, latest: Snapshot) -> float:
        if self._began_s is None:
            return 0.0
        return min(latest.time_s - self._began_s, self._duration_s or math.inf)

    def _show_events(self, show: Callable[[Event], None]) -> None:
        if self._began_s is None and (latest := self._rig.snapshot).activity is Activity.LOCKING:
            self._began_s = latest.time_s
        for item in self._news.drain():
            if isinstance(item, Event):
                show(item)

    def _follow_in_lines(self, info: RunInfo) -> None:
        shortest_s, longest_s = _LINE_INTERVAL_S
        began_s = time.monotonic()
        due_s = began_s + shortest_s
        was_silent = False
        while self._rig.running:
            self._show_events(self._show_plainly)
            latest = self._rig.snapshot
            # A loop that is blocked in a read sends no event, so the end of the lock needs a line of its own.
            if (silent := latest.reason == SILENCE) and not was_silent:
                due_s = 0.0
            was_silent = silent
            if (now_s := time.monotonic()) >= due_s:
                due_s = now_s + min(max((now_s - began_s) / 10, shortest_s), longest_s)
                done = f"  {self._elapsed_s(latest) / self._duration_s:.0%}" if self._duration_s else ""
                done = f"  {latest.progress}" if latest.progress else done
                self._print(
                    f"{latest.time_s:8.2f} s  {latest.state}  {setpoint_text(latest, info)}  "
                    f"signal {signal_text(latest, info)}  {rate_text(latest, info)}{done}"
                )
            time.sleep(_REFRESH_S)

    def _follow_live(self, info: RunInfo) -> None:
        from rich.console import Console
        from rich.live import Live
        from rich.progress_bar import ProgressBar
        from rich.table import Table
        from rich.text import Text

        def panel(latest: Snapshot) -> Table:
            grid = Table.grid("", "", padding=(0, 2))
            badge = (f" {latest.state.upper()} ", f"bold reverse {_COLOURS[latest.state]}")
            held_for = f" for {latest.time_in_lock_s:.0f} s" if latest.time_in_lock_s else ""
            grid.add_row("", "")
            grid.add_row("state", Text.assemble(badge, printable(f"{held_for}  {latest.reason}")))
            if progress := latest.progress:
                share = None if math.isnan(progress.share) else progress.share
                grid.add_row("now", str(progress))
                grid.add_row("", ProgressBar(None if share is None else 1, share or 0, width=40))
            grid.add_row("setpoint", Text(printable(setpoint_text(latest, info))))
            grid.add_row("signal", Text(printable(signal_text(latest, info))))
            grid.add_row("rate", rate_text(latest, info))
            if dither := dither_text(latest):
                grid.add_row("dither", dither)
            for notice in latest.notices:
                grid.add_row("notice", Text(printable(notice), "yellow"))
            whole = f" of {self._duration_s:g} s" if self._duration_s else ""
            grid.add_row("time", f"{self._elapsed_s(latest):.1f} s{whole}  [dim]Ctrl-C parks and ends")
            if self._duration_s:
                grid.add_row("", ProgressBar(self._duration_s, self._elapsed_s(latest), width=40))
            return grid

        def show(event: Event) -> None:
            live.console.print(Text(event_text(event), "yellow" if event.kind in ALERT_KINDS else ""))

        with Live(console=Console(file=self._stream), auto_refresh=False, transient=True) as live:
            while self._rig.running and self._stream.isatty():
                self._show_events(show)
                live.update(panel(self._rig.snapshot), refresh=True)
                time.sleep(_REFRESH_S)
