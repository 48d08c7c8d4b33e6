"""A sandbox is a tree of processes, whatever they are called and wherever they are put."""

import errno
import os
import shutil
import signal

import pytest

from tests.support.namespaces import A, B
from tests.support.probe import AT_FDCWD, ProbeEnded
from tests.support.recorders import Recorder
from tests.support.rules import ENFORCER
from tests.support.sandboxes import cgroup_directories, is_alive, wait_until
from tests.support.web import WebServer
from tests.vm.conformance import expect

PROFILE = {"network": {"allow": [A]}}


@pytest.fixture(scope="module")
def shared_box(world):
    with world.sandbox(PROFILE) as box:
        yield box


def assert_confined(probe, world):
    with Recorder.tcp("::") as server:
        assert (probe.tcp(B, server.port), server.take()) == (errno.EPERM, [])
    assert probe.open(world.key) == errno.EACCES


def test_a_copy_of_curl_is_confined_inside_and_curl_is_untouched_outside(box, world):
    copy = shutil.copy("/usr/bin/curl", world.probe.with_name("innocent"))
    with WebServer(A, 80) as allowed, WebServer(B, 80) as denied:
        assert (box.status(copy, "-s", f"http://{A}/"), len(allowed.requests)) == (0, 1)
        assert (box.status(copy, "-s", f"http://{B}/"), denied.connections) == (7, 0)
        assert [(event["exe"], event["target"]) for event in box.new_events()] == [
            (str(copy), f"{B}:80")
        ]
        assert world.call("curl", "-s", f"http://{B}/").stdout == "hello\n"
        assert world.call("curl", "-s", f"file://{world.key}").stdout == world.key.read_text()
    assert box.decisions() == []


@pytest.mark.parametrize("where", ["in_child", "in_thread"])
def test_children_and_threads_are_confined(box, world, where):
    path = world.file(where)
    expect.refused_file(
        box, box.call(where, "openat", AT_FDCWD, path, 0), "read", path, "files.read"
    )


def test_a_child_cgroup_three_levels_down_is_still_confined(world):
    with world.sandbox(PROFILE) as box:
        top = cgroup_directories(box.pid)[""]
        (top / "a/b/c").mkdir(parents=True)
        (top / "a/b/c/cgroup.procs").write_text(str(box.pid))
        assert cgroup_directories(box.pid)[""] == top / "a/b/c"
        assert_confined(box, world)
        assert box.tcp(A, 9) == errno.ECONNREFUSED
        assert box.finish().status == 0
    assert not top.exists()


@pytest.mark.lsm_only
def test_a_process_moved_out_of_the_cgroup_is_still_confined(world):
    """As `systemd-run --scope` would have it moved, if the sandbox could reach systemd."""
    with world.sandbox(PROFILE) as box:
        box.must("in_child", "getpid")
        (cgroup_directories(os.getpid())[""] / "cgroup.procs").write_text(str(box.pid))
        assert_confined(box, world)
        assert box.call("in_child", "openat", AT_FDCWD, world.key, 0) == errno.EACCES


def test_systemd_cannot_be_asked_to_start_a_scope(box, world):
    os.makedirs("/run/systemd/system")
    command = ["/usr/bin/timeout", "2", "/usr/bin/systemd-run", "--scope", "true"]
    with (
        Recorder.unix("/run/systemd/private") as manager,
        Recorder.unix("/run/dbus/system_bus_socket") as bus,
    ):
        assert box.status(*command) != 0
        assert manager.take() == bus.take() == []
        outside = world.start(*command[2:])
        wait_until(lambda: manager.take() or bus.take(), "the control to connect")
        outside.kill()


def test_a_run_inside_a_sandbox_gains_nothing(world):
    checkout = os.path.dirname(os.path.dirname(os.path.dirname(ENFORCER)))
    inner = [ENFORCER, "run", "--best-effort", "--read", world.home, "-p", "base", "--", "cat"]
    notes = world.file("home/notes", "private")
    assert world.call(*inner, notes).stdout == "private"
    result = world.run({"files": {"execute": [checkout]}}, *inner, notes, may_not_start=True)
    assert result.status != 0 and result.stdout == ""
    assert "Traceback" not in result.stderr


def test_after_kill_9_the_command_is_dead_or_confined_and_the_next_run_clears_up(world):
    # The shell ends with `run`, perhaps. The probe is its grandchild, and gets no such signal.
    script = f"exec 3<&0; setsid {world.probe} <&3 & wait"
    box = world.sandbox(PROFILE, program=["sh", "-c", script])
    cgroup = cgroup_directories(box.pid)[""]
    box.process.send_signal(signal.SIGKILL)
    box.process.wait()
    try:
        assert_confined(box, world)
    except ProbeEnded:
        wait_until(lambda: not is_alive(box.pid), "the probe to end")

    assert world.run("base", "true").status == 0
    assert not is_alive(box.pid) and not cgroup.exists()
