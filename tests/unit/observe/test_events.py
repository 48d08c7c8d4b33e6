"""Events as JSON, as text, and in a log."""

import fcntl
import json
import os
import subprocess

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from enforcer.errors import EnforcerError
from enforcer.observe.event import Event, event_from_json, event_to_json
from enforcer.observe.log import EventLog
from enforcer.observe.outputs import OutputFile
from enforcer.observe.text import printable, shell_word, yaml_word

DOCUMENTED = (
    '{"v":1,"time":"2026-01-02T03:04:05.678Z","verdict":"deny","action":"connect",'
    '"target":"192.0.2.7:80","rule":"network.allow","profile":"fetch","cgroup":4711,"pid":99,'
    '"uid":1000,"exe":"/usr/bin/curl","count":1}'
)
EVENT = Event(
    1767323045.678,
    *("deny", "connect", "192.0.2.7:80", "network.allow", "fetch"),
    *(4711, 99, 1000, "/usr/bin/curl"),
)
HOSTILE = ["a\x1b[2Jb", "a\nenforcer: ok", "\u202egpj.exe", "\x9b1m", "caf\udce9", "it's $(x) \\n"]
NAMES = st.binary(min_size=1).map(os.fsdecode) | st.text(min_size=1)
seeded = settings(derandomize=True, deadline=None, database=None)


def test_the_documented_line_is_written_and_read():
    assert event_to_json(EVENT) == DOCUMENTED
    assert event_from_json(DOCUMENTED) == EVENT


@seeded
@given(NAMES)
def test_any_name_survives_in_strict_json(name):
    event = EVENT._replace(target=name, exe=name)
    line = event_to_json(event)
    assert line.isascii() and line.isprintable()
    json.loads(line)["target"].encode("utf-8", "strict")
    assert event_from_json(line) == event


@pytest.mark.parametrize(
    "line",
    ["", "[]", "{}", DOCUMENTED.replace('"v":1', '"v":2'), DOCUMENTED.replace("99", '"99"')],
)
def test_other_lines_are_refused(line):
    with pytest.raises(ValueError):
        event_from_json(line)


@seeded
@given(NAMES)
def test_any_name_is_shown_as_text(name):
    assert all(form(name).isprintable() for form in (printable, shell_word, yaml_word))
    assert yaml.safe_load(f"[{yaml_word(name)}]") == [name]


def test_an_escape_cannot_be_imitated():
    assert printable("\x1b") != printable("\\x1b")


@pytest.mark.parametrize("name", [*HOSTILE, "a b", "~", "*", "\x01'a"])
def test_a_shell_reads_a_quoted_name_back(name):
    echoed = subprocess.check_output(["bash", "-c", f"printf %s {shell_word(name)}"])
    assert echoed == os.fsencode(name)


def targets(path):
    return [event_from_json(line).target for line in path.read_text().splitlines()]


def test_the_log_appends_and_leaves_out_traced_accesses(tmp_path):
    path = tmp_path / "log"
    for target in "ab":
        log = EventLog(str(path))
        log(EVENT._replace(target=target))
        log(EVENT._replace(verdict="allow"))
        log.close()
    assert targets(path) == ["a", "b"]


@pytest.mark.parametrize("rotation", ["move", "move and create", "delete", "truncate"])
def test_the_log_follows_rotation(tmp_path, rotation):
    path = tmp_path / "log"
    log = EventLog(str(path))
    log(EVENT._replace(target="old"))
    if rotation == "truncate":
        os.truncate(path, 0)
    elif rotation == "delete":
        path.unlink()
    else:
        path.rename(tmp_path / "log.1")
    if rotation == "move and create":
        path.touch()
    log(EVENT._replace(target="new"))
    assert targets(path) == ["new"]


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_a_link_put_in_place_of_the_log_is_not_written_through(tmp_path, link):
    path, other = tmp_path / "log", tmp_path / "bashrc"
    other.touch()
    log = EventLog(str(path))
    path.rename(tmp_path / "moved")
    link(other, path)
    log(EVENT)
    assert other.read_text() == ""
    assert targets(tmp_path / "moved") == [EVENT.target]


def test_a_link_put_in_place_of_a_report_is_replaced(tmp_path):
    path, other = tmp_path / "report", tmp_path / "bashrc"
    other.touch()
    report = OutputFile(str(path)).vacate()
    path.symlink_to(other)
    report.replace("text")
    assert (path.read_text(), other.read_text()) == ("text", "")


def test_a_bad_name_is_an_error_at_the_start(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "elsewhere")
    for name, cause in [("link", "symbolic link"), ("no/log", "No such"), ("", "directory")]:
        with pytest.raises(EnforcerError, match=cause):
            EventLog(f"{tmp_path}/{name}")
    assert not (tmp_path / "elsewhere").exists()


def test_a_descriptor_of_our_own_cannot_be_named(tmp_path):
    with open(tmp_path / "own", "w") as own, pytest.raises(EnforcerError):
        EventLog(f"/dev/fd/{own.fileno()}")


def test_a_stalled_reader_does_not_stall_the_log():
    reader, writer = os.pipe()
    os.set_inheritable(writer, True)
    log = EventLog(f"/dev/fd/{writer}")
    total = 2 * fcntl.fcntl(writer, fcntl.F_GETPIPE_SZ) // len(DOCUMENTED)
    for _ in range(total):
        log(EVENT)
    os.close(writer)
    with subprocess.Popen(["wc", "-l"], stdin=reader, stdout=subprocess.PIPE) as counter:
        log.close()
        assert int(counter.stdout.read()) == total
    os.close(reader)
