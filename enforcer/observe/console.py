"""Each denial as one line, with the way to allow it."""

import os
from collections.abc import Callable, Mapping

from enforcer.observe import outlet
from enforcer.observe.event import TRACED, Event
from enforcer.observe.proxies import proxies_in
from enforcer.observe.text import printable
from enforcer.observe.wording import describe, remedy
from enforcer.policy.model import Profile


class ConsoleReporter:
    """An `EventSink` for one run. A repeat is not shown again, and a flood is cut short."""

    MOST_LINES = 40

    def __init__(
        self,
        profile: Profile | None = None,
        environ: Mapping[str, str] | None = None,
        say: Callable[[str], None] = outlet.stderr.say,
    ) -> None:
        self._profile = profile
        self._proxies = proxies_in(environ or {})
        self._say = say
        self._shown: set[tuple[str, ...]] = set()
        self._cut_short = False

    def __call__(self, event: Event) -> None:
        if event.verdict == TRACED:
            return
        key = (event.verdict, event.action, event.target, event.rule)
        if key in self._shown:
            return
        if len(self._shown) < self.MOST_LINES or event.action == "limit":
            self._shown.add(key)
            self._say(self._lines(event))
        elif not self._cut_short:
            self._cut_short = True
            self._say("enforcer: further denials are not shown; --events FILE records them all")

    def _lines(self, event: Event) -> str:
        if event.action == "environment":
            return f"enforcer: {printable(event.target)} would be removed ({printable(event.rule)})"
        aside, wanted = "", event
        for proxy in self._proxies:
            if event.action in ("connect", "resolve") and proxy.is_target(event.target):
                aside = f"the proxy in {proxy.variable}"
                if event.action == "resolve":
                    wanted = event._replace(target=proxy.endpoint)
        text = f"enforcer: {describe(event, aside)}"
        if fix := remedy(wanted, prohibition=self._prohibition(event)):
            text += f"\n  to allow it: {fix}"
            if aside:
                text += " (the command can then reach whatever the proxy can)"
        return text

    def _prohibition(self, event: Event) -> str:
        """The entry of `files.deny` or `files.read_only` behind `event`, and where it stands."""
        if self._profile is None or event.rule not in ("files.deny", "files.read_only"):
            return ""
        from enforcer.policy.decision import decide_path

        action = event.action if event.action in ("read", "write", "execute") else "read"
        decision = decide_path(self._profile, action, event.target)
        if decision.key != event.rule or decision.rule is None:
            return ""
        source = decision.rule.source
        place = os.path.basename(source.file) + (f":{source.line}" if source.line else "")
        return printable(f"{getattr(decision.rule, 'pattern', '')} ({place})")
