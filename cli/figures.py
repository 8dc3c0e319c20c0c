"""A rig's values and events in words, for the terminal."""

import math

from lockfeed.cli.output import position_text, printable
from lockfeed.controller.telemetry import Event, EventKind, RunInfo, Snapshot
from lockfeed.controller.units import format_quantity


def setpoint_text(latest: Snapshot, info: RunInfo) -> str:
    parts = []
    for axis in info.axes:
        resolution = (latest.amplitude[axis.name] or (axis.limits[1] - axis.limits[0]) / 100) / 100
        text = f"{axis.name} = {position_text(latest.setpoint[axis.name], axis.unit, resolution)}"
        if math.isfinite(sigma := latest.setpoint_sigma[axis.name]):
            text += f" ± {format_quantity(sigma, axis.unit, 2)}"
        parts.append(text)
        if slow := axis.offload:
            resolution = (slow.limits[1] - slow.limits[0]) / 1e5
            parts.append(f"{slow.output} = {position_text(latest.offload[axis.name], slow.unit, resolution)}")
    return ", ".join(parts)


def signal_text(latest: Snapshot, info: RunInfo) -> str:
    if latest.overload:
        return "OVERLOAD"
    if latest.signal == -math.inf:
        return "dark"
    return format_quantity(latest.signal, info.signal_unit) if math.isfinite(latest.signal) else "-"


def rate_text(latest: Snapshot, info: RunInfo) -> str:
    rate = (
        f"{latest.rate_hz:,.{0 if latest.rate_hz >= 100 else 2}f}" if math.isfinite(latest.rate_hz) else "-"
    )
    skipped = f", {latest.bad_readings} bad readings" if latest.bad_readings else ""
    if info.mode == "settled":  # moves set its pace, and it has no deadlines
        return f"{latest.samples:,} readings{skipped}"
    return f"{rate} samples/s, {latest.overruns} overruns{skipped}"


def dither_text(latest: Snapshot) -> str:
    """Empty while there is no dither."""
    return ", ".join(format_quantity(hz, "Hz") for hz in latest.dither_hz.values() if math.isfinite(hz))


def event_text(event: Event) -> str:
    label = event.state if event.kind is EventKind.STATE else event.kind
    return printable(f"{event.time_s:8.2f} s  {label}: {event.message}")
