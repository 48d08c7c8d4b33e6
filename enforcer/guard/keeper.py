"""Keeps a policy in force: at the start, through reloads, and for the next guard."""

import itertools
from collections import Counter
from typing import Any

from enforcer.errors import EnforcerError
from enforcer.guard import maps, state, takeover
from enforcer.guard.generation import Generation
from enforcer.guard.matcher_table import NO_MATCHERS, is_matching, write_matchers
from enforcer.guard.roster import RUN_SLOT, Roster
from enforcer.guard.sandboxes import Sandboxes
from enforcer.guard.site import Site
from enforcer.guard.watcher import Watcher
from enforcer.kernel import bpf, layout
from enforcer.policy.load import load_policy
from enforcer.policy.model import Policy
from enforcer.sandbox.rules import RUN_TABLES, sweep_tables

# Each guard numbers its tables within a block of its own, so the next can tell them from its own.
_TABLES_PER_LIFE = 1 << 24
_LIVES = RUN_TABLES // _TABLES_PER_LIFE
_STATE = "policy"


class Keeper:
    def __init__(self, site: Site, path: str | None, *, audit: bool) -> None:
        self.reloads = Counter(success=0, failure=0)
        self.reload_error: str | None = None
        self._site = site
        self._path = path
        self._audit = audit
        self._watcher: Watcher | None = None
        self._generation: Generation | None = None
        saved = self._inheritance()
        self._has_predecessor = bool(saved)
        self._roster = Roster.from_data(saved["roster"]) if saved else Roster()
        self._life = (saved.get("life", 0) + 1) % _LIVES
        self._tables = itertools.count(self._life * _TABLES_PER_LIFE + 1)
        self.sandboxes = Sandboxes(site, saved.get("resolver_port"))

    def start(self) -> None:
        runtime = self._site.runtime
        bpf.run_program(runtime.program("request_note_host_root"))
        before = self._roster.profiles
        if not self._has_predecessor:
            maps.clear_counts(runtime, RUN_SLOT)
        # A guard that died during a reload left part of the generation that is next again.
        self._drop_other_generations()
        self._install_first()
        takeover.resume_sandboxes(self.sandboxes)
        for sandbox in self.sandboxes.guarded():
            number = sandbox.mark.profile
            if (
                number not in before
                or before[number].network != self._roster.profiles[number].network
            ):
                sandbox.renew_names()
        self.sandboxes.shared.feed.read()
        takeover.adopt(self.sandboxes)
        if self._has_predecessor:
            takeover.sweep_sandboxes(self.sandboxes)
            self._sweep_earlier_rules()

    def reload(self) -> None:
        """Raises `EnforcerError`, and then the old policy is still in force."""
        try:
            self._replace(load_policy(self._path))
        except EnforcerError as error:
            self.reloads["failure"] += 1
            self.reload_error = error.cause
            raise
        self.reloads["success"] += 1
        self.reload_error = None

    def stop(self) -> None:
        """Match no more programs. Those that are running keep their rules."""
        runtime = self._site.runtime
        write_matchers(runtime, runtime.settings[layout.SETTING_GENERATION], NO_MATCHERS)
        maps.wait_for_hooks(runtime, self._site.ring)
        self.sandboxes.catch_up()
        if self._generation and not self.sandboxes.by_id and not takeover.profiles_in_use(runtime):
            runtime.settings[layout.SETTING_GENERATION] = 0
            self._generation.remove()
            state.clear()

    def _inheritance(self) -> dict[str, Any]:
        """What an earlier guard left counts only if its hooks are the ones still loaded."""
        saved = state.load(_STATE)
        if saved and saved["hooks"] == self._hooks_identity():
            return dict(saved)
        state.clear()
        return {}

    def _hooks_identity(self) -> int:
        return bpf.id_of(self._site.runtime.map("settings").fd)

    def _install_first(self) -> None:
        try:
            self._install(load_policy(self._path))
        except EnforcerError as error:
            if not (self._roster.path and is_matching(self._site.runtime)):
                raise
            # The old rules are in force anyway, and their sandboxes need lookups and deadlines.
            self._site.warn(f"keeping the policy of the last guard: {error}")
            self.reloads["failure"] += 1
            self.reload_error = error.cause
            self._install(self._roster.as_policy())

    def _replace(self, policy: Policy) -> None:
        before = self.sandboxes.generation.matchers
        self.sandboxes.shared.feed.read()
        self._install(policy)
        if self.sandboxes.generation.matchers != before:
            takeover.adopt(self.sandboxes)

    def _refresh(self) -> None:
        try:
            self._replace(self._roster.as_policy())
        except EnforcerError as error:
            self._site.warn(f"cannot follow a change to the hosts file or a link: {error}")

    def _install(self, policy: Policy) -> None:
        site, runtime = self._site, self._site.runtime
        roster = self._roster.followed_by(policy, takeover.profiles_in_use(runtime))
        executables = [path for rule in roster.rules for path in rule.executables]
        watcher = Watcher(site.loop, executables, lambda: site.defer(self._refresh))
        try:
            generation = self._prepare(roster)
        except BaseException:
            watcher.close()
            raise
        for number in roster.profiles.keys() - self._roster.profiles.keys():
            maps.clear_counts(runtime, number)
        self._roster = roster
        self._save()
        generation.activate()
        self.sandboxes.follow(generation)
        if self._generation and self._watcher:
            self._generation.remove()
            self._watcher.close()
        self._generation, self._watcher = generation, watcher

    def _prepare(self, roster: Roster) -> Generation:
        resolver = self.sandboxes.shared.resolvers.host
        generation = Generation(self._site, resolver, roster, self._tables, audit=self._audit)
        if self._generation is None:
            # Noted first, so that a crash from here on leaves tables that the next guard sweeps.
            self._save()
        generation.install(self.sandboxes.running())
        return generation

    def _save(self) -> None:
        port = self.sandboxes.shared.resolvers.host.port
        saved = {"hooks": self._hooks_identity(), "life": self._life, "resolver_port": port}
        state.save(_STATE, {**saved, "roster": self._roster.to_data()})

    def _drop_other_generations(self) -> None:
        runtime = self._site.runtime
        in_force = layout.U32.pack(runtime.settings[layout.SETTING_GENERATION])
        maps.discard_where(runtime, "profiles", lambda key: not key.startswith(in_force))

    def _sweep_earlier_rules(self) -> None:
        runtime = self._site.runtime

        def is_stale(table: int) -> bool:
            return table < RUN_TABLES and table // _TABLES_PER_LIFE != self._life

        def has_stale_owner(key: bytes) -> bool:
            owner = layout.ANSWER_KEY.unpack(key)[1]
            return owner >> 62 == 1 and is_stale(owner - layout.SHARED_ANSWERS)

        self._drop_other_generations()
        maps.discard_where(runtime, "answers", has_stale_owner)
        sweep_tables(runtime, is_stale)
