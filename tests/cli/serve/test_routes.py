"""The contract, with clients that share no code with the server."""

import contextlib
import json
import select
import socket

import pytest
from prometheus_client.parser import text_string_to_metric_families
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from lockfeed.cli.serve import gate
from lockfeed.controller import Event, Recording
from lockfeed.controller.remote.served import SERVED

ROUTES = ["/status", "/metrics", "/info", "/news", "/frames", "/openapi.json", "/nowhere"]


def stream(server, **options):
    options = {"additional_headers": server.headers, "proxy": None} | options
    return connect(server.url.replace("http", "ws") + "/stream", **options)


def metrics(server):
    families = text_string_to_metric_families(server.http.get("/metrics").text)
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


def refused(response, status):
    assert response.status_code == status, response.text
    assert response.json()["problem"]
    assert response.json()["remedy"]
    return response.json()["problem"]


def test_status_is_the_object_of_run_json(server, lockfeed, rig_text, tmp_path):
    (tmp_path / "rig.toml").write_text(rig_text.replace('"real"', '"simulated"'), encoding="utf-8")
    printed = json.loads(lockfeed("run", "rig.toml", "--duration", 1, "--json").out)
    assert (
        server.post("start").status_code == server.post("wait_until_locked", timeout=200).status_code == 200
    )
    status = server.status()
    assert status.keys() == printed.keys()
    assert (status["state"], status["error"]) == ("locked", None)
    assert status["setpoint"]["piezo"] == pytest.approx(6, abs=0.1)


def test_metrics_follow_the_lock(server):
    server.post("start")
    server.post("wait_until_locked", timeout=200)
    now = metrics(server)
    assert all(name.startswith("lockfeed_") for name, *_ in now)
    assert (now["lockfeed_locked",], now["lockfeed_state", "locked"]) == (1, 1)
    assert now["lockfeed_setpoint", "piezo"] == pytest.approx(6, abs=0.1)
    assert now["lockfeed_signal",] == pytest.approx(1, abs=0.05)
    assert now["lockfeed_samples_total",] > 0
    assert (now["lockfeed_dither_hertz", "piezo"], now["lockfeed_notices",]) == (pytest.approx(500 / 12), 0)
    described = [line for line in server.http.get("/metrics").text.splitlines() if line.startswith("# TYPE")]
    assert len(set(described)) == len(described)  # the format allows each name one such line
    server.post("stop")
    now = metrics(server)
    assert (now["lockfeed_locked",], now["lockfeed_running",]) == (0, 0)
    assert ("lockfeed_signal",) not in now


def test_the_description_lists_every_command_with_its_arguments(server):
    paths = server.http.get("/openapi.json").json()["paths"]
    assert {"/status", "/metrics", *(f"/commands/{name}" for name in SERVED)} <= paths.keys()
    move = paths["/commands/move_to"]["post"]
    assert move["requestBody"]["content"]["application/json"]["schema"]["required"] == ["position"]
    assert move["security"]


def test_streams_share_a_rig_and_events_name_each_client(server):
    with stream(server) as first, stream(server) as second, server.attach(name="Zoë's scan") as script:
        server.post("start", record="names.sqlite")
        script.hold()
        script.wait(0.2)
        server.http.post("/commands/stop", headers={"Lockfeed-Client": "night%0Ashift"})
        for each in (first, second):
            items = []
            while not any("parked at" in item.get("message", "") for item in items):
                items += json.loads(each.recv(100))["items"]
            assert {"update", "event", "samples"} <= {item["type"] for item in items}
    said = list(Recording(server.folder / "names.sqlite").events()["message"])
    assert "hold, from Zoë's scan (127.0.0.1)" in said
    assert "stop, from night shift (127.0.0.1)" in said
    assert any(text.startswith("start") and text.endswith("from a client (127.0.0.1)") for text in said)


def test_a_callback_that_raises_leaves_the_lock_running(server):
    with server.attach() as rig:
        rig.on_update(lambda _: 1 / 0)
        rig.start()
        with pytest.raises(ZeroDivisionError):
            rig.wait()
        rig.wait_until_locked(200)
    assert server.http.get("/news").json()["snapshot"]["running"]


