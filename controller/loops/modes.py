"""Chooses the loop that suits the instruments."""

from lockfeed.controller.errors import SettingsError
from lockfeed.controller.loops.base import Loop, Station
from lockfeed.controller.loops.lockin.loop import LockinLoop
from lockfeed.controller.loops.stepped import SteppedLoop
from lockfeed.controller.loops.streamed.loop import StreamedLoop

# In order of preference.
_LOOPS: tuple[type[Loop], ...] = (LockinLoop, StreamedLoop, SteppedLoop)


def make_loop(station: Station) -> Loop:
    named, wiring = station.settings.loop.mode, station.bench.wiring
    obstacle = None
    for loop in _LOOPS:
        if named in (None, loop.mode) and (obstacle := loop.obstacle(wiring)) is None:
            return loop(station)
    raise SettingsError(f"loop.mode: {named!r} does not suit this rig: {obstacle}", "Leave the mode out.")
