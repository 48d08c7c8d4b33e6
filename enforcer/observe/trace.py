"""`--trace`: every program that a command executed and every library that it loaded."""

from enforcer.observe import outlet
from enforcer.observe.event import Event
from enforcer.observe.observer import TRACE_CODE, Launch, Observer, Outcome, Started
from enforcer.observe.strace import Strace, find_strace
from enforcer.observe.strace_log import CODE_CALLS, Access
from enforcer.observe.text import printable


class TraceObserver(Observer):
    trace = TRACE_CODE

    def __init__(self) -> None:
        # Dictionaries keep the order of first use.
        self._used: dict[str, dict[str, None]] = {"execute": {}, "load": {}}
        self._program: str | None = None
        self._strace: Strace | None = None

    def prepare(self, launch: Launch) -> None:
        self._cwd = launch.context.cwd
        if launch.tier != "lsm":
            self._program = find_strace("--trace")

    def ready(self, started: Started) -> None:
        if self._program:
            self._strace = Strace(self._program, started, self._cwd, CODE_CALLS, self._on_access)

    def _on_access(self, access: Access) -> None:
        if not access.error and access.action in self._used:
            self._used[access.action][access.target] = None

    def event(self, event: Event) -> None:
        if event.verdict in ("allow", "audit") and event.action in self._used:
            self._used[event.action][event.target] = None

    def finished(self, outcome: Outcome) -> None:
        whole = (self._strace is None or self._strace.finish()) and not outcome.events_lost
        programs = self._used["execute"]
        libraries = [path for path in self._used["load"] if path not in programs]
        for heading, paths in (("programs executed", programs), ("libraries loaded", libraries)):
            outlet.warn(f"{heading}: {len(paths):,}")
            for path in paths:
                outlet.stderr.say(f"  {printable(path)}")
        if not whole:
            outlet.warn("events were lost, so these lists are incomplete")
        outlet.stderr.flush()

    def failed(self, status: int, reason: str) -> None:
        if self._strace:
            self._strace.abort()
