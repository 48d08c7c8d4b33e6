"""IP addresses as 128-bit integers, with IPv4 mapped into ::ffff:0:0/96."""

# `socket` spends milliseconds on building enumerations that are not needed here.
from _socket import AF_INET, AF_INET6, inet_ntop, inet_pton

IPV4_MAPPED = 0xFFFF << 32
IPV4_PREFIX = 96


def parse_address(text: str) -> int:
    """Raises `ValueError` unless the text is a dotted quad or an IPv6 address."""
    try:
        if ":" in text:
            return int.from_bytes(inet_pton(AF_INET6, text))
        return IPV4_MAPPED | int.from_bytes(inet_pton(AF_INET, text))
    except (OSError, ValueError):
        raise ValueError(f"{text!r} is not an IP address") from None


def is_ipv4(address: int) -> bool:
    return address >> 32 == 0xFFFF


def format_address(address: int) -> str:
    if is_ipv4(address):
        return inet_ntop(AF_INET, (address & 0xFFFFFFFF).to_bytes(4))
    return inet_ntop(AF_INET6, address.to_bytes(16))


def in_network(address: int, network: int, prefix: int) -> bool:
    return (address ^ network) >> (128 - prefix) == 0


def destination(address: int) -> int:
    """Where a connection really goes: the kernel takes 0.0.0.0 and :: for loopback."""
    return {IPV4_MAPPED: IPV4_MAPPED | 0x7F000001, 0: 1}.get(address, address)


PRIVATE_NETWORKS: tuple[tuple[int, int], ...] = tuple(
    (parse_address(address), prefix if ":" in address else IPV4_PREFIX + prefix)
    for address, prefix in (
        ("0.0.0.0", 8),
        ("10.0.0.0", 8),
        # Carrier-grade NAT, which overlay networks and one cloud's metadata service use too.
        ("100.64.0.0", 10),
        ("127.0.0.0", 8),
        ("169.254.0.0", 16),
        ("172.16.0.0", 12),
        ("192.0.0.0", 24),
        ("192.168.0.0", 16),
        # Multicast, the reserved block and broadcast.
        ("224.0.0.0", 3),
        # Unspecified, loopback and the obsolete IPv4-compatible addresses.
        ("::", 96),
        # Local-use NAT64.
        ("64:ff9b:1::", 48),
        ("fc00::", 7),
        # Link-local, site-local and multicast.
        ("fe80::", 9),
        ("ff00::", 8),
    )
)


def is_private(address: int) -> bool:
    return any(in_network(address, network, prefix) for network, prefix in PRIVATE_NETWORKS)
