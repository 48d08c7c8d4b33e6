"""Which programs the policy's `guard` list names: for the exec hook, and for adoption."""

import os
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from enforcer.guard.automaton import ByteState, Patterns, none_of, one_of, walk
from enforcer.policy.model import GuardRule

_END = b"\0"
_IN_ARGUMENT = none_of(_END)
_IN_NAME = none_of(b"\0/")

_PYTHONS = (b"python", b"python[0-9]*", b"pypy", b"pypy[0-9]*")
_PYTHON_SWITCHES = one_of(b"bBdEiIOPqRsStuvx")
_OTHER_INTERPRETERS = (
    *(b"node", b"nodejs", b"ruby", b"ruby[0-9]*", b"php", b"php[0-9]*"),
    *(b"perl", b"sh", b"bash", b"dash"),
)
# The kernel cuts a task's name to this many bytes.
_NAME_LENGTH = 15

_Command = tuple[list[bytes], int]


class Matchers(NamedTuple):
    """The `guard` list compiled. Values are profile ids.

    `binaries` and `scripts` read the executed name and then each argument, every one ended by a
    NUL. `cgroups` reads a cgroup's path with a slash after every component.
    """

    executables: dict[str, int]
    binaries: list[ByteState]
    scripts: list[ByteState]
    cgroups: list[ByteState]

    def for_cgroup(self, path: str) -> int:
        return walk(self.cgroups, os.fsencode(path.strip("/")) + b"/")

    def for_running(self, executable: str, name: bytes, command_line: bytes) -> int:
        """Judge a process after its exec, from its `exe`, `comm` and `cmdline` in /proc."""
        if found := self.executables.get(executable):
            return found
        first, _, rest = command_line.partition(_END)
        if not rest.strip(_END):
            # npm and others overwrite their arguments with a title such as "npm install".
            first, _, rest = first.replace(b" ", _END).partition(_END)
            rest += _END
        program = os.path.basename(first)
        if found := walk(self.binaries, program + _END + rest):
            return found
        # A #! script is named after its file, which is among the interpreter's first arguments.
        for argument in rest.split(_END)[:2]:
            script = os.path.basename(argument)
            if script[:_NAME_LENGTH] == name != program[:_NAME_LENGTH]:
                return walk(self.scripts, script + _END + rest)
        return 0


def compile_matchers(rules: Sequence[GuardRule], profile_ids: Mapping[str, int]) -> Matchers:
    executables: dict[str, int] = {}
    commands: list[_Command] = []
    cgroups = Patterns()
    for rule in rules:
        profile_id = profile_ids[rule.profile]
        for path in rule.executables:
            executables.setdefault(os.path.realpath(path), profile_id)
        commands += [(os.fsencode(command).split(), profile_id) for command in rule.commands]
        for pattern in rule.cgroups:
            cgroups.accept(_cgroup(cgroups, os.fsencode(pattern)), profile_id)
    return Matchers(
        executables,
        _binaries(commands).compile("commands"),
        _scripts(commands).compile("commands"),
        cgroups.compile("cgroups"),
    )


def _binaries(commands: list[_Command]) -> Patterns:
    patterns = Patterns()
    script_name = _script_given_to_interpreter(patterns)
    for (name, *arguments), profile_id in commands:
        named = _name(patterns, patterns.START, name)
        patterns.jump(_name(patterns, script_name, name), named)
        patterns.accept(_arguments(patterns, named, arguments), profile_id)
    return patterns


def _scripts(commands: list[_Command]) -> Patterns:
    patterns = Patterns()
    for (name, *arguments), profile_id in commands:
        node = _name(patterns, patterns.START, name)
        if arguments:
            node = _arguments(patterns, _own_path(patterns, node, name), arguments)
        patterns.accept(node, profile_id)
    return patterns


def _own_path(patterns: Patterns, node: int, name: bytes) -> int:
    """What the kernel puts before a script's arguments: the #! line's option, and the path."""
    path = patterns.jump(node, patterns.node())
    patterns.jump(_any_argument(patterns, node), path)
    base = patterns.jump(path, patterns.node())
    patterns.jump(_directory(patterns, path), base)
    return _name(patterns, base, name)


def _script_given_to_interpreter(patterns: Patterns) -> int:
    """Up to the last slash of `python -I /venv/bin/pip` or `node /usr/bin/npm`.

    The slash is required, so that `sh -c go` or `ruby gem` is not taken for the tool.
    """
    python, other, path = patterns.node(), patterns.node(), patterns.node()
    for names, node in ((_PYTHONS, python), (_OTHER_INTERPRETERS, other)):
        for name in names:
            patterns.jump(_name(patterns, patterns.START, name), node)
    patterns.jump(_python_options(patterns, python), path)
    patterns.jump(_any_argument(patterns, patterns.literal(other, b"--")), other)
    patterns.jump(other, path)
    absolute = patterns.literal(path, b"/")
    inside = patterns.byte(path, none_of(b"\0-"))
    return patterns.jump(_directory(patterns, inside), absolute)


def _arguments(patterns: Patterns, node: int, arguments: list[bytes]) -> int:
    if len(arguments) > 1 and arguments[0] == b"-m":
        node = _python_module(patterns, node, arguments[1])
        arguments = arguments[2:]
    for argument in arguments:
        node = patterns.literal(patterns.glob(node, argument, _IN_ARGUMENT), _END)
    return node


def _python_module(patterns: Patterns, node: int, module: bytes) -> int:
    """`-m pip` as Python reads it: after other options, joined to them, or as `-mpip`."""
    option = patterns.literal(_python_switches(patterns, _python_options(patterns, node)), b"m")
    named = patterns.glob(_optional(patterns, option, _END), module, _IN_ARGUMENT)
    return patterns.literal(_optional(patterns, named, b".__main__"), _END)


def _python_options(patterns: Patterns, node: int) -> int:
    """Any number of the options after which Python still looks for something to run."""
    between = patterns.jump(node, patterns.node())
    switches = _python_switches(patterns, between)
    patterns.jump(patterns.literal(switches, _END), between)
    value = _optional(patterns, patterns.byte(switches, one_of(b"WX")), _END)
    patterns.jump(patterns.literal(between, b"--check-hash-based-pycs" + _END), value)
    patterns.jump(_any_argument(patterns, patterns.byte(value, _IN_ARGUMENT)), between)
    return between


def _python_switches(patterns: Patterns, node: int) -> int:
    return patterns.repeat(patterns.literal(node, b"-"), _PYTHON_SWITCHES)


def _cgroup(patterns: Patterns, pattern: bytes) -> int:
    node = patterns.START
    for component in filter(None, pattern.split(b"/")):
        if component == b"**":
            node = patterns.jump(node, patterns.node())
            patterns.jump(patterns.literal(patterns.repeat(node, _IN_NAME), b"/"), node)
        else:
            node = patterns.literal(patterns.glob(node, component, _IN_NAME), b"/")
    return node


def _name(patterns: Patterns, node: int, name: bytes) -> int:
    return patterns.literal(patterns.glob(node, name, _IN_NAME), _END)


def _directory(patterns: Patterns, node: int) -> int:
    return patterns.literal(patterns.repeat(node, _IN_ARGUMENT), b"/")


def _any_argument(patterns: Patterns, node: int) -> int:
    return patterns.literal(patterns.repeat(node, _IN_ARGUMENT), _END)


def _optional(patterns: Patterns, node: int, text: bytes) -> int:
    return patterns.jump(patterns.literal(node, text), patterns.jump(node, patterns.node()))
