"""Reading strace's output as the file and socket accesses that the hooks would have judged.

The output is that of `strace -f -y -xx`: every string and descriptor path is written in hex,
so nothing that a program names can be mistaken for syntax.
"""

import os
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

_LINE = re.compile(r"(?P<pid>\d+) +(?P<name>\w+)\((?P<arguments>.*)\) += (?P<result>.*)")
_HEX = r"((?:\\x[0-9a-f]{2})*)"
_STRING = re.compile(f'"{_HEX}"')
_DESCRIPTOR = re.compile(rf"(?:AT_FDCWD|\d+)<{_HEX}")
_UNIX_ADDRESS = re.compile(f'sun_path=(@?)"{_HEX}"')
_PORT = re.compile(r"sin6?_port=htons\((\d+)\)")
_OUTER_PID = re.compile(r"/\* (\d+) in strace's PID NS")
_WRITING_FLAGS = re.compile("O_WRONLY|O_RDWR|O_CREAT|O_TRUNC|O_TMPFILE")
_REOPENED_STREAM = re.compile(r"/dev/std(in|out|err)|/(dev|proc/\w+)/fd/[012]")
_SCRIPT = re.compile(rb"#![ \t]*([^\s\0]+)")


class _Name(NamedTuple):
    """Which arguments hold a directory descriptor and a path, and if a last link is followed."""

    directory: int | None
    path: int | None
    follows: bool = False


def _each(names: str, *places: _Name) -> dict[str, tuple[_Name, ...]]:
    return dict.fromkeys(names.split(), places)


_OPENS = _each("open creat", _Name(None, 0, True)) | _each("openat openat2", _Name(0, 1, True))
_EXECS = _each("execve", _Name(None, 0, True)) | _each("execveat", _Name(0, 1, True))
_CHANGES = {
    **_each("mkdir rmdir unlink mknod lchown lsetxattr lremovexattr", _Name(None, 0)),
    **_each("chmod chown truncate utime utimes setxattr removexattr", _Name(None, 0, True)),
    **_each("mkdirat unlinkat mknodat", _Name(0, 1)),
    **_each("fchmodat fchmodat2 fchownat utimensat futimesat", _Name(0, 1, True)),
    **_each("fchmod fchown fsetxattr fremovexattr", _Name(0, None)),
    **_each("rename link", _Name(None, 0), _Name(None, 1)),
    **_each("renameat renameat2 linkat", _Name(0, 1), _Name(2, 3)),
    **_each("symlink", _Name(None, 1)),
    **_each("symlinkat", _Name(1, 2)),
}
_MOVES = _each("chdir", _Name(None, 0, True)) | _each("fchdir", _Name(0, None))
_FORKS = ("clone", "clone3", "fork", "vfork")

CODE_CALLS = (*_EXECS, *_MOVES, *_FORKS, "mmap")
ACCESS_CALLS = (*CODE_CALLS, *_OPENS, *_CHANGES, "connect", "bind", "listen")


class Access(NamedTuple):
    """`action` is read, write, execute, load, connect (a unix socket) or listen.

    `error` is the name of the errno, or "" on success.
    """

    action: str
    target: str
    error: str
    pid: int
    exe: str


class _Call(NamedTuple):
    pid: int
    name: str
    text: str
    result: str

    @property
    def error(self) -> str:
        return self.result.split()[1] if self.result.startswith("-1 ") else ""

    def argument(self, index: int) -> str:
        """Right up to the first structure or array, which is as far as paths go."""
        return self.text.split(", ")[index]


class _Task:
    def __init__(self, cwd: list[str], exe: str) -> None:
        # A list of one, shared between threads as the kernel shares their directory.
        self.cwd = cwd
        self.exe = exe


def _decode(hexadecimal: str) -> str:
    return os.fsdecode(bytes.fromhex(hexadecimal.replace("\\x", "")))


def _first_string(call: _Call) -> str:
    match = _STRING.search(call.text)
    return _decode(match[1]) if match else ""


def _descriptor_path(text: str) -> str | None:
    match = _DESCRIPTOR.match(text)
    return _decode(match[1]).removesuffix(" (deleted)") if match else None


