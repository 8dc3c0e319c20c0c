"""A run's values for other threads. Reads plain attributes only, so it never touches the loop."""

import math
from collections.abc import Sequence

from lockfeed.controller.rig.run import Run
from lockfeed.controller.states import LockState
from lockfeed.controller.telemetry import SILENCE, Activity, AxisInfo, OffloadInfo, RunInfo, Snapshot


def setpoint(run: Run, *, reconnecting: bool = False) -> Sequence[float]:
    if run.parking.engaged:
        return update.setpoint if (update := run.journal.update) else run.parking.home
    # A link breaks at any point of the dither, so the last value sent is not the setpoint.
    return (reconnecting and run.wants_lock and run.parking.home) or run.actuators.sent


def snapshot(run: Run, activity: Activity, *, running: bool) -> Snapshot:
    journal, names = run.journal, [axis.name for axis in run.settings.axes]
    update = journal.update if run.parking.engaged else None
    state, reason = journal.status
    if state in (LockState.ACQUIRING, LockState.SEARCHING) and run.actuators.motors.are_mute:
        state, reason = LockState.LOST, SILENCE
    outages, outage_s = journal.outages
    signal = update.level if update and not math.isnan(update.level) else journal.signal
    silent = journal.in_outage

    def named(values: Sequence[float] | None) -> dict[str, float]:
        return dict(zip(names, values or [math.nan] * len(names), strict=True))

    return Snapshot(
        running=running,
        state=state,
        reason=reason,
        activity=activity,
        time_s=journal.time_s(),
        time_in_lock_s=journal.time_in_lock_s,
        samples=journal.samples,
        signal=math.nan if silent else signal,
        setpoint=named(
            update.setpoint if update else setpoint(run, reconnecting=activity is Activity.RECONNECTING)
        ),
        setpoint_sigma=named(update and update.setpoint_sigma),
        amplitude=named(update.amplitude if update else [0.0] * len(names)),
        slope=named(update and update.slope),
        curvature=named(update and update.curvature),
        rate_hz=math.nan if silent else journal.rate_hz,
        overruns=journal.overruns,
        bad_readings=journal.bad_readings,
        overload=journal.overload,
        recording=run.recorder.path if running else None,
        outages=outages,
        outage_s=outage_s,
        offload={names[axis]: x for axis, x in run.offloading.positions.items()},
        progress=journal.stages.latest,
        dither_hz=named(journal.dither_hz if update else None),
        notices=journal.notices,
    )


def _offload(run: Run, axis: int) -> OffloadInfo | None:
    if not (offload := run.settings.axes[axis].offload):
        return None
    channel = run.bench.wiring.offloads[axis]
    return OffloadInfo(str(channel), offload.unit or channel.output.unit, offload.limits)


def run_info(run: Run) -> RunInfo:
    settings, wiring = run.settings, run.bench.wiring
    detector = wiring.detector
    unit = settings.detector.unit or (
        "" if wiring.reference else detector.instrument.inputs[detector.name].unit
    )
    return RunInfo(
        mode=run.sampler.mode,
        goal=settings.loop.goal,
        sample_rate_hz=run.rate_hz,
        axes=tuple(
            AxisInfo(
                axis.name, axis.unit or channel.output.unit, axis.limits, dither_hz, _offload(run, index)
            )
            for index, (axis, channel, dither_hz) in enumerate(
                zip(settings.axes, wiring.outputs, run.strategy.dither_hz, strict=True)
            )
        ),
        signal_unit=unit,
        identities=run.bench.all_identities,
        settings=settings.model_dump(mode="json"),
        rig_text=run.rig_text,
    )
