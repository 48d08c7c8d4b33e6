"""Endpoints: `[tcp://|udp://]HOST[:PORTS]`."""

from collections.abc import Iterable

from enforcer.policy.addresses import (
    IPV4_MAPPED,
    IPV4_PREFIX,
    format_address,
    in_network,
    parse_address,
)
from enforcer.policy.bounds import MAX_ENDPOINTS
from enforcer.policy.mistakes import BadValue, error_at, quoted, suggestion
from enforcer.policy.model import ALL_PORTS, Endpoint, PortRanges, Source
from enforcer.policy.ports import parse_ports

REGISTRY = "$REGISTRY"
PROTOCOLS = ("tcp", "udp")
_URL_PORTS = {"http": 80, "https": 443, "ws": 80, "wss": 443, "ssh": 22, "git": 9418, "ftp": 21}
_LABEL_CHARACTERS = frozenset("abcdefghijklmnopqrstuvwxyz0123456789-_")
_IPV4_CHARACTERS = "0123456789./"
# IDNA 2003, which Python has, and IDNA 2008, which curl uses, turn these into different names.
_AMBIGUOUS_IN_IDNA = frozenset("\u00df\u03c2\u200c\u200d")


def parse_endpoint(text: str, source: Source) -> Endpoint:
    text = text.strip()
    protocols, rest = _split_protocol(text)
    host, ports = _split_ports(rest)
    if ":" in host or "/" in host or not host.strip(_IPV4_CHARACTERS):
        address, prefix = _parse_network(host)
        return Endpoint(text, "network", source, "", address, prefix, protocols, ports)
    if host == "*":
        return Endpoint(text, "any", source, protocols=protocols, ports=ports)
    if host.startswith("$"):
        return _registry(text, source)
    if host.startswith("*."):
        return Endpoint(text, "suffix", source, parse_name(host[2:]), 0, 0, protocols, ports)
    return Endpoint(text, "name", source, parse_name(host), 0, 0, protocols, ports)


def _registry(text: str, source: Source) -> Endpoint:
    if text not in (REGISTRY, "${REGISTRY}"):
        raise BadValue(f"unknown variable {quoted(text)}", "$REGISTRY stands alone, with no ports")
    return Endpoint(REGISTRY, "registry", source)


def _split_protocol(text: str) -> tuple[tuple[str, ...], str]:
    scheme, separator, rest = text.partition("://")
    if not separator:
        return PROTOCOLS, text
    scheme = scheme.lower()
    if scheme in PROTOCOLS:
        return (scheme,), rest
    if scheme in _URL_PORTS:
        host = rest.partition("/")[0].rpartition("@")[2]
        endpoint = host if ":" in host.rpartition("]")[2] else f"{host}:{_URL_PORTS[scheme]}"
        cause = f"{scheme}:// starts a URL, but rules see only hosts and ports"
        raise BadValue(cause, f"write {quoted(endpoint)}")
    raise BadValue(f"unknown protocol {quoted(scheme)}", suggestion(scheme, PROTOCOLS))


def _split_ports(text: str) -> tuple[str, PortRanges]:
    text = text.removesuffix("/") if text.count("/") == 1 and text[0] != "/" else text
    if text.startswith("["):
        inside, bracket, after = text[1:].partition("]")
        prefix, colon, ports = after.partition(":")
        if not bracket or ":" not in inside or prefix[:1] not in ("", "/"):
            raise BadValue(f"{quoted(text)} is not an IPv6 endpoint", 'write it like "[::1]:443"')
        host = inside + prefix
    elif text.count(":") > 1:
        _refuse_unbracketed_port(text)
        return text, ALL_PORTS
    else:
        host, colon, ports = text.partition(":")
    if not host:
        raise BadValue(f"{quoted(text)} has no host", 'for any host, write it like "*:443"')
    return host, parse_ports(ports) if colon and ports != "*" else ALL_PORTS


def _refuse_unbracketed_port(text: str) -> None:
    """`::1:443` is a valid address, but hardly ever the one that was meant."""
    head, _, last = text.rpartition(":")
    if "::" in head and not head.endswith(":") and last.isdigit() and len(last) > 1:
        fix = f'write "[{head}]:{last}" for a port, or "[{text}]" for the address'
        raise BadValue(f"{quoted(text)} could be an address, or one with a port", fix)


