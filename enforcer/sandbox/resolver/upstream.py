"""Asks the system's name servers. Each query is built anew from a name and a type alone."""

import socket
import time
from collections.abc import Callable
from functools import partial

import dns.exception
import dns.flags
import dns.message
import dns.rcode
from dns.message import QueryMessage
from dns.rdatatype import RdataType

from enforcer.sandbox.loop import Loop
from enforcer.sandbox.resolver.stream import Stream
from enforcer.sandbox.resolver.system import InNamespace, System

# None when no server gave a usable answer.
Done = Callable[[QueryMessage | None], None]

EDNS_PAYLOAD = 1232
_MOST_EXCHANGES = 256
_TRIES = 3
_NEXT_TRY = 1.0
# Under the 5 s that glibc waits, so that the program gets an error and not silence.
_DEADLINE = 4.5
_WARNING_INTERVAL = 60.0


def parse(wire: bytes) -> QueryMessage | None:
    """None for anything that is not a well-formed query or response."""
    try:
        message = dns.message.from_wire(wire, ignore_trailing=True)
    except Exception:
        # Record parsers raise more than DNSException, and a packet must never end the loop.
        return None
    return message if isinstance(message, QueryMessage) else None


class Upstream:
    def __init__(self, loop: Loop, system: System, warn: Callable[[str], None]) -> None:
        self._loop = loop
        self._system = system
        self._warn = warn
        self._exchanges: dict[tuple[str, RdataType], _Exchange] = {}
        self._preferred = ""
        self._quiet_until = 0.0

    def ask(self, name: str, rdtype: RdataType, done: Done) -> None:
        """Askers of one question share one exchange."""
        if exchange := self._exchanges.get((name, rdtype)):
            exchange.waiting.append(done)
            return
        if len(self._exchanges) >= _MOST_EXCHANGES:
            done(None)
            return
        conf = self._system.resolv_conf()
        servers = sorted(conf.servers, key=lambda server: server != self._preferred)
        try:
            query = dns.message.make_query(name, rdtype, use_edns=0, payload=EDNS_PAYLOAD)
        except dns.exception.DNSException:
            # A search domain can make a name too long.
            done(None)
            return
        finish = partial(self._finish, name, rdtype)
        exchange = _Exchange(self._loop, self._system, query, servers, finish, tcp=conf.use_tcp)
        exchange.waiting.append(done)
        self._exchanges[name, rdtype] = exchange
        exchange.try_next()

    def close(self) -> None:
        for exchange in self._exchanges.values():
            exchange.close()
        self._exchanges.clear()

    def _finish(
        self, name: str, rdtype: RdataType, server: str, response: QueryMessage | None
    ) -> None:
        exchange = self._exchanges.pop((name, rdtype))
        exchange.close()
        if response is not None:
            self._preferred = server
        elif time.monotonic() >= self._quiet_until:
            self._quiet_until = time.monotonic() + _WARNING_INTERVAL
            servers = ", ".join(exchange.servers)
            self._warn(f"{name} does not resolve: no answer from DNS ({servers})")
        for done in exchange.waiting:
            done(response)


class _Exchange:
    """One question. A slow server may still answer while the next one is being tried."""

    def __init__(
        self,
        loop: Loop,
        system: System,
        query: QueryMessage,
        servers: list[str],
        finish: Callable[[str, QueryMessage | None], None],
        *,
        tcp: bool,
    ) -> None:
        self.waiting: list[Done] = []
        self.servers = servers
        self._loop = loop
        self._system = system
        self._query = query
        self._finish = finish
        self._tcp = tcp
        self._untried = (servers * _TRIES)[: max(_TRIES, len(servers) + 1)]
        self._failed: set[str] = set()
        self._datagrams: dict[str, socket.socket] = {}
        self._streams: dict[str, Stream] = {}
        self._closed = False
        self._deadline = loop.call_later(_DEADLINE, partial(finish, "", None))
        self._retry = loop.call_later(_NEXT_TRY, self.try_next)

    def try_next(self) -> None:
        self._retry.cancel()
        self._untried = [server for server in self._untried if server not in self._failed]
        if self._untried:
            self._retry = self._loop.call_later(_NEXT_TRY, self.try_next)
            self._send(self._untried.pop(0), tcp=self._tcp)
        elif self._failed.issuperset(self.servers):
            self._finish("", None)

    def close(self) -> None:
        self._closed = True
        self._deadline.cancel()
        self._retry.cancel()
        for datagram in self._datagrams.values():
            self._loop.forget(datagram.fileno())
            datagram.close()
        for stream in self._streams.values():
            stream.close()

    def _send(self, server: str, *, tcp: bool) -> None:
        if server in self._streams:
            return
        try:
            if tcp:
                self._open_stream(server).send(self._query.to_wire())
            else:
                self._datagram_socket(server).send(self._query.to_wire())
        except OSError:
            self._fail(server)

    def _datagram_socket(self, server: str) -> socket.socket:
        if server not in self._datagrams:
            self._datagrams[server] = datagram = self._connect(server, socket.SOCK_DGRAM)
            self._loop.watch(datagram.fileno(), partial(self._receive, server))
        return self._datagrams[server]

    def _open_stream(self, server: str) -> Stream:
        connection = self._connect(server, socket.SOCK_STREAM)
        on_message = partial(self._judge, server, tcp=True)
        stream = Stream(self._loop, connection, on_message, partial(self._fail, server))
        self._streams[server] = stream
        return stream

    def _connect(self, server: str, kind: int) -> socket.socket:
        with InNamespace(self._system.netns):
            family, *_, address = socket.getaddrinfo(
                server.encode(), self._system.port, flags=socket.AI_NUMERICHOST
            )[0]
            connection = socket.socket(family, kind)
        connection.setblocking(False)
        try:
            connection.connect(address)
        except BlockingIOError:
            pass
        except OSError:
            connection.close()
            raise
        return connection

    def _receive(self, server: str) -> None:
        try:
            wire = self._datagrams[server].recv(65535)
        except BlockingIOError:
            return
        except OSError:
            self._fail(server)
        else:
            self._judge(server, wire, tcp=False)

    def _judge(self, server: str, wire: bytes, *, tcp: bool) -> None:
        if not tcp and self._is_truncated(wire):
            self._send(server, tcp=True)
            return
        response = parse(wire)
        if response is None or not self._query.is_response(response):
            return
        if response.rcode() in (dns.rcode.NOERROR, dns.rcode.NXDOMAIN):
            self._finish(server, response)
        elif response.rcode() == dns.rcode.FORMERR and self._query.edns >= 0:
            # Some home routers know nothing of EDNS.
            self._query.use_edns(False)
            self._send(server, tcp=tcp)
        else:
            self._fail(server)

    def _is_truncated(self, wire: bytes) -> bool:
        """By the header alone, since the rest may be cut off in mid-record."""
        flags = int.from_bytes(wire[2:4])
        return int.from_bytes(wire[:2]) == self._query.id and bool(flags & dns.flags.TC)

    def _fail(self, server: str) -> None:
        if not self._closed and server not in self._failed:
            self._failed.add(server)
            self.try_next()
