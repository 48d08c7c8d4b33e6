"""Judges each question of a sandbox, and enters the addresses before the reply goes out."""

import os
import re
import time
from collections.abc import Callable, Sequence
from functools import partial

import dns.exception
import dns.flags
import dns.message
import dns.rdataclass
import dns.rdatatype
import dns.rrset
from dns.message import QueryMessage
from dns.rcode import Rcode
from dns.rdatatype import RdataType
from dns.rrset import RRset

from enforcer.policy.model import Endpoint
from enforcer.sandbox.resolver.chain import ADDRESS_TYPES, Chain, chain_of, name_text
from enforcer.sandbox.resolver.client import Client
from enforcer.sandbox.resolver.grants import Grant
from enforcer.sandbox.resolver.system import ResolvConf, System, address_number
from enforcer.sandbox.resolver.upstream import EDNS_PAYLOAD, Upstream, parse

# Strict, since a label that holds a dot would pass for a name in another zone.
_PLAIN_NAME = re.compile(r"[a-z0-9_-]+(\.[a-z0-9_-]+)*")
_SERVICE = re.compile(r"_[a-z0-9-]{1,15}\._(tcp|udp)\.(.+)")
_REVERSE = re.compile(r"(\d{1,3}\.){4}in-addr\.arpa|([0-9a-f]\.){32}ip6\.arpa")
_HEADER_SIZE = 12
_MOST_PENDING = 128
_SEARCH_WINDOW = 2.0
_MOST_REFUSALS = 64
_WARNING_INTERVAL = 60.0


class Question:
    """A well-formed query, and the way back to its asker."""

    def __init__(self, query: QueryMessage, protocol: str, send: Callable[[bytes], None]) -> None:
        self._query = query
        self._send = send
        self._room = 65535 if protocol == "tcp" else min(max(512, query.payload), EDNS_PAYLOAD)
        self.owner = query.question[0].name
        self.name = name_text(self.owner)
        self.rdtype = query.question[0].rdtype
        self.rdclass = query.question[0].rdclass
        service = _SERVICE.fullmatch(self.name) if self.rdtype == RdataType.SRV else None
        # The name whose rules apply: for `_http._tcp.a.test` that is `a.test`.
        self.host = service[2] if service else self.name
        self.service_protocol = service[1] if service else None

    def reply(self, rcode: Rcode, answer: list[RRset] | None = None) -> None:
        response = dns.message.make_response(
            self._query, recursion_available=True, our_payload=EDNS_PAYLOAD
        )
        response.set_rcode(rcode)
        response.answer = answer or []
        try:
            wire = response.to_wire(max_size=self._room, want_shuffle=False)
        except dns.exception.TooBig:
            response.answer = []
            response.flags |= dns.flags.TC
            wire = response.to_wire()
        self._send(wire)


