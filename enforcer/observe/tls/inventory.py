"""Putting the probes' records together into connections and requests."""

from collections import Counter
from typing import NamedTuple

from enforcer.observe.tls import messages
from enforcer.observe.tls.libraries import Library, Probe
from enforcer.observe.tls.messages import ClientHello, Curve, Request, ServerHello
from enforcer.observe.tls.suites import GROUPS, SIGNATURES, UNKNOWN, VERSIONS, Suite, suite_for

_TLS_1_3 = 0x0304
_MOST_ENTRIES = 100_000


class Record(NamedTuple):
    """`handle` is the function's first argument: one buffer serves one handshake."""

    library: Library
    probe: Probe
    pid: int
    thread: int
    handle: int
    program: str
    data: bytes


class Connection(NamedTuple):
    library: Library
    program: str
    server_name: str
    version: str
    suite: Suite
    group: str = ""


class Inventory:
    def __init__(self) -> None:
        self.libraries: dict[Library, None] = {}
        self.requests: Counter[Request] = Counter()
        self.http2_connections = 0
        self.overflowed = False
        self._connections: list[Connection] = []
        self._server_names: dict[tuple[int, int], str] = {}
        # Indexes of connections: by process and buffer, and by the thread that awaits a signature.
        self._latest: dict[tuple[int, int], int] = {}
        self._unsigned: dict[int, list[int]] = {}

    def connections(self) -> Counter[Connection]:
        return Counter(self._connections)

    def add(self, record: Record) -> None:
        if len(self._connections) + len(self.requests) + len(self._server_names) > _MOST_ENTRIES:
            self.overflowed = True
        elif record.probe == Probe.SESSION:
            self.libraries[record.library] = None
        elif record.probe == Probe.PLAINTEXT:
            self._plaintext(record.data)
        elif record.probe == Probe.SIGNATURE:
            self._signature(record)
        else:
            self._handshake(record)

    def _plaintext(self, data: bytes) -> None:
        if data.startswith(messages.HTTP2_PREFACE):
            self.http2_connections += 1
        elif request := messages.parse_request(data):
            self.requests[request] += 1

    def _handshake(self, record: Record) -> None:
        key = (record.pid, record.handle)
        message = messages.parse_handshake(record.data)
        if isinstance(message, ClientHello):
            self._server_names[key] = message.server_name
            self._latest.pop(key, None)
        elif isinstance(message, ServerHello) and message.version in VERSIONS:
            # It also passes through other buffers. The transcript is the one with both hellos.
            if key in self._server_names:
                self._connected(record, message, self._server_names.pop(key))
        elif isinstance(message, Curve) and key in self._latest:
            connection = self._connections[self._latest[key]]
            if connection.suite.key_exchange == "ECDHE" and not connection.group:
                self._connections[self._latest[key]] = connection._replace(
                    group=_group_name(message.group)
                )

    def _connected(self, record: Record, hello: ServerHello, server_name: str) -> None:
        suite, group = suite_for(hello.suite), _group_name(hello.group)
        index = self._latest[record.pid, record.handle] = len(self._connections)
        if hello.version == _TLS_1_3:
            authentication = "PSK" if hello.resumed else UNKNOWN
            suite = suite._replace(key_exchange=_exchange_by(group), authentication=authentication)
            if not hello.resumed:
                self._unsigned.setdefault(record.thread, []).append(index)
        self.libraries[record.library] = None
        version = VERSIONS[hello.version]
        self._connections.append(
            Connection(record.library, record.program, server_name, version, suite, group)
        )

    def _signature(self, record: Record) -> None:
        scheme = SIGNATURES.get(int.from_bytes(record.data[:2]))
        if scheme is None:
            return
        waiting = self._unsigned.pop(record.thread, [])
        # Of handshakes that overlap in one thread, nothing tells whose signature this is.
        if len(waiting) == 1:
            connection = self._connections[waiting[0]]
            suite = connection.suite._replace(authentication=scheme)
            self._connections[waiting[0]] = connection._replace(suite=suite)


def _group_name(group: int | None) -> str:
    return "" if group is None else GROUPS.get(group, f"0x{group:04X}")


def _exchange_by(group: str) -> str:
    if "MLKEM" in group:
        return "ML-KEM" if group.startswith("MLKEM") else "ECDHE+ML-KEM"
    if group.startswith("0x"):
        return UNKNOWN
    return "PSK" if not group else "DHE" if group.startswith("ffdhe") else "ECDHE"
