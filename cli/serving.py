"""The command that serves a rig, and those that talk to a served one."""

import os
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lockfeed.cli.arguments import Json
from lockfeed.cli.output import say, say_json, say_table
from lockfeed.controller.errors import LockfeedError, NotLockedError, SettingsError

if TYPE_CHECKING:
    from lockfeed.controller.remote.client import Client
    from lockfeed.controller.remote.frames import Opener

Url = Annotated[str, typer.Argument(metavar="[URL]", help="What `lockfeed serve` printed.")]
_URL = "http://127.0.0.1:8750"
_PACKAGES = {"serve": ("fastapi", "uvicorn", "websockets", "prometheus_client"), "epics": ("caproto",)}


def _file_option(text: str) -> object:
    return typer.Option(metavar="FILE", help=text, readable=False)


def serve(
    rig: Annotated[
        str | None, typer.Argument(metavar="RIG", help="The rig file; with --demo, an example.")
    ] = None,
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, metavar="N", help="0 takes any free port.")] = 8750,
    start: Annotated[bool, typer.Option("--start", help="Lock at once, and not when a client asks.")] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="RUN.sqlite", help="Record into this new file.", readable=False)
    ] = None,
    epics: Annotated[
        str | None, typer.Option(metavar="PREFIX", help="Also publish EPICS process variables, read-only.")
    ] = None,
    epics_host: Annotated[str | None, typer.Option(help="Their address, in place of 127.0.0.1.")] = None,
    epics_writable: Annotated[
        bool, typer.Option("--epics-writable", help="Let any EPICS client hold and resume.")
    ] = False,
    allow_homing: Annotated[
        bool, typer.Option("--allow-homing", help="Let clients home motors, which crosses the limits.")
    ] = False,
    demo: Annotated[bool, typer.Option("--demo", help="Serve an example: --demo [NAME].")] = False,
    tls_cert: Annotated[Path | None, _file_option("Serve HTTPS with this certificate.")] = None,
    tls_key: Annotated[Path | None, _file_option("Its key, if that is in another file.")] = None,
) -> None:
    """Run a rig for windows, scripts and monitors that come and go. Ctrl-C parks."""
    _require("serve", "`lockfeed serve`")
    from lockfeed.cli.serve.program import Front, Plan, run
    from lockfeed.cli.serve.web import Address
    from lockfeed.cli.window import open_demo
    from lockfeed.controller.remote.process import real_time_rig
    from lockfeed.controller.settings.rigfile import RigFile
    from lockfeed.sim.examples import DEFAULT_EXAMPLE, example_text

    fronts: list[Front] = []
    if epics is not None:
        _require("epics", "--epics")
        from lockfeed.cli.serve.epics import EpicsFront

        fronts.append(EpicsFront(epics, epics_host or "127.0.0.1", epics_writable))
    elif epics_host or epics_writable:
        raise SettingsError("--epics-host and --epics-writable need --epics", "Add --epics PREFIX.")
    opener: Opener
    if demo:
        example_text(name := rig or DEFAULT_EXAMPLE)
        opener, folder = partial(open_demo, name), Path()
    elif rig:
        (file := RigFile.read(rig)).settings()
        opener, folder = partial(real_time_rig, file), Path(rig).parent
    else:
        raise SettingsError("There is no rig to serve", "Name a rig file, or add --demo.")
    out = out and Path(os.path.abspath(out))
    folder = out.parent if out else Path(os.path.abspath(folder))
    address = Address(host, port, tls_cert, tls_key)
    raise typer.Exit(run(Plan(opener, address, folder, out, start, allow_homing, fronts)))


def _require(extra: str, user: str) -> None:
    from lockfeed.controller.extras import install_command

    for package in _PACKAGES[extra]:
        if not find_spec(package):
            raise LockfeedError(
                f"{user} needs the `{extra}` extra, and {package} is not installed",
                f"Install it: {install_command(extra)}",
            )


def status(
    url: Url = _URL,
    require_lock: Annotated[bool, typer.Option("--require-lock", help="Exit with 4 unless locked.")] = False,
    json: Json = False,
) -> None:
    """Show the state of a served rig."""
    client = _client(url)
    latest = client.get("/status")
    if json:
        say_json(latest)
    else:
        _show(client, latest["error"])
    if require_lock and latest["state"] != "locked":
        raise NotLockedError(f"Not locked: {latest['state']} ({latest['reason']})")


def hold(url: Url = _URL) -> None:
    """Freeze the setpoint of a served rig."""
    _give(url, "hold")


def resume(url: Url = _URL) -> None:
    """Let a served rig lock, after a hold or a stop."""
    _give(url, "resume")


def stop(url: Url = _URL) -> None:
    """Park a served rig. The server stays up."""
    _give(url, "stop")


def _client(url: str) -> "Client":
    from lockfeed.controller.remote.client import Client, own_name

    return Client(url, name=own_name("terminal"))


def _give(url: str, name: str) -> None:
    from lockfeed.controller.remote.served import SERVED, Wait

    client = _client(url)
    client.post(SERVED[name].request())
    client.post(Wait(0.0))  # the state follows with the loop's next step
    snapshot = client.news().snapshot
    say(f"{snapshot.state}: {snapshot.reason}")


def _show(client: "Client", error: str | None) -> None:
    from lockfeed.cli.figures import dither_text, rate_text, setpoint_text, signal_text

    latest, info = client.news().snapshot, client.info()
    since = f" for {latest.time_in_lock_s:,.0f} s" if latest.time_in_lock_s else ""
    rows = {
        "state": f"{latest.state if latest.running else 'stopped'}{since}: {latest.reason}",
        "error": error,
        "setpoint": setpoint_text(latest, info),
        "signal": latest.running and signal_text(latest, info),
        "rate": latest.running and rate_text(latest, info),
        "dither": latest.running and dither_text(latest),
        "outages": latest.outages and f"{latest.outages}, {latest.outage_s:.1f} s in all",
        "recording": latest.recording,
    }
    say_table((name, text) for name, text in rows.items() if text)
    for notice in latest.notices:
        say(f"Notice: {notice}")
