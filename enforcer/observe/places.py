"""Paths in the terms of a policy: `~`, `$CWD`, and directories too wide to suggest."""

import os
from collections.abc import Iterable, Iterator

from enforcer.policy.model import Context

# Directories that many unrelated programs keep their files in.
_SHARED = frozenset(
    {
        *("/", "/boot", "/dev", "/dev/shm", "/etc", "/home", "/media", "/mnt", "/opt", "/proc"),
        *("/root", "/run", "/run/user", "/srv", "/sys", "/tmp", "/usr", "/usr/local", "/var"),
        *("/var/cache", "/var/lib", "/var/log", "/var/spool", "/var/tmp"),
    }
)
_SHARED_IN_HOME = (".cache", ".config", ".local", ".local/share", ".local/state")
_HOLDERS_OF_HOMES = ("/home", "/run/user")


def is_within(path: str, directory: str) -> bool:
    return path == directory or path.startswith(directory.rstrip("/") + "/")


def ancestors(path: str) -> Iterator[str]:
    """The directories above `path`, nearest first."""
    while (parent := os.path.dirname(path)) != path:
        yield (path := parent)


def outermost(paths: Iterable[str]) -> list[str]:
    """Those of `paths` that lie beneath no other, sorted."""
    known = set(paths)
    return sorted(path for path in known if known.isdisjoint(ancestors(path)))


class Places:
    """The home, working and temporary directories of one run, with links resolved."""

    def __init__(self, context: Context) -> None:
        self.home = os.path.realpath(context.home)
        self.cwd = os.path.realpath(context.cwd)
        self.tmpdir = os.path.realpath(context.tmpdir)
        self._too_wide = {
            *_SHARED,
            self.home,
            *ancestors(self.home),
            *(os.path.join(self.home, name) for name in _SHARED_IN_HOME),
        }

    def is_too_wide(self, directory: str) -> bool:
        """Whether granting `directory` would hand over the system, a home or others' files."""
        return directory in self._too_wide or os.path.dirname(directory) in _HOLDERS_OF_HOMES

    def abbreviate(self, path: str) -> str:
        names = [(self.home, "~"), (self.tmpdir, "$TMPDIR")]
        if not self.is_too_wide(self.cwd):
            names.insert(0, (self.cwd, "$CWD"))
        for directory, name in sorted(names, key=lambda pair: -len(pair[0])):
            shared_tmp = name == "$TMPDIR" and directory in _SHARED and path != directory
            if directory != "/" and is_within(path, directory) and not shared_tmp:
                return name + path[len(directory) :]
        return path
