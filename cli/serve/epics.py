"""A served rig as EPICS process variables."""

import asyncio
import contextlib
import logging
import math
import os
import re
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass
from typing import Any

import caproto as ca
from caproto import AlarmSeverity as Severity
from caproto import AlarmStatus as Status
from caproto.asyncio.server import Context

from lockfeed.cli.output import printable
from lockfeed.cli.serve import gate
from lockfeed.cli.serve.desk import Desk
from lockfeed.controller import commands
from lockfeed.controller.errors import LockfeedError, SettingsError
from lockfeed.controller.remote.tokens import is_loopback
from lockfeed.controller.states import LockState
from lockfeed.controller.telemetry import GAP_INTERVALS, Snapshot

_LEAST_STALE_S = 1.0
_LONGEST_NAME = 59
_REASON_LENGTH = 256
_MAX_CLIENTS = 128
_STATES = [str(state) for state in LockState]  # clients may keep these numbers: add at the end
_FINE = (Status.NO_ALARM, Severity.NO_ALARM)
Alarm = tuple[Any, Any]


class _Context(Context):  # type: ignore[misc]
    async def tcp_handler(self, client: Any, address: object) -> None:
        if len(self.circuits) < _MAX_CLIENTS:
            await super().tcp_handler(client, address)
        else:
            client.close()


class _ReadOnly:
    def check_access(self, hostname: str, username: str) -> Any:
        return ca.AccessRights.READ


class _Number(_ReadOnly, ca.ChannelDouble):  # type: ignore[misc]
    pass


class _Choice(_ReadOnly, ca.ChannelEnum):  # type: ignore[misc]
    pass


class _Text(_ReadOnly, ca.ChannelChar):  # type: ignore[misc]
    pass


class _Button(ca.ChannelInteger):  # type: ignore[misc]
    """Anything but 0 presses it. The write completes when the command has."""

    def __init__(self, press: Callable[[str], Awaitable[None]] | None) -> None:
        super().__init__(value=0)
        self._press = press

    def check_access(self, hostname: str, username: str) -> Any:
        return ca.AccessRights.READ | ca.AccessRights.WRITE if self._press else ca.AccessRights.READ

    async def auth_write(self, hostname: str, username: str, *args: Any, **keys: Any) -> None:
        await super().auth_write(hostname, username, *args, **keys)
        if self.value and self._press:
            await self.write(0)
            who = " ".join(printable(f"{username}@{hostname}").split())
            await self._press(f"EPICS client of {who:.100} ({keys['user_address'][0]})")


@dataclass(frozen=True)
class EpicsFront:
    prefix: str
    host: str = "127.0.0.1"
    writable: bool = False

    @contextlib.asynccontextmanager
    async def __call__(self, desk: Desk, tell: Callable[[str], None]) -> AsyncIterator[None]:
        variables = Variables(desk, self.prefix, self.writable)
        await variables.refresh()
        async with self._serving(variables.by_name):
            access = "with HOLD and RESUME" if self.writable else "read-only"
            tell(f"EPICS: {self.prefix}STATE and the rest are on {self.host}, {access}.")
            if self.writable and not is_loopback(self.host):
                tell("warning: Channel Access has no passwords, so anyone who reaches it can hold this lock.")
            following = asyncio.create_task(variables.follow())
            try:
                yield
            finally:
                following.cancel()

    @contextlib.asynccontextmanager
    async def _serving(self, variables: dict[str, Any]) -> AsyncIterator[None]:
        if is_loopback(self.host):  # caproto would announce even this server to the whole network
            os.environ["EPICS_CAS_BEACON_ADDR_LIST"] = "127.0.0.1"
            os.environ["EPICS_CAS_AUTO_BEACON_ADDR_LIST"] = "NO"
        # It logs a traceback for each refused write, and for each beacon that nobody listens to.
        logging.getLogger("caproto").setLevel(logging.CRITICAL)
        up = asyncio.Event()

        async def started(_: object) -> None:
            up.set()

        async def serve() -> None:
            context = _Context(variables, [self.host])
            context.ca_server_port = int(os.environ.get("EPICS_CAS_SERVER_PORT") or context.ca_server_port)
            await context.run(startup_hook=started)

        task = asyncio.create_task(serve())
        task.add_done_callback(lambda _: up.set())
        await up.wait()
        if task.done() and (error := task.exception()):
            raise SettingsError(
                f"EPICS cannot be served on {self.host}: {error.__cause__ or error}",
                "Give --epics-host an IPv4 address of this computer, and check the EPICS_ variables.",
            )
        try:
            yield
        finally:
            task.cancel()
            await asyncio.wait([task])


