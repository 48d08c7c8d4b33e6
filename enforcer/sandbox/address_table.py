"""Compiles addresses, CIDRs and `*` into tries: address to set of ports, port to verdict."""

from collections.abc import Iterator

from enforcer.kernel import layout
from enforcer.policy.addresses import IPV4_MAPPED, IPV4_PREFIX, PRIVATE_NETWORKS, is_ipv4
from enforcer.policy.model import Network, PortRanges
from enforcer.policy.ports import subtract, union

PROTOCOL_NUMBERS = {"tcp": 6, "udp": 17}
_ALLOWED = 0
_DENIED = layout.RULES.index("network.deny")
_PRIVATE = layout.RULES.index("network.block_private")

# What holds for a network: ("allow", "deny", "any" or "private", protocols, ports).
_Clause = tuple[str, tuple[str, ...], PortRanges]
_Clauses = frozenset[_Clause]


def port_prefixes(ranges: PortRanges) -> Iterator[tuple[bytes, int]]:
    """Ranges as aligned blocks: the first port, and how many of its 16 bits are free."""
    for low, high in ranges:
        while low <= high:
            free = min((low & -low or 1 << 16).bit_length(), (high - low + 1).bit_length()) - 1
            yield low.to_bytes(2), free
            low += 1 << free


class AddressTable:
    """A trie finds only the longest prefix, so each network also carries what encloses it."""

    def __init__(self, network: Network, table: int) -> None:
        self.entries: dict[str, dict[bytes, bytes]] = {"ipv4": {}, "ipv6": {}, "ports": {}}
        self._table = table
        self._port_sets: dict[_Clauses, bytes] = {}
        self._add_ports(layout.LISTEN_PORT_SET, "tcp", network.listen, _ALLOWED)
        enclosing: list[tuple[int, _Clauses]] = []
        for (address, prefix), own in sorted(_clauses_by_network(network).items()):
            while enclosing and enclosing[-1][0] <= address:
                enclosing.pop()
            clauses = frozenset(own).union(enclosing[-1][1] if enclosing else ())
            enclosing.append((address + (1 << 128 - prefix), clauses))
            self._add_network(address, prefix, self._port_set(clauses))

    def _add_network(self, address: int, prefix: int, port_set: bytes) -> None:
        """The first 32 bits of each key are the table's number."""
        if is_ipv4(address) and prefix >= IPV4_PREFIX:
            bits, packed = 32 + prefix - IPV4_PREFIX, address.to_bytes(16)[12:]
            self.entries["ipv4"][layout.IPV4_KEY.pack(bits, self._table, packed)] = port_set
        else:
            key = layout.IPV6_KEY.pack(32 + prefix, self._table, address.to_bytes(16))
            self.entries["ipv6"][key] = port_set

    def _port_set(self, clauses: _Clauses) -> bytes:
        if clauses not in self._port_sets:
            number = len(self._port_sets) + 1
            self._port_sets[clauses] = layout.U32.pack(number)
            for protocol in PROTOCOL_NUMBERS:
                for verdict, ranges in _verdicts(clauses, protocol):
                    self._add_ports(number, protocol, ranges, verdict)
        return self._port_sets[clauses]

    def _add_ports(self, port_set: int, protocol: str, ranges: PortRanges, verdict: int) -> None:
        bits = 8 * (layout.PORT_KEY.size - 4)
        for port, free in port_prefixes(ranges):
            fields = (bits - free, self._table, port_set, PROTOCOL_NUMBERS[protocol], port)
            self.entries["ports"][layout.PORT_KEY.pack(*fields)] = layout.U32.pack(verdict)


def _clauses_by_network(network: Network) -> dict[tuple[int, int], list[_Clause]]:
    found: dict[tuple[int, int], list[_Clause]] = {}
    for kind, entries in (("allow", network.allow), ("deny", network.deny)):
        for entry in entries:
            if entry.kind == "network":
                clause = (kind, entry.protocols, entry.ports)
                found.setdefault((entry.address, entry.prefix), []).append(clause)
            elif entry.kind == "any":
                clause = ("any" if kind == "allow" else kind, entry.protocols, entry.ports)
                found.setdefault((0, 0), []).append(clause)
    if (0, 0) in found:
        # `*` has to stand in the IPv4 trie as well.
        found.setdefault((IPV4_MAPPED, IPV4_PREFIX), [])
    if network.block_private and (0, 0) in found:
        for private in PRIVATE_NETWORKS:
            found.setdefault(private, []).append(("private", (), ()))
    return found


def _verdicts(clauses: _Clauses, protocol: str) -> Iterator[tuple[int, PortRanges]]:
    def ports(*kinds: str) -> PortRanges:
        chosen = (c[2] for c in clauses if c[0] in kinds and protocol in c[1])
        return union(pair for ranges in chosen for pair in ranges)

    is_private = any(kind == "private" for kind, _, _ in clauses)
    yield _DENIED, ports("deny")
    yield _ALLOWED, subtract(ports("allow") if is_private else ports("allow", "any"), ports("deny"))
    if is_private:
        yield _PRIVATE, subtract(ports("any"), ports("allow", "deny"))
