"""`--status-fd`: the start and the end of a run as JSON lines, for the program that called it."""

import json
import time

from enforcer.errors import EnforcerError
from enforcer.observe.event import FORMAT_VERSION, format_time
from enforcer.observe.observer import Launch, Observer, Outcome, Started
from enforcer.observe.outlet import Outlet
from enforcer.observe.outputs import take_descriptor


class StatusWriter(Observer):
    def __init__(self, fd: int) -> None:
        try:
            self._outlet = Outlet(take_descriptor(fd))
        except (OSError, OverflowError):
            raise EnforcerError(
                f"--status-fd {fd} is not open for writing",
                "open it in the caller, as in 3>status.jsonl; sudo closes all but 0, 1 and 2",
            ) from None
        self._about: dict[str, str] = {}

    def prepare(self, launch: Launch) -> None:
        self._about = {"profile": launch.profile.name, "tier": launch.tier}

    def ready(self, started: Started) -> None:
        self._write("start", pid=started.pid, cgroup=started.cgroup_id, **self._about)

    def finished(self, outcome: Outcome) -> None:
        self._write_exit(outcome, error=None)

    def failed(self, status: int, reason: str) -> None:
        self._write_exit(Outcome(status), error=reason)

    def _write_exit(self, outcome: Outcome, error: str | None) -> None:
        self._write("exit", **outcome._asdict(), error=error)
        self._outlet.flush()

    def _write(self, kind: str, **fields: object) -> None:
        line = {"v": FORMAT_VERSION, "time": format_time(time.time()), "type": kind, **fields}
        self._outlet.say(json.dumps(line, separators=(",", ":")))
