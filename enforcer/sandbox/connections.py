"""Ends a connection that another process holds."""

import os
import socket
import struct
from collections.abc import Iterable, Iterator

from enforcer.kernel.libc import libc, syscall

SYS_PIDFD_GETFD = 438
SO_COOKIE = 57
TCP_CLOSE = 7


def is_open(pids: Iterable[int], cookie: int) -> bool:
    if (connection := _borrow(pids, cookie)) is None:
        return False
    with connection:
        return _is_open(connection)


def reset_connection(pids: Iterable[int], cookie: int) -> bool:
    """False if it had ended. A reset, unlike a shutdown, cannot pass for a complete download."""
    if (connection := _borrow(pids, cookie)) is None:
        return False
    with connection:
        unspecified = bytes(16)
        return _is_open(connection) and not libc.connect(connection.fileno(), unspecified, 16)


def _is_open(connection: socket.socket) -> bool:
    return connection.getsockopt(socket.SOL_TCP, socket.TCP_INFO, 1)[0] != TCP_CLOSE


def _borrow(pids: Iterable[int], cookie: int) -> socket.socket | None:
    for pid in pids:
        for fd in _borrowed_sockets(pid):
            found = socket.socket(fileno=fd)
            if found.getsockopt(socket.SOL_SOCKET, SO_COOKIE, 8) == struct.pack("Q", cookie):
                return found
            found.close()
    return None


def _borrowed_sockets(pid: int) -> Iterator[int]:
    try:
        process = os.pidfd_open(pid)
    except OSError:
        return
    try:
        for name in _descriptors_of(pid):
            try:
                if not os.readlink(f"/proc/{pid}/fd/{name}").startswith("socket:"):
                    continue
                fd = syscall("pidfd_getfd", SYS_PIDFD_GETFD, process, int(name), 0)
            except OSError:
                continue
            # The process may have reused the number for a file since the link was read.
            if os.readlink(f"/proc/self/fd/{fd}").startswith("socket:"):
                yield fd
            else:
                os.close(fd)
    finally:
        os.close(process)


def _descriptors_of(pid: int) -> list[str]:
    try:
        return os.listdir(f"/proc/{pid}/fd")
    except OSError:
        return []
