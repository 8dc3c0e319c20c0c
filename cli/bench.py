"""The commands that set a bench up."""

import contextlib
import dataclasses
import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lockfeed.cli import signals
from lockfeed.cli.arguments import Json, RigPath, open_rig
from lockfeed.cli.output import note, position_text, say, say_json, say_table
from lockfeed.cli.progress import showing
from lockfeed.controller.errors import OvertakenError, SettingsError
from lockfeed.controller.goals import FEATURES, FLANKS, describe_goal

if TYPE_CHECKING:
    from lockfeed.controller.rig.results import Tuning
    from lockfeed.controller.rig.rig import Rig


def init(
    example: Annotated[str, typer.Argument(help="The example to start from.")] = "peak",
    out: Annotated[
        Path, typer.Option(metavar="RIG", help="The file to write; - prints it.", readable=False)
    ] = Path("rig.toml"),
    list_: Annotated[bool, typer.Option("--list", help="List the examples.")] = False,
) -> None:
    """Write a commented rig file to edit for your bench."""
    from lockfeed.sim.examples import example_names, example_summary, example_text

    if list_:
        say_table((name, example_summary(name)) for name in example_names())
        return
    text = example_text(example)
    if str(out) == "-":
        say(text.rstrip())
        return
    try:
        with out.open("x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise SettingsError(
            f"{out} cannot be written: {error.strerror}", "Give another name with --out."
        ) from None
    say(f"Wrote {out}. Put in your address, commands and limits, then: lockfeed check {out}")


def check(
    rig: Annotated[Path | None, typer.Argument(metavar="RIG", help="The rig file.", readable=False)] = None,
    list_: Annotated[bool, typer.Option("--list", help="List serial ports and VISA resources.")] = False,
) -> None:
    """Validate a rig file, connect and read. Moves nothing."""
    if list_:
        _list_addresses()
    if rig:
        _check(rig)
    elif not list_:
        raise SettingsError("check needs a rig file", "Name one, or give --list to see what is connected.")


def _check(rig: Path) -> None:
    from lockfeed.controller.units import format_quantity

    with signals.parking(open_rig(rig)) as opened, showing(lambda: opened.snapshot.progress):
        found, info = opened.check(), opened.info
    rows, settled = list(found.identities.items()), info.mode == "settled"
    for axis in info.axes:
        low, high = axis.limits
        now, *limits = (
            position_text(x, axis.unit, (high - low) / 1e4) for x in (found.outputs[axis.name], low, high)
        )
        dither = "" if settled else f"; dither at {format_quantity(axis.dither_hz, 'Hz')}"
        rows.append((axis.name, f"now {now}; limits {limits[0]} to {limits[1]}{dither}"))
        if slow := axis.offload:
            values, resolution = (
                (found.outputs[slow.output], *slow.limits),
                (slow.limits[1] - slow.limits[0]) / 1e4,
            )
            now, *limits = (position_text(x, slow.unit, resolution) for x in values)
            rows.append((slow.output, f"now {now}; limits {limits[0]} to {limits[1]}; offloads {axis.name}"))
    # The detector comes first. With a reference, the signal's unit is that of the ratio.
    units = iter([] if opened.settings.detector.reference else [info.signal_unit])
    rows += [(name, f"reads {format_quantity(x, next(units, ''), 6)}") for name, x in found.inputs.items()]
    pace = "a reading after each move" if settled else f"{info.sample_rate_hz:,.6g} samples/s"
    feature = describe_goal(info.goal, info.target) if info.goal in FLANKS else f"{info.goal}imum"
    rows.append(("loop", f"{info.mode}, {pace}, locking on a {feature}"))
    say_table(rows)
    for warning in found.warnings:
        note(f"warning: {warning}")
    say(f"{rig} is ready to run{', but see the warnings' if found.warnings else ''}. Nothing was moved.")


def home(
    rig: RigPath,
    axis: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="A motor to home; repeat it for an order. [default: all that need it]"
        ),
    ] = None,
) -> None:
    """Home motors, over their whole travel and past their limits, and then bring them inside those."""
    with signals.parking(open_rig(rig)) as opened:
        found, info = opened.home(axis), opened.info
    for each in info.axes:
        if each.name in found:
            place = position_text(found[each.name], each.unit, (each.limits[1] - each.limits[0]) / 1e4)
            say(f"{each.name} is homed, and stands at {place}.")
    if not found:
        say("No motor needs homing, so nothing was moved. Name one with --axis to home it again.")


def _list_addresses() -> None:
    from lockfeed.drivers import list_addresses

    say_table(list_addresses() or [("No serial port or VISA resource was found.", "")])


