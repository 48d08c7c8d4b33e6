"""A private network and mount namespace, so that tests are as safe on a real machine as in a guest.

Every address here is on the namespace's own loopback, and it has no route out.
"""

import contextlib
import ctypes
import os
import subprocess
from pathlib import Path

# All of these count as public.
PUBLIC_NETWORKS = ("198.51.100.0/24", "203.0.113.0/24")
A, B, C = "198.51.100.10", "203.0.113.20", "198.51.100.30"
A6, B6 = "2001:db8:a::10", "2001:db8:b::20"
PRIVATE, PRIVATE6 = "10.99.0.7", "fd00:99::7"
NAMESERVER = "198.51.100.53"

CLONE_FS, CLONE_NEWNS, CLONE_NEWNET = 0x200, 0x20000, 0x40000000
MS_BIND, MS_REC, MS_SLAVE = 0x1000, 0x4000, 0x80000
MNT_DETACH = 2

_libc = ctypes.CDLL(None, use_errno=True)


def _check(result, what):
    if result:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()), what)


def mount(source, target, kind="", flags=0, options=""):
    source, target, kind, options = map(os.fsencode, (source, target, kind, options))
    _check(_libc.mount(source, target, kind, ctypes.c_ulong(flags), options), target)


def unmount(target):
    _check(_libc.umount2(os.fsencode(target), MNT_DETACH), target)


@contextlib.contextmanager
def mounted(source, target, kind="", flags=0, options=""):
    mount(source, target, kind, flags, options)
    try:
        yield Path(target)
    finally:
        unmount(target)


@contextlib.contextmanager
def private_namespaces():
    """Moves this thread, and the threads and processes that it starts, until the block ends."""
    outside = [os.open(f"/proc/thread-self/ns/{kind}", os.O_RDONLY) for kind in ("net", "mnt")]
    directory = os.getcwd()
    _check(_libc.unshare(CLONE_NEWNS | CLONE_NEWNET), "unshare")
    try:
        mount("", "/", flags=MS_REC | MS_SLAVE)
        _add_addresses()
        yield
    finally:
        # A thread that shares its root directory with others may not change mount namespace.
        _check(_libc.unshare(CLONE_FS), "unshare")
        for namespace in outside:
            _check(_libc.setns(namespace, 0), "setns")
            os.close(namespace)
        os.chdir(directory)


def _add_addresses():
    # On a loopback device, one IPv4 address makes its whole network local.
    networks = [network.replace(".0/", ".1/") for network in PUBLIC_NETWORKS]
    commands = ["link set lo up"]
    commands += [f"address add {each} dev lo" for each in (*networks, f"{PRIVATE}/24")]
    commands += [f"address add {each}/128 dev lo nodad" for each in (A6, B6, PRIVATE6)]
    commands += [f"route add local {each} dev lo" for each in ("2001:db8::/32", "fd00:99::/64")]
    subprocess.run(["ip", "-batch", "-"], input="\n".join(commands), text=True, check=True)


def shadow(directory, storage):
    """Lays a throw-away overlay on a directory. `storage` is an empty directory."""
    mount("tmpfs", storage, "tmpfs", options="mode=755")
    for name in ("upper", "work"):
        (storage / name).mkdir()
    layers = f"lowerdir={directory},upperdir={storage}/upper,workdir={storage}/work"
    mount("overlay", directory, "overlay", options=layers)


def empty_run_directory(keep):
    """Hides the sockets of the machine's services, and leaves only `keep` in /run."""
    os.makedirs(keep, exist_ok=True)
    kept = os.open(keep, os.O_PATH)
    mount("tmpfs", "/run", "tmpfs", options="mode=755")
    os.mkdir(keep)
    mount(f"/proc/self/fd/{kept}", keep, flags=MS_BIND | MS_REC)
    os.close(kept)


def open_the_way_to(directory):
    """Lets every user reach a directory inside a private one, whose other contents are hidden."""
    closed = [parent for parent in directory.parents if not parent.stat().st_mode & 0o001]
    if closed:
        kept = os.open(directory, os.O_PATH)
        mount("tmpfs", closed[-1], "tmpfs", options="mode=755")
        directory.mkdir(parents=True)
        mount(f"/proc/self/fd/{kept}", directory, flags=MS_BIND | MS_REC)
        os.close(kept)
