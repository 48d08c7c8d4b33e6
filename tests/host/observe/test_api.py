"""`enforcer.run`."""

import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import enforcer
from tests.support.namespaces import A, B
from tests.support.web import WebServer


@pytest.fixture
def run(world):
    def run(*command, **options):
        options = {"cwd": world.work, "env": world.environ, "capture_output": True, **options}
        return enforcer.run(command, **options)

    return run


def test_input_output_and_status_pass_through(run):
    result = run("sh", "-c", "cat; echo problem >&2; exit 125", input="words", text=True)
    assert (result.returncode, result.stdout, result.stderr) == (125, "words", "problem\n")
    assert (result.limit, result.events) == (None, ())
    assert run("printf", "\\377").stdout == b"\xff"


def test_a_signal_is_told_from_a_status(run):
    killed, exited = run("sh", "-c", "kill $$"), run("sh", "-c", "exit 143")
    assert (killed.returncode, killed.status) == (-signal.SIGTERM, 143)
    assert exited.returncode == 143
    with pytest.raises(subprocess.CalledProcessError):
        run("false", check=True)


def test_a_passed_socket_reaches_the_command(run):
    ours, theirs = socket.socketpair()
    with ours, theirs:
        run("bash", "-c", f"echo hello >&{theirs.fileno()}", pass_fds=[theirs.fileno()], check=True)
        assert ours.recv(100) == b"hello\n"


def test_a_limit_is_named(run):
    result = run("sleep", "100", timeout=0.2, memory=64 << 20)
    assert (result.status, result.limit) == (124, "wall_clock")
    assert [(event.verdict, event.target) for event in result.events] == [("kill", "wall_clock")]


def test_a_policy_file_and_paths_apply(world, run):
    data = world.file("data/file", "content")
    options = {"policy": world.policy({}), "profile": "test"}
    assert run("cat", data, **options).returncode == 1
    assert run("cat", data, read=[data.parent], **options).stdout == b"content"
    assert run("cat", data, read=[data.parent], deny=[data], **options).stdout == b""


def test_each_thread_gets_its_own_rules_and_events(run):
    def fetch(port):
        urls = f"http://{A}/", f"http://{B}:{port}/"
        allowed = [f"{A}:80"] * (port % 2)
        result = run("curl", "-s", *urls, profile="base", allow=allowed, text=True)
        return result.stdout, [event.target for event in result.events]

    with WebServer(A, 80), ThreadPoolExecutor(8) as pool:
        results = dict(enumerate(pool.map(fetch, range(1000, 1016)), start=1000))
    for port, result in results.items():
        own = f"{B}:{port}"
        assert result == (("hello\n", [own]) if port % 2 else ("", [f"{A}:80", own]))


def test_a_command_that_never_ran_raises(world, run):
    with pytest.raises(FileNotFoundError):
        run("no-such-program")
    with pytest.raises(PermissionError):
        run("/etc/passwd")
    with pytest.raises(enforcer.SetupError, match="no profile 'nonesuch'"):
        run("true", profile="nonesuch")
    with pytest.raises(enforcer.SetupError, match="--nonesuch"):
        run("true", flags=["--nonesuch"])


@pytest.mark.parametrize("options", [{"denny": ["/x"]}, {"deny": "/x"}])
def test_a_mistaken_argument_is_not_passed_over(run, options):
    with pytest.raises(TypeError):
        run("true", **options)


def test_code_in_the_working_directory_is_not_run_outside_the_sandbox(world, run):
    planted = world.directory()
    for name in ("enforcer.py", "argparse.py", "json.py"):
        (planted / name).write_text("raise SystemExit(99)")
    environ = {**world.environ, "PYTHONPATH": str(planted)}
    assert run("true", cwd=planted, env=environ).returncode == 0


def test_importing_the_package_does_not_load_the_api():
    code = "import sys, enforcer; print({'subprocess', 'enforcer.api'} & sys.modules.keys())"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
