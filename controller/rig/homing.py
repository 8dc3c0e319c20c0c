"""Homes motors, which only a user's command does."""

from collections.abc import Sequence

from lockfeed.controller.errors import SettingsError
from lockfeed.controller.hardware.actuators import Actuators
from lockfeed.controller.rig.run import Run, Stages
from lockfeed.controller.spelling import suggest
from lockfeed.controller.states import LockState
from lockfeed.controller.telemetry import Activity, EventKind

Motors = dict[str, tuple[Actuators, int]]  # by the name of the axis, or of the offload's output


def home(run: Run, wanted: str | Sequence[str] | None) -> Stages[dict[str, float]]:
    """One axis after another, each on to its start. Gives where they then stand."""
    actuators, axes = run.actuators, run.settings.axes
    motors = {axes[index].name: (actuators, index) for index in actuators.motors.axes} | run.offloading.motors
    chosen = _choose(motors, wanted)
    run.wants_lock, run.repeating = False, None
    run.parking.release()
    yield Activity.RAMPING
    run.offloading.release()
    for owner, index in chosen.values():
        axis = owner.axes[index]
        run.journal.event(EventKind.COMMAND, f"home {axis.name}")
        run.journal.event(
            EventKind.WARNING,
            f"Homing takes {axis.name} to its reference mark at the controller's speed, even if that lies "
            f"outside its limits of {axis.limits[0]:g} to {axis.limits[1]:g}. A hold or a stop halts it.",
        )
        run.journal.enter(LockState.HELD, f"homing {axis.name}")
        owner.home(index, sum(axis.limits) / 2 if axis.start is None else axis.start)
    return {name: owner.sent[index] for name, (owner, index) in chosen.items()}


def _choose(named: Motors, wanted: str | Sequence[str] | None) -> Motors:
    if not named:
        raise SettingsError("home: this rig has no motor", "Its outputs need no homing.")
    if not wanted:
        return {name: (owner, i) for name, (owner, i) in named.items() if not owner.motors.is_homed(i)}
    names = list(dict.fromkeys(wanted if isinstance(wanted, list | tuple) else [str(wanted)]))
    for name in names:
        if name not in named:
            raise SettingsError(f"home: there is no motor {name!r}", suggest(str(name), named))
    return {name: named[name] for name in names}