@pytest.mark.parametrize("header", [None, "Bearer", "Bearer wrong", "Basic {}", "{}", "Bearer {}x"])
def test_nothing_answers_without_the_token(server, header):
    headers = {"Authorization": header.format(server.token)} if header else {}
    requests = [("GET", route) for route in ROUTES] + [("POST", f"/commands/{name}") for name in SERVED]
    for method, route in requests:
        request = server.http.build_request(method, route, params={"token": server.token})
        del request.headers["Authorization"]
        request.headers.update(headers)
        refused(server.http.send(request), 401)
    with pytest.raises(InvalidStatus, match="401"):
        stream(server, additional_headers=headers)
    assert not server.http.get("/news").json()["snapshot"]["running"]
    assert server.token not in server.log


@pytest.mark.parametrize("origin", ["https://example.org", "null", "http://127.0.0.1:1"])
def test_a_web_page_is_refused_even_with_the_token(server, origin):
    response = server.http.post("/commands/start", headers={"Origin": origin})
    refused(response, 403)
    assert not any(name.startswith("access-control") for name in response.headers)
    with pytest.raises(InvalidStatus, match="403"):
        stream(server, origin=origin)


@pytest.mark.parametrize(
    "name", ["close", "from_file", "connect", "on_update", "__init__", "_give", "hold/x"]
)
def test_only_the_listed_commands_exist(server, name):
    refused(server.post(name), 404)
    refused(server.http.get("/commands/start"), 405)


@pytest.mark.parametrize(
    ("name", "body", "status"),
    [
        ("move_to", '{"position": 10.001}', 422),
        ("lock_at", '{"position": {"piezo": -1}}', 422),
        ("move_to", '{"position": true}', 422),
        ("move_to", '{"position": "3"}', 422),
        ("move_to", '{"position": 1' + "0" * 400 + "}", 422),
        ("move_to", '{"position": NaN}', 400),
        ("move_to", '{"position": 1e999}', 400),
        ("move_to", '{"positon": 3}', 422),
        ("move_to", "{}", 422),
        ("move_to", "[3]", 400),
        ("move_to", "position=3", 400),
        ("move_to", b"\x80\x04K\x03.", 400),
        ("move_to", '{"position": {"\\ud800": 3}}', 400),
        ("move_to", '{"position":' + "[" * 9 + "]" * 9 + "}", 400),
        ("move_to", "[" * 60_000, 400),
        ("move_to", " " * 70_000, 413),
        ("move_to", iter([b" " * 40_000] * 2), 413),
        ("home", "{}", 422),
        ("sweep", '{"span": [-5, 15]}', 422),
        ("retune", '{"limits": [-1, 10]}', 422),
        ("retune", '{"limits": {"piezo": ["0 V", "0.011 kV"]}}', 422),
        ("retune", '{"max_slew": 501}', 422),
        ("retune", '{"max_slew": null}', 422),
        ("retune", '{"ramp_in": "always"}', 422),
        ("retune", '{"unit": "kV"}', 422),
        ("retune", '{"lockin": {"dither_gain": 0.01}}', 422),
        ("retune", '{"output": "bench.y"}', 422),
        ("retune", '{"park": 11}', 422),
        ("retune", '{"instruments": {"bench": {"driver": "scpi"}}}', 422),
        ("retune", '{"settings": {}}', 422),
        ("retune", '{"loop": {"cpu": 0}}', 422),
        ("disturb", '{"method": "__init__", "value": 1}', 422),
        ("disturb", '{"method": "kick", "value": true}', 422),
    ],
    ids=lambda value: str(value)[:30] if isinstance(value, str) else "-",
)
def test_a_refusal_has_a_remedy_and_changes_nothing(server, name, body, status):
    def seen():
        return server.status()["setpoint"], server.http.get("/info").json()["settings"]

    server.post("move_to", position=2)
    before = seen()
    refused(server.http.post(f"/commands/{name}", content=body), status)
    assert seen() == before


