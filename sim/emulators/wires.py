"""The instrument's end of a cable: a TCP port on loopback, or a pseudo-terminal."""

import os
import socket
import sys
import tempfile
from abc import ABC, abstractmethod
from contextlib import suppress
from pathlib import Path

from lockfeed.controller.errors import SettingsError


class Wire(ABC):
    """Clients are known by file descriptor."""

    address: str

    @abstractmethod
    def descriptors(self) -> list[int]:
        """What to wait on, oldest client first."""

    @abstractmethod
    def read(self, descriptor: int) -> tuple[int, bytes | None]:
        """The client, and what it sent: None if it has just connected."""

    @abstractmethod
    def write(self, client: int, data: bytes) -> None:
        """Never waits: what a client leaves unread for too long is lost."""

    @abstractmethod
    def unplug(self) -> None: ...

    @abstractmethod
    def plug(self) -> None: ...

    @abstractmethod
    def close(self) -> None: ...


class TcpWire(Wire):
    def __init__(self, port: int) -> None:
        try:
            self._listener = socket.create_server(("127.0.0.1", port))
        except (OSError, OverflowError) as error:
            remedy = "Choose another port, or 0 for any."
            raise SettingsError(f"cannot listen on port {port}: {error}", remedy) from error
        self._listener.setblocking(False)
        self._clients: dict[int, socket.socket] = {}
        self._plugged = True
        self.address = f"TCPIP::127.0.0.1::{self._listener.getsockname()[1]}::SOCKET"

    def descriptors(self) -> list[int]:
        return [*self._clients, self._listener.fileno()]

    def read(self, descriptor: int) -> tuple[int, bytes | None]:
        if descriptor == self._listener.fileno():
            return self._accept()
        data = b""
        if client := self._clients.get(descriptor):
            with suppress(OSError):
                data = client.recv(65_536)
            if not data:
                self._clients.pop(descriptor).close()
        return descriptor, data

    def _accept(self) -> tuple[int, bytes | None]:
        with suppress(OSError):
            client = self._listener.accept()[0]
            # Unplugged, it hangs up but keeps its port, which another program might otherwise take.
            if self._plugged:
                self._clients[client.fileno()] = client
                client.setblocking(False)
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                return client.fileno(), None
            client.close()
        return -1, b""

    def write(self, client: int, data: bytes) -> None:
        with suppress(OSError, KeyError):
            self._clients[client].send(data)

    def unplug(self) -> None:
        self._plugged = False
        while self._clients:
            self._clients.popitem()[1].close()

    def plug(self) -> None:
        self._plugged = True

    def close(self) -> None:
        self.unplug()
        self._listener.close()


class PtyWire(Wire):
    """Reached through a symbolic link, so that the port can vanish and return under the same name."""

    def __init__(self) -> None:
        self._ends: tuple[int, ...] = ()
        self._folder = tempfile.TemporaryDirectory(prefix="lockfeed-")
        self._path = Path(self._folder.name, "tty")
        self.address = f"ASRL{self._path}::INSTR"
        self.plug()

    def descriptors(self) -> list[int]:
        return list(self._ends[:1])

    def read(self, descriptor: int) -> tuple[int, bytes | None]:
        with suppress(OSError, IndexError):
            return 0, os.read(self._ends[0], 65_536)
        return 0, b""

    def write(self, client: int, data: bytes) -> None:
        with suppress(OSError, IndexError):
            os.write(self._ends[0], data)

    def unplug(self) -> None:
        self._path.unlink(missing_ok=True)
        for end in self._ends:
            os.close(end)
        self._ends = ()

    def plug(self) -> None:
        if sys.platform == "win32":
            raise SettingsError("Windows has no pseudo-terminals", "Serve the emulator on a TCP port.")
        if not self._ends:
            import tty

            # The client's end stays open here too, or ours would fail whenever no client is connected.
            self._ends = ours, theirs = os.openpty()
            tty.setraw(theirs)
            os.set_blocking(ours, False)
            self._path.symlink_to(os.ttyname(theirs))

    def close(self) -> None:
        self.unplug()
        self._folder.cleanup()
