"""Counts the instructions of single system calls, under each kind of confinement."""

import ctypes
import ipaddress
import json
import os
import random
import shutil
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from benchmarks.common import BUILD, ENFORCER, BenchmarkError, call

# syscalls.c has the same paths.
ROOT = Path("/srv/bench")
GRANTED = ROOT / "data"
PROGRAM = ROOT / "bin/syscalls"
ALL = ("open", "connect", "exec", "fork", "read", "write")
APPARMOR_PROFILE = f"profile bench {{\n  {PROGRAM} mrix,\n  {GRANTED}/** rw,\n}}\n"
BPF_PROG_TYPE_LSM = 29
BPF_LSM_MAC = 27
IN_CREATE = 0x100

Costs = dict[str, float]


def lay_out_files() -> None:
    (GRANTED / "a/b/c").mkdir(parents=True)
    (GRANTED / "a/b/c/file").write_text("data")
    (ROOT / "forbidden").touch()
    PROGRAM.parent.mkdir()
    shutil.copy(BUILD / "syscalls", PROGRAM)


def count(command: Sequence[str | Path], operations: Sequence[str]) -> Costs:
    lines = map(str.split, call(*command, *operations, cwd=GRANTED).splitlines())
    return {name: float(cost) for name, cost, _ in lines}


def unconfined() -> list[str | Path]:
    return [PROGRAM, "free"]


def under_landlock() -> list[str | Path]:
    return [PROGRAM, "--landlock", "confined"]


def under_apparmor() -> list[str | Path]:
    (ROOT / "apparmor").write_text(APPARMOR_PROFILE)
    call("apparmor_parser", "--replace", ROOT / "apparmor")
    return ["aa-exec", "-p", "bench", PROGRAM, "confined"]


def under_enforcer(*, paths: int = 0, networks: int = 0) -> list[str | Path]:
    """The protections of every stock tool profile, and as many further rules as asked for."""
    profile = {
        "extends": ["base", "secrets", "persistence"],
        "files": {"write": [str(GRANTED)], "execute": [str(PROGRAM)], "read": _paths(paths)},
        "network": {"allow": ["127.0.0.1:9", *_networks(networks)]},
    }
    policy = ROOT / f"policy-{paths}-{networks}.yaml"
    policy.write_text(json.dumps({"version": 1, "profiles": {"bench": profile}}, indent=1))
    return [ENFORCER, "run", "-f", policy, "-p", "bench", "--", PROGRAM, "confined"]


def _paths(number: int) -> list[str]:
    """Siblings of the measured path at each of its levels, so that the walk meets them."""
    levels = [ROOT.parent, ROOT, GRANTED, GRANTED / "a", GRANTED / "a/b", GRANTED / "a/b/c"]
    return [f"{levels[index % len(levels)]}/rule-{index}" for index in range(number)]


def _networks(number: int) -> list[str]:
    """Scattered around the measured address, which makes the lookup as deep as it can be."""
    first = int(ipaddress.IPv4Address("127.0.0.0"))
    blocks = random.Random(0).sample(range(1, 1 << 21), number)
    return [f"{ipaddress.IPv4Address(first + 8 * block)}/30" for block in blocks]


@contextmanager
def inotify_watch() -> Iterator[None]:
    """One watch, by any program, takes its whole file system off the kernel's fastest path."""
    libc = ctypes.CDLL(None)
    watcher = libc.inotify_init()
    try:
        if libc.inotify_add_watch(watcher, b"/etc", IN_CREATE) < 0:
            raise BenchmarkError("/etc could not be watched")
        yield
    finally:
        os.close(watcher)


@contextmanager
def empty_hook() -> Iterator[None]:
    """Attach `return 0` to file_open: the least that any BPF LSM can cost."""
    libbpf = ctypes.CDLL("libbpf.so.1")
    hook = libbpf.libbpf_find_vmlinux_btf_id(b"file_open", BPF_LSM_MAC)
    return_zero = struct.pack("<B7xB7x", 0xB7, 0x95)
    # struct bpf_prog_load_opts, as far as expected_attach_type and attach_btf_id.
    options = struct.pack("<Q4xI16xi4x", 40, BPF_LSM_MAC, hook)
    length = ctypes.c_size_t(2)
    program = libbpf.bpf_prog_load(BPF_PROG_TYPE_LSM, None, b"GPL", return_zero, length, options)
    link = libbpf.bpf_raw_tracepoint_open(None, program)
    if link < 0:
        raise BenchmarkError(f"the empty hook did not attach (load {program}, attach {link})")
    try:
        yield
    finally:
        os.close(link)
        os.close(program)