def test_a_client_writes_only_in_the_servers_folder(server, tmp_path):
    names = ["../out.sqlite", str(tmp_path / "out.sqlite"), "a/../../out.sqlite", "", "NUL", "a:b", "a\0"]
    with contextlib.suppress(OSError):  # Windows may not allow links
        (server.folder / "link").symlink_to(tmp_path, target_is_directory=True)
        names += ["link/out.sqlite"] * (server.folder / "link").is_symlink()
    for name in names:
        for command, arguments in (
            ("record", {"path": name}),
            ("start", {"record": name}),
            ("run", {"record": name, "duration_s": 1}),
        ):
            assert "server's folder" in refused(server.post(command, **arguments), 409)
    assert not [*tmp_path.iterdir(), *server.folder.parent.glob("out*")]


def test_every_served_argument_that_names_a_file_is_one_of_those():
    fields = {
        (name, key)
        for name, service in SERVED.items()
        for key, hint in service.request.__annotations__.items()
        if "Path" in str(hint)
    }
    assert fields == {("record", "path"), ("start", "record"), ("run", "record")}


def test_streams_are_limited_and_none_is_evicted(server, until):
    with contextlib.ExitStack() as stack:
        streams = [stack.enter_context(stream(server)) for _ in range(gate.MAX_STREAMS)]
        with pytest.raises(InvalidStatus, match="429"):
            stream(server)
        assert all(json.loads(each.recv(100))["number"] for each in streams)
        assert server.post("stop").status_code == 200

    def has_room():
        with contextlib.suppress(InvalidStatus), stream(server):
            return True

    until(has_room)


def test_waiting_commands_are_limited_and_those_who_leave_make_room(server, until):
    server.post("watch")
    port = int(server.url.rpartition(":")[2])
    request = f"POST /commands/wait HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {server.token}\r\n"
    with contextlib.ExitStack() as stack:
        lines = [socket.create_connection(("127.0.0.1", port)) for _ in range(gate.MAX_WAITING_COMMANDS + 1)]
        for number, line in enumerate(lines):
            stack.enter_context(line).sendall(f"{request}Lockfeed-Client: {number}\r\n\r\n".encode())
        (answered,), _, _ = select.select(lines, [], [])
        assert answered.recv(12) == b"HTTP/1.1 429"
        refused(server.post("watch"), 429)
        assert server.post("hold").status_code == 200
    until(lambda: server.post("watch").status_code == 200)


def test_a_runaway_client_uses_up_only_its_own_allowance():
    limit = gate.RateLimit("commands", 50, 200)
    for _ in range(200):
        limit.spend("runaway", 0.0)
    with pytest.raises(gate.RefusalError, match="more than 50 commands"):
        limit.spend("runaway", 0.019)
    limit.spend("other", 0.019)
    limit.spend("runaway", 0.021)


def test_a_client_past_its_rate_is_refused_but_can_stop(server):
    headers = {"Lockfeed-Client": "runaway"}
    answers = (server.http.post("/commands/none", headers=headers) for _ in range(5000))
    refused(next(answer for answer in answers if answer.status_code != 404), 429)
    assert server.http.post("/commands/stop", headers=headers).status_code == 200


def test_the_terminal(server, lockfeed, monkeypatch):
    monkeypatch.setenv("LOCKFEED_TOKEN", server.token)
    assert lockfeed("status", server.url, "--require-lock").status == 4
    assert lockfeed("resume", server.url).status == 0
    server.post("wait_until_locked", timeout=200)
    assert "piezo = " in lockfeed("status", server.url, "--require-lock").out
    with server.attach() as rig:
        news = rig.subscribe(samples=False, updates=False)
        assert lockfeed("hold", server.url).out.startswith("held")
        rig.wait(0)
        assert any(
            isinstance(item, Event) and "hold, from terminal of" in item.message for item in news.drain()
        )
    assert json.loads(lockfeed("status", server.url, "--json").out)["state"] == "held"
    assert "parked at piezo = 1" in lockfeed("stop", server.url).out
    monkeypatch.setenv("LOCKFEED_TOKEN", "wrong")
    wrong = lockfeed("hold", server.url)
    assert (wrong.status, "LOCKFEED_TOKEN" in wrong.err) == (2, True)
    with_secret = lockfeed("status", f"{server.url}/?token=secret")
    assert (with_secret.status, "secret" in with_secret.err) == (2, False)
