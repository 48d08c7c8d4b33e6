"""One sandbox, as the resolver sees it."""

from collections.abc import Callable

from enforcer.policy.addresses import is_private
from enforcer.policy.model import PortRanges, Profile
from enforcer.sandbox.resolver.grants import Grant, NameRules

# Importing typing would slow every start.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Protocol
else:
    Protocol = object


class AnswerTable(Protocol):
    """The addresses that names have opened or shut. A `ttl` of None never expires.

    `open` and `shut` add to what an address already has, and raise `OSError` when full.
    """

    def open(
        self, address: int, ports: dict[str, PortRanges], ttl: float | None, name: str
    ) -> None: ...

    def shut(
        self, address: int, ports: dict[str, PortRanges], ttl: float | None, name: str
    ) -> None: ...

    def withhold(self, address: int, ttl: float | None, name: str) -> None:
        """Note that `block_private` kept this answer closed, so a denial can say so."""


class Client:
    """Keep one for the whole life of a sandbox: it remembers where SRV records pointed.

    `report` hears of each lookup and whether it was allowed, `on_answer` of each address given.
    """

    def __init__(
        self,
        profile: Profile,
        answers: AnswerTable,
        report: Callable[[str, bool], None],
        on_answer: Callable[[str, int], None] = lambda name, address: None,
    ) -> None:
        self._on_answer = on_answer
        self.profile = profile
        self.answers = answers
        self.report = report
        self.rules = NameRules(profile)
        self.closed = False
        self.pending_queries = 0
        self.unresolved_denials: set[str] = set()
        # Stem of a refused name -> the spelling that was reported, and when.
        self.refusals: dict[str, tuple[str, float]] = {}
        # Load-time lookups that have not begun yet.
        self.postponed: Callable[[], None] | None = None
        # How to cancel each pending timer, by its purpose.
        self.timers: dict[str, Callable[[], None]] = {}

    @property
    def awaits_denials(self) -> bool:
        """Whether an address of a denied name could still be reached through a wider rule."""
        return bool(self.unresolved_denials)

    def enter(self, address: int, grant: Grant, ttl: float | None, name: str) -> None:
        """Apply the rules of a name to one of its addresses."""
        if self.closed:
            return
        self._on_answer(name, address)
        if denied := grant.denied_ports():
            self.answers.shut(address, denied, ttl, name)
        blocked = self.profile.network.block_private and is_private(address)
        if ports := grant.named_ports(registry_only=blocked):
            self.answers.open(address, ports, ttl, name)
        elif blocked and grant.allow:
            self.answers.withhold(address, ttl, name)

    def start_postponed(self) -> None:
        start, self.postponed = self.postponed, None
        if start:
            start()

    def close(self) -> None:
        """Answers that arrive from now on are not entered."""
        self.closed = True
        self.postponed = None
        self.unresolved_denials.clear()
        for cancel in self.timers.values():
            cancel()
        self.timers.clear()
