"""Released names, arguments, flags and rig-file keys keep working: lines of public.txt are never removed."""

import dataclasses
import inspect
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import typer

from lockfeed.cli.app import app
from lockfeed.cli.output import outcome
from lockfeed.controller import Rig
from lockfeed.controller.fields import Section
from lockfeed.controller.instruments.registry import driver_class, driver_names
from lockfeed.controller.recording.reader import RecordingReader
from lockfeed.controller.remote.attached import AttachedRig
from lockfeed.controller.remote.served import SERVED
from lockfeed.controller.rig.results import Check, Tuning
from lockfeed.controller.settings.axis import AxisSettings, OffloadSettings
from lockfeed.controller.settings.schema import RigSettings
from lockfeed.controller.telemetry import AxisInfo, OffloadInfo, Peak, RunInfo


def signature(function):
    """Without annotations, which may be reworded."""
    whole = inspect.signature(function)
    bare = [parameter.replace(annotation=whole.empty) for parameter in whole.parameters.values()]
    return str(whole.replace(parameters=bare, return_annotation=whole.empty))


def ours(kind):
    """A class, and the private reader that a recording takes most of its methods from."""
    return [kind, *(base for base in kind.__bases__ if base is RecordingReader)]


def describe(name, thing):
    if inspect.isroutine(thing):
        yield name + signature(thing)
        return
    yield name
    if inspect.isclass(thing) and not issubclass(thing, Section):
        fields = (
            [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
        )
        for member in dict.fromkeys([*fields, *(member for kind in ours(thing) for member in vars(kind))]):
            if member == "__init__" or not member.startswith("_"):
                value = getattr(thing, member, None)
                yield f"{name}.{member}" + (signature(value) if inspect.isroutine(value) else "")


def results():
    """What public calls return, though no package exports its class. Programs read these, and make none."""
    for record in (AxisInfo, Check, OffloadInfo, Peak, RunInfo, Tuning):
        properties = [name for name, member in vars(record).items() if isinstance(member, property)]
        for name in [*(field.name for field in dataclasses.fields(record)), *properties]:
            yield f"result {record.__name__}.{name}"


def served_commands():
    for name, service in SERVED.items():
        if name in vars(Rig):
            yield f"POST /commands/{name}"
            if name != "retune":  # its keys are those of a rig file
                yield from (f"POST /commands/{name} {f.name}" for f in dataclasses.fields(service.request))


def served_readings():
    """Routes, metrics and process variables, of a stand-in for the server of one axis."""
    from lockfeed.cli.serve import epics, metrics, routes

    axis = {"name": "AXIS", "output": "b.x", "limits": [0, 1], "amplitude": 0.1}
    tables = {"instruments": {"b": {"driver": "sim"}}, "axes": [axis], "detector": {"input": "b.signal"}}
    with Rig(tables) as rig:
        desk = SimpleNamespace(hub=SimpleNamespace(history=SimpleNamespace(info=rig.info)))
        snapshot = rig.snapshot
    for route in routes.make_routes(desk).routes:
        if not hasattr(route, "methods"):
            yield f"WebSocket {route.path}"
        elif "GET" in route.methods and route.path != "/frames":  # which only our own window reads
            yield f"GET {route.path}"
            yield from (f"GET {route.path} {name}" for name in route_arguments(route))
    yield from (f"GET /status gives {key}" for key in outcome(snapshot))
    for line in metrics.metrics_text(snapshot).decode().splitlines():
        if line.startswith("# TYPE"):
            yield line.replace("# TYPE", "metric")
    yield from (f"PV {name}" for name in epics.Variables(desk, "PREFIX:", writable=True).by_name)


def route_arguments(route):
    return (
        [parameter.name for parameter in route.dependant.query_params] if hasattr(route, "dependant") else []
    )


def surface():
    yield from results()
    yield from served_commands()
    yield from served_readings()
    for part in ("controller", "drivers", "sim"):
        module = import_module(f"lockfeed.{part}")
        for name in module.__all__:
            yield from describe(f"{part}.{name}", getattr(module, name))
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"lockfeed {name} {flag}" for parameter in command.params for flag in parameter.opts)
    tables = {name: field.annotation for name, field in RigSettings.model_fields.items()} | {
        "axes": AxisSettings,
        "axes.offload": OffloadSettings,
    }
    tables |= {f"driver {name}": driver_class(name).Settings for name in driver_names()}
    for name, model in tables.items():
        yield from (f"[{name}] {key}" for key in getattr(model, "model_fields", ()))


def test_the_public_surface_is_the_pinned_one():
    pinned = set((Path(__file__).parent / "fixtures/public.txt").read_text(encoding="utf-8").splitlines())
    now = set(surface())
    assert not pinned - now, "this breaks programs written for a release"
    assert not now - pinned, "add these to public.txt if they are meant to stay for good"


def test_an_attached_rig_has_the_pinned_members_of_rig_and_no_others():
    def members(kind):
        found = inspect.getmembers(kind)
        return {name: callable(member) and signature(member) for name, member in found if name[0] != "_"}

    assert members(AttachedRig) == members(Rig)
