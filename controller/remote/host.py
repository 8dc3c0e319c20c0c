"""The loop's own process: serves a window's requests, and parks when that window is gone."""

import contextlib
import gc
import queue
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from multiprocessing.connection import Connection
from typing import Any, get_args

from lockfeed.controller.analysis import peaks  # noqa: F401  (SciPy loads now, not in the middle of a sweep)
from lockfeed.controller.errors import LockfeedError
from lockfeed.controller.kernels.jit import on_compile
from lockfeed.controller.remote.digest import Digest
from lockfeed.controller.remote.frames import Command, Compiling, Message, Reply, Request
from lockfeed.controller.remote.process import Opener
from lockfeed.controller.rig.results import Sweep
from lockfeed.controller.rig.rig import Rig
from lockfeed.controller.settings.rigfile import RigFile

_FRAME_S = (0.019, 0.03)  # the least and the most time between frames
_POLL_S = 0.1
_BACKLOG = 300  # frames that may wait for a window that has stopped reading
_LAST_WORDS_S = 2.0


class _Overtaken(Exception):
    """A hold or a stop came after this request."""


class Outbox:
    """Sends from a thread of its own, so that a frozen window holds up nothing else."""

    def __init__(self, pipe: Connection) -> None:
        self._pipe = pipe
        self._queue: queue.SimpleQueue[Message | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._send_all, name="lockfeed-outbox", daemon=True)
        self._thread.start()

    @property
    def clogged(self) -> bool:
        return self._queue.qsize() > _BACKLOG

    def put(self, message: Message) -> None:
        self._queue.put(message)

    def close(self) -> None:
        self._queue.put(None)
        self._thread.join(_LAST_WORDS_S)

    def _send_all(self) -> None:
        while (message := self._queue.get()) is not None:
            try:
                self._pipe.send(message)
            except OSError:
                if isinstance(message, LockfeedError):  # with the window gone, only the terminal can tell
                    print(f"lockfeed: {message}", file=sys.stderr)


