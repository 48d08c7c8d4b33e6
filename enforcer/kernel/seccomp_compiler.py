"""Compiling seccomp filters.

libseccomp knows each ABI's numbers, and builds the dispatch on them. Argument tests are assembled
here and joined on behind, because libseccomp can test an argument only once in a rule, and 2.5
loses rules that overlap, such as `arg0 > 16` with `arg0 > 0 && arg1 == 1`.
"""

import ctypes
import errno
import os
from collections.abc import Mapping, Sequence

from enforcer.kernel.libc import MACHINE
from enforcer.kernel.seccomp import (
    ARGUMENTS_OFFSET,
    BPF_AND,
    BPF_JA,
    BPF_JEQ,
    BPF_JGE,
    BPF_JGT,
    BPF_LOAD,
    BPF_RET,
    INSTRUCTION,
    NUMBER_OFFSET,
    RET_KILL_PROCESS,
    RET_TRACE,
    Instruction,
    assembled,
)

SCMP_FLTATR_ACT_BADARCH = 2
NR_SCMP_ERROR = -1
X32_SYSCALL_BIT = 0x40000000

_HALF = 0xFFFFFFFF
_OTHER_ABIS = {"x86_64": (b"x86", b"x32"), "aarch64": (b"arm",)}
# Each operator as a jump, and whether the jump's outcome is to be inverted.
_JUMPS = {
    "==": (BPF_JEQ, False),
    "!=": (BPF_JEQ, True),
    ">": (BPF_JGT, False),
    "<=": (BPF_JGT, True),
    ">=": (BPF_JGE, False),
    "<": (BPF_JGE, True),
}

# The argument's index, the operator, the value, and the bits of the argument that are compared.
Comparison = tuple[int, str, int, int]
# What to return if all the comparisons hold.
Case = tuple[Sequence[Comparison], int]


def compile_filter(
    default: int, calls: Mapping[str, Sequence[Case]], shared_numbers: Mapping[str, int]
) -> bytes:
    """For every ABI of this machine. A call's first matching case decides, else `default`.

    `shared_numbers` are for calls that are newer than libseccomp.
    """
    dispatch = _Dispatch(default)
    tests: list[Instruction] = []
    by_number: list[Instruction] = []
    for name, cases in calls.items():
        if cases and not cases[0][0]:
            action = cases[0][1]
        else:
            # A mark, which is later made a jump to the tests at this offset.
            action = RET_TRACE | min(len(tests), 0xFFFF)
            tests += [instruction for case in cases for instruction in _case(*case)]
            tests.append((BPF_RET, 0, 0, default))
        if action != default and not dispatch.add(name, action):
            if name not in shared_numbers:
                raise OSError(errno.ENOSYS, "this libseccomp is too old for the call", name)
            by_number += [(BPF_JEQ, 0, 1, shared_numbers[name]), (BPF_RET, 0, 0, action)]
    if by_number:
        by_number[:0] = [(BPF_LOAD, 0, 0, NUMBER_OFFSET), (BPF_AND, 0, 0, _HALF ^ X32_SYSCALL_BIT)]
    return assembled(_with_jumps(by_number + dispatch.finish()) + tests)


def _with_jumps(code: list[Instruction]) -> list[Instruction]:
    return [
        (BPF_JA, 0, 0, len(code) - index - 1 + (operand & 0xFFFF))
        if opcode == BPF_RET and operand & ~0xFFFF == RET_TRACE
        else (opcode, if_true, if_false, operand)
        for index, (opcode, if_true, if_false, operand) in enumerate(code)
    ]


def _case(comparisons: Sequence[Comparison], action: int) -> list[Instruction]:
    code: list[Instruction] = [(BPF_RET, 0, 0, action)]
    for comparison in reversed(comparisons):
        code = _comparison(comparison, len(code)) + code
    return code


def _comparison(comparison: Comparison, to_skip: int) -> list[Instruction]:
    """Runs on if it holds, and otherwise skips the `to_skip` instructions that follow it."""
    argument, operator, value, mask = comparison
    jump, inverted = _JUMPS[operator]
    yes, no = (to_skip, 0) if inverted else (0, to_skip)
    offset = ARGUMENTS_OFFSET + 8 * argument
    low = [*_load(offset, mask & _HALF), (jump, yes, no, value & _HALF)]
    if not (mask | value) >> 32:
        return low
    high = _load(offset + 4, mask >> 32)
    if jump != BPF_JEQ:
        high.append((BPF_JGT, 1 + len(low) + yes, 0, value >> 32))
    return [*high, (BPF_JEQ, 0, len(low) + no, value >> 32), *low]


def _load(offset: int, mask: int) -> list[Instruction]:
    return [(BPF_LOAD, 0, 0, offset), *([] if mask == _HALF else [(BPF_AND, 0, 0, mask)])]


class _Dispatch:
    """A libseccomp filter that looks only at which call is made."""

    def __init__(self, default: int) -> None:
        self._library = ctypes.CDLL("libseccomp.so.2")
        self._library.seccomp_init.restype = ctypes.c_void_p
        self._context = ctypes.c_void_p(self._library.seccomp_init(ctypes.c_uint32(default)))
        if not self._context:
            raise OSError(errno.EINVAL, "the default action is not supported", "libseccomp")
        self._call("attr_set", SCMP_FLTATR_ACT_BADARCH, ctypes.c_uint32(RET_KILL_PROCESS))
        for abi in _OTHER_ABIS.get(MACHINE, ()):
            self._call("arch_add", self._library.seccomp_arch_resolve_name(abi))

    def add(self, name: str, action: int) -> bool:
        """False if libseccomp does not know the call."""
        number = self._library.seccomp_syscall_resolve_name(name.encode())
        if number != NR_SCMP_ERROR:
            self._call("rule_add_array", ctypes.c_uint32(action), number, 0, None)
        return bool(number != NR_SCMP_ERROR)

    def finish(self) -> list[Instruction]:
        with open(os.memfd_create("seccomp"), "rb") as file:
            try:
                self._call("export_bpf", file.fileno())
            finally:
                self._library.seccomp_release(self._context)
            file.seek(0)
            return list(INSTRUCTION.iter_unpack(file.read()))

    def _call(self, function: str, *arguments: object) -> None:
        code = -getattr(self._library, f"seccomp_{function}")(self._context, *arguments)
        if code > 0:
            raise OSError(code, os.strerror(code), f"seccomp_{function}")
