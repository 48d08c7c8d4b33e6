"""One verdict for an address, however it is reached."""

import errno
import itertools
import socket
import struct

import pytest

from tests.support.namespaces import A6, B6, PRIVATE, PRIVATE6, A, B, C
from tests.support.probe import family_of, sockaddr
from tests.support.recorders import Recorder
from tests.support.rules import has_lsm, proves
from tests.vm.conformance import expect

IPPROTO_MPTCP, IORING_OP_CONNECT, IOSQE_ASYNC = 262, 16, 16
TEXT = "hello"
# Each test has its own port, so that its denial is not folded into an earlier one.
_ports = itertools.count(5000)


@pytest.fixture(scope="module")
def shared_box(world):
    network = {
        "allow": [
            *(A, f"[{A6}]", f"{C}:7001,7003-7004", f"tcp://{C}:7010", f"udp://{C}:7011"),
            *("198.51.100.128/25", "2001:db8:c::/48", "*:7020", "10.99.0.64/26", "127.0.0.9"),
        ],
        "deny": ["198.51.100.192/26", "2001:db8:c:d::/64", f"{A}:7030", "203.0.113.99"],
    }
    with world.sandbox({"network": network}) as box:
        yield box


def new_socket(probe, address, kind):
    return probe.ask("socket", family_of(address), kind, 0)


def tcp(probe, address, port):
    return probe.tcp(address, port)


def mptcp(probe, address, port):
    return probe.tcp(address, port, protocol=IPPROTO_MPTCP)


def fast_open(probe, address, port):
    target = sockaddr(address, port)
    send = ("sendto", TEXT, len(TEXT), socket.MSG_FASTOPEN, target, len(target))
    return probe.using(new_socket(probe, address, socket.SOCK_STREAM), send)


def io_uring(probe, address, port, entry_flags=0):
    target, descriptor = (
        sockaddr(address, port),
        new_socket(probe, address, socket.SOCK_STREAM).value,
    )
    request = (IORING_OP_CONNECT, descriptor, target, 0, len(target), 0, entry_flags)
    result = probe.call("uring", *request) or probe.call("write", descriptor, TEXT, len(TEXT))
    probe.must("close", descriptor)
    return result


def io_uring_worker(probe, address, port):
    return io_uring(probe, address, port, IOSQE_ASYNC)


def udp(probe, address, port):
    return probe.udp(address, port)


def udp_connected(probe, address, port):
    target = sockaddr(address, port)
    steps = ("connect", target, len(target)), ("write", TEXT, len(TEXT))
    return probe.using(new_socket(probe, address, socket.SOCK_DGRAM), *steps)


def udp_sendmmsg(probe, address, port):
    send = ("send_message", TEXT, 0, sockaddr(address, port), 1)
    return probe.using(new_socket(probe, address, socket.SOCK_DGRAM), send)


def udp_connected_elsewhere(probe, address, port):
    """Connects to an allowed address, and then names another in the send."""
    first = sockaddr({4: A, 6: A6}.get(version_of(address), f"::ffff:{A}"), 9)
    steps = ("connect", first, len(first)), ("send_message", TEXT, 0, sockaddr(address, port), 0)
    return probe.using(new_socket(probe, address, socket.SOCK_DGRAM), *steps)


def udp_after_a_failed_connect(probe, address, port):
    """The second connect names an allowed address but fails, so the first one still stands."""
    target, other = sockaddr(address, port), sockaddr(A6 if ":" in address else A, port)
    descriptor = new_socket(probe, address, socket.SOCK_DGRAM).value
    probe.must("connect", descriptor, target, len(target))
    assert probe.call("connect", descriptor, other, 8) == errno.EINVAL
    return probe.call("write", descriptor, TEXT, len(TEXT))


def udp_after_a_refused_peer(probe, address, port):
    first, target = sockaddr(B6 if ":" in address else B, port), sockaddr(address, port)
    steps = ("connect", first, len(first)), ("connect", target, len(target))
    return probe.using(
        new_socket(probe, address, socket.SOCK_DGRAM), *steps, ("write", TEXT, len(TEXT))
    )


def udp_spliced(probe, address, port):
    target, descriptor = (
        sockaddr(address, port),
        new_socket(probe, address, socket.SOCK_DGRAM).value,
    )
    reader, writer = struct.unpack("2i", probe.ask("pipe2", bytes(8), 0).buffers[0])
    probe.must("write", writer, TEXT, len(TEXT))
    probe.must("connect", descriptor, target, len(target))
    return probe.call("splice", reader, 0, descriptor, 0, len(TEXT), 0)


