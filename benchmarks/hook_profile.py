"""Attributes an operation's cost to BPF programs, by the kernel's own statistics."""

import json
from collections.abc import Sequence
from pathlib import Path

from benchmarks.common import call
from benchmarks.operations import GRANTED

STATISTICS = Path("/proc/sys/kernel/bpf_stats_enabled")
# Programs that run less often than this belong to the start-up, not to the operation.
LEAST_RUNS = 0.5


def print_profile(title: str, command: Sequence[str | Path], operations: Sequence[str]) -> None:
    STATISTICS.write_text("1")
    for operation in operations:
        idle = _activity(command)[1]
        output, busy = _activity([*command, operation])
        repeats = int(output.split()[2])
        print(f"{operation}, {title}: runs x instructions, the statistics' clock reads included")
        for name, (runs, cost) in sorted(busy.items(), key=lambda item: -item[1][1]):
            runs, cost = runs - idle[name][0], cost - idle[name][1]
            if runs / repeats >= LEAST_RUNS:
                print(f"  {name:32} {runs / repeats:5.1f} x {cost / runs:7,.0f}", flush=True)
    STATISTICS.write_text("0")


def _activity(command: Sequence[str | Path]) -> tuple[str, dict[str, tuple[int, int]]]:
    before = _totals()
    output = call(*command, cwd=GRANTED)
    return output, {
        name: (runs - before[name][0], cost - before[name][1])
        for name, (runs, cost) in _totals().items()
        if name in before
    }


def _totals() -> dict[str, tuple[int, int]]:
    programs = json.loads(call("bpftool", "--json", "prog", "show"))
    return {
        f"{each['name']} #{each['id']}": (each.get("run_cnt", 0), each.get("run_time_ns", 0))
        for each in programs
        if each["type"] != "iter" and not each.get("name", "libbpf").startswith("libbpf")
    }
