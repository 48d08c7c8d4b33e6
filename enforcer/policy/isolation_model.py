"""The resolved `isolate` and `syscalls` sections of a profile."""

from enforcer.tuples import NamedTuple

NAMESPACES = ("mount", "pid", "ipc", "uts", "user", "network")
EMPTY_ROOT = "empty"


class Bind(NamedTuple):
    """A path of the host, and where the command sees it."""

    source: str
    target: str


class DescriptorBind(NamedTuple):
    """An inherited descriptor, and where the command sees what it refers to."""

    descriptor: int
    target: str


class Isolate(NamedTuple):
    """Namespaces and mounts. The fields are the policy's keys."""

    namespaces: tuple[str, ...] = ()
    hostname: str | None = None
    root: str | None = None
    read_only_binds: tuple[Bind, ...] = ()
    writable_binds: tuple[Bind, ...] = ()
    tmpfs: tuple[str, ...] = ()
    overlays: tuple[str, ...] = ()
    private_tmp: bool = False
    minimal_dev: bool = False
    hardened_proc: bool = False
    protect_system: bool = False
    protect_home: str | None = None
    descriptors: tuple[int, ...] = ()
    descriptor_binds: tuple[DescriptorBind, ...] = ()
    shared_locks: tuple[str, ...] = ()
    exclusive_locks: tuple[str, ...] = ()
    workspace: str | None = None


class Condition(NamedTuple):
    """A test of one argument. Only the bits in `mask` are compared."""

    argument: int
    operator: str
    value: int
    mask: int = 2**64 - 1


# Alternatives, in each of which every condition must hold.
Alternatives = tuple[tuple[Condition, ...], ...]
ALWAYS_TRUE: Alternatives = ((),)


class SyscallRule(NamedTuple):
    """The action is allow, log, trap, kill, kill_thread or `errno N`."""

    name: str
    action: str
    when: Alternatives = ALWAYS_TRUE


class Filter(NamedTuple):
    """The first rule that matches a call decides."""

    default: str
    rules: tuple[SyscallRule, ...] = ()


class Selector(NamedTuple):
    """One entry of `allow` or `block`."""

    text: str
    name: str
    when: Alternatives = ALWAYS_TRUE


class FilterSource(NamedTuple):
    """One entry of `filters` or `files`: its text or path, and the filters that it stands for."""

    text: str
    filters: tuple[Filter, ...]


class Syscalls(NamedTuple):
    """Seccomp filters. The fields are the policy's keys."""

    allow: tuple[Selector, ...] = ()
    block: tuple[Selector, ...] = ()
    action: str = "errno 1"
    default: str | None = None
    filters: tuple[FilterSource, ...] = ()
    files: tuple[FilterSource, ...] = ()
    block_dangerous: bool = True