class Variables:
    def __init__(self, desk: Desk, prefix: str, writable: bool) -> None:
        self._desk, self._hub = desk, desk.hub
        self._rate = gate.RateLimit("commands", *gate.COMMAND_RATE)
        self._samples, self._sampled_s = 0, -math.inf
        self._shown: dict[str, tuple[object, Alarm]] = {}
        info = self._hub.history.info
        self._labels = {axis.name: re.sub(r"[^\w-]", "_", axis.name, flags=re.ASCII) for axis in info.axes}
        self._own: dict[str, Any] = {
            "STATE": _Choice(value=_STATES[0], enum_strings=_STATES),
            "LOCKED": _Choice(value="No", enum_strings=["No", "Yes"]),
            "REASON": _Text(value="", max_length=_REASON_LENGTH),
            "SIGNAL": _Number(value=math.nan, precision=6),
            "TIME_IN_LOCK": _Number(value=0.0, precision=1, units="s"),
            "HOLD": _Button(self._presser(commands.Hold()) if writable else None),
            "RESUME": _Button(self._presser(commands.Resume()) if writable else None),
        }
        for label in self._labels.values():
            self._own |= {
                f"{label}:{key}": _Number(value=math.nan, precision=6) for key in ("SETPOINT", "SIGMA")
            }
        self.by_name = {prefix + name: variable for name, variable in self._own.items()}
        if len(set(self._labels.values())) < len(self._labels):
            raise SettingsError("Two axes would have the same name in EPICS", "Name them with ASCII letters.")
        for name in self.by_name:
            if not re.fullmatch(rf"[\w:;<>\[\]{{}}+-]{{1,{_LONGEST_NAME}}}", name, re.ASCII):
                raise SettingsError(
                    f"{name!r} cannot be the name of a process variable",
                    f"Give a prefix such as LAB:LOCK:, for names of up to {_LONGEST_NAME} characters.",
                )

    def _presser(self, command: commands.Command) -> Callable[[str], Awaitable[None]]:
        async def press(client: str) -> None:
            self._rate.spend(client, time.monotonic())
            if not self._hub.snapshot.running:  # whoever stopped it had the token, and this client has none
                raise LockfeedError("The rig is stopped, and EPICS cannot start it")
            if self._hub.waiting >= gate.MAX_WAITING_COMMANDS:
                raise LockfeedError("Too many commands are waiting")
            await self._desk.carry_out(command, client)

        return press

    async def follow(self) -> None:
        with contextlib.suppress(LockfeedError):
            while True:
                number = self._hub.history.number
                await self.refresh()
                if number == self._hub.history.number:
                    await self._hub.change()

    def _is_stale(self, now: Snapshot) -> bool:
        interval_s = 1 / now.rate_hz if now.rate_hz > 0 else 0.0
        overdue = time.monotonic() - self._sampled_s > max(_LEAST_STALE_S, GAP_INTERVALS * interval_s)
        return overdue or not now.running or math.isnan(now.signal)

    async def refresh(self) -> None:
        now, info = self._hub.snapshot, self._hub.history.info
        if fresh := now.samples != self._samples:
            self._samples, self._sampled_s = now.samples, time.monotonic()
        stale, locked = self._is_stale(now), now.state is LockState.LOCKED
        on_purpose = now.state in (LockState.HELD, LockState.ACQUIRING) and not stale
        alarm = (
            _FINE if locked else (Status.STATE, Severity.MINOR_ALARM if on_purpose else Severity.MAJOR_ALARM)
        )
        await self._show("STATE", str(now.state), alarm)
        await self._show("LOCKED", "Yes" if locked else "No", alarm)
        reason = str(self._hub.error or now.reason).encode("ascii", "replace").decode()
        await self._show("REASON", reason[: _REASON_LENGTH - 1], _FINE)
        await self._show("TIME_IN_LOCK", now.time_in_lock_s, _FINE)
        measured = [("SIGNAL", now.signal, info.signal_unit)]
        for axis in info.axes:
            label = self._labels[axis.name]
            measured.append((f"{label}:SETPOINT", now.setpoint[axis.name], axis.unit))
            measured.append((f"{label}:SIGMA", now.setpoint_sigma[axis.name], axis.unit))
        for name, value, unit in measured:
            cause = Status.TIMEOUT if stale and now.samples else None if math.isfinite(value) else Status.UDF
            alarm = (cause, Severity.INVALID_ALARM) if cause else _FINE
            await self._show(
                name, value, alarm, again=fresh, units=unit.encode("latin-1", "replace").decode("latin-1")[:7]
            )

    async def _show(self, name: str, value: object, alarm: Alarm, again: bool = False, **keys: Any) -> None:
        """A time stamp moves on only with a change or a new reading."""
        shown = repr(value), alarm
        if again or shown != self._shown.get(name):
            self._shown[name] = shown
            await self._own[name].write(value, verify_value=False, status=alarm[0], severity=alarm[1], **keys)