class StraceLog:
    """Takes lines and calls `sink` for each access, from the command's own exec onward."""

    def __init__(self, pid: int, cwd: str, sink: Callable[[Access], None]) -> None:
        self.syscalls: set[str] = set()
        self._sink = sink
        self._cwd = cwd
        self._tasks = {pid: _Task([cwd], "")}
        # A child's first calls can be printed before the fork that made it returns.
        self._early: dict[int, list[_Call]] = {}
        self._bound_sockets: set[str] = set()
        self.has_begun = False

    def feed(self, line: str) -> None:
        if match := _LINE.match(line):
            self._take(_Call(int(match["pid"]), *match.group("name", "arguments", "result")))

    def has_seen(self, pid: int) -> bool:
        return pid in self._tasks

    def close(self) -> None:
        """Deal with the children whose parents were killed in the middle of a fork."""
        while self._early:
            self._adopt(next(iter(self._early)), _Task([self._cwd], ""))

    def _take(self, call: _Call) -> None:
        task = self._tasks.get(call.pid)
        if task is None:
            self._early.setdefault(call.pid, []).append(call)
            return
        self.has_begun = self.has_begun or (call.name in _EXECS and not call.error)
        if self.has_begun:
            self.syscalls.add(call.name)
        if call.name in _FORKS:
            self._forked(call, task)
        elif call.name in _MOVES and not call.error:
            task.cwd[0] = self._path(call, task, _MOVES[call.name][0]) or task.cwd[0]
        elif self.has_begun:
            for action, target in self._accesses(call, task):
                if target:
                    self._sink(Access(action, target, call.error, call.pid, task.exe))

    def _forked(self, call: _Call, parent: _Task) -> None:
        outer = _OUTER_PID.search(call.result)
        child = outer[1] if outer else call.result.split()[0]
        if child.isdecimal():
            cwd = parent.cwd if "CLONE_FS" in call.text else list(parent.cwd)
            self._adopt(int(child), _Task(cwd, parent.exe))

    def _adopt(self, pid: int, task: _Task) -> None:
        self._tasks[pid] = task
        for call in self._early.pop(pid, []):
            self._take(call)

    def _accesses(self, call: _Call, task: _Task) -> Iterator[tuple[str, str | None]]:
        if call.name in _OPENS and "O_PATH" not in call.text:
            writes = call.name == "creat" or _WRITING_FLAGS.search(call.text)
            yield from (("write" if writes else "read", path) for path in self._opened(call, task))
        elif call.name in _CHANGES:
            yield from (("write", self._path(call, task, name)) for name in _CHANGES[call.name])
        elif call.name in _EXECS:
            yield from (("execute", program) for program in self._executed(call, task))
        elif call.name == "mmap" and "PROT_EXEC" in call.text:
            yield "load", _file_only(_descriptor_path(call.argument(4)))
        elif call.name in ("connect", "bind", "listen"):
            yield from self._socket_accesses(call, task)

    def _opened(self, call: _Call, task: _Task) -> list[str | None]:
        if opened := _descriptor_path(call.result):
            return [] if _REOPENED_STREAM.fullmatch(_first_string(call)) else [_file_only(opened)]
        named = self._path(call, task, _OPENS[call.name][0]._replace(follows=False))
        # A refusal may have been of a link, or of where it leads.
        return [named, _real(named)] if named else []

    def _executed(self, call: _Call, task: _Task) -> Iterator[str]:
        """The program, then the interpreter that the kernel runs if it is a script."""
        program = self._path(call, task, _EXECS[call.name][0])
        if program is None:
            return
        if not call.error:
            task.exe = program
        yield program
        if not call.error and (interpreter := _interpreter_of(program)):
            task.exe = _real(os.path.join(task.cwd[0], interpreter))
            yield task.exe

    def _socket_accesses(self, call: _Call, task: _Task) -> Iterator[tuple[str, str]]:
        socket = call.argument(0)
        if unix := _UNIX_ADDRESS.search(call.text):
            self._bound_sockets.add(socket)
            name = _decode(unix[2])
            target = f"@{name}" if unix[1] else _real(os.path.join(task.cwd[0], name))
            if call.name == "connect":
                yield "connect", target
            elif not unix[1]:
                yield "write", target
        elif call.name == "bind" and (port := _PORT.search(call.text)) and port[1] != "0":
            self._bound_sockets.add(socket)
            yield "listen", port[1]
        elif call.name == "listen" and socket not in self._bound_sockets:
            yield "listen", "0"

    def _path(self, call: _Call, task: _Task, name: _Name) -> str | None:
        start = None if name.directory is None else _descriptor_path(call.argument(name.directory))
        given = "NULL" if name.path is None else call.argument(name.path)
        string = _STRING.match(given)
        if string is None or not string[1]:
            return _file_only(start) if given in ("NULL", '""') else None
        path = os.path.join(start or task.cwd[0], _decode(string[1])).rstrip("/") or "/"
        if name.follows and "AT_SYMLINK_NOFOLLOW" not in call.text:
            return _real(path)
        directory, last = os.path.split(path)
        return os.path.normpath(os.path.join(_real(directory), last))


def _file_only(path: str | None) -> str | None:
    """Pipes, sockets and memory files have no name that a rule could grant."""
    return path if path and path.startswith("/") and not path.startswith("/memfd:") else None


def _real(path: str) -> str:
    # Links under these would lead to this process's files, not to the command's.
    own = path.startswith(("/proc/", "/dev/fd", "/dev/std"))
    return os.path.normpath(path) if own else os.path.realpath(path)


def _interpreter_of(program: str) -> str | None:
    try:
        if program.startswith(("/proc/", "/dev/")) or not os.path.isfile(program):
            return None
        with open(os.open(program, os.O_RDONLY | os.O_NONBLOCK | os.O_NOFOLLOW), "rb") as file:
            match = _SCRIPT.match(file.read(256) or b"")
    except OSError:
        return None
    return os.fsdecode(match[1]) if match else None