class Host:
    """Requests run one after another. Hold and stop overtake them, and drop those that came before."""

    def __init__(self, rig: Rig, outbox: Outbox) -> None:
        self._rig = rig
        self._outbox = outbox
        self._digest = Digest(rig)
        self._framing = threading.Lock()
        self._worker = ThreadPoolExecutor(1, "lockfeed-requests")
        self._jobs: list[Future[None]] = []
        self._current = 0
        self._placed = False  # the user has put the axes somewhere in this run, so `start` no longer applies
        self._overtaken_by = -1
        self._closed = False
        self._due = threading.Event()
        self._framed_s = 0.0
        rig.on_update(self._after_update)
        self._pump = threading.Thread(target=self._send_frames, name="lockfeed-frames", daemon=True)
        self._pump.start()

    def take(self, request: Request) -> None:
        """Never waits."""
        self._jobs = [job for job in self._jobs if not job.done()]
        if request.command in ("hold", "stop"):
            self._overtaken_by = request.number
            action = self._rig.hold if request.command == "hold" else self._rig.stop
            urgent = request._replace(arguments=(action, list(self._jobs)))
            threading.Thread(target=self._answer, args=(urgent, self._overtake), daemon=True).start()
        elif request.command in ("disturb", "stop_recording"):
            work = getattr(self, f"_{request.command}")
            threading.Thread(target=self._answer, args=(request, work), daemon=True).start()
        elif request.command in get_args(Command):
            self._jobs.append(self._worker.submit(self._in_turn, request))

    def close(self) -> None:
        self._overtaken_by = sys.maxsize
        try:
            self._overtake(self._rig.stop, self._jobs)
        finally:
            self._closed = True
            self._pump.join()
            self._send_frame()

    def _overtake(self, action: Callable[[], object], earlier: list[Future[None]]) -> None:
        # A request in hand may be just about to start the loop, so act again until it has ended.
        while True:
            busy = not all(job.done() for job in earlier)
            if self._rig.running:
                action()
            if not busy:
                return
            wait(earlier, _POLL_S / 10)

    def _in_turn(self, request: Request) -> None:
        def work(*arguments: Any) -> Any:
            self._current = request.number
            if request.command != "retune":  # a setting is neither dropped nor a reason to connect
                self._go_on()
                self._watch()
                self._go_on()
            self._placed |= request.command in ("lock_at", "move_to", "resume")
            own = getattr(self, f"_{request.command}", None)
            return (own or getattr(self._rig, request.command))(*arguments)

        self._answer(request, work)

    def _go_on(self) -> None:
        if self._current < self._overtaken_by:
            raise _Overtaken

    def _answer(self, request: Request, work: Callable[..., Any]) -> None:
        try:
            reply = Reply(request.number, work(*request.arguments))
        except _Overtaken:
            reply = Reply(request.number, dropped=True)
        except Exception as error:
            interrupted = type(error) is LockfeedError and request.number < self._overtaken_by
            reply = Reply(
                request.number, error=None if interrupted else _for_user(error), dropped=interrupted
            )
        self._send_frame()  # so that the window never has the reply before its effect
        self._outbox.put(reply)

    def _after_update(self, _: object) -> None:
        """A frame made right after a sample has given the interpreter back before the next deadline."""
        if time.perf_counter() - self._framed_s >= _FRAME_S[0]:
            self._due.set()

    def _send_frames(self) -> None:
        while not self._closed:
            self._due.wait(_FRAME_S[1])
            self._framed_s = time.perf_counter()
            self._due.clear()
            if not self._outbox.clogged:
                self._send_frame()

    def _send_frame(self) -> None:
        with self._framing:
            frame = self._digest.frame()
            self._outbox.put(frame)
            if not frame.snapshot.running:
                try:
                    self._rig.wait(0)
                except Exception as error:  # what ended the run
                    self._outbox.put(_for_user(error))

    def _watch(self) -> None:
        if not self._rig.running:
            self._send_frame()
            self._digest.begin_run()
            self._placed = False
            self._rig.watch()
            gc.freeze()  # a full collection of all that is loaded by now would stall the loop

    def _auto_lock(self, axes: Sequence[str]) -> Sweep:
        others = (axis for axis in self._rig.settings.axes if axis.name not in axes)
        if not self._placed and (starts := {a.name: a.start for a in others if a.start is not None}):
            self._rig.move_to(starts)  # or the sweep might see no light at all
            self._go_on()
        sweep = self._rig.sweep(axes)
        self._placed = True
        self._go_on()
        if sweep.peaks:
            self._rig.lock_at(sweep.peaks[0].position)
        else:
            self._rig.resume()
        return sweep

    def _lock_at(self, position: Mapping[str, float], goal: str | None = None) -> None:
        if goal and goal != self._rig.settings.loop.goal:
            # A running lock must not be sent downhill from where it is.
            self._rig.move_to(position)
            self._rig.retune(goal=goal)
            self._go_on()
        self._rig.lock_at(position)

    def _retune(self, file: RigFile) -> None:
        self._rig.retune(file.settings().model_copy(update={"instruments": self._rig.settings.instruments}))

    def _stop_recording(self) -> None:
        self._rig.stop_recording()

    def _disturb(self, method: str, value: object) -> None:
        getattr(self._rig.simulation, method)(value)


def _for_user(error: Exception) -> LockfeedError:
    """An error that is sure to cross the pipe."""
    if isinstance(error, LockfeedError):
        plain = LockfeedError(error.problem, error.remedy)
        plain.__dict__["exit_status"] = error.exit_status
        return plain
    traceback.print_exception(error)
    return LockfeedError(
        f"Unexpected error in the loop's process: {error!r}", "Its traceback is in the terminal."
    )


def _requests(pipe: Connection, ending: Callable[[], bool]) -> Iterator[Request]:
    with contextlib.suppress(EOFError, OSError):
        while not ending():
            if pipe.poll(_POLL_S):
                if (request := pipe.recv()).command == "close":
                    return
                yield request


def serve(opener: Opener, requests: Connection, messages: Connection, ending: Callable[[], bool]) -> None:
    """Run until told to close, until `ending`, or until the other end of `requests` is gone."""
    outbox = Outbox(messages)
    on_compile(lambda: outbox.put(Compiling()))
    try:
        with opener() as rig, contextlib.closing(Host(rig, outbox)) as host:
            for request in _requests(requests, ending):
                host.take(request)
    except Exception as error:
        outbox.put(_for_user(error))
    finally:
        outbox.close()
