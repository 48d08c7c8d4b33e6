"""A scriptable DNS server that records its queries."""

import contextlib
import socketserver
import threading
from typing import NamedTuple

import dns.exception
import dns.flags
import dns.message
import dns.query
import dns.rcode
import dns.rdatatype
import dns.rrset


class Query(NamedTuple):
    name: str
    type: str
    protocol: str


class _Udp(socketserver.BaseRequestHandler):
    def handle(self):
        wire, channel = self.request
        with contextlib.suppress(dns.exception.DNSException):
            response = self.server.respond(dns.message.from_wire(wire), "udp")
            channel.sendto(response.to_wire(), self.client_address)


class _Tcp(socketserver.BaseRequestHandler):
    def handle(self):
        with contextlib.suppress(EOFError, ConnectionError, dns.exception.DNSException):
            while True:
                query, _ = dns.query.receive_tcp(self.request)
                dns.query.send_tcp(self.request, self.server.respond(query, "tcp"))


class _TcpServer(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True


class NameServer:
    def __init__(self, address, port=53):
        self.queries = []
        # Names whose answers over UDP are truncated, so that the client has to use TCP.
        self.tcp_only = set()
        self._address = (address, port)
        self._records = {}
        self._servers = []
        self.start()

    def set(self, name, *records, ttl=60):
        """A record is an address, text such as "CNAME b.test.", or a function that gives one."""
        self._records[name] = (records, ttl)

    def asked(self, name):
        return [query for query in self.queries if query.name == name]

    def start(self):
        for kind, handler in ((socketserver.UDPServer, _Udp), (_TcpServer, _Tcp)):
            server = kind(self._address, handler)
            server.respond = self._respond
            threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
            self._servers.append(server)

    def stop(self):
        while self._servers:
            server = self._servers.pop()
            server.shutdown()
            server.server_close()

    def _respond(self, query, protocol):
        question = query.question[0]
        name = question.name.to_text(omit_final_dot=True).lower()
        kind = dns.rdatatype.to_text(question.rdtype)
        self.queries.append(Query(name, kind, protocol))
        response = dns.message.make_response(query, recursion_available=True)
        if name not in self._records:
            response.set_rcode(dns.rcode.NXDOMAIN)
        elif name in self.tcp_only and protocol == "udp":
            response.flags |= dns.flags.TC
        else:
            response.answer.extend(self._answers(name, kind))
        return response

    def _answers(self, name, kind):
        records, ttl = self._records.get(name, ((), 0))
        typed = [_with_type(record() if callable(record) else record) for record in records]
        if matching := [data for each, data in typed if each == kind]:
            return [dns.rrset.from_text(f"{name}.", ttl, "IN", kind, *matching)]
        for each, target in typed:
            if each == "CNAME":
                alias = dns.rrset.from_text(f"{name}.", ttl, "IN", each, target)
                return [alias, *self._answers(target.rstrip("."), kind)]
        return []


def _with_type(record):
    if " " in record:
        return record.split(" ", 1)
    return ("AAAA" if ":" in record else "A", record)
