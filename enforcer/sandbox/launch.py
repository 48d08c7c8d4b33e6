"""Starting a command: fork, set up, wait for the caller's word, exec."""

import os
import signal
from collections.abc import Callable

from enforcer.errors import SetupError
from enforcer.policy.model import Profile
from enforcer.sandbox.isolation.channel import Channel
from enforcer.sandbox.isolation.identity import Identity, choose_identity, environment_for
from enforcer.sandbox.isolation.program import ExecError
from enforcer.sandbox.isolation.request import Options, Request
from enforcer.sandbox.isolation.setup import run_child
from enforcer.sandbox.loop import Loop

__all__ = ["Child", "ExecError", "Identity", "Options", "choose_identity", "start", "unheld_rules"]


def unheld_rules(profile: Profile, tier: str, options: Options) -> list[tuple[str, str, str]]:
    return []


def start(
    command: list[str],
    profile: Profile,
    *,
    tier: str,
    identity: Identity,
    environ: dict[str, str],
    cwd: str,
    options: Options,
    best_effort: bool = False,
) -> "Child":
    """Fork the command's process. It sets itself up while the caller does other work."""
    if tier != "lsm":
        raise SetupError(f"the {tier} tier is not available")
    request = Request(
        command, profile, tier, identity, environment_for(identity, environ), cwd, options
    )
    ours, theirs = Channel.pair()
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
    try:
        pid = os.fork()
        if pid == 0:
            ours.close()
            run_child(request, theirs)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    theirs.close()
    return Child(command[0], pid, ours)


class Child:
    def __init__(self, name: str, pid: int, channel: Channel) -> None:
        self._name, self.pid, self._channel = name, pid, channel
        self.pidfd = os.pidfd_open(pid)
        self._path: str | None = None
        self._status: int | None = None
        self.notices: list[str] = []
        self.overlays: list[tuple[str, str]] = []

    @property
    def pids_to_admit(self) -> list[int]:
        if self._path is None:
            message = self._channel.receive()
            if message is None or message.kind == "failed":
                raise SetupError(*(message.body if message else ["the set-up was killed"]))
            self._path = message.body
        return [self.pid]

    def release(self) -> None:
        self._channel.send("go")
        if message := self._channel.receive():
            self.wait()
            raise ExecError(self._name, self._path or "", message.body)

    def supervise(self, loop: Loop, warn: Callable[[str], None]) -> None:
        pass

    def send_signal(self, number: int) -> None:
        if self._status is None:
            signal.pidfd_send_signal(self.pidfd, number)

    def abort(self) -> None:
        self.send_signal(signal.SIGKILL)
        self.wait()

    def wait(self) -> int:
        if self._status is None:
            self._status = os.waitpid(self.pid, 0)[1]
        return self._status

    def close(self) -> None:
        self.abort()
        self._channel.close()
        os.close(self.pidfd)
