"""The commands that hold a lock."""

import contextlib
import math
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lockfeed.cli import signals
from lockfeed.cli.arguments import Json, RigPath, open_rig
from lockfeed.cli.output import announce_compiling, log, note, outcome, say_json
from lockfeed.cli.progress import showing
from lockfeed.controller.errors import LockfeedError, NotLockedError, SettingsError
from lockfeed.controller.goals import FLANKS
from lockfeed.controller.states import LockState

if TYPE_CHECKING:
    from lockfeed.controller import Rig, Snapshot

Result = dict[str, object]
Duration = Annotated[
    str | None, typer.Option(metavar="SECONDS", help='End after this much loop time: 60, "90 min", 48h.')
]
Out = Annotated[
    Path | None, typer.Option(metavar="RUN.sqlite", help="Record into this new file.", readable=False)
]
RequireLock = Annotated[bool, typer.Option("--require-lock", help="Exit with 4 unless locked at the end.")]


def run(
    rig: RigPath,
    duration: Duration = None,
    out: Out = None,
    require_lock: RequireLock = False,
    json: Json = False,
) -> None:
    """Lock, until the duration is over or Ctrl-C; then park."""
    with _outcome(json) as result:
        duration_s = _seconds(duration)
        _lock(open_rig(rig), duration_s, out, require_lock, result)


def demo(
    name: Annotated[str, typer.Argument(help="An example; `lockfeed init --list` shows them.")] = "peak",
    duration: Duration = None,
    out: Out = None,
    require_lock: RequireLock = False,
    json: Json = False,
) -> None:
    """Run an example: the real driver against an emulated instrument."""
    from lockfeed.sim.examples import demo_duration_s, example_summary
    from lockfeed.sim.examples.demo import demo_rig

    with _outcome(json) as result:
        duration_s = _seconds(duration) or demo_duration_s(name)
        announce_compiling()
        (note if json else log)(example_summary(name))
        with demo_rig(name) as rig:
            _lock(rig, duration_s, out, require_lock, result)


@contextlib.contextmanager
def _outcome(json: bool) -> Iterator[Result | None]:
    """With `json`, an object to fill in, which is printed however the command ends."""
    if not json:
        yield None
        return
    result: Result = {"state": None, "setpoint": {}, "samples": 0, "error": None}
    try:
        yield result
    except Exception as error:
        result["error"] = str(error)
        raise
    finally:
        say_json(result)


def _seconds(duration: str | None) -> float | None:
    from lockfeed.controller.units import parse_quantity

    if duration is None:
        return None
    try:
        duration_s = parse_quantity(duration, "s")
    except ValueError:
        duration_s = math.nan
    if not 0 < duration_s < math.inf:
        raise SettingsError(f"--duration {duration!r} is not a time above zero", 'Write 60, "90 min" or 48h.')
    return duration_s


def _lock(
    rig: "Rig", duration_s: float | None, out: Path | None, require_lock: bool, result: Result | None
) -> None:
    from lockfeed.cli.status import Status

    with signals.parking(rig):
        status = Status(rig, duration_s, sys.stdout if result is None else sys.stderr)
        with showing(lambda: rig.snapshot.progress):
            rig.start(duration_s, record=out)
        failure = None
        try:
            status.follow()
        except LockfeedError as error:
            failure = error
        final = rig.stop()
        if require_lock and not failure and final.state is not LockState.LOCKED:
            failure = NotLockedError(
                f"Not locked at the end: {final.state} ({final.reason})",
                "`lockfeed sweep` shows where the peak is, and `lockfeed tune` proposes a dither.",
            )
        if result is None:
            _summarise(rig, final, out)
        else:
            result.update(outcome(final), recording=out and str(out))
        if failure:
            raise failure


def _summarise(rig: "Rig", final: "Snapshot", out: Path | None) -> None:
    from lockfeed.cli.figures import setpoint_text

    log(
        f"Ended {final.state} at {setpoint_text(final, rig.info)} after {final.time_s:.1f} s: "
        f"{final.samples:,} samples, {final.overruns} overruns, {final.bad_readings} bad readings."
    )
    for notice in final.notices:
        log(f"Notice: {notice}")
    if final.outages:
        count = "1 outage" if final.outages == 1 else f"{final.outages} outages"
        log(f"{count}: {final.outage_s:.1f} s without readings.")
    if rig.simulation and rig.info.mode == "settled":
        _compare_signal(rig, final)
    # A periodic plant has many optima, and parking may have left it beside another.
    elif rig.simulation and rig.info.goal not in FLANKS and not any(axis.wrap for axis in rig.settings.axes):
        optimum = zip(final.setpoint, rig.simulation.optimum(), strict=False)
        log("The simulated optimum is at " + ", ".join(f"{name} = {x:.6g}" for name, x in optimum) + ".")
    if out:
        log(f"Recorded in {out}; see `lockfeed report` and `lockfeed export`.")


def _compare_signal(rig: "Rig", final: "Snapshot") -> None:
    """The counts of open-loop motors creep away from true positions, so only signals can be compared."""
    from lockfeed.controller.units import format_quantity
    from lockfeed.sim import Plant

    if isinstance(plant := rig.simulation, Plant) and not rig.settings.detector.reference:
        best = float(plant.response([[x] for x in plant.optimum()])[0])
        last, best_text = (format_quantity(x, rig.info.signal_unit) for x in (final.signal, best))
        log(f"The signal is {last}, and the simulated optimum gives {best_text}.")
