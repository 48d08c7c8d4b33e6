"""System calls that the standard library lacks."""

import ctypes
import os

libc = ctypes.CDLL(None, use_errno=True)
libc.syscall.restype = ctypes.c_long

MACHINE = os.uname().machine


def checked(result: int, what: str) -> int:
    """Pass on the result of a C call, or raise the `OSError` for its failure."""
    if result < 0:
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code), what)
    return result


def syscall(what: str, number: int, *arguments: object) -> int:
    """Integers are passed at full width; bytes and ctypes objects as pointers."""
    widened = (ctypes.c_long(value) if isinstance(value, int) else value for value in arguments)
    return checked(libc.syscall(ctypes.c_long(number), *widened), what)


def prctl(option: int, *arguments: int) -> int:
    padded = (*arguments, 0, 0, 0, 0)[:4]
    return checked(libc.prctl(option, *map(ctypes.c_ulong, padded)), "prctl")
