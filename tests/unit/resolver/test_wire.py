"""Whatever the direct reader accepts, dnspython reads the same way."""

import random

import dns.message
import dns.rrset
import pytest

from enforcer.sandbox.resolver import messages, wire


def response(*lines):
    message = dns.message.make_response(dns.message.make_query("a.test", "A"))
    for line in lines:
        owner, ttl, kind, data = line.split()
        message.answer.append(dns.rrset.from_text(f"{owner}.", int(ttl), "IN", kind, data))
    return message.to_wire()


def mutations(seed, *, start=0, count=3000):
    chance = random.Random(seed)
    for _ in range(count):
        changed = bytearray(seed)
        for _ in range(chance.randint(1, 3)):
            byte = chance.choice([0, 1, 5, 12, 46, 0xC0, chance.randrange(256)])
            changed[chance.randrange(start, len(changed))] = byte
        yield bytes(changed[: chance.choice([None, None, chance.randrange(start, len(changed))])])


@pytest.mark.parametrize("edns", [False, 0])
def test_queries(edns):
    seed = dns.message.make_query("Www.A.test", "AAAA", use_edns=edns, id=1).to_wire()
    assert wire.read_plain_query(seed).name == "www.a.test"
    for message in mutations(seed):
        if query := wire.read_plain_query(message):
            assert query == messages.read_query(message)


@pytest.mark.parametrize(
    "lines",
    [
        ["a.test 9 A 198.51.100.1", "a.test 8 A 198.51.100.2"],
        ["a.test 9 CNAME B.test.", "b.test 5 CNAME c.b.test.", "c.b.test 7 A 198.51.100.1"],
    ],
)
def test_responses_and_the_replies_made_from_them(lines):
    seed = b"id" + response(*lines)[2:]
    asked = dns.message.make_query("a.test", "A").to_wire()
    query = wire.read_plain_query(asked)
    assert wire.read_plain_response(seed, "a.test", wire.A).records
    for message in mutations(seed, start=len(asked)):
        if chain := wire.read_plain_response(message, "a.test", wire.A):
            assert chain == messages.read_response(message)
            assert chain == messages.read_response(wire.write_reply(asked, query, chain, 512))
