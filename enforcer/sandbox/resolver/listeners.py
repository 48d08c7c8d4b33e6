"""The resolver's sockets. They use `_socket`, as importing `socket` would slow every start."""

import _socket
import errno

_IP_FREEBIND = 15
_PORT_ATTEMPTS = 32
_BACKLOG = 128
_NO_IPV6 = (errno.EAFNOSUPPORT, errno.EADDRNOTAVAIL)


def open_listeners(port: int) -> list[_socket.socket]:
    """UDP and TCP on both loopback addresses, all on one port. Port 0 picks a free one."""
    for _ in range(_PORT_ATTEMPTS if port == 0 else 0):
        try:
            return _open_all(port)
        except OSError as error:
            if error.errno != errno.EADDRINUSE:
                raise
    return _open_all(port)


def _open_all(port: int) -> list[_socket.socket]:
    listeners: list[_socket.socket] = []
    try:
        for kind in (_socket.SOCK_STREAM, _socket.SOCK_DGRAM):
            listeners.append(_listen(_socket.AF_INET, kind, "127.0.0.1", port))
            port = listeners[0].getsockname()[1]
            try:
                listeners.append(_listen(_socket.AF_INET6, kind, "::1", port))
            except OSError as error:
                if error.errno not in _NO_IPV6:
                    raise
    except OSError:
        for listener in listeners:
            listener.close()
        raise
    return listeners


def _listen(family: int, kind: int, address: str, port: int) -> _socket.socket:
    listener = _socket.socket(family, kind)
    try:
        listener.setblocking(False)
        # A new namespace may bring its loopback up only later.
        listener.setsockopt(_socket.IPPROTO_IP, _IP_FREEBIND, 1)
        if kind == _socket.SOCK_STREAM:
            listener.setsockopt(_socket.SOL_SOCKET, _socket.SO_REUSEADDR, 1)
        # As bytes, since a str would load the IDNA codec.
        listener.bind((address.encode(), port))
        if kind == _socket.SOCK_STREAM:
            listener.listen(_BACKLOG)
    except OSError:
        listener.close()
        raise
    return listener
