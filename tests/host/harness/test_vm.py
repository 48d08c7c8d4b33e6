"""scripts/vm, against one real guest."""

import os
import subprocess

import pytest

from tests.vm.harness.common import CHECKOUT

VM = [CHECKOUT / "scripts/vm", "--packages", "test", "--name", f"test-{os.getpid()}"]


def vm(script, *options, stdin=""):
    command = [*VM, *options, "--", "sh", "-c", script]
    return subprocess.run(command, input=stdin, capture_output=True, text=True)


@pytest.fixture(scope="module", autouse=True)
def guest():
    try:
        booted = vm("true")
        assert booted.returncode == 0, booted.stderr
        yield
    finally:
        subprocess.run([*VM, "--stop"], check=True)


def test_streams_and_status_pass_through():
    result = vm("cat; echo complaint >&2; exit 7", stdin="line\n" * 100_000)
    assert (result.returncode, result.stderr) == (7, "complaint\n")
    assert result.stdout == "line\n" * 100_000


def test_the_guest_has_no_network_device():
    assert vm("ls /sys/class/net").stdout == "lo\n"


def test_edits_reach_the_guest_and_only_results_come_back(tmp_path):
    source, out = tmp_path / "source", tmp_path / "out"
    source.mkdir()
    (source / "edited").write_text("one")
    (source / "removed").write_text("gone")
    assert vm(f"cat {source}/*", "--copy", source).stdout == "onegone"
    (source / "edited").write_text("two")
    (source / "removed").unlink()
    vm(f"cat {source}/* > $VM_OUT/seen; touch {source}/new", "--copy", source, "--out", out)
    assert (out / "seen").read_text() == "two"
    assert not (source / "new").exists()


def test_a_command_ends_with_its_client():
    command = [*VM, "--", "sh", "-c", "echo $$; exec sleep 1000"]
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE) as client:
        pid = int(client.stdout.readline())
        client.kill()
    assert vm(f"test -e /proc/{pid}").returncode == 1


def test_a_lost_guest_is_its_own_error_and_shows_the_console():
    result = vm("echo c > /proc/sysrq-trigger")
    assert result.returncode == 255
    assert "was lost" in result.stderr
    assert "Kernel panic" in result.stderr
