"""The HTTP routes and the stream."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Coroutine
from http import HTTPStatus
from importlib.metadata import version
from typing import Any

from fastapi import FastAPI, Request, Response, Security, WebSocket, WebSocketDisconnect
from fastapi.exceptions import RequestValidationError
from fastapi.security import HTTPBearer
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Receive

from lockfeed.cli.output import outcome
from lockfeed.cli.serve import arguments, gate, metrics
from lockfeed.cli.serve.desk import Desk
from lockfeed.cli.serve.gate import Gate, RefusalError, refusal
from lockfeed.cli.serve.hub import Hub
from lockfeed.controller.errors import LockfeedError, SettingsError
from lockfeed.controller.remote import wire
from lockfeed.controller.remote.served import NUMBER_HEADER, SERVED
from lockfeed.controller.spelling import suggest

_LONG_POLL_S = 1.0
_LONG_BACKLOG = 50  # frames; more are written in a thread, so that a stop does not wait for them
_REFUSED: dict[int | str, dict[str, Any]] = {
    "4XX": {
        "description": "A refusal",
        "content": {
            "application/json": {
                "schema": {
                    "type": "object",
                    "properties": {key: {"type": "string"} for key in ("error", "problem", "remedy")},
                }
            }
        },
    }
}


def make_app(desk: Desk, token: str) -> ASGIApp:
    return Gate(make_routes(desk), token)


def make_routes(desk: Desk) -> FastAPI:
    app = FastAPI(
        title="lockfeed",
        version=version("lockfeed"),
        description="A served rig. The WebSocket /stream sends what /news gives, ten times a second.",
        docs_url=None,  # those pages load scripts from elsewhere
        redoc_url=None,
        redirect_slashes=False,
        responses=_REFUSED,
    )
    _add_readings(app, desk.hub)
    _add_commands(app, desk)
    _add_stream(app, desk.hub)
    for kind in (LockfeedError, HTTPException, RequestValidationError, ClientDisconnect):
        app.add_exception_handler(kind, _refuse)
    return app


# The gate checks the token. This only says so in the description.
_BEARER = [Security(HTTPBearer(auto_error=False))]


def _json(text: str) -> Response:
    return Response(text, media_type="application/json", headers={"Cache-Control": "no-store"})


async def _refuse(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        folder, _, name = request.scope["path"].rpartition("/")
        problem, remedy = f"There is no such route for {request.method}", "/openapi.json lists the routes."
        if folder == "/commands" and name not in SERVED:
            problem, remedy = f"There is no command {name!r:.60}", suggest(name[:60], list(SERVED))
        error = RefusalError(error.status_code, problem, remedy)
    elif not isinstance(error, LockfeedError):
        error = SettingsError("The request is incomplete or malformed", "/openapi.json describes it.")
    return refusal(error)


def _add_readings(app: FastAPI, hub: Hub) -> None:
    history = hub.history

    async def cursor(after: int, server: str) -> int:
        after = history.cursor(after, server)
        await hub.until(lambda: history.number > after, _LONG_POLL_S)
        return after

    @app.get("/status", dependencies=_BEARER)
    async def status() -> Response:
        """The object of `lockfeed run --json`. What has not been measured is null."""
        return _json(wire.dumps({**outcome(hub.snapshot), "error": hub.error and str(hub.error)}))

    @app.get("/metrics", dependencies=_BEARER, response_class=Response)
    async def prometheus_metrics() -> Response:
        """Prometheus text."""
        return Response(metrics.metrics_text(hub.snapshot), media_type=metrics.CONTENT_TYPE)

    @app.get("/info", dependencies=_BEARER)
    async def info() -> Response:
        """The mode, rate, axes, units and settings."""
        return _json(wire.dumps(history.info))

    @app.get("/sweep", dependencies=_BEARER)
    async def sweep() -> Response:
        """The latest sweep of this run, or null."""
        return _json(wire.dumps(history.sweep))

    @app.get("/news", dependencies=_BEARER)
    async def news(after: int | None = None, server: str = "") -> Response:
        """The latest snapshot. With an earlier answer's `number` and `server`, also the items since then."""
        return _json(history.news(history.number if after is None else await cursor(after, server)))

    @app.get("/frames", include_in_schema=False)
    async def frames(after: int = 0, server: str = "") -> Response:
        """For lockfeed's own window."""
        backlog = history.backlog(await cursor(after, server), hub.error)
        if len(backlog.frames) > _LONG_BACKLOG:
            return _json(await asyncio.to_thread(wire.dumps, backlog, packed=True))
        return _json(wire.dumps(backlog, packed=True))


def _add_commands(app: FastAPI, desk: Desk) -> None:
    under_way = 0

    def endpoint(name: str) -> Callable[[Request], Awaitable[Response]]:
        async def command(request: Request) -> Response:
            nonlocal under_way
            wanted = arguments.read_request(name, await gate.read_object(request))
            room = gate.MAX_WAITING_COMMANDS * (2 if name == "hold" else 1)  # a hold clears the queue
            if name != "stop" and max(under_way, desk.hub.waiting) >= room:
                problem = f"{gate.MAX_WAITING_COMMANDS} commands are waiting already"
                raise RefusalError(HTTPStatus.TOO_MANY_REQUESTS, problem, "Wait for them, or stop the rig.")
            under_way += 1
            try:
                result = await _while_connected(
                    desk.carry_out(wanted, gate.client_name(request)), request.receive
                )
            finally:
                under_way -= 1
            response = _json(wire.dumps(result))
            response.headers[NUMBER_HEADER] = str(desk.hub.history.number)
            return response

        return command

    for name, service in SERVED.items():
        app.add_api_route(
            f"/commands/{name}",
            endpoint(name),
            methods=["POST"],
            name=name,
            operation_id=name,
            description=service.request.__doc__,
            dependencies=_BEARER,
            openapi_extra={
                "requestBody": {"content": {"application/json": {"schema": arguments.schema(name)}}}
            },
        )


def _add_stream(app: FastAPI, hub: Hub) -> None:
    history = hub.history

    async def send_news(socket: WebSocket) -> None:
        after = history.number
        while True:
            text, after = history.news(after), history.number
            await socket.send_text(text)  # waits while the client does not read
            while history.number == after:
                await hub.change()

    @app.websocket("/stream")
    async def stream(socket: WebSocket) -> None:
        await socket.accept()
        with contextlib.suppress(ClientDisconnect, WebSocketDisconnect, LockfeedError):
            await _while_connected(send_news(socket), socket.receive)


async def _while_connected(work: Coroutine[Any, Any, Any], receive: Receive) -> Any:
    """The result of `work`, which is dropped if the client leaves first."""

    async def left() -> None:
        while not (await receive())["type"].endswith(".disconnect"):
            pass

    working, leaving = asyncio.create_task(work), asyncio.create_task(left())
    try:
        await asyncio.wait((working, leaving), return_when=asyncio.FIRST_COMPLETED)
        if not working.done():
            raise ClientDisconnect
        return working.result()
    finally:
        working.cancel()
        leaving.cancel()
