"""The commands that need no bench."""

import time
from pathlib import Path
from typing import Annotated

import typer

from lockfeed.cli.output import announce_compiling, note, say
from lockfeed.controller.errors import SettingsError

_STUDIES = range(1, 6)


def emulate(
    model: Annotated[str, typer.Argument(help="scpi, sr830, sr860, ...; --list shows them all.")] = "scpi",
    port: Annotated[int, typer.Option(min=0, max=65535, help="The TCP port on 127.0.0.1; 0 takes any.")] = 0,
    serial: Annotated[bool, typer.Option("--serial", help="Serve on a pseudo-terminal instead.")] = False,
    list_: Annotated[bool, typer.Option("--list", help="List the models.")] = False,
) -> None:
    """Serve an emulated instrument until Ctrl-C. The first line printed is its address."""
    from lockfeed.sim import emulators

    if list_:
        say("\n".join(emulators.model_names()))
        return
    announce_compiling()
    with emulators.emulate(model, port=port, serial=serial, history=0) as emulator:
        say(emulator.address)
        optimum = ", ".join(f"{x:.4g}" for x in emulator.plant.optimum())
        note(f"Emulating {model}, with the optimum near {optimum}. Ctrl-C ends it.")
        while True:
            time.sleep(1)


def study(
    number: Annotated[str, typer.Argument(metavar="N", help="1 to 5, or all.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.", readable=False)],
) -> None:
    """Run the paper's studies, and write figures and numbers."""
    numbers = [n for n in _STUDIES if number.strip().lower() in (str(n), "all")]
    if not numbers:
        raise SettingsError(f"there is no study {number!r}", "Give 1 to 5, or all.")
    from rich.console import Console
    from rich.progress import Progress

    from lockfeed.sim.studies import run_study

    announce_compiling()
    written = []
    with Progress(console=Console(stderr=True)) as progress:
        for n in numbers:
            task = progress.add_task(f"Study {n}", total=1)
            written += run_study(n, out, lambda done: progress.update(task, completed=done))  # noqa: B023
    say("\n".join(f"Wrote {path}" for path in written))
