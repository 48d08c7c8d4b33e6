"""The patterns of the `guard` list, and the entry that a command of `run` falls under."""

import os
from collections.abc import Sequence

from enforcer.policy.mistakes import BadValue, quoted
from enforcer.policy.model import GuardRule
from enforcer.policy.paths import components, parse_pattern
from enforcer.policy.programs import find_program

_LONGEST_PATTERN = 512


def parse_executable(text: str) -> str:
    if not text.startswith("/"):
        fix = "write the full path, or list the name under `commands`"
        raise BadValue(f"{quoted(text)} is not an absolute path", fix)
    return parse_pattern(text, wildcards=False)


def parse_command(text: str) -> str:
    """Words, each of which may hold `*`, `?` and `[set]`. The first is a program's bare name."""
    words = text.split()
    _check_pattern(" ".join(words))
    if "/" in words[0]:
        fix = "write the bare name, or list the path under `executables`"
        raise BadValue(f"{quoted(text)} starts with a path", fix)
    if words[0].endswith(","):
        raise BadValue(f"{quoted(text)} looks like several commands in one", "write [a, b]")
    return " ".join(words)


def parse_cgroup(text: str) -> str:
    names = components(text.strip().removeprefix("/sys/fs/cgroup/"))
    _check_pattern("/".join(names))
    if "." in names or ".." in names or ", " in text:
        raise BadValue(
            f"{quoted(text)} is not a cgroup's path", "write it like system.slice/x.service"
        )
    return "/".join(names)


def _check_pattern(text: str) -> None:
    if not text:
        raise BadValue("the pattern is empty")
    if not text.isprintable():
        raise BadValue(f"{quoted(text)} holds an invisible character", "retype it")
    if len(text) > _LONGEST_PATTERN:
        raise BadValue(f"{quoted(text)} is longer than {_LONGEST_PATTERN} characters")


def guarded_profile(rules: Sequence[GuardRule], command: Sequence[str]) -> str | None:
    """The profile of the first entry that matches a command as typed."""
    if not command:
        return None
    program = find_program(command[0], os.environ.get("PATH", os.defpath), os.curdir)
    words = [os.path.basename(command[0]), *command[1:]]
    for rule in rules:
        if any(_command_matches(pattern.split(), words) for pattern in rule.commands):
            return rule.profile
        if program and any(_is_same_program(path, program) for path in rule.executables):
            return rule.profile
    return None


def _is_same_program(path: str, program: str) -> bool:
    try:
        # The cheap test first. It is not enough alone, since the guard goes by names.
        same_file = os.path.samefile(path, program)
    except OSError:
        return False
    return same_file and os.path.realpath(path) == os.path.realpath(program)


def _command_matches(pattern: list[str], words: list[str]) -> bool:
    return len(words) >= len(pattern) and all(map(_word_matches, pattern, words))


def _word_matches(pattern: str, word: str) -> bool:
    special = [at for character in "*?[" if (at := pattern.find(character)) >= 0]
    if not special:
        return pattern == word
    if not word.startswith(pattern[: min(special)]):
        return False
    import fnmatch

    return fnmatch.fnmatchcase(word, pattern)
