"""The child's side of a launch: from the fork to the exec."""

import _signal  # type: ignore[import-not-found]
import os
import resource
from typing import NoReturn

from enforcer.errors import EnforcerError, SetupError
from enforcer.kernel import credentials
from enforcer.sandbox.isolation.channel import Channel
from enforcer.sandbox.isolation.program import Program, find_program
from enforcer.sandbox.isolation.request import Request, umask_for

SETUP_FAILED = 125


def run_child(request: Request, channel: Channel) -> NoReturn:
    try:
        _set_up_and_execute(request, channel)
    except EnforcerError as error:
        channel.send("failed", (error.cause, error.fix))
    except BaseException as error:
        channel.send("failed", (f"cannot set up the sandbox: {error}", ""))
    finally:
        os._exit(SETUP_FAILED)


def _set_up_and_execute(request: Request, channel: Channel) -> None:
    identity, profile = request.identity, request.profile
    os.chdir(request.cwd)
    if profile.mode == "enforce":
        _set_limit("limits.file_size", resource.RLIMIT_FSIZE, profile.limits.file_size)
        _set_limit("limits.stack", resource.RLIMIT_STACK, profile.limits.stack)
        if profile.files.created_mode is not None:
            os.umask(os.umask(0) | umask_for(profile.files.created_mode))
    if os.geteuid() != 0:
        credentials.forbid_new_privileges()
    if identity.uid != os.geteuid():
        credentials.become(identity.uid, identity.gid, identity.groups)
        credentials.set_capabilities(0)
    credentials.die_with_parent()
    path = find_program(request.command[0], request.environ)
    program = Program(path, request.command, request.environ)
    channel.send("ready", path)
    if channel.receive() is None:
        return
    for number in _signal.valid_signals() - {_signal.SIGKILL, _signal.SIGSTOP}:
        ignored = number in request.options.ignored_signals
        _signal.signal(number, _signal.SIG_IGN if ignored else _signal.SIG_DFL)
    _signal.pthread_sigmask(_signal.SIG_SETMASK, request.options.signal_mask)
    channel.send("exec failed", program.execute(0))


def _set_limit(key: str, which: int, value: int | None) -> None:
    if value is None:
        return
    lowered = [value if old < 0 else min(old, value) for old in resource.getrlimit(which)]
    try:
        resource.setrlimit(which, (lowered[0], lowered[1]))
    except (OSError, ValueError) as error:
        raise SetupError(f"cannot apply {key}: {error}") from None