class Answerer:
    def __init__(
        self, system: System, upstream: Upstream, warn: Callable[[str], None], grace: float
    ) -> None:
        self._system = system
        self._upstream = upstream
        self._warn = warn
        self._grace = grace
        self._quiet_until = 0.0

    def answer(
        self, client: Client | None, wire: bytes, protocol: str, send: Callable[[bytes], None]
    ) -> None:
        if len(wire) < _HEADER_SIZE or int.from_bytes(wire[2:4]) & dns.flags.QR:
            return
        query = parse(wire)
        if query is None or len(query.question) != 1:
            flags = dns.flags.QR.value | Rcode.FORMERR.value
            send(wire[:2] + flags.to_bytes(2) + bytes(8))
            return
        question = Question(query, protocol, send)
        if client is None or client.closed:
            question.reply(Rcode.REFUSED)
        elif question.rdclass != dns.rdataclass.IN or dns.rdatatype.is_metatype(question.rdtype):
            question.reply(Rcode.NOTIMP)
        else:
            client.start_postponed()
            self._judge(client, question)

    def _judge(self, client: Client, question: Question) -> None:
        conf = self._system.resolv_conf()
        stems = _stems(question.host, conf)
        grant = client.rules.grant(question.host)
        for stem in stems:
            grant = grant.joined(client.rules.grant(stem))
        if _PLAIN_NAME.fullmatch(question.name) and grant.leaves_a_port():
            client.report(question.host, True)
            self._resolve(client, question, grant)
        elif question.host == "localhost":
            self._reply_with(question, self._system.hosts()["localhost"])
        else:
            if not _is_incidental(question, stems):
                _report_refusal(client, question.host, stems, conf)
            if client.profile.mode == "audit":
                self._resolve(client, question, Grant())
            else:
                # Unlike REFUSED, this makes clients give up at once.
                question.reply(Rcode.NXDOMAIN)

    def _resolve(self, client: Client, question: Question, grant: Grant) -> None:
        if addresses := self._system.hosts().get(question.name):
            if self._enter(client, question, grant, _numbers(addresses), 0):
                self._reply_with(question, addresses)
        elif client.pending_queries >= _MOST_PENDING:
            question.reply(Rcode.SERVFAIL)
        else:
            client.pending_queries += 1
            done = partial(self._pass_on, client, question, grant)
            self._upstream.ask(question.name, question.rdtype, done)

    def _reply_with(self, question: Question, addresses: list[str]) -> None:
        wanted = [
            text for text in addresses if (":" in text) == (question.rdtype == RdataType.AAAA)
        ]
        if wanted and question.rdtype in ADDRESS_TYPES:
            records = dns.rrset.from_text_list(question.owner, 0, "IN", question.rdtype, wanted)
            question.reply(Rcode.NOERROR, [records])
        else:
            question.reply(Rcode.NOERROR)

    def _pass_on(
        self, client: Client, question: Question, grant: Grant, response: QueryMessage | None
    ) -> None:
        client.pending_queries -= 1
        chain = None if response is None else chain_of(response)
        if response is None or chain is None or client.closed:
            question.reply(Rcode.SERVFAIL)
            return
        narrowed = chain.narrowed(client, grant)
        if narrowed != grant and not narrowed.leaves_a_port():
            denied = [name for name in chain.alias_targets() if client.rules.denials(name).deny]
            client.report(denied[0], False)
            if client.profile.mode != "audit":
                question.reply(Rcode.NXDOMAIN)
                return
        if not self._enter(client, question, narrowed, chain.addresses(), chain.ttl):
            return
        hosts = self._system.hosts()
        for target in self._refer(client, question, narrowed, chain, response):
            # The program will find such a target by itself, and never ask us.
            known = _numbers(hosts.get(target, []))
            if not self._enter(client, question, client.rules.grant(target), known, chain.ttl):
                return
        question.reply(response.rcode(), chain.rrsets())

    def _enter(
        self, client: Client, question: Question, grant: Grant, addresses: list[int], ttl: int
    ) -> bool:
        """On failure the program gets no address: a shut one might otherwise stay reachable."""
        try:
            for address in addresses:
                client.enter(address, grant, ttl + self._grace, question.host)
        except OSError as error:
            if time.monotonic() >= self._quiet_until:
                self._quiet_until = time.monotonic() + _WARNING_INTERVAL
                self._warn(f"no room for the addresses of {question.host}: {error.strerror}")
            question.reply(Rcode.SERVFAIL)
            return False
        return True

    def _refer(
        self, client: Client, question: Question, grant: Grant, chain: Chain, response: QueryMessage
    ) -> list[str]:
        """Allow the lookups that this answer obliges the program to make next; gives the names."""
        referrals: list[tuple[str, Sequence[Endpoint]]] = []
        if chain.records and (protocol := question.service_protocol):
            rules = [rule for rule in grant.allow if protocol in rule.protocols]
            for record in chain.records:
                ports = ((record.port, record.port),)
                moved = [rule._replace(protocols=(protocol,), ports=ports) for rule in rules]
                referrals.append((name_text(record.target), moved))
        elif chain.aliases and not chain.records and not response.authority and not grant.deny:
            # A server that does not recurse leaves the rest of the chain to the program.
            referrals.append((chain.alias_targets()[-1], grant.allow))
        for target, passed_on in referrals:
            client.rules.refer(target, passed_on, chain.ttl + self._grace)
        return [target for target, _ in referrals]


def _numbers(addresses: list[str]) -> list[int]:
    return [number for number in map(address_number, addresses) if number is not None]


def _stems(name: str, conf: ResolvConf) -> list[str]:
    """What the program may have asked for before its library added a search domain."""
    return [name[: -len(domain) - 1] for domain in conf.search if name.endswith("." + domain)]


def _is_incidental(question: Question, stems: list[str]) -> bool:
    """Lookups that programs make in passing, and that name no host to connect to."""
    if question.rdtype == RdataType.PTR:
        return bool(_REVERSE.fullmatch(question.name))
    # git, sudo and Java look up the machine's own name.
    own = ("localhost", os.uname().nodename.lower())
    return any(name in own or address_number(name) is not None for name in (question.host, *stems))


def _report_refusal(client: Client, name: str, stems: list[str], conf: ResolvConf) -> None:
    """One lookup is one name in the log, however many search domains the program tries."""
    stem = min(stems, key=len, default=name)
    if 0 < stem.count(".") < conf.ndots:
        # Here the search domains are tried first, and the name itself last.
        name = stem
    now = time.monotonic()
    reported, when = client.refusals.pop(stem, (name, now))
    if now - when > _SEARCH_WINDOW:
        reported = name
    client.refusals[stem] = (reported, now)
    if reported == name:
        client.refusals[name] = (name, now)
        client.report(name, False)
    while len(client.refusals) > _MOST_REFUSALS:
        del client.refusals[next(iter(client.refusals))]
