"""Rules that are valid and hold, but probably do not do what their author meant."""

from collections.abc import Iterator

from enforcer.policy.model import Profile
from enforcer.policy.paths import covers
from enforcer.policy.stock_files import is_stock

# Comparing each grant with each restriction is not worth the wait in a generated policy.
_MOST_COMPARISONS = 200_000


def cautions(profile: Profile) -> list[str]:
    return [*_unrunnable(profile), *_loopback_names(profile), *_overruled_grants(profile)]


def _unrunnable(profile: Profile) -> Iterator[str]:
    if not profile.files.execute and profile.mode == "enforce" and profile.isolate is None:
        yield f"profile {profile.name!r} can run no program on its own; add `extends: [base]`"


def _loopback_names(profile: Profile) -> Iterator[str]:
    for entry in profile.network.allow if profile.network.block_private else ():
        if entry.name.rpartition(".")[2] == "localhost":
            yield (
                f"{entry.source}: with block_private, {entry.text} opens no loopback address;"
                ' list 127.0.0.1 and "[::1]" instead'
            )


def _overruled_grants(profile: Profile) -> Iterator[str]:
    files = profile.files
    for key, grants, restrictions in (
        ("deny", files.read + files.write + files.execute, files.deny),
        ("read_only", files.write, files.read_only),
    ):
        own = [grant for grant in grants if not is_stock(grant.source)]
        for grant in own if len(own) * len(restrictions) <= _MOST_COMPARISONS else ():
            if rule := next((r for r in restrictions if covers(r.pattern, grant.pattern)), None):
                yield f"{grant.source}: files.{key} at {rule.source} overrules {grant.pattern}"
