"""The names that an argument condition may use in place of a number."""

import errno
import fcntl
import mmap
import os
import re
import resource
import signal
import socket
import stat
import termios
from functools import cache

_FROM_MODULES = (
    (errno, r"E[A-Z0-9]+"),
    (fcntl, r"F_\w+|FD_CLOEXEC|LOCK_\w+|FICLONE\w*"),
    (mmap, r"(PROT|MAP|MADV)_\w+"),
    (os, r"(O|SEEK|SCHED|PRIO|GRND|MFD|EFD|POSIX_FADV|XATTR)_\w+|[FRWX]_OK"),
    (resource, r"RLIMIT_\w+"),
    (signal, r"SIG[A-Z0-9]+|SIG_(BLOCK|UNBLOCK|SETMASK)"),
    (socket, r"(AF|SOCK|SOL|SO|IPPROTO|IP|IPV6|TCP|MSG|NETLINK|SHUT)_\w+"),
    (stat, r"S_I[A-Z]+"),
    (termios, r"TIOC\w+|TC[GS]ET\w+|TCFLSH|TCSBRK|FIO\w+"),
)

# What Python does not export. Each run of names counts up from its first value.
_SEQUENCES = (
    ("FUTEX_", 0, "WAIT WAKE FD REQUEUE CMP_REQUEUE WAKE_OP LOCK_PI UNLOCK_PI TRYLOCK_PI"),
    ("FUTEX_", 9, "WAIT_BITSET WAKE_BITSET WAIT_REQUEUE_PI CMP_REQUEUE_PI LOCK_PI2"),
    ("CLOCK_", 0, "REALTIME MONOTONIC PROCESS_CPUTIME_ID THREAD_CPUTIME_ID MONOTONIC_RAW"),
    ("CLOCK_", 5, "REALTIME_COARSE MONOTONIC_COARSE BOOTTIME"),
    ("PR_", 1, "SET_PDEATHSIG GET_PDEATHSIG GET_DUMPABLE SET_DUMPABLE"),
    ("PR_", 7, "GET_KEEPCAPS SET_KEEPCAPS"),
    ("PR_", 15, "SET_NAME GET_NAME"),
    ("PR_", 21, "GET_SECCOMP SET_SECCOMP CAPBSET_READ CAPBSET_DROP"),
    ("PR_", 27, "GET_SECUREBITS SET_SECUREBITS SET_TIMERSLACK GET_TIMERSLACK"),
    ("PR_", 36, "SET_CHILD_SUBREAPER GET_CHILD_SUBREAPER SET_NO_NEW_PRIVS GET_NO_NEW_PRIVS"),
    ("ARCH_", 0x1001, "SET_GS SET_FS GET_FS GET_GS"),
)
# The bits of the flags of `clone`, from bit 8 up.
_CLONE_FLAGS = """VM FS FILES SIGHAND PIDFD PTRACE VFORK PARENT THREAD NEWNS SYSVSEM SETTLS
PARENT_SETTID CHILD_CLEARTID DETACHED UNTRACED CHILD_SETTID NEWCGROUP NEWUTS NEWIPC NEWUSER NEWPID
NEWNET IO"""
_OTHERS = {
    "AT_FDCWD": -100,
    "AT_SYMLINK_NOFOLLOW": 0x100,
    "AT_REMOVEDIR": 0x200,
    "AT_EMPTY_PATH": 0x1000,
    "FUTEX_PRIVATE_FLAG": 128,
    "FUTEX_CLOCK_REALTIME": 256,
    "MAP_FIXED": 0x10,
    "MAP_NORESERVE": 0x4000,
    "MAP_FIXED_NOREPLACE": 0x100000,
    "MREMAP_MAYMOVE": 1,
    "PROT_NONE": 0,
    "PR_CAP_AMBIENT": 47,
    "PR_SET_PTRACER": 0x59616D61,
    "PR_SET_VMA": 0x53564D41,
    "SIOCGIFFLAGS": 0x8913,
    "SIOCGIFINDEX": 0x8933,
}


@cache
def constants() -> dict[str, int]:
    table = dict(_OTHERS)
    for module, pattern in _FROM_MODULES:
        for name, value in vars(module).items():
            if isinstance(value, int) and re.fullmatch(pattern, name):
                table[name] = int(value)
    for prefix, first, names in _SEQUENCES:
        table |= {prefix + name: value for value, name in enumerate(names.split(), first)}
    table |= {f"CLONE_{name}": 1 << bit for bit, name in enumerate(_CLONE_FLAGS.split(), 8)}
    table["AF_LOCAL"] = table["AF_UNIX"]
    for name, value in list(table.items()):
        if name.startswith("AF_"):
            table["PF_" + name[3:]] = value
        elif name.startswith("FUTEX_"):
            table[name + "_PRIVATE"] = value | table["FUTEX_PRIVATE_FLAG"]
    return table
