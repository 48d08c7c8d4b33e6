"""The backend with no cgroup and no BPF: the launch does all but keep the wall clock."""

from collections.abc import Sequence

from enforcer.observe.event import Event
from enforcer.sandbox.backend import Order
from enforcer.sandbox.monitor import Monitor


class Unprivileged:
    tier = "rootless"
    judges_unix_sockets = False

    def confine(self, order: Order) -> "Clock":
        return Clock(order)


class Clock:
    cgroup = ("", 0)
    events_lost = 0

    def __init__(self, order: Order) -> None:
        self._order = order
        self._monitor: Monitor | None = None

    @property
    def limit_hit(self) -> str | None:
        return self._monitor.limit_hit if self._monitor else None

    def admit(self, pids: Sequence[int]) -> None:
        """Their PID namespace holds them together."""

    def start(self, subject: Event) -> None:
        order = self._order
        self._monitor = Monitor(order.loop, order.profile, None, order.emit, subject, order.kill)
        self._monitor.start()

    def freeze(self, *, frozen: bool) -> None:
        """There is no freezer without a cgroup."""

    def close(self) -> None:
        self._order.kill()
        if self._monitor:
            self._monitor.close()
