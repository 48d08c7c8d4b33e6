"""Sockets that record what reaches them.

They run no thread. `take()` first lets loopback deliver what was sent before it, so an empty
result means that nothing arrived, and not that it is late.
"""

import contextlib
import os
import socket

from tests.support.probe import family_of

# What the queues hold between two calls of `take()`.
BACKLOG = 1024


def _drain_loopback():
    """A busy kernel leaves packets to a thread of its own. This one queues up behind them."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as last:
        last.bind(("127.0.0.1", 0))
        last.settimeout(60)
        last.sendto(b"", last.getsockname())
        last.recv(1)


class Recorder:
    def __init__(self, family, kind, address):
        self.socket = socket.socket(family, kind)
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self.socket.bind(address)
        self.socket.setblocking(False)
        if kind == socket.SOCK_STREAM:
            self.socket.listen(BACKLOG)

    @classmethod
    def tcp(cls, address, port=0):
        """The address `::` takes IPv4 too."""
        return cls(family_of(address), socket.SOCK_STREAM, (address, port))

    @classmethod
    def udp(cls, address, port=0):
        return cls(family_of(address), socket.SOCK_DGRAM, (address, port))

    @classmethod
    def unix(cls, name, kind=socket.SOCK_STREAM):
        """`@name` is abstract."""
        name = str(name)
        if name.startswith("@"):
            return cls(socket.AF_UNIX, kind, "\0" + name[1:])
        os.makedirs(os.path.dirname(name), exist_ok=True)
        with contextlib.suppress(FileNotFoundError):
            os.unlink(name)
        recorder = cls(socket.AF_UNIX, kind, name)
        os.chmod(name, 0o666)
        return recorder

    @property
    def port(self):
        return self.socket.getsockname()[1]

    def take(self):
        """The text of each connection or datagram since the last call."""
        _drain_loopback()
        received = []
        with contextlib.suppress(BlockingIOError):
            while True:
                received.append(self._next().decode(errors="replace"))
        return received

    def _next(self):
        if self.socket.type == socket.SOCK_DGRAM:
            return self.socket.recv(65536)
        with self.socket.accept()[0] as connection:
            connection.settimeout(1)
            try:
                return connection.recv(65536)
            except (TimeoutError, ConnectionResetError):
                return b""

    def close(self):
        name = self.socket.getsockname()
        self.socket.close()
        if isinstance(name, str):
            with contextlib.suppress(FileNotFoundError):
                os.unlink(name)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()
