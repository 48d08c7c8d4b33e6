"""Making and entering namespaces."""

import os

from enforcer.kernel.libc import checked, libc

CLONE_FLAGS = {
    "mount": 0x00020000,
    "uts": 0x04000000,
    "ipc": 0x08000000,
    "user": 0x10000000,
    "pid": 0x20000000,
    "network": 0x40000000,
}
LOOPBACK_INDEX = 1


def unshare(*kinds: str) -> None:
    flags = sum(CLONE_FLAGS[kind] for kind in kinds)
    checked(libc.unshare(flags), f"new namespaces ({', '.join(kinds)})")


def enter(namespace: int) -> None:
    checked(libc.setns(namespace, 0), "setns")


def unshare_user() -> None:
    """Enter a new user namespace in which only the caller's ids exist, as themselves."""
    uid, gid = os.geteuid(), os.getegid()
    unshare("user")
    map_ids("self", uid, gid)


def map_ids(process: int | str, uid: int, gid: int) -> None:
    """Map one user and one group to themselves, in that process's new user namespace."""
    settings = {"setgroups": "deny", "uid_map": f"{uid} {uid} 1", "gid_map": f"{gid} {gid} 1"}
    for name, text in settings.items():
        with open(f"/proc/{process}/{name}", "wb", buffering=0) as file:
            file.write(text.encode())


def set_hostname(name: str) -> None:
    checked(libc.sethostname(name.encode(), len(name)), "sethostname")


def bring_loopback_up() -> None:
    from pyroute2 import IPRoute

    with IPRoute() as routes:
        routes.link("set", index=LOOPBACK_INDEX, state="up")
