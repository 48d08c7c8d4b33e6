"""The names of capabilities and signals."""

from enforcer.policy.mistakes import BadValue, quoted, suggestion

# In the order of their numbers.
CAPABILITIES = (
    "CHOWN", "DAC_OVERRIDE", "DAC_READ_SEARCH", "FOWNER", "FSETID", "KILL", "SETGID", "SETUID",
    "SETPCAP", "LINUX_IMMUTABLE", "NET_BIND_SERVICE", "NET_BROADCAST", "NET_ADMIN", "NET_RAW",
    "IPC_LOCK", "IPC_OWNER", "SYS_MODULE", "SYS_RAWIO", "SYS_CHROOT", "SYS_PTRACE", "SYS_PACCT",
    "SYS_ADMIN", "SYS_BOOT", "SYS_NICE", "SYS_RESOURCE", "SYS_TIME", "SYS_TTY_CONFIG", "MKNOD",
    "LEASE", "AUDIT_WRITE", "AUDIT_CONTROL", "SETFCAP", "MAC_OVERRIDE", "MAC_ADMIN", "SYSLOG",
    "WAKE_ALARM", "BLOCK_SUSPEND", "AUDIT_READ", "PERFMON", "BPF", "CHECKPOINT_RESTORE",
)  # fmt: skip
# From 1, as x86, Arm, RISC-V, PowerPC and s390 number them.
SIGNALS = (
    "HUP", "INT", "QUIT", "ILL", "TRAP", "ABRT", "BUS", "FPE", "KILL", "USR1", "SEGV", "USR2",
    "PIPE", "ALRM", "TERM", "STKFLT", "CHLD", "CONT", "STOP", "TSTP", "TTIN", "TTOU", "URG",
    "XCPU", "XFSZ", "VTALRM", "PROF", "WINCH", "IO", "PWR", "SYS",
)  # fmt: skip
LAST_SIGNAL = 64


def capability_name(number: int) -> str:
    return f"CAP_{CAPABILITIES[number] if 0 <= number < len(CAPABILITIES) else number}"


def capability_number(text: str) -> int:
    """From `CAP_CHOWN` or `chown`, in any letter case."""
    name = text.strip().upper().removeprefix("CAP_")
    if name not in CAPABILITIES:
        raise BadValue(f"unknown capability {quoted(text)}", suggestion(name, CAPABILITIES))
    return CAPABILITIES.index(name)


def signal_name(number: int) -> str:
    """Real-time signals go by their numbers, since C libraries disagree on `RTMIN`."""
    return SIGNALS[number - 1] if 1 <= number <= len(SIGNALS) else str(number)


def signal_number(text: str) -> int:
    """From `TERM`, `sigterm` or `15`."""
    name = text.strip().upper().removeprefix("SIG")
    if name in SIGNALS:
        return SIGNALS.index(name) + 1
    if name.isascii() and name.isdigit() and len(name) <= 2 and 1 <= int(name) <= LAST_SIGNAL:
        return int(name)
    raise BadValue(f"unknown signal {quoted(text)}", suggestion(name, SIGNALS))
