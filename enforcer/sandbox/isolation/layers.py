"""Which layer holds each rule in each tier, for `enforcer doctor` and the manual."""

from enforcer.kernel import landlock
from enforcer.sandbox.isolation.request import Options
from enforcer.tuples import NamedTuple

TIERS = ("lsm", "native", "rootless")


class Holding(NamedTuple):
    """`layer` is empty where the rule stops the run. `events`: refusals are reported."""

    key: str
    layer: str
    events: bool = False
    note: str = ""


_Cell = tuple[str, bool, str]

_HOOKS = ("LSM hooks", True, "")
_SOCKETS = ("cgroup programs", True, "")
_CGROUP = ("cgroup", True, "")
_MONITOR = ("monitor", True, "")
_LAUNCH = ("launch", False, "")
_SECCOMP = ("seccomp", False, "")
_NO_NETWORK = ("", False, "the network is off")
_OFF = ("network off", False, "")
_NO_CGROUP = ("", False, "needs a cgroup")
_GRANT = ("Landlock, mounts", False, "no `**`; the path must exist at the start")
_WRITE = ("Landlock, mounts", False, "no `**`; a missing path is created")
_MASK = ("Landlock, mounts", False, "no `**`, nor `*` inside a writable path")
_MODE = ("umask, seccomp", False, "")
_NOT_NEEDED = ("not needed", False, "")
_DROPPED = ("dropped", False, "")
_UNIX_CLOSED = ("seccomp", False, "all closed; none can be listed")


def _same(cell: _Cell) -> tuple[_Cell, _Cell, _Cell]:
    return cell, cell, cell


_ROWS: dict[str, tuple[_Cell, _Cell, _Cell]] = {
    "mode": (_HOOKS, ("cgroup programs", True, "`audit` misses files"), ("", False, "no `audit`")),
    "network.allow": (_HOOKS, _SOCKETS, _NO_NETWORK),
    "network.deny": (_HOOKS, _SOCKETS, _OFF),
    "network.block_private": (_HOOKS, _SOCKETS, _OFF),
    "network.listen": (_HOOKS, _SOCKETS, _NO_NETWORK),
    "network.unix": (_HOOKS, ("cgroup programs", True, "Linux 6.7 and later"), _UNIX_CLOSED),
    "network.max_connections": (_SOCKETS, _SOCKETS, _OFF),
    "network.connection_timeout": (_SOCKETS, _SOCKETS, _OFF),
    "files.read": (_HOOKS, _GRANT, _GRANT),
    "files.write": (_HOOKS, _WRITE, _WRITE),
    "files.execute": (_HOOKS, _GRANT, _GRANT),
    "files.read_only": (_HOOKS, _MASK, _MASK),
    "files.deny": (_HOOKS, _MASK, _MASK),
    "files.created_mode": (("umask, LSM hooks", True, ""), _MODE, _MODE),
    "files.quiet": (("LSM hooks", False, ""), _NOT_NEEDED, _NOT_NEEDED),
    "process.user": (_LAUNCH, _LAUNCH, ("", False, "needs root")),
    "process.fork": (_HOOKS, _SECCOMP, _SECCOMP),
    "process.executable_memory": (_HOOKS, _SECCOMP, _SECCOMP),
    "process.capabilities": (_HOOKS, _DROPPED, _DROPPED),
    "process.signals": (
        _HOOKS,
        ("Landlock or seccomp", False, "a list needs `fork: false`"),
        ("PID namespace", False, "none can be listed"),
    ),
    "process.environment": _same(_LAUNCH),
    "limits.wall_clock": _same(_MONITOR),
    "limits.file_size": _same(("rlimit, monitor", True, "")),
    "limits.total_written": (_MONITOR, _MONITOR, _NO_CGROUP),
    "limits.memory": (_CGROUP, _CGROUP, _NO_CGROUP),
    "limits.cpu": (("cgroup", False, ""), ("cgroup", False, ""), _NO_CGROUP),
    "limits.cpu_time": (_MONITOR, _MONITOR, ("rlimit", False, "needs `fork: false`")),
    "limits.processes": (_CGROUP, _CGROUP, ("rlimit", False, "")),
    "limits.stack": _same(("rlimit", False, "")),
    "limits.io": (("cgroup", False, ""), ("cgroup", False, ""), _NO_CGROUP),
    "isolate": _same(("namespaces, mounts", False, "")),
    "syscalls": _same(_SECCOMP),
    "always": (_HOOKS, ("seccomp, mounts", False, ""), ("seccomp, mounts", False, "")),
}


def general_table(tier: str) -> list[Holding]:
    """On a recent kernel."""
    return [Holding(key, *cells[TIERS.index(tier)]) for key, cells in _ROWS.items()]


def rule_table(tier: str, options: Options) -> list[Holding]:
    """On this kernel."""
    changes = {} if tier == "lsm" else _differences(tier, options)
    return [Holding(row.key, *changes.get(row.key, row[1:])) for row in general_table(tier)]


def _differences(tier: str, options: Options) -> dict[str, _Cell]:
    from enforcer.sandbox.isolation.rootless import can_make_namespaces

    abi = landlock.abi_version()
    files = [f"files.{key}" for key in ("read", "write", "execute", "read_only", "deny")]
    changes: dict[str, _Cell] = {}
    if not options.judges_unix_sockets:
        changes["network.unix"] = _UNIX_CLOSED
    if tier == "native" and abi < landlock.FIRST_ABI_WITH_SCOPES:
        changes["process.signals"] = (
            "PID namespace or seccomp",
            False,
            "a list needs `fork: false`",
        )
    if tier == "rootless" and not can_make_namespaces():
        keys = [*files, "isolate", "limits.processes"]
        changes |= dict.fromkeys(keys, ("", False, "needs user namespaces"))
    if not abi:
        changes |= dict.fromkeys(files[:3], ("", False, "needs Landlock"))
    return changes
