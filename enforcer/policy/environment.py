"""Which variables a command gets."""

from collections.abc import Iterable, Mapping

from enforcer.policy.model import Profile


def filter_environment(
    profile: Profile, environ: Mapping[str, str]
) -> tuple[dict[str, str], list[str]]:
    """The new environment and the names taken out of it. Patterns ignore letter case."""
    rules = profile.process.environment
    settings = dict(rules.set)
    removed = _matching(rules.remove, environ) - settings.keys()
    removed -= _matching(rules.keep, removed)
    kept = {name: value for name, value in environ.items() if name not in removed}
    return kept | settings, sorted(removed)


def _matching(patterns: Iterable[str], names: Iterable[str]) -> set[str]:
    upper_case = {name: name.upper() for name in names}
    everything = "\0".join(upper_case.values())
    found: set[str] = set()
    for pattern in patterns:
        pieces = pattern.upper().split("*")
        # Most patterns match nothing, which one search shows.
        if (longest := max(pieces, key=len)) in everything:
            found.update(
                name for name, text in upper_case.items() if longest in text and _fits(pieces, text)
            )
    return found


def _fits(pieces: list[str], name: str) -> bool:
    if len(pieces) == 1:
        return name == pieces[0]
    first, *middle, last = pieces
    if not name.startswith(first):
        return False
    rest = name[len(first) :]
    for piece in middle:
        if piece not in rest:
            return False
        rest = rest[rest.index(piece) + len(piece) :]
    return rest.endswith(last)