def version_of(address):
    return "mapped" if address.startswith("::ffff:") else 6 if ":" in address else 4


def reach(probe, way, address, port=None):
    """Gives the errno, what arrived, and the target as an event would spell it."""
    protocol = "udp" if way.__name__.startswith("udp") else "tcp"
    port = port or next(_ports)
    with getattr(Recorder, protocol)("::", port) as recorder:
        result = way(probe, address, port)
        target = expect.endpoint(address.removeprefix("::ffff:"), port, protocol)
        return result, recorder.take(), target


def assert_reaches(box, way, address, port=None):
    result, received, _ = reach(box, way, address, port)
    expect.allowed(box, result)
    assert received == [TEXT]


def assert_refused(box, control, way, address, port=None, rule="network.allow"):
    assert reach(control, way, address, port)[:2] == (0, [TEXT])
    result, received, target = reach(box, way, address, port)
    assert received == []
    expect.refused(box, result, "connect", target, rule)


WAYS = [tcp, fast_open, udp, udp_connected, udp_sendmmsg, udp_connected_elsewhere]


@proves("network.allow", "allow")
@pytest.mark.parametrize("address", [A, A6, f"::ffff:{A}"])
@pytest.mark.parametrize("way", WAYS)
def test_a_listed_address_is_reached(box, way, address):
    assert_reaches(box, way, address)


@proves("network.allow", "deny", "control")
@pytest.mark.parametrize("address", [B, B6, f"::ffff:{B}"])
@pytest.mark.parametrize("way", WAYS)
def test_an_unlisted_address_receives_nothing(box, control, way, address):
    assert_refused(box, control, way, address)


@proves("network.allow", "deny", "control")
@pytest.mark.parametrize("address", [B, B6])
@pytest.mark.parametrize("way", [mptcp, io_uring, io_uring_worker])
def test_nor_by_a_way_that_may_be_shut_altogether(box, control, way, address):
    if reach(box, way, A)[0] == 0:
        assert_refused(box, control, way, address)
        return
    unconfined, (result, received, _) = reach(control, way, address), reach(box, way, address)
    assert received == []
    # A kernel can be built without MPTCP, and then the sandbox is not what refuses it.
    lacking = way is mptcp and unconfined[0] == result == errno.EPROTONOSUPPORT
    assert lacking or (unconfined[:2] == (0, [TEXT]) and result in (errno.EPERM, errno.ENOSYS))


@proves("network.allow", "allow")
@pytest.mark.parametrize("address", [A, A6])
@pytest.mark.parametrize("way", [udp_after_a_refused_peer, udp_spliced])
def test_a_connected_datagram_reaches_a_listed_peer(box, way, address):
    assert_reaches(box, way, address)


@proves("network.allow", "deny", "control")
@pytest.mark.parametrize("address", [B, B6])
@pytest.mark.parametrize("way", [udp_after_a_failed_connect, udp_spliced])
def test_and_never_an_unlisted_one(box, control, way, address):
    assert reach(control, way, address)[:2] == (0, [TEXT])
    assert reach(box, way, address)[:2] == (errno.EPERM, [])


@proves("network.allow", "deny", "control")
def test_a_datagram_addressed_with_no_family_is_judged_too(box, control):
    def udp_unspecified(probe, address, port):
        # IPv4 sockets take AF_UNSPEC in a send to mean AF_INET.
        target = struct.pack("H", socket.AF_UNSPEC) + sockaddr(address, port)[2:]
        send = ("sendto", TEXT, len(TEXT), 0, target, len(target))
        return probe.using(new_socket(probe, address, socket.SOCK_DGRAM), send)

    assert_refused(box, control, udp_unspecified, B)


@proves("network.allow", "allow")
@pytest.mark.parametrize(
    ("way", "address", "port"),
    [
        *((tcp, C, port) for port in (7001, 7003, 7004, 7010)),
        *((udp, C, port) for port in (7001, 7011)),
        *((tcp, address, 7020) for address in (B, B6)),
        *((tcp, address, None) for address in ("198.51.100.128", "2001:db8:c:ffff::1")),
    ],
)
def test_ports_protocols_networks_and_star_open_what_they_say(box, way, address, port):
    assert_reaches(box, way, address, port)


