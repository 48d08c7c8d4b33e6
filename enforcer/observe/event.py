"""One decision, as users and their programs read it."""

from collections.abc import Callable
from typing import NamedTuple


class Event(NamedTuple):
    """`time` is in seconds since the epoch, and `repeats` is the format's `count`."""

    time: float
    verdict: str
    action: str
    target: str
    rule: str
    profile: str
    cgroup: int = 0
    pid: int = 0
    uid: int = 0
    exe: str = ""
    repeats: int = 1


EventSink = Callable[[Event], None]
