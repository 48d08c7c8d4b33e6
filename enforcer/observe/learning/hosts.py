"""From the addresses that one run reached to endpoints, by name wherever it used one."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from enforcer.policy.addresses import (
    destination,
    format_address,
    is_ipv4,
    is_private,
    parse_address,
)
from enforcer.policy.decision import decide_address, decide_name
from enforcer.policy.endpoints import parse_name
from enforcer.policy.mistakes import BadValue
from enforcer.policy.model import Profile
from enforcer.policy.ports import format_ports, union

_HOSTS_FILE = "/etc/hosts"
# A lookup needs a rule, and a rule with no port would open them all.
_PORT_FOR_LOOKUPS = 443
_RANGES_IN_AN_ENTRY = 10


class Hosts(NamedTuple):
    endpoints: list[str]
    # Listed names that lead to private addresses, which `block_private` would close.
    private_names: list[str]
    only_looked_up: list[str]


class HostLearner:
    def __init__(self, profile: Profile, command: list[str]) -> None:
        self._profile = profile
        self._typed = set(re.split(r"[^\w.-]+", " ".join(command).lower()))
        self._asked: set[str] = set()
        self._names_of: dict[int, set[str]] = {}
        self._reached: set[tuple[str, int, int]] = set()

    def looked_up(self, name: str) -> None:
        self._asked.add(name)

    def answered(self, name: str, address: int) -> None:
        self._names_of.setdefault(address, set()).add(name)

    def reached(self, target: str) -> None:
        """`target` is an event's: `ADDR:PORT`, with `udp://` in front for UDP."""
        protocol, _, rest = target.rpartition("://")
        host, _, port = rest.rpartition(":")
        address = destination(parse_address(host.strip("[]")))
        if int(port):
            self._reached.add((protocol or "tcp", address, int(port)))

    def hosts(self) -> Hosts:
        ports: dict[tuple[str, str], set[int]] = {}
        private = set()
        listed = _hosts_file()
        for protocol, address, port in self._reached:
            names = self._names_for(address, listed.get(address, []))
            for host in self._hosts_to_list(names, address, port, protocol):
                ports.setdefault((host, protocol), set()).add(port)
                if host in names and self._is_closed(address):
                    private.add(host)
        named = {host for host, _ in ports}
        idle = sorted(self._idle_names(named))
        ports.update({(name, "tcp"): {_PORT_FOR_LOOKUPS} for name in idle})
        endpoints = [
            f"{'udp://' * (protocol == 'udp')}{host}:{listed_ports}"
            for (host, protocol), numbers in sorted(ports.items())
            for listed_ports in _port_lists(numbers)
        ]
        return Hosts(endpoints, sorted(private), idle)

    def _names_for(self, address: int, in_hosts_file: list[str]) -> list[str]:
        names = _valid(self._names_of.get(address, set()) & self._asked)
        if names or format_address(address) in self._typed:
            return names
        # Nobody sees a program read the hosts file, so the command line is the best evidence.
        candidates = [name for name in _valid(in_hosts_file) if "localhost" not in name]
        typed = [name for name in candidates if name in self._typed]
        return typed or ([] if is_private(address) else candidates[:1])

    def _hosts_to_list(self, names: list[str], address: int, port: int, protocol: str) -> list[str]:
        if decide_address(self._profile, address, port, protocol).allowed:
            return []
        text = format_address(address)
        literal = text if is_ipv4(address) else f"[{text}]"
        # Lifting block_private would also open every private address to the inherited rules.
        inherited = [rule for rule in self._profile.network.allow if rule.kind != "network"]
        wide = any(rule.kind != "name" for rule in inherited)
        if not names or (self._is_closed(address) and wide):
            return [literal]
        return names

    def _is_closed(self, address: int) -> bool:
        return self._profile.network.block_private and is_private(address)

    def _idle_names(self, named: set[str]) -> list[str]:
        """Names that need a rule only so that looking them up is no denial."""
        answered = {name for names in self._names_of.values() for name in names}
        return [
            name
            for name in _valid(self._asked - named)
            if not decide_name(self._profile, name, None, None).allowed
            and (name in answered or not self._is_search_variant(name))
        ]

    def _is_search_variant(self, name: str) -> bool:
        """Whether the C library made `name` by adding a search domain, or it asks for a service."""
        return name.startswith("_") or any(name.startswith(f"{stem}.") for stem in self._asked)


def _port_lists(numbers: set[int]) -> list[str]:
    ranges = union((number, number) for number in numbers)
    starts = range(0, len(ranges), _RANGES_IN_AN_ENTRY)
    return [format_ports(ranges[start : start + _RANGES_IN_AN_ENTRY]) for start in starts]


def _valid(names: Iterable[str]) -> list[str]:
    """The command chooses what it looks up, and `*.test` must not become a wildcard."""
    valid = []
    for name in sorted(names) if isinstance(names, set) else names:
        try:
            if "*" not in name and parse_name(name) == name:
                valid.append(name)
        except BadValue:
            continue
    return valid


def _hosts_file() -> dict[int, list[str]]:
    names: dict[int, list[str]] = {}
    try:
        with open(_HOSTS_FILE, errors="replace") as file:
            rows = [line.partition("#")[0].lower().split() for line in file]
    except OSError:
        return names
    for row in filter(None, rows):
        try:
            names.setdefault(parse_address(row[0]), []).extend(row[1:])
        except (ValueError, OSError):
            continue
    return names
