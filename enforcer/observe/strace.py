"""Watching a sandbox with strace, on machines whose kernel reports no file events."""

import os
import select
import subprocess
from collections.abc import Callable, Sequence

from enforcer.errors import SetupError
from enforcer.observe.observer import Started
from enforcer.observe.strace_log import Access, StraceLog
from enforcer.observe.text import printable

# Never the user's PATH: strace runs outside the sandbox, often as root.
_PLACES = ("/usr/bin/strace", "/usr/local/bin/strace", "/bin/strace")
_OPTIONS = (
    *("--follow-forks", "--decode-fds=path", "--strings-in-hex=all", "--string-limit=0"),
    *("--signal=none", "--quiet=exit,personality", "--pidns-translation"),
    # Naming the statuses makes strace print each call whole, once it has returned.
    "--status=successful,failed,unavailable,unfinished",
)
_SECONDS_TO_WAIT = 60


def find_strace(purpose: str) -> str:
    for path in _PLACES:
        if os.access(path, os.X_OK):
            return path
    raise SetupError(f"{purpose} needs strace on this machine", "sudo apt-get install strace")


class Strace:
    """Attaches from outside, so the command cannot write to the record or end the tracer."""

    def __init__(
        self,
        program: str,
        started: Started,
        cwd: str,
        calls: Sequence[str] | None,
        sink: Callable[[Access], None],
    ) -> None:
        """`calls` of None traces every system call."""
        self.log = StraceLog(started.pid, cwd, sink)
        self._loop = started.loop
        self._partial_line = b""
        self._output, theirs = os.pipe()
        # The question mark passes over calls that this architecture or strace does not have.
        wanted = "all" if calls is None else ",".join(f"?{name}" for name in calls)
        self._process = subprocess.Popen(
            [program, *_OPTIONS, f"--trace={wanted}", f"--attach={started.pid}", "-o/dev/stdout"],
            stdin=subprocess.DEVNULL,
            stdout=theirs,
            stderr=subprocess.PIPE,
            env={},
            start_new_session=True,
        )
        os.close(theirs)
        self._await_attachment()
        self._loop.watch(self._output, self._on_output)

    def _await_attachment(self) -> None:
        assert self._process.stderr is not None
        self._messages = self._process.stderr.fileno()
        answered = select.select([self._messages], [], [], _SECONDS_TO_WAIT)[0]
        said = self._process.stderr.readline().decode(errors="replace") if answered else "no answer"
        if " attached" not in said:
            self.abort()
            raise SetupError(
                f"strace could not attach to the command: {printable(said.strip())}",
                "it needs strace 5.9 or later, and permission to use ptrace: try sudo",
            )
        self._loop.watch(self._messages, self._on_message)

    def _on_message(self) -> None:
        """It announces every new process, and would stall if nobody listened."""
        if not os.read(self._messages, 1 << 16):
            self._loop.forget(self._messages)

    def _on_output(self) -> None:
        if not self._read():
            self._loop.forget(self._output)

    def _read(self) -> bool:
        data = os.read(self._output, 1 << 16)
        *lines, self._partial_line = (self._partial_line + data).split(b"\n")
        for line in lines:
            self.log.feed(line.decode("latin-1"))
        return bool(data)

    def finish(self) -> bool:
        """Take in the rest of the record. False if strace did not see the command to its end."""
        self._forget()
        streams = [self._output, self._messages]
        while streams and (readable := select.select(streams, [], [], _SECONDS_TO_WAIT)[0]):
            for fd in readable:
                if not (self._read() if fd == self._output else os.read(fd, 1 << 16)):
                    streams.remove(fd)
        self.log.close()
        if streams:
            self._process.kill()
        return self._reap() == 0 and self.log.has_begun

    def abort(self) -> None:
        self._forget()
        self._process.kill()
        self._reap()

    def _forget(self) -> None:
        self._loop.forget(self._output)
        self._loop.forget(self._messages)

    def _reap(self) -> int:
        os.close(self._output)
        with self._process:
            return self._process.wait()
