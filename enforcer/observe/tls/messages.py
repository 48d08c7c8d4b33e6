"""Reading the handshake messages and request lines that the probes copy.

The bytes come from the confined program, so whatever does not parse is simply not a message.
"""

import hashlib
import re
from typing import NamedTuple

_CLIENT_HELLO, _SERVER_HELLO, _SERVER_KEY_EXCHANGE = 1, 2, 12
_SERVER_NAME, _PRE_SHARED_KEY, _SUPPORTED_VERSIONS, _KEY_SHARE = 0, 41, 43, 51
_NAMED_CURVE = 3
_RETRY_RANDOM = hashlib.sha256(b"HelloRetryRequest").digest()
_REQUEST_LINE = re.compile(rb"([A-Z]{3,9}) (/[^ ?#\r\n]*)[^ \r\n]* HTTP/1\.[01]\r\n")
_HOST_HEADER = re.compile(rb"^host:[ \t]*([\w.:\[\]-]+)[ \t]*\r?$", re.IGNORECASE | re.MULTILINE)
HTTP2_PREFACE = b"PRI * HTTP/2.0\r\n"


class ClientHello(NamedTuple):
    server_name: str


class ServerHello(NamedTuple):
    version: int
    suite: int
    group: int | None
    resumed: bool


class Curve(NamedTuple):
    """What the server chose for ECDHE, before TLS 1.3."""

    group: int


class Request(NamedTuple):
    method: str
    host: str
    path: str


class _Reader:
    def __init__(self, data: bytes) -> None:
        self.rest = data

    def take(self, count: int) -> bytes:
        if count > len(self.rest):
            raise EOFError
        taken, self.rest = self.rest[:count], self.rest[count:]
        return taken

    def number(self, size: int) -> int:
        return int.from_bytes(self.take(size))

    def vector(self, size: int) -> bytes:
        return self.take(self.number(size))


def parse_handshake(data: bytes) -> ClientHello | ServerHello | Curve | None:
    """GnuTLS hands over a received message without its four-byte header."""
    try:
        if data[0] == _CLIENT_HELLO:
            return _client_hello(_Reader(data[4:]))
        if data[0] == _SERVER_HELLO:
            return _server_hello(_Reader(data[4:]))
        if data[0] == _SERVER_KEY_EXCHANGE:
            return _curve(_Reader(data[4:]))
        try:
            return _server_hello(_Reader(data))
        except EOFError:
            return _curve(_Reader(data))
    except (EOFError, IndexError):
        return None


def _client_hello(reader: _Reader) -> ClientHello:
    reader.take(2 + 32)
    for size in (1, 2, 1):
        reader.vector(size)
    # A long hello arrives cut short, so read only as far as is needed.
    try:
        reader.take(2)
        while reader.number(2) != _SERVER_NAME:
            reader.vector(2)
        reader.take(2 + 2 + 1)
        return ClientHello(reader.vector(2).decode("ascii", "replace"))
    except EOFError:
        return ClientHello("")


def _server_hello(reader: _Reader) -> ServerHello | None:
    version, random, session = reader.number(2), reader.take(32), reader.vector(1)
    suite, compression = reader.number(2), reader.number(1)
    listed = _Reader(reader.vector(2) if reader.rest else b"")
    if reader.rest or compression or len(session) > 32 or version >> 8 != 3:
        raise EOFError
    extensions = {}
    while listed.rest:
        kind = listed.number(2)
        extensions[kind] = int.from_bytes(listed.vector(2)[:2])
    if random == _RETRY_RANDOM:
        return None
    version = extensions.get(_SUPPORTED_VERSIONS, version)
    return ServerHello(version, suite, extensions.get(_KEY_SHARE), _PRE_SHARED_KEY in extensions)


def _curve(reader: _Reader) -> Curve | None:
    form, group = reader.number(1), reader.number(2)
    return Curve(group) if form == _NAMED_CURVE and reader.vector(1) else None


def parse_request(data: bytes) -> Request | None:
    """The query and every header but Host are dropped here."""
    line = _REQUEST_LINE.match(data)
    if line is None:
        return None
    host = _HOST_HEADER.search(data.partition(b"\r\n\r\n")[0])
    path = line[2].decode("ascii", "backslashreplace")
    return Request(line[1].decode(), host[1].decode() if host else "", path)
