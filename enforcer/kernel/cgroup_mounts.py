"""Where the cgroup hierarchies are mounted, and where in them a process is."""

import os

from enforcer.errors import SetupError

UNIFIED = ""

# Controller, or UNIFIED: (the part of the hierarchy that is mounted, the mount point).
_mounts: dict[str, tuple[str, str]] = {}


def read_text(path: str) -> str:
    fd = os.open(path, os.O_RDONLY)
    try:
        return os.fsdecode(b"".join(iter(lambda: os.read(fd, 65536), b"")))
    finally:
        os.close(fd)


def write_text(path: str, value: object) -> None:
    fd = os.open(path, os.O_WRONLY)
    try:
        os.write(fd, str(value).encode())
    except OSError as error:
        raise OSError(error.errno, error.strerror, path) from None
    finally:
        os.close(fd)


def _hierarchies() -> dict[str, tuple[str, str]]:
    if not _mounts:
        for line in read_text("/proc/self/mountinfo").split("\n"):
            mount, _, filesystem = line.partition(" - cgroup")
            if filesystem:
                root, point = mount.split(" ")[3:5]
                is_unified = filesystem.startswith("2")
                for name in [UNIFIED] if is_unified else filesystem.split(" ")[-1].split(","):
                    # A later mount may cover an earlier one, or show the hierarchy a second time.
                    if name not in _mounts or _mounts[name][1] == point:
                        _mounts[name] = (root.rstrip("/"), point)
    return _mounts


def unified_root() -> str:
    if UNIFIED not in _hierarchies():
        raise SetupError(
            "cgroup v2 is not mounted",
            "boot with systemd.unified_cgroup_hierarchy=1, or mount -t cgroup2 none DIRECTORY",
        )
    return _mounts[UNIFIED][1]


def directories_of(pid: int) -> dict[str, str]:
    """A process's cgroup in v2, under UNIFIED, and for each controller that is on v1."""
    unified_root()
    found = {}
    for line in read_text(f"/proc/{pid}/cgroup").rstrip("\n").split("\n"):
        _, controllers, path = line.split(":", 2)
        for name in controllers.split(","):
            root, point = _mounts.get(name, ("", ""))
            if point and f"{path}/".startswith(f"{root}/") and not path.startswith("/.."):
                found[name] = (point + path[len(root) :]).rstrip("/")
    if UNIFIED not in found:
        raise SetupError(
            f"the cgroup of process {pid} is not within the cgroup2 mount at {unified_root()}",
            "in a private cgroup namespace, mount cgroup2 again from inside it",
        )
    return found
