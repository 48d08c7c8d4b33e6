"""`network.max_connections` and `network.connection_timeout`."""

import errno
import select
import signal
import socket
import time

import pytest

from tests.support.namespaces import A6, A
from tests.support.probe import PATIENCE, family_of, sockaddr
from tests.support.recorders import Recorder
from tests.support.rules import proves
from tests.support.sandboxes import wait_until
from tests.vm.conformance import expect

TIMEOUT = 2


@pytest.fixture
def server(world):
    with Recorder.tcp("::") as recorder:
        yield recorder


@pytest.fixture(scope="module")
def timed_box(world):
    with world.sandbox({"network": {"allow": [A], "connection_timeout": f"{TIMEOUT}s"}}) as box:
        yield box


def connect(probe, port, address=A):
    """Gives the errno and the descriptor, which stays open."""
    descriptor = probe.must("socket", family_of(address), socket.SOCK_STREAM, 0)
    target = sockaddr(address, port)
    return probe.call("connect", descriptor, target, len(target)), descriptor


def send(probe, descriptor):
    return probe.call("sendto", descriptor, "x", 1, socket.MSG_NOSIGNAL, 0, 0)


@proves("network.max_connections", "control")
def test_many_connections_work_unconfined(control, server):
    assert [connect(control, server.port)[0] for _ in range(5)] == [0] * 5


@proves("network.max_connections", "allow", "deny")
def test_only_so_many_connections_are_open_at_once(world, server):
    with world.sandbox({"network": {"allow": [A, f"[{A6}]"], "max_connections": 3}}) as box:
        # Neither a connection that failed nor one that has ended keeps its place.
        assert [box.tcp(A, 9) for _ in range(5)] == [errno.ECONNREFUSED] * 5
        for _ in range(5):
            assert (box.tcp(A, server.port), server.take()) == (0, ["hello"])
        held = [connect(box, server.port, address) for address in (A, A6, A)]
        assert [result for result, _ in held] == [0, 0, 0]
        assert box.decisions() == []

        target = expect.endpoint(A, server.port)
        expect.refused(box, box.tcp(A, server.port), "connect", target, "network.max_connections")
        box.must("close", held[0][1])
        assert len(server.take()) == 3
        assert (box.tcp(A, server.port), server.take()) == (0, ["hello"])


@proves("network.connection_timeout", "allow", "deny", "control")
@pytest.mark.parametrize("busy", [True, False], ids=["busy", "idle"])
def test_a_connection_ends_at_its_timeout(timed_box, control, server, busy):
    box = timed_box
    _, unconfined = connect(control, server.port)
    with server.socket.accept()[0] as unconfined_peer:
        started = time.monotonic()
        result, descriptor = connect(box, server.port)
        assert result == 0
        with server.socket.accept()[0]:
            if busy:
                wait_until(lambda: send(box, descriptor), "the connection to end", patience=30)
            else:
                # A client that waits for a silent server has to be woken.
                assert box.ask("read", descriptor, bytes(1), 1).value <= 0
            assert time.monotonic() - started >= TIMEOUT
        assert send(control, unconfined) == 0
        assert select.select([unconfined_peer], [], [], PATIENCE)[0]

    target = expect.endpoint(A, server.port)
    decisions = wait_until(box.decisions, "the event", patience=30)
    assert [decision[2:] for decision in decisions] == [(target, "network.connection_timeout")]
    assert (box.tcp(A, server.port), server.take()) == (0, ["hello"])


@proves("network.connection_timeout", "deny")
def test_nothing_more_gets_through_even_while_run_is_paused(timed_box, server):
    def is_cut_off():
        return send(timed_box, descriptor) or not (
            select.select([peer], [], [], 1)[0] and peer.recv(99)
        )

    timed_box.process.send_signal(signal.SIGSTOP)
    try:
        _, descriptor = connect(timed_box, server.port)
        with server.socket.accept()[0] as peer:
            assert send(timed_box, descriptor) == 0 and peer.recv(1) == b"x"
            wait_until(is_cut_off, "its packets to be dropped", patience=30)
    finally:
        timed_box.process.send_signal(signal.SIGCONT)
