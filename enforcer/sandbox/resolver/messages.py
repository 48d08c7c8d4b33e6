"""Reads any DNS message, with dnspython."""

import dns.exception
import dns.message
import dns.name
import dns.rcode
from dns.message import QueryMessage

from enforcer.sandbox.resolver.wire import LONGEST_TTL, MOST_RECORDS, SRV, Chain, Name, Query


def _parse(wire: bytes) -> QueryMessage | None:
    try:
        message = dns.message.from_wire(wire, ignore_trailing=True)
    except Exception:
        # Record parsers raise more than DNSException, and a packet must never end the loop.
        return None
    return message if isinstance(message, QueryMessage) and len(message.question) == 1 else None


def _name(name: dns.name.Name) -> Name:
    """Odd bytes, and dots within a label, come out escaped."""
    return Name(name.to_text(omit_final_dot=True).lower(), name.to_digestable())


def read_query(wire: bytes) -> Query | None:
    """None unless it is a well-formed query with one question."""
    message = _parse(wire)
    if message is None:
        return None
    asked = message.question[0]
    question = (asked.name.to_wire() or b"") + asked.rdtype.to_bytes(2) + asked.rdclass.to_bytes(2)
    payload = max(512, message.payload) if message.edns >= 0 else 0
    return Query(_name(asked.name).text, asked.rdtype, asked.rdclass, question, payload)


def read_response(wire: bytes) -> Chain | None:
    """None if it is malformed, or its aliases form a loop or contradict its code."""
    message = _parse(wire)
    if message is None or message.rcode() not in (dns.rcode.NOERROR, dns.rcode.NXDOMAIN):
        return None
    try:
        result = message.resolve_chaining()
    except dns.exception.DNSException:
        return None
    found = [*result.cnames, result.answer] if result.answer else result.cnames
    records = list(result.answer or ())[:MOST_RECORDS]
    return Chain(
        rcode=message.rcode(),
        aliases=tuple(_name(alias[0].target) for alias in result.cnames),
        records=tuple(record.to_wire() or b"" for record in records),
        ttl=min([LONGEST_TTL, *(rrset.ttl for rrset in found)]),
        has_authority=bool(message.authority),
        services=tuple((_name(r.target).text, r.port) for r in records if r.rdtype == SRV),
    )
