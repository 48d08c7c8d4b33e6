"""The part of a response that answers its question. No other record is believed or passed on."""

from typing import NamedTuple

import dns.exception
import dns.name
import dns.rrset
from dns.message import QueryMessage
from dns.rdatatype import RdataType
from dns.rrset import RRset

from enforcer.sandbox.resolver.client import Client
from enforcer.sandbox.resolver.grants import Grant
from enforcer.sandbox.resolver.system import address_number

ADDRESS_TYPES = (RdataType.A, RdataType.AAAA)
_LONGEST_TTL = 3600
_MOST_RECORDS = 128


def name_text(name: dns.name.Name) -> str:
    """Lower case, with no final dot. Odd bytes, and dots within a label, come out escaped."""
    return name.to_text(omit_final_dot=True).lower()


class Chain(NamedTuple):
    """The aliases from the question on, then the records at their end, if there are any."""

    aliases: list[RRset]
    records: RRset | None
    ttl: int

    def rrsets(self) -> list[RRset]:
        return [*self.aliases, self.records] if self.records else self.aliases

    def alias_targets(self) -> list[str]:
        return [name_text(alias[0].target) for alias in self.aliases]

    def addresses(self) -> list[int]:
        if self.records is None or self.records.rdtype not in ADDRESS_TYPES:
            return []
        numbers = (address_number(record.address) for record in self.records)
        return [number for number in numbers if number is not None]

    def narrowed(self, client: Client, grant: Grant) -> Grant:
        """A denied name stays denied when it is reached through an alias."""
        for target in self.alias_targets():
            grant = grant.joined(client.rules.denials(target))
        return grant


def chain_of(response: QueryMessage) -> Chain | None:
    """None when the aliases form a loop or contradict the response code."""
    try:
        result = response.resolve_chaining()
    except dns.exception.DNSException:
        return None
    found = [*result.cnames, result.answer] if result.answer else result.cnames
    ttl = min([_LONGEST_TTL, *(rrset.ttl for rrset in found)])
    kept = [dns.rrset.from_rdata_list(each.name, ttl, list(each)[:_MOST_RECORDS]) for each in found]
    return Chain(kept[: len(result.cnames)], kept[-1] if result.answer else None, ttl)
