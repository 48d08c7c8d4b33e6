"""`network.listen` and `network.unix`."""

import errno
import socket

import pytest

from tests.support.namespaces import A
from tests.support.probe import family_of, sockaddr, sockaddr_unix
from tests.support.recorders import Recorder
from tests.support.rules import has_lsm, proves
from tests.vm.conformance import expect

SERVICES = ["/run/dbus/system_bus_socket", "/run/docker.sock", "/run/containerd/containerd.sock"]
LISTED_SOCKETS = [
    "listed.sock",
    "sockets/beneath.sock",
    "@listed",
    # Without the hooks, a listed directory opens only the sockets that it had at the start.
    pytest.param("sockets/new.sock", marks=pytest.mark.lsm_only),
]
NATIVE_UNIX_ERRORS = (errno.EPERM, errno.EACCES, errno.ECONNREFUSED, errno.ENOENT)


def bind(probe, address, port, kind=socket.SOCK_STREAM):
    local = sockaddr(address, port)
    return probe.using(
        probe.ask("socket", family_of(address), kind, 0), ("bind", local, len(local))
    )


class TestListen:
    @pytest.fixture(scope="class")
    @classmethod
    def shared_box(cls, world):
        with world.sandbox({"network": {"listen": [8080], "allow": [A]}}) as box:
            yield box

    @proves("network.listen", "allow")
    @pytest.mark.parametrize("address", ["127.0.0.1", "::1"])
    def test_a_listed_port_serves_a_client(self, box, address):
        local = sockaddr(address, 8080)
        server = box.must("socket", family_of(address), socket.SOCK_STREAM, 0)
        box.must("bind", server, local, len(local))
        box.must("listen", server, 1)
        with socket.create_connection((address, 8080), timeout=30) as client:
            assert box.using(box.ask("accept4", server, 0, 0, 0), ("write", "hello", 5)) == 0
            assert client.recv(5) == b"hello"
        expect.allowed(box, box.call("close", server))

    @proves("network.listen", "deny", "control")
    @pytest.mark.parametrize(
        ("address", "port", "kind"),
        [
            ("127.0.0.1", 8081, socket.SOCK_STREAM),
            ("::", 8082, socket.SOCK_STREAM),
            ("0.0.0.0", 8083, socket.SOCK_DGRAM),
            ("::1", 8084, socket.SOCK_DGRAM),
        ],
    )
    def test_another_port_cannot_be_bound(self, box, control, address, port, kind):
        assert bind(control, address, port, kind) == 0
        expect.refused(box, bind(box, address, port, kind), "listen", port, "network.listen")

    @proves("network.listen", "deny", "control")
    @pytest.mark.parametrize("bound", [True, False], ids=["bound to port 0", "never bound"])
    def test_nobody_reaches_a_port_that_the_kernel_picks(self, box, control, bound):
        def serve(probe):
            server, local = (
                probe.must("socket", socket.AF_INET, socket.SOCK_STREAM, 0),
                sockaddr(A, 0),
            )
            result = bound and probe.call("bind", server, local, len(local))
            result = result or probe.call("listen", server, 1)
            name = probe.ask("getsockname", server, bytes(16), b"\x10\0\0\0").buffers[0]
            with socket.socket() as client:
                client.settimeout(30 if probe is control else 1)
                return result, client.connect_ex((A, int.from_bytes(name[2:4]))) == 0

        assert serve(control) == (0, True)
        result, reached = serve(box)
        assert not reached
        if has_lsm():
            assert result == errno.EPERM

    @proves("network.listen", "allow")
    def test_a_client_may_bind_to_port_0(self, box):
        expect.allowed(box, bind(box, A, 0))


class TestUnix:
    @pytest.fixture(scope="class")
    @classmethod
    def shared_box(cls, world):
        world.cleanup.enter_context(Recorder.unix(world.root / "sockets/beneath.sock"))
        network = {"unix": [world.root / "listed.sock", world.directory("sockets"), "@listed"]}
        # Being able to write to a socket's file does not open it.
        with world.sandbox({"network": network, "files": {"write": ["$CWD", "/run"]}}) as box:
            yield box

    @proves("network.unix", "allow")
    @pytest.mark.parametrize("kind", [socket.SOCK_STREAM, socket.SOCK_DGRAM])
    @pytest.mark.parametrize("name", LISTED_SOCKETS)
    def test_a_listed_socket_is_reached(self, box, world, name, kind):
        name = name if name.startswith("@") else world.root / name
        with Recorder.unix(name, kind) as recorder:
            expect.allowed(box, box.unix(name, kind=kind))
            assert recorder.take() == ["hello"]

    @proves("network.unix", "deny", "control")
    @pytest.mark.parametrize("name", ["work/other.sock", "@other", "@listed-not", *SERVICES])
    def test_any_other_is_not(self, box, control, world, name):
        name = name if name.startswith("@") else world.root / name
        with Recorder.unix(name) as recorder:
            assert (control.unix(name), recorder.take()) == (0, ["hello"])
            result = box.unix(name)
            assert recorder.take() == []
        expect.refused_by_hook(box, result, "connect", name, "network.unix", NATIVE_UNIX_ERRORS)

    @proves("network.unix", "deny", "control")
    @pytest.mark.parametrize("name", ["work/datagram.sock", "@datagram"])
    def test_nor_by_a_datagram_with_no_connect(self, box, control, world, name):
        def send(probe):
            opened = probe.ask("socket", socket.AF_UNIX, socket.SOCK_DGRAM, 0)
            return probe.using(opened, ("send_message", "hello", 0, sockaddr_unix(name), 0))

        name = name if name.startswith("@") else world.root / name
        with Recorder.unix(name, socket.SOCK_DGRAM) as recorder:
            assert (send(control), recorder.take()) == (0, ["hello"])
            result = send(box)
            assert recorder.take() == []
        expect.refused_by_hook(box, result, "connect", name, "network.unix", NATIVE_UNIX_ERRORS)

    @proves("network.unix", "deny", "control")
    @pytest.mark.parametrize("way", ["relative", "symlink", "dots"])
    def test_nor_under_another_spelling(self, box, control, world, way):
        path = world.work / f"{way}.sock"
        (world.root / "sockets" / way).symlink_to(path)
        spelling = {
            "relative": path.name,
            "symlink": world.root / "sockets" / way,
            "dots": world.root / "sockets/../work" / path.name,
        }[way]
        with Recorder.unix(path) as recorder:
            assert (control.unix(spelling), recorder.take()) == (0, ["hello"])
            result = box.unix(spelling)
            assert recorder.take() == []
        expect.refused_by_hook(box, result, "connect", path, "network.unix", NATIVE_UNIX_ERRORS)

    @pytest.mark.lsm_only
    @pytest.mark.parametrize("name", ["own.sock", "@own"])
    def test_a_socket_made_in_the_sandbox_is_reached_from_it(self, box, name):
        address = sockaddr_unix(name)
        server = box.must("socket", socket.AF_UNIX, socket.SOCK_STREAM, 0)
        box.must("bind", server, address, len(address))
        box.must("listen", server, 1)
        expect.allowed(box, box.unix(name))