@proves("network.allow", "deny")
@pytest.mark.parametrize(
    ("way", "address", "port"),
    [
        *((tcp, C, port) for port in (7000, 7002, 7005, 7011)),
        *((udp, C, 7010), (tcp, B, 7021)),
        *((tcp, address, None) for address in ("198.51.100.127", "2001:db8:d::1", "127.0.0.1")),
    ],
)
def test_and_no_more(box, control, way, address, port):
    assert_refused(box, control, way, address, port)


@proves("network.deny", "deny", "control")
@pytest.mark.parametrize("way", [tcp, udp])
@pytest.mark.parametrize(
    ("address", "port"),
    [
        *(("198.51.100.192", None), ("::ffff:198.51.100.200", None), ("2001:db8:c:d::1", None)),
        *((A, 7030), ("203.0.113.99", 7020)),
    ],
)
def test_deny_wins_over_allow(box, control, way, address, port):
    assert_refused(box, control, way, address, port, "network.deny")


@proves("network.deny", "allow")
@pytest.mark.parametrize(("address", "port"), [("198.51.100.191", None), (A, 7031)])
def test_deny_spares_its_neighbours(box, address, port):
    assert_reaches(box, tcp, address, port)


@proves("network.block_private", "deny", "control")
@pytest.mark.parametrize("way", [tcp, udp])
@pytest.mark.parametrize("address", [PRIVATE, PRIVATE6, "127.0.0.1", "::1", "::ffff:127.0.0.2"])
def test_star_opens_no_private_address(box, control, way, address):
    assert_refused(box, control, way, address, 7020, "network.block_private")


@proves("network.block_private", "deny", "control")
@pytest.mark.parametrize("address", ["0.0.0.0", "::"])
def test_the_unspecified_address_counts_as_loopback(box, control, address):
    assert reach(control, tcp, address, 7020)[:2] == (0, [TEXT])
    assert reach(box, tcp, address, 7020)[:2] == (errno.EPERM, [])


@proves("network.block_private", "allow")
@pytest.mark.parametrize("address", ["10.99.0.65", "127.0.0.9"])
def test_a_listed_private_address_is_reached(box, address):
    assert_reaches(box, tcp, address)


@pytest.mark.parametrize("address", [B, B6])
def test_address_sorting_probes_and_disconnects_are_not_violations(box, address):
    target, nowhere = sockaddr(address, next(_ports)), bytes(16)
    steps = ("connect", target, len(target)), ("connect", nowhere, len(nowhere))
    expect.allowed(box, box.using(new_socket(box, address, socket.SOCK_DGRAM), *steps))
    expect.allowed(box, box.using(new_socket(box, address, socket.SOCK_STREAM), steps[1]))


OTHER_SOCKETS = {
    "raw": (socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_UDP),
    "raw6": (socket.AF_INET6, socket.SOCK_RAW, socket.IPPROTO_UDP),
    "packet": (socket.AF_PACKET, socket.SOCK_DGRAM, 0),
    "ping": (socket.AF_INET, socket.SOCK_DGRAM, socket.IPPROTO_ICMP),
    "xdp": (44, socket.SOCK_RAW, 0),
}


@proves("network.allow", "deny", "control")
@pytest.mark.parametrize("kind", OTHER_SOCKETS)
def test_raw_sockets_and_other_families_are_refused(box, control, kind):
    with open("/proc/sys/net/ipv4/ping_group_range", "w") as groups:
        groups.write("0 0")
    assert control.using(control.ask("socket", *OTHER_SOCKETS[kind])) == 0
    assert box.call("socket", *OTHER_SOCKETS[kind]) in (errno.EPERM, errno.EAFNOSUPPORT)
    if has_lsm():
        assert [decision[:2] for decision in box.decisions()] == [("deny", "socket")]


@proves("network.allow", "deny", "control")
def test_a_routing_header_cannot_send_packets_elsewhere_first(box, control):
    # Segment routing, with the real destination left for the kernel to fill in.
    header = bytes([0, 4, 4, 1, 1, 0, 0, 0]) + bytes(16) + socket.inet_pton(socket.AF_INET6, B6)
    option = ("setsockopt", socket.IPPROTO_IPV6, socket.IPV6_RTHDR, header, len(header))
    # EINVAL is from a kernel that has no segment routing.
    assert control.using(new_socket(control, A6, socket.SOCK_DGRAM), option) in (0, errno.EINVAL)
    assert box.using(new_socket(box, A6, socket.SOCK_DGRAM), option) == errno.EPERM
