"""A row of the table, and helpers that every part uses."""

import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

CHECKOUT = Path(__file__).resolve().parents[1]
BUILD = CHECKOUT / "build/bench"
ENFORCER = str(Path(sys.executable).with_name("enforcer"))


class Row(NamedTuple):
    measure: str
    enforcer: str
    beside: str
    target: str = ""
    met: bool | None = None


class BenchmarkError(Exception):
    """Something that was to be measured did not work."""


def progress(message: str) -> None:
    print(f"bench: {message}", file=sys.stderr, flush=True)


def call(
    *command: str | Path, cwd: Path | None = None, env: Mapping[str, str] | None = None
) -> str:
    done = subprocess.run(command, cwd=cwd, env=env, input="", capture_output=True, text=True)
    if done.returncode:
        words = " ".join(map(str, command))
        raise BenchmarkError(f"{words} exited with {done.returncode}:\n{done.stderr}")
    return done.stdout


def percent_added(value: float, baseline: float) -> float:
    return 100 * (value / baseline - 1)
