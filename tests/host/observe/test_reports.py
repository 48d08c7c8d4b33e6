"""`--events`, `--status-fd`, `--diff` and the summary, on real runs."""

import hashlib
import json
import os
import subprocess

import pytest

from enforcer.errors import EnforcerError
from enforcer.observe.event import Event, event_from_json
from enforcer.observe.log import EventLog
from enforcer.observe.outputs import OutputFile
from tests.support.namespaces import A, B
from tests.support.web import WebServer
from tests.support.world import UID

SUDO = {"SUDO_UID": UID, "SUDO_GID": UID, "SUDO_USER": "tester"}
WRITABLE = {"files": {"write": ["$CWD"]}}


def sha256(text):
    return hashlib.sha256(text.encode()).hexdigest()


@pytest.fixture
def small_disk(world):
    directory = world.directory()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=16k", "small", directory], check=True)
    yield directory
    subprocess.run(["umount", "--lazy", directory], check=True)


def test_the_log_survives_a_full_disk(small_disk):
    (small_disk / "ballast").write_bytes(bytes(8192))
    warnings, event = [], Event(0, "deny", "read", "/a", "files.read", "p")
    log = EventLog(str(small_disk / "log"), warn=warnings.append)
    for _ in range(200):
        log(event)
    assert len(warnings) == 1 and "No space left" in warnings[0]
    (small_disk / "ballast").unlink()
    log(event._replace(target="/after"))
    log.close()
    written = [event_from_json(line) for line in (small_disk / "log").read_text().splitlines()]
    assert written[-1].target == "/after"
    assert len(written) + log.dropped == 201
    assert warnings[1].endswith(f"lacks {log.dropped} events")


def test_a_full_disk_leaves_the_old_report(small_disk):
    (small_disk / "policy").write_text("old")
    with pytest.raises(EnforcerError, match="No space left"):
        OutputFile(str(small_disk / "policy")).replace("x" * 100_000)
    assert [(path.name, path.read_text()) for path in small_disk.iterdir()] == [("policy", "old")]


@pytest.mark.parametrize("flag", ["--events", "--diff-json"])
def test_under_sudo_reports_are_written_as_the_caller(world, flag):
    theirs, roots = world.directory(), world.file(f"roots{flag}", "untouched")
    os.chown(theirs, UID, UID)
    allowed = world.call(*world.command({}, "true", flags=[flag, theirs / "out"]), env=SUDO)
    assert allowed.status == 0, allowed.stderr
    assert (theirs / "out").stat().st_uid == UID

    for path in (roots, roots.with_name("new")):
        refused = world.call(*world.command({}, "echo", "ran", flags=[flag, path]), env=SUDO)
        assert (refused.status, refused.stdout) == (125, "")
        assert "Permission denied" in refused.stderr
    assert roots.read_text() == "untouched" and not roots.with_name("new").exists()


def status_lines(world, *command, flags=()):
    path = world.directory() / "status"
    arguments = world.command({}, *command, flags=["--status-fd", "7", *flags])
    result = world.call("bash", "-c", f'exec "$@" 7>{path}', "-", *arguments)
    return result, [json.loads(line) for line in path.read_text().splitlines()]


def test_status_has_the_start_and_the_exit_and_the_command_cannot_add_to_it(world):
    result, (start, end) = status_lines(world, "sh", "-c", "echo $$; (echo {} >&7); exit 125")
    assert (start["type"], start["pid"], start["profile"]) == ("start", int(result.stdout), "test")
    assert (end["type"], end["status"], end["limit"], end["error"]) == ("exit", 125, None, None)


def test_status_names_a_limit(world):
    _, (_, end) = status_lines(world, "sleep", "100", flags=["--timeout", "0.2s"])
    assert (end["status"], end["limit"]) == (124, "wall_clock")


@pytest.mark.parametrize(
    ("flags", "status", "cause"),
    [
        ([], 127, "no-such-program"),
        (["--allow", "10.0.0.0/99"], 125, "--allow"),
        (["--events", "/no/such/directory/log"], 125, "cannot write"),
    ],
)
def test_status_tells_when_the_command_never_ran(world, flags, status, cause):
    _, lines = status_lines(world, "no-such-program", flags=flags)
    assert lines[-1]["status"] == status and cause in lines[-1]["error"]


def test_a_closed_status_descriptor_stops_the_run(world):
    result = world.call(*world.command({}, "echo", "ran", flags=["--status-fd", "3"]))
    assert (result.status, result.stdout) == (125, "")


@pytest.fixture
def project(world):
    directory = world.directory()
    for name in ("edited", "removed", "touched", "disguised"):
        (directory / name).write_text("old")
    return directory


CHANGES = (
    "printf new >edited; rm removed; touch touched; mkdir sub; printf made >sub/made;"
    "touch -r disguised time; printf OLD >disguised; touch -r time disguised; rm time;"
    "ln -s /etc link; mkfifo pipe"
)


def diff_of(world, project, *flags):
    output = world.directory() / "diff.json"
    flags = ["--diff", "--diff-json", output, *flags]
    result = world.run(WRITABLE, "sh", "-ec", CHANGES, flags=flags, cwd=project)
    assert result.status == 0, result.stderr
    changes = json.loads(output.read_text())["changes"]
    by_name = {
        os.path.relpath(change["path"], project): change
        for change in changes
        if change["path"].startswith(f"{project}/")
    }
    assert {name: change["change"] for name, change in by_name.items()} == {
        **dict.fromkeys(["edited", "disguised"], "changed"),
        **dict.fromkeys(["sub", "sub/made", "link"], "created"),
        "removed": "deleted",
    }
    return result, by_name


def test_diff_gives_sizes_and_hashes(world, project):
    result, changes = diff_of(world, project)
    edited = changes["edited"]
    assert (edited["before"]["sha256"], edited["after"]["sha256"]) == (sha256("old"), sha256("new"))
    assert changes["removed"]["before"]["sha256"] == sha256("old")
    rows = [line.split() for line in result.stderr.splitlines()]
    assert ["created", "4", sha256("made"), "$CWD/sub/made"] in rows


def test_diff_over_an_overlay_is_a_dry_run(world, project):
    _, changes = diff_of(world, project, "--overlay", project)
    assert changes["sub/made"]["after"]["sha256"] == sha256("made")
    assert {path.name: path.read_text() for path in project.iterdir()} == dict.fromkeys(
        ["edited", "removed", "touched", "disguised"], "old"
    )


def test_the_lines_in_the_summary_allow_what_was_refused(world):
    with WebServer(A, 80), WebServer(B, 80):
        curl = ["curl", "-s", f"http://{A}/", f"http://{A}/", f"http://{B}/"]
        refused = world.run({}, *curl)
        assert refused.stdout == "" and "3 attempts were refused" in refused.stderr
        assert refused.stderr.count(f"may not connect to {A}:80") == 1

        audited = world.run({}, *curl, flags=["--audit"])
        assert audited.stdout == "hello\n" * 3 and "3 attempts would be refused" in audited.stderr

        lines = refused.stderr.partition("add to the profile:\n")[2]
        head = "version: 1\nprofiles:\n  p:\n    extends: [base]\n"
        policy = world.file("suggested.yaml", head + lines)
        allowed = world.enforcer("run", "-f", policy, "-p", "p", "--", *curl)
        assert (allowed.stdout, allowed.stderr) == ("hello\n" * 3, "")
