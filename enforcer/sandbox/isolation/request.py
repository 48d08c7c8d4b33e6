"""Everything that decides how one command is started."""

from typing import NamedTuple

from enforcer.policy.model import Profile
from enforcer.sandbox.isolation.identity import Identity


class Options(NamedTuple):
    """What the caller knows and the profile does not."""

    # The cgroup programs judge unix socket names (Linux 6.7 and later).
    judges_unix_sockets: bool = False
    # Signals that the command starts with blocked, and with ignored.
    signal_mask: frozenset[int] = frozenset()
    ignored_signals: frozenset[int] = frozenset()


class Request(NamedTuple):
    command: list[str]
    profile: Profile
    tier: str
    identity: Identity
    environ: dict[str, str]
    cwd: str
    options: Options


def umask_for(created_mode: int) -> int:
    """Directories must stay usable: the owner keeps every right, and who may read may search."""
    return 0o077 & ~(created_mode | (created_mode & 0o444) >> 2)
