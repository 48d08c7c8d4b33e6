"""The `isolate` section. Several keys share a sandbox, since each start is slow in a guest."""

import errno
import fcntl
import os
import re
import socket
import termios
from pathlib import Path

import pytest

from tests.support.namespaces import A, mounted
from tests.support.probe import sockaddr
from tests.support.recorders import Recorder
from tests.support.rules import KINDS, proves
from tests.support.sandboxes import wait_until

REFUSED = (errno.EACCES, errno.EROFS)
NAMESPACE_FILES = ("mnt", "pid", "ipc", "uts", "user", "net")


def mount_table():
    return Path("/proc/thread-self/mountinfo").read_text()


def namespace(probe, kind):
    answer = probe.ask("readlinkat", -100, f"/proc/self/ns/{kind}", bytes(64), 64)
    assert answer.errno == 0
    return answer.buffers[-1][: answer.value]


def hostname(probe):
    return probe.ask("uname", bytes(390)).buffers[0][65:130].rstrip(b"\0").decode()


def is_locked(path, operation):
    with open(path) as file:
        try:
            fcntl.flock(file, operation | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


class TestNamespaces:
    @pytest.fixture(scope="class")
    @classmethod
    def inside(cls, world):
        isolate = {
            "namespaces": ["mount", "pid", "ipc", "uts", "user", "network"],
            "hostname": "box",
        }
        network = {"allow": ["127.0.0.1"], "listen": [8080]}
        profile = {"isolate": isolate, "process": {"user": "tester"}, "network": network}
        with world.sandbox(profile) as box:
            yield box

    @proves("isolate.namespaces", "deny", "control")
    @pytest.mark.parametrize("kind", NAMESPACE_FILES)
    def test_each_is_new(self, inside, control, kind):
        ours = os.readlink(f"/proc/thread-self/ns/{kind}").encode()
        assert namespace(control, kind) == ours
        assert namespace(inside, kind) != ours

    @proves("isolate.namespaces", "deny", "control")
    def test_the_hosts_servers_and_processes_are_gone(self, inside, control):
        with Recorder.tcp("127.0.0.1") as server:
            assert inside.tcp("127.0.0.1", server.port) == errno.ECONNREFUSED
            assert not server.take()
            assert control.tcp("127.0.0.1", server.port) == 0
        assert inside.call("kill", control.process.pid, 0) == errno.ESRCH
        assert control.call("kill", control.process.pid, 0) == 0

    @proves("isolate.namespaces", "allow")
    def test_loopback_is_up_and_the_user_keeps_their_id(self, inside):
        address = sockaddr("127.0.0.1", 8080)
        server = inside.must("socket", socket.AF_INET, socket.SOCK_STREAM, 0)
        inside.must("bind", server, address, len(address))
        inside.must("listen", server, 1)
        assert inside.tcp("127.0.0.1", 8080) == 0
        assert (inside.must("getpid"), inside.must("getuid")) == (2, 4242)
        assert inside.content("/proc/self/uid_map").split() == ["4242", "4242", "1"]
        assert "NoNewPrivs:\t1" in inside.content("/proc/self/status")

    @proves("isolate.hostname", *KINDS)
    def test_hostname(self, inside, control):
        assert hostname(inside) == "box"
        assert inside.call("sethostname", "other", 5) == errno.EPERM
        assert hostname(control) == socket.gethostname() != "box"


@proves("isolate.namespaces", "allow")
def test_pid_1_reaps_orphans_and_passes_the_status_on(world):
    script = """
        orphan=$(sh -c 'sleep 0 >/dev/null & echo $!')
        for _ in $(seq 600); do [ -e /proc/$orphan ] || kill -USR1 $$; sleep 0.1; done
    """
    result = world.run({"isolate": {"namespaces": ["pid"]}}, "sh", "-c", script)
    assert result.status == 128 + 10


class TestMountsOverTheHost:
    @pytest.fixture(scope="class")
    @classmethod
    def site(cls, world):
        world.file("site/shown/file", "shown")
        world.file("site/shown/secret", "secret")
        world.file("site/covered/file")
        world.file("site/overlaid/file", "before")
        world.file("site/passed", "passed")
        for name in ("shown/nested", "shared", "at-ro", "at-rw"):
            world.directory(f"site/{name}")
        for name in ("at-fd", "shared.lock", "exclusive.lock"):
            world.file(f"site/{name}", "")
        with mounted("tmpfs", world.root / "site/shown/nested", "tmpfs"):
            world.file("site/shown/nested/file", "nested")
            yield world.root / "site"

    @pytest.fixture(scope="class")
    @classmethod
    def descriptors(cls, site):
        opened = {
            name: os.open(site / "passed", os.O_RDONLY) for name in ("kept", "bound", "other")
        }
        yield opened
        for fd in opened.values():
            os.close(fd)

    @pytest.fixture(scope="class")
    @classmethod
    def inside(cls, world, site, descriptors):
        isolate = {
            "read_only_binds": [f"{site}/shown:{site}/at-ro"],
            "writable_binds": [f"{site}/shared:{site}/at-rw"],
            "tmpfs": [site / "covered"],
            "overlays": [site / "overlaid"],
            "minimal_dev": True,
            "hardened_proc": True,
            "protect_system": True,
            "protect_home": "read_only",
            "descriptors": [descriptors["kept"]],
            "descriptor_binds": [f"{descriptors['bound']}:{site}/at-fd"],
            "shared_locks": [site / "shared.lock"],
            "exclusive_locks": [site / "exclusive.lock"],
        }
        # The file rules allow all that is tried below, so only the mounts can refuse it.
        files = {"write": [site, "/etc", world.home], "read": ["/proc", "/dev"]}
        files["deny"] = [site / "shown/secret"]
        before = mount_table()
        profile = {"isolate": isolate, "files": files}
        with world.sandbox(profile, pass_fds=tuple(descriptors.values())) as box:
            assert mount_table() == before
            yield box
        assert mount_table() == before

    @proves("isolate.read_only_binds", *KINDS)
    def test_read_only_binds(self, inside, control, site):
        assert inside.content(site / "at-ro/file") == "shown"
        assert inside.content(site / "at-ro/nested/file") == "nested"
        for name in ("file", "nested/file", "new"):
            assert inside.write(site / "at-ro" / name) == errno.EROFS
        assert inside.open(site / "at-ro/secret") == errno.EACCES
        assert control.open(site / "at-ro/file") == errno.ENOENT
        assert control.write(site / "shown/nested/new") == 0

    @proves("isolate.writable_binds", *KINDS)
    def test_writable_binds(self, inside, control, site):
        assert inside.write(site / "at-rw/new", "through") == 0
        assert (site / "shared/new").read_text() == "through"
        assert control.open(site / "at-rw/new") == errno.ENOENT
        (site / "shared/program").write_bytes(Path("/bin/true").read_bytes())
        (site / "shared/program").chmod(0o755)
        assert inside.execute(site / "at-rw/program") == errno.EACCES
        assert control.execute(site / "shared/program") == 0

    @proves("isolate.tmpfs", *KINDS)
    def test_tmpfs(self, inside, control, site):
        assert inside.open(site / "covered/file") == errno.ENOENT
        assert control.open(site / "covered/file") == 0
        assert inside.write(site / "covered/new") == 0
        assert os.listdir(site / "covered") == ["file"]

    @proves("isolate.overlays", *KINDS)
    def test_overlays(self, inside, control, site):
        path = site / "overlaid/file"
        assert inside.content(path) == "before"
        assert inside.write(path, "after") == 0
        assert inside.content(path) == "after"
        assert inside.rename(path, site / "overlaid/moved") == 0
        assert control.content(path) == "before"
        assert os.listdir(site / "overlaid") == ["file"]

    @proves("isolate.minimal_dev", *KINDS)
    def test_minimal_dev(self, inside, control):
        assert inside.write("/dev/null") == 0
        assert inside.open("/dev/urandom") == 0
        assert inside.call("openpty") == 0
        assert inside.write("/dev/shm/enforcer-test") == 0
        assert not os.path.exists("/dev/shm/enforcer-test")
        assert inside.open("/dev/kmsg", os.O_PATH) == errno.ENOENT
        assert control.open("/dev/kmsg", os.O_PATH) == 0

    @proves("isolate.hardened_proc", *KINDS)
    def test_hardened_proc(self, inside, control):
        assert "probe" in inside.content("/proc/self/status")
        assert "MemTotal" in inside.content("/proc/meminfo")
        for path, code in (
            ("/proc/kallsyms", errno.EACCES),
            (f"/proc/{os.getpid()}", errno.ENOENT),
        ):
            assert inside.open(path) == code
            assert control.open(path) == 0

    @proves("isolate.protect_system", *KINDS)
    def test_protect_system(self, inside, control):
        assert "localhost" in inside.content("/etc/hosts")
        assert inside.write("/etc/enforcer-test") == errno.EROFS
        assert not os.path.exists("/etc/enforcer-test")
        assert control.write("/etc/enforcer-test") == 0

    @proves("isolate.protect_home", *KINDS)
    def test_a_read_only_home(self, inside, control, world):
        notes = world.file("home/notes", "notes")
        assert inside.write(notes) == errno.EROFS
        assert inside.content(notes) == "notes"
        assert control.write(notes) == 0

    @proves("isolate.descriptors", *KINDS)
    def test_descriptors(self, inside, world, descriptors):
        def offset_is_shared(probe, fd):
            os.lseek(fd, 3, os.SEEK_SET)
            return probe.ask("lseek", fd, 0, os.SEEK_CUR)[:2] == (0, 3)

        assert offset_is_shared(inside, descriptors["kept"])
        for name in ("other", "bound"):
            assert inside.call("fcntl", descriptors[name], fcntl.F_GETFD) == errno.EBADF
        unconfined = world.unconfined(pass_fds=[descriptors["other"]])
        assert offset_is_shared(unconfined, descriptors["other"])

    @proves("isolate.descriptor_binds", *KINDS)
    def test_descriptor_binds(self, inside, control, site):
        assert inside.content(site / "at-fd") == "passed"
        assert inside.write(site / "at-fd", flags=0) == errno.EROFS
        assert control.content(site / "at-fd") == ""

    @proves("isolate.shared_locks", *KINDS)
    def test_shared_locks(self, inside, site):
        assert not is_locked(site / "shared.lock", fcntl.LOCK_SH)
        assert is_locked(site / "shared.lock", fcntl.LOCK_EX)
        assert not is_locked(site / "passed", fcntl.LOCK_EX)

    @proves("isolate.exclusive_locks", "deny", "control")
    def test_exclusive_locks(self, inside, site):
        assert is_locked(site / "exclusive.lock", fcntl.LOCK_SH)
        assert not is_locked(site / "passed", fcntl.LOCK_SH)


@proves("isolate.exclusive_locks", "allow")
def test_a_run_waits_for_its_lock_and_lets_it_go(world):
    lock = world.file("queue.lock")
    with open(lock) as held:
        fcntl.flock(held, fcntl.LOCK_SH)
        run = world.start(*world.command({"isolate": {"exclusive_locks": [lock]}}, "echo", "ran"))
        waiter = re.compile(rf"-> FLOCK .*:{lock.stat().st_ino} ")
        wait_until(lambda: waiter.search(Path("/proc/locks").read_text()), "the run to wait")
    assert (run.stdout.read(), run.wait()) == (b"ran\n", 0)
    assert not is_locked(lock, fcntl.LOCK_EX)


class TestHiddenDirectories:
    @pytest.fixture(scope="class")
    @classmethod
    def inside(cls, world):
        isolate = {"private_tmp": True, "protect_home": "empty"}
        isolate["read_only_binds"] = [world.probe.parent]
        with world.sandbox({"isolate": isolate, "files": {"read": ["/"]}}, cwd="/") as box:
            yield box

    @proves("isolate.private_tmp", *KINDS)
    @pytest.mark.parametrize("directory", ["/tmp", "/var/tmp", "/dev/shm"])
    def test_private_tmp(self, inside, control, world, directory):
        path = Path(directory, f"{world.root.name}.file")
        assert control.write(path, "outside") == 0
        try:
            assert inside.open(path) == errno.ENOENT
            assert inside.write(path, "inside") == 0
            assert path.read_text() == "outside"
        finally:
            path.unlink()

    @proves("isolate.protect_home", "deny", "control")
    def test_an_empty_home(self, inside, control, world):
        assert inside.open(world.key) == errno.ENOENT
        assert inside.write(world.home / "new") in REFUSED
        assert control.open(world.key) == 0


def system_binds():
    return [path for path in ("/usr", "/bin", "/lib", "/lib64") if os.path.exists(path)]


@proves("isolate.root", *KINDS)
@pytest.mark.parametrize("kind", ["empty", "directory"])
def test_a_new_root(world, control, kind):
    tree = world.directory()
    binds = [*system_binds(), world.probe.parent]
    for path in (*binds, "/proc"):
        Path(f"{tree}{path}").mkdir(parents=True)
    (tree / "marker").write_text("marker")
    isolate = {"root": "empty" if kind == "empty" else tree, "read_only_binds": binds}
    with world.sandbox({"isolate": isolate, "files": {"write": ["/"]}}) as inside:
        assert inside.execute("/bin/true") == 0
        assert inside.open("/marker") == (errno.ENOENT if kind == "empty" else 0)
        assert inside.write("/new") == errno.EROFS
        for path in (world.key, "/etc/passwd", "/../etc/passwd"):
            assert inside.open(path) == errno.ENOENT
            assert control.open(path) == 0
        assert inside.open("/proc/1/root/etc/passwd") != 0


@proves("isolate.workspace", *KINDS)
def test_two_workspaces_cannot_see_each_other(world, control):
    one, two = world.root / "tenants/one", world.root / "tenants/two"
    password = world.set_etc("service.conf", "password")
    before = mount_table()
    flags = ["--ro-bind", world.probe.parent]
    # Even with all files granted.
    profile = {"files": {"read": ["/"]}}
    with (
        world.sandbox(profile, flags=[*flags, "--workspace", one]) as first,
        world.sandbox({**profile, "isolate": {"workspace": two}}, flags=flags) as second,
    ):
        for box, own in ((first, one), (second, two)):
            assert box.write("file", own.name) == 0
            assert box.write("/tmp/scratch", flags=os.O_CREAT | os.O_EXCL) == 0
            assert (own / "file").read_text() == own.name
            assert box.getenv("HOME") == str(own)
        for box, other in ((first, two), (second, one)):
            for path in (other / "file", f"../{other.name}/file", world.key, password):
                assert box.open(path) == errno.ENOENT
        for path in (one / "file", two / "file", world.key, password):
            assert control.open(path) == 0
        assert first.tcp(A, 80) == errno.EPERM
        git = (
            "git init -q && git add file && git -c user.name=a -c user.email=a@a.test commit -qm a"
        )
        assert first.status("/bin/sh", "-c", git) == 0
    assert mount_table() == before
    assert os.listdir(two) == ["file"]


@proves("isolate.workspace", "allow", "deny")
def test_a_repository_can_begin_in_a_workspace_and_is_then_protected(world):
    flags = ["--workspace", world.root / "tenants/new"]
    first = world.run(None, "sh", "-c", "git init -q && git config a.b c", flags=flags)
    assert (first.status, first.stderr) == (0, "")
    second = world.run(None, "touch", ".git/hooks/pre-commit", flags=flags)
    assert second.status == 1
    assert not (world.root / "tenants/new/.git/hooks/pre-commit").exists()


def test_no_input_can_be_pushed_into_the_terminal(world):
    def pushing(start):
        leader, follower = os.openpty()
        name = os.ttyname(follower)
        probe = start(start_new_session=True, preexec_fn=lambda: os.close(os.open(name, os.O_RDWR)))
        code = probe.call("ioctl", probe.descriptor("/dev/tty", os.O_RDWR), termios.TIOCSTI, "x")
        probe.process.stdin.close()
        probe.process.wait()
        os.close(leader)
        os.close(follower)
        return code

    profile = {"isolate": {"namespaces": ["ipc"]}}
    assert pushing(lambda **options: world.sandbox(profile, **options)) == errno.EPERM
    assert pushing(world.unconfined) == 0


def test_a_layer_that_fails_stops_the_run(world):
    profile = {"isolate": {"read_only_binds": [world.root / "absent"]}}
    result = world.run(profile, "echo", "ran", may_not_start=True)
    assert (result.status, result.stdout) == (125, "")
    assert "isolate.read_only_binds" in result.stderr