def sweep(
    rig: RigPath,
    axis: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="The axis to scan; twice for a map. [default: the first two]"),
    ] = None,
    points: Annotated[int | None, typer.Option(help="Points along each axis.")] = None,
    out: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE",
            help="Save a plot (.png, .pdf, .svg) or the data (.csv); may be repeated.",
            readable=False,
        ),
    ] = None,
    json: Json = False,
    span: Annotated[
        list[str] | None, typer.Option(metavar="LOW:HIGH", help="Only this range; twice for a map.")
    ] = None,
    repeat: Annotated[
        bool, typer.Option("--repeat", help="Sweep again and again, to align by. Enter then locks.")
    ] = False,
) -> None:
    """Scan the response, plot it and list its peaks; then park."""
    from lockfeed.cli import sweeps
    from lockfeed.cli.live_sweep import LiveSweep
    from lockfeed.cli.status import Status

    opened = open_rig(rig)
    sweeps.check_targets(out or [])
    names = axis or [each.name for each in opened.settings.axes[:2]]
    spans = sweeps.read_span(" ".join(span), names, opened.info) if span else None
    with signals.parking(opened):
        result, locks = None, False
        with contextlib.suppress(OvertakenError):  # by Ctrl-C
            if repeat:
                live = LiveSweep(opened, axis, points, json)
                try:
                    locks = live.follow(spans)
                finally:
                    result = live.latest
            else:
                with showing(lambda: opened.snapshot.progress):
                    result = opened.sweep(axis, points=points, span=spans)
        if locks:
            Status(opened, None, sys.stderr if json else sys.stdout).follow()
        with showing(lambda: opened.snapshot.progress):
            opened.stop()
        if not (result := result or opened.last_sweep):
            return
        if not result.complete:
            note("The sweep was cut short. This is what it measured.")
        if json and not repeat:
            say_json(dataclasses.asdict(result))
        elif not (json or locks):
            sweeps.show(result, opened.info)
        for path in out or []:
            sweeps.save(result, opened.info, path)
            note(f"Wrote {path}.")


def _starts(parked: "Rig", tuning: "Tuning") -> dict[int, float]:
    """The peak, for the axes with no `start`, if a run would begin in the dark.

    "auto" finds the peak at every start. With a number in its place, only the lock's slower search would.
    """
    free = {index: axis for index, axis in enumerate(parked.settings.axes) if axis.start is None}
    left_at, peak, width = parked.snapshot.setpoint, tuning.peak, tuning.width
    if not any(abs(left_at[axis.name] - peak[axis.name]) > width[axis.name] for axis in free.values()):
        return {}
    starts = {}
    for index, axis in free.items():
        digits = 1 - math.floor(math.log10(tuning.amplitude[axis.name]))
        starts[index] = min(max(round(float(peak[axis.name]), digits), axis.limits[0]), axis.limits[1])
    return starts


def tune(
    rig: RigPath,
    write: Annotated[bool, typer.Option("--write", help="Put the proposal into the rig file.")] = False,
    loss: Annotated[
        str | None,
        typer.Option(metavar="SHARE", help="What the dither may cost: 0.01 or 1%. [default: loop.loss]"),
    ] = None,
    json: Json = False,
) -> None:
    """Measure the rig and propose its dither; then park."""
    from lockfeed.controller.settings.rigfile import RigFile
    from lockfeed.controller.units import format_quantity

    with signals.parking(open_rig(rig)) as opened, showing(lambda: opened.snapshot.progress):
        if loss is not None:
            opened.retune(loss=loss)
        tuning, info = opened.tune(), opened.info
    starts = _starts(opened, tuning)
    if json:
        say_json(dataclasses.asdict(tuning))
    else:
        rows, on_flank = [], info.goal in FLANKS
        feature = FEATURES[info.goal] if on_flank else f"{info.goal}imum"
        for axis in info.axes:
            width = tuning.width[axis.name]
            at = position_text(tuning.peak[axis.name], axis.unit, width / 100)
            rows.append((axis.name, f"{feature} at {at}, {format_quantity(width, axis.unit, 3)} wide"))
        measured = (
            ("height", tuning.height, info.signal_unit),
            ("noise, rms", tuning.noise_rms, info.signal_unit),
            ("delay", tuning.delay_s, "s"),
        )
        rows += [(label, format_quantity(x, unit, 3)) for label, x, unit in measured if math.isfinite(x)]
        say_table(rows)
        cost = "" if on_flank else f", at a cost of {100 * tuning.loss:.2g} % of the height"
        say(f"\nProposed{cost}:")
        for name, amplitude in tuning.amplitude.items():
            say(f"  amplitude = {amplitude:g}  # {name}")
        for index, start in starts.items():
            say(f"  start = {start!r}  # {info.axes[index].name}")
        if tuning.frequency_hz:
            say(f"  frequency = {tuning.frequency_hz:g}  # Hz, under [loop]")
    for remark in tuning.notes:
        note(f"note: {remark}")
    if write:
        changes = tuning.file_changes()
        changes.update({("axes", index, "start"): start for index, start in starts.items()})
        RigFile.read(rig).edited(changes).save()
    note(f"Wrote it into {rig}." if write else "Add --write to put it into the rig file.")
