"""What a test sees of `enforcer run`: a finished command, or a probe that is still confined."""

import contextlib
import errno
import itertools
import json
import re
import subprocess
import time
from pathlib import Path
from typing import NamedTuple

from tests.support.probe import PATIENCE, Probe, ProbeEnded
from tests.support.rules import NotStarted

# A private address that no test policy lists. A send to it marks a place in the event log.
MARKER_ADDRESS = "10.99.0.250"
_marker_ports = itertools.count(20000)


def wait_until(condition, what, patience=PATIENCE):
    """Returns the first true value of `condition()`."""
    deadline, pause = time.monotonic() + patience, 0.002
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(pause)
        pause = min(pause * 1.5, 0.1)
    return value


def read_events(path):
    # The last piece is empty, or a line that is still being written.
    lines = path.read_text().split("\n")[:-1] if path.exists() else []
    return [json.loads(line) for line in lines]


def brief(events):
    """Each distinct (verdict, action, target, rule), in order of first appearance."""
    fields = ("verdict", "action", "target", "rule")
    return list(dict.fromkeys(tuple(event[field] for field in fields) for event in events))


def is_alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] not in "ZX"
    except (FileNotFoundError, ProcessLookupError):
        return False


def _descendants(pid):
    children = []
    with contextlib.suppress(FileNotFoundError, ProcessLookupError):
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    for child in map(int, children):
        yield child
        yield from _descendants(child)


def cgroup_directories(pid):
    """The process's cgroup in each hierarchy, by controller. That of cgroup v2 is under ''."""
    root = Path("/sys/fs/cgroup")
    unified = root if (root / "cgroup.controllers").exists() else root / "unified"
    directories = {}
    for line in Path(f"/proc/{pid}/cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        top = root / controllers.removeprefix("name=") if controllers else unified
        directories[controllers] = top / path.lstrip("/")
    return directories


class Result(NamedTuple):
    status: int
    stdout: str
    stderr: str
    events: list[dict]

    @property
    def decisions(self):
        return brief(self.events)


class Sandbox(Probe):
    """A probe under `enforcer run`. `process` is `run` itself, and `pid` is the probe."""

    def __init__(self, process, stderr_path, events_path):
        super().__init__(process)
        self._stderr_path, self._events_path = stderr_path, events_path
        self._events_offset = 0
        self.decided = set()
        try:
            self.pid = self.outer_pid(self.must("getpid"))
        except ProbeEnded:
            status = process.wait(PATIENCE)
            if status == 125:
                raise NotStarted(self.stderr) from None
            raise AssertionError(f"run exited with {status}: {self.stderr}") from None

    def outer_pid(self, pid):
        """Our number for one of the sandbox's processes, which may be in a PID namespace."""
        for candidate in _descendants(self.process.pid):
            with contextlib.suppress(FileNotFoundError, ProcessLookupError):
                status = Path(f"/proc/{candidate}/status").read_text()
                if re.search(rf"^NSpid:.*\t{pid}$", status, re.MULTILINE):
                    return candidate
        return pid

    @property
    def stderr(self):
        return self._stderr_path.read_text(errors="replace")

    def new_events(self):
        """Every event since the last call, however slow `run` is to write them.

        It has the probe make one more refused send, and waits for that event.
        """
        port = next(_marker_ports)
        assert self.udp(MARKER_ADDRESS, port) in (errno.EPERM, 0)
        events = []

        def marker_arrived():
            events.extend(self._read_on())
            return any(event["target"] == f"udp://{MARKER_ADDRESS}:{port}" for event in events)

        wait_until(marker_arrived, "an event to be written", patience=30)
        return [event for event in events if MARKER_ADDRESS not in event["target"]]

    def decisions(self):
        """Those not seen before: the count of an old one's repeats can be written at any time."""
        new = [each for each in brief(self.new_events()) if each not in self.decided]
        self.decided.update(new)
        return new

    def _read_on(self):
        with open(self._events_path, "rb") as log:
            log.seek(self._events_offset)
            whole_lines = log.read().rpartition(b"\n")
        self._events_offset += len(whole_lines[0]) + len(whole_lines[1])
        return [json.loads(line) for line in whole_lines[0].splitlines()]

    def wait(self, patience=PATIENCE):
        """Waits for the sandbox to end by itself."""
        status = self.process.wait(patience)
        events = read_events(self._events_path)
        events = [event for event in events if MARKER_ADDRESS not in event["target"]]
        return Result(status, "", self.stderr, events)

    def finish(self):
        """Lets the probe exit."""
        self.process.stdin.close()
        return self.wait()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        end(self.process)


def end(process):
    """Ends a process that reads its standard input, politely first."""
    if process.stdin:
        process.stdin.close()
    for stop in (process.terminate, process.kill):
        try:
            process.wait(15)
        except subprocess.TimeoutExpired:
            stop()
    process.wait()
    if process.stdout:
        process.stdout.close()