def _parse_network(host: str) -> tuple[int, int]:
    text, slash, length = host.partition("/")
    try:
        address = parse_address(text if slash else text.removesuffix("."))
    except ValueError:
        raise _not_an_address(host, text) from None
    width = 128 if ":" in text else 32
    if not slash:
        return address, 128
    if not (length.isascii() and length.isdigit() and len(length) <= 3 and int(length) <= width):
        raise BadValue(f"{quoted(host)} is not a CIDR: the prefix length is 0 to {width}")
    spare = width - int(length)
    if (network := address >> spare << spare) != address:
        fix = f"write {format_address(network)}/{length} for the network, or {text} for one host"
        raise BadValue(f"{quoted(host)} has bits set beyond its prefix", fix)
    return address, 128 - spare


def _not_an_address(host: str, text: str) -> BadValue:
    if host.isdigit():
        fix = 'in [ ] a comma ends an entry, so put several ports in quotes: "example.test:80,443"'
        return BadValue(f"{quoted(host)} is a port with no host", fix)
    if not text:
        return BadValue(f"{quoted(host)} is a path", "list unix sockets in network.unix")
    if ":" not in text and text.strip(_IPV4_CHARACTERS):
        return BadValue(f"{quoted(host)} has a path, but rules see only hosts and ports")
    fix = "" if ":" in text else "write four numbers of 0 to 255 with no leading zeros"
    return BadValue(f"{quoted(text)} is not an IP address", fix)


def parse_name(text: str) -> str:
    """A host name in lower-case ASCII with no final dot."""
    name = (text if text.isascii() else _to_ascii(text)).lower().removesuffix(".")
    if "*" in name:
        fix = 'write "*.example.test" for the names beneath one, or a CIDR for addresses'
        raise BadValue(f"{quoted(text)}: * may stand only for the first labels of a name", fix)
    labels = name.split(".")
    valid = all(0 < len(label) < 64 and _LABEL_CHARACTERS.issuperset(label) for label in labels)
    if not valid or len(name) > 253 or name[0] == "-" or _reads_as_number(labels[-1]):
        fix = f"for the names beneath it, write {quoted('*' + name)}" if name[:1] == "." else ""
        raise BadValue(f"{quoted(text)} is not a host name", fix)
    return name


def _reads_as_number(label: str) -> bool:
    """Resolvers take such a name for an address, and `1.2.3.4-9` is meant as a range."""
    return label.replace("-", "").isdigit() or label.startswith("0x")


def _to_ascii(text: str) -> str:
    if _AMBIGUOUS_IN_IDNA.intersection(text.lower()):
        raise BadValue(f"{quoted(text)} has two ASCII forms", "write the xn-- form that is meant")
    if text[0] in "\u201c\u201d\u2018\u2019":
        raise BadValue(f"{quoted(text)} is in typographic quotes", 'use plain quotes: "')
    try:
        return text[:1024].encode("idna").decode()
    except UnicodeError:
        raise BadValue(f"{quoted(text)} is not a host name") from None


def apart_from_ipv4(endpoints: Iterable[Endpoint]) -> tuple[Endpoint, ...]:
    """Cut the mapped range out of IPv6 networks, so that `::/0` says nothing about IPv4."""
    result: list[Endpoint] = []
    for entry in endpoints:
        wide = entry.prefix < IPV4_PREFIX and entry.kind == "network"
        if not (wide and in_network(IPV4_MAPPED, entry.address, entry.prefix)):
            result.append(entry)
            continue
        if len(result) > MAX_ENDPOINTS:
            raise error_at(entry.source, f"more than {MAX_ENDPOINTS:,} endpoints")
        for prefix in range(entry.prefix + 1, IPV4_PREFIX + 1):
            sibling = ((IPV4_MAPPED >> (128 - prefix)) ^ 1) << (128 - prefix)
            result.append(entry._replace(address=sibling, prefix=prefix))
    return tuple(result)
