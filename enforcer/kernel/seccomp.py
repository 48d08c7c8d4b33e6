"""Seccomp programs, and installing them."""

import ctypes
import errno
import struct

from enforcer.kernel.libc import MACHINE, syscall

# x86-64 has its own numbers; the other supported machines share the generic table.
SYS_WRITE, SYS_EXECVE, SYS_SECCOMP = (1, 59, 317) if MACHINE == "x86_64" else (64, 221, 277)
SECCOMP_SET_MODE_FILTER = 1

RET_KILL_PROCESS = 0x80000000
RET_KILL_THREAD = 0
RET_TRAP = 0x00030000
RET_ERRNO = 0x00050000
RET_TRACE = 0x7FF00000
RET_LOG = 0x7FFC0000
RET_ALLOW = 0x7FFF0000

BPF_LOAD, BPF_AND, BPF_RET = 0x20, 0x54, 0x06
BPF_JA, BPF_JEQ, BPF_JGT, BPF_JGE = 0x05, 0x15, 0x25, 0x35
BPF_MAXINSNS = 4096
# Within `struct seccomp_data`.
NUMBER_OFFSET, ARGUMENTS_OFFSET = 0, 16
_LAST_ARGUMENT_OFFSET = ARGUMENTS_OFFSET + 5 * 8

INSTRUCTION = struct.Struct("HBBI")
# The opcode, how far to jump if true and if false, and the operand.
Instruction = tuple[int, int, int, int]


def assembled(instructions: list[Instruction]) -> bytes:
    return b"".join(INSTRUCTION.pack(*instruction) for instruction in instructions)


def with_pass_key(program: bytes, key: int) -> bytes:
    """Let `execve`, `seccomp` and `write` through when their unused sixth argument is `key`.

    The launcher needs those calls after a filter is in force. The exec wipes the random key, so
    a filter may forbid them to the command.
    """
    prologue = [
        (BPF_LOAD, 0, 0, NUMBER_OFFSET),
        (BPF_JEQ, 2, 0, SYS_EXECVE),
        (BPF_JEQ, 1, 0, SYS_SECCOMP),
        (BPF_JEQ, 0, 5, SYS_WRITE),
        (BPF_LOAD, 0, 0, _LAST_ARGUMENT_OFFSET),
        (BPF_JEQ, 0, 3, key & 0xFFFFFFFF),
        (BPF_LOAD, 0, 0, _LAST_ARGUMENT_OFFSET + 4),
        (BPF_JEQ, 0, 1, key >> 32),
        (BPF_RET, 0, 0, RET_ALLOW),
    ]
    return assembled(prologue) + program


def install(program: bytes, pass_key: int = 0) -> None:
    length = len(program) // INSTRUCTION.size
    if length > BPF_MAXINSNS:
        raise OSError(errno.E2BIG, f"{length} instructions, of {BPF_MAXINSNS} at most", "seccomp")
    code = ctypes.create_string_buffer(program)
    pointer = struct.pack("HP", length, ctypes.addressof(code))
    syscall("seccomp", SYS_SECCOMP, SECCOMP_SET_MODE_FILTER, 0, pointer, 0, 0, pass_key)
