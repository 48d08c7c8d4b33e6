"""The resolved `isolate` and `syscalls` sections of a profile."""

from typing import NamedTuple


class Isolate(NamedTuple):
    """Namespaces and mounts."""


class Syscalls(NamedTuple):
    """Seccomp filters."""
