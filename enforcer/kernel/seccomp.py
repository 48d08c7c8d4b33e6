"""Compiling seccomp filters with libseccomp, and installing them."""

import ctypes
import errno
import os
import struct
from collections.abc import Iterable, Mapping

from enforcer.kernel.libc import MACHINE, syscall

# x86-64 has its own numbers; the other supported machines share the generic table.
SYS_WRITE, SYS_EXECVE, SYS_SECCOMP = (1, 59, 317) if MACHINE == "x86_64" else (64, 221, 277)
SECCOMP_SET_MODE_FILTER = 1

RET_KILL_PROCESS = 0x80000000
RET_KILL_THREAD = 0
RET_TRAP = 0x00030000
RET_ERRNO = 0x00050000
RET_LOG = 0x7FFC0000
RET_ALLOW = 0x7FFF0000

SCMP_FLTATR_ACT_BADARCH = 2
SCMP_CMP = {"!=": 1, "<": 2, "<=": 3, "==": 4, ">=": 5, ">": 6}
SCMP_CMP_MASKED_EQ = 7
NR_SCMP_ERROR = -1

BPF_LOAD, BPF_AND, BPF_JEQ, BPF_RET = 0x20, 0x54, 0x15, 0x06
BPF_MAXINSNS = 4096
X32_SYSCALL_BIT = 0x40000000
_NUMBER_OFFSET, _LAST_ARGUMENT_OFFSET = 0, 56
_INSTRUCTION = struct.Struct("HBBI")
_OTHER_ABIS = {"x86_64": (b"x86", b"x32"), "aarch64": (b"arm",)}

# The argument's index, the operator, the value, and a mask or None.
Comparison = tuple[int, str, int, int | None]


class Compiler:
    """One filter, for every ABI through which a program here can make system calls."""

    def __init__(self, default: int, shared_numbers: Mapping[str, int]) -> None:
        """`shared_numbers` are used for calls that are newer than libseccomp."""
        self._library = ctypes.CDLL("libseccomp.so.2")
        self._library.seccomp_init.restype = ctypes.c_void_p
        self._context = ctypes.c_void_p(self._library.seccomp_init(ctypes.c_uint32(default)))
        if not self._context:
            raise OSError(errno.EINVAL, "the default action is not supported", "libseccomp")
        self._default = default
        self._shared_numbers = shared_numbers
        self._by_number: dict[int, int] = {}
        self._call("attr_set", SCMP_FLTATR_ACT_BADARCH, ctypes.c_uint32(RET_KILL_PROCESS))
        for abi in _OTHER_ABIS.get(MACHINE, ()):
            self._call("arch_add", self._library.seccomp_arch_resolve_name(abi))

    def add(self, name: str, action: int, comparisons: Iterable[Comparison] = ()) -> None:
        if action == self._default:
            return
        packed = [_packed(*comparison) for comparison in comparisons]
        number = self._library.seccomp_syscall_resolve_name(name.encode())
        if number != NR_SCMP_ERROR:
            array = b"".join(packed)
            self._call("rule_add_array", ctypes.c_uint32(action), number, len(packed), array)
        elif name in self._shared_numbers and not packed:
            self._by_number[self._shared_numbers[name]] = action
        else:
            raise OSError(errno.ENOSYS, "this libseccomp is too old for the call", name)

    def finish(self) -> bytes:
        """The program, as the kernel takes it."""
        with open(os.memfd_create("seccomp"), "rb") as file:
            try:
                self._call("export_bpf", file.fileno())
            finally:
                self._library.seccomp_release(self._context)
            file.seek(0)
            return _judging_by_number(self._by_number) + file.read()

    def _call(self, function: str, *arguments: object) -> None:
        code = -getattr(self._library, f"seccomp_{function}")(self._context, *arguments)
        if code > 0:
            raise OSError(code, os.strerror(code), f"seccomp_{function}")


def _packed(argument: int, operator: str, value: int, mask: int | None) -> bytes:
    if mask is None:
        return struct.pack("IIQQ", argument, SCMP_CMP[operator], value, 0)
    return struct.pack("IIQQ", argument, SCMP_CMP_MASKED_EQ, mask, value)


def _assembled(instructions: list[tuple[int, int, int, int]]) -> bytes:
    return b"".join(_INSTRUCTION.pack(*instruction) for instruction in instructions)


def _judging_by_number(actions: dict[int, int]) -> bytes:
    code = [(BPF_LOAD, 0, 0, _NUMBER_OFFSET), (BPF_AND, 0, 0, 0xFFFFFFFF ^ X32_SYSCALL_BIT)]
    for number, action in actions.items():
        code += [(BPF_JEQ, 0, 1, number), (BPF_RET, 0, 0, action)]
    return _assembled(code) if actions else b""


def with_pass_key(program: bytes, key: int) -> bytes:
    """Let `execve`, `seccomp` and `write` through when their unused sixth argument is `key`.

    The launcher needs those calls after a filter is in force. The exec wipes the random key, so
    a filter may forbid them to the command.
    """
    prologue = [
        (BPF_LOAD, 0, 0, _NUMBER_OFFSET),
        (BPF_JEQ, 2, 0, SYS_EXECVE),
        (BPF_JEQ, 1, 0, SYS_SECCOMP),
        (BPF_JEQ, 0, 5, SYS_WRITE),
        (BPF_LOAD, 0, 0, _LAST_ARGUMENT_OFFSET),
        (BPF_JEQ, 0, 3, key & 0xFFFFFFFF),
        (BPF_LOAD, 0, 0, _LAST_ARGUMENT_OFFSET + 4),
        (BPF_JEQ, 0, 1, key >> 32),
        (BPF_RET, 0, 0, RET_ALLOW),
    ]
    return _assembled(prologue) + program


class _SockFprog(ctypes.Structure):
    _fields_ = (("len", ctypes.c_ushort), ("filter", ctypes.c_char_p))


def install(program: bytes, pass_key: int = 0) -> None:
    length = len(program) // _INSTRUCTION.size
    if length > BPF_MAXINSNS:
        raise OSError(errno.E2BIG, f"{length} instructions, of {BPF_MAXINSNS} at most", "seccomp")
    pointer = ctypes.byref(_SockFprog(length, program))
    syscall("seccomp", SYS_SECCOMP, SECCOMP_SET_MODE_FILTER, 0, pointer, 0, 0, pass_key)
