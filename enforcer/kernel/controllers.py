"""The files of the memory, cpu, pids and io controllers, on cgroup v2 and v1."""

import os

from enforcer.kernel.cgroup_mounts import read_text, write_text
from enforcer.kernel.cgroups import Cgroup

CPU_PERIOD_US = 100_000
SHORTEST_QUOTA_US = 1000
_V2_IO_KEYS = {"read_bps": "rbps", "write_bps": "wbps", "read_iops": "riops", "write_iops": "wiops"}


def _write_if_present(path: str, value: object) -> None:
    if os.path.exists(path):
        write_text(path, value)


def counters(path: str) -> dict[str, int]:
    pairs = (line.split() for line in read_text(path).splitlines())
    return {name: int(value) for name, value in pairs}


def limit_memory(cgroup: Cgroup, size: int) -> None:
    """Swap counts too, or the limit would only make the program slow."""
    if cgroup.is_v1("memory"):
        write_text(cgroup.file("memory", "memory.limit_in_bytes"), size)
        _write_if_present(cgroup.file("memory", "memory.memsw.limit_in_bytes"), size)
        write_text(cgroup.file("memory", "memory.swappiness"), 0)
    else:
        write_text(cgroup.file("memory", "memory.max"), size)
        _write_if_present(cgroup.file("memory", "memory.swap.max"), 0)
        write_text(cgroup.file("memory", "memory.oom.group"), 1)


def open_v1_oom_alarm(cgroup: Cgroup) -> int:
    """An eventfd that is signalled just before the OOM killer acts."""
    alarm = os.eventfd(0, os.EFD_CLOEXEC | os.EFD_NONBLOCK)
    control = os.open(cgroup.file("memory", "memory.oom_control"), os.O_RDONLY)
    try:
        write_text(cgroup.file("memory", "cgroup.event_control"), f"{alarm} {control}")
    finally:
        os.close(control)
    return alarm


def v1_oom_kills(cgroup: Cgroup) -> int:
    return counters(cgroup.file("memory", "memory.oom_control"))["oom_kill"]


def limit_cpu(cgroup: Cgroup, cores: float) -> None:
    period = CPU_PERIOD_US if cores * CPU_PERIOD_US >= SHORTEST_QUOTA_US else 10 * CPU_PERIOD_US
    quota = max(SHORTEST_QUOTA_US, round(cores * period))
    if not cgroup.is_v1("cpu"):
        write_text(cgroup.file("cpu", "cpu.max"), f"{quota} {period}")
        return
    write_text(cgroup.file("cpu", "cpu.cfs_period_us"), period)
    # v1 refuses a share larger than a parent's, which then holds in its place.
    if cores <= _v1_cores_above(cgroup.directories["cpu"]):
        write_text(cgroup.file("cpu", "cpu.cfs_quota_us"), quota)


def _v1_cores_above(directory: str) -> float:
    while os.path.exists(f"{(directory := os.path.dirname(directory))}/cpu.cfs_quota_us"):
        if (quota := int(read_text(f"{directory}/cpu.cfs_quota_us"))) > 0:
            return quota / int(read_text(f"{directory}/cpu.cfs_period_us"))
    return float("inf")


def cpu_seconds(cgroup: Cgroup) -> float:
    """v2 counts this even where the cpu controller is on v1."""
    return counters(f"{cgroup.path}/cpu.stat")["usage_usec"] / 1e6


def limit_processes(cgroup: Cgroup, count: int) -> None:
    write_text(cgroup.file("pids", "pids.max"), count)


def limit_io(cgroup: Cgroup, rates: dict[str, int]) -> None:
    """The same rates on each disk. The keys are `read_bps`, `write_iops` and so on."""
    for disk in os.listdir("/sys/block"):
        if not os.path.exists(f"/sys/block/{disk}/dev") or _is_unused(disk):
            continue
        device = read_text(f"/sys/block/{disk}/dev").strip()
        if cgroup.is_v1("io"):
            for key, rate in rates.items():
                write_text(cgroup.file("io", f"blkio.throttle.{key}_device"), f"{device} {rate}")
        else:
            settings = " ".join(f"{_V2_IO_KEYS[key]}={rate}" for key, rate in rates.items())
            write_text(cgroup.file("io", "io.max"), f"{device} {settings}")


def _is_unused(disk: str) -> bool:
    return read_text(f"/sys/block/{disk}/size").strip() == "0"
