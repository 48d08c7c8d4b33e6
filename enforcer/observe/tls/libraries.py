"""Finding the TLS libraries that a command may load, and the functions to probe in them."""

import enum
import glob
import mmap
import os
import re
import shutil
import stat
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from elftools.common.exceptions import ELFError
from elftools.elf.elffile import ELFFile

_LOADER_CACHE = "/etc/ld.so.cache"
_FILE_NAMES = ("libcrypto.so*", "libssl.so*", "libgnutls.so*")
_CACHED_PATH = re.compile(rb"(?<=\0)/[^\0]*/lib(?:crypto|ssl|gnutls)\.so[.\d]*(?=\0)")
_VERSION_TEXT = {
    "OpenSSL": re.compile(rb"OpenSSL (\d+\.\d+\.\d+[\w+.-]*) +\d+ [A-Z][a-z]{2} \d{4}\0"),
    "GnuTLS": re.compile(rb"Enabled GnuTLS (\d+\.\d+\.\d+)"),
}


class Probe(enum.IntEnum):
    """What the arguments of a function are. The numbers are those of bpf_src/tls.c."""

    TRANSCRIPT = 1
    BARE_TRANSCRIPT = 2
    SIGNATURE = 3
    SESSION = 4
    PLAINTEXT = 5


# Both libraries pass the handshake through an exported function on its way into the transcript.
# Reading it there needs no structure offsets, which change with every release.
_FUNCTIONS = {
    "BIO_write": ("OpenSSL", Probe.TRANSCRIPT),
    "EVP_DigestVerify": ("OpenSSL", Probe.SIGNATURE),
    "SSL_new": ("OpenSSL", Probe.SESSION),
    "SSL_write": ("OpenSSL", Probe.PLAINTEXT),
    "SSL_write_ex": ("OpenSSL", Probe.PLAINTEXT),
    "SSL_write_ex2": ("OpenSSL", Probe.PLAINTEXT),
    "gnutls_buffer_append_data": ("GnuTLS", Probe.BARE_TRANSCRIPT),
    "gnutls_init": ("GnuTLS", Probe.SESSION),
    "gnutls_record_send2": ("GnuTLS", Probe.PLAINTEXT),
}


class Library(NamedTuple):
    """A file that holds OpenSSL or GnuTLS, kept open so that the one read is the one probed."""

    name: str
    path: str
    fd: int
    probes: tuple[tuple[Probe, int], ...]

    def version(self) -> str | None:
        try:
            with mmap.mmap(self.fd, 0, access=mmap.ACCESS_READ) as content:
                match = _VERSION_TEXT[self.name].search(content)
                return match[1].decode() if match else None
        except (OSError, ValueError):
            return None


def candidates(program: str, environ: Mapping[str, str]) -> list[str]:
    """The loader's libraries, and programs that may have OpenSSL built in, as node does."""
    try:
        with open(_LOADER_CACHE, "rb") as cache:
            paths = [os.fsdecode(path) for path in _CACHED_PATH.findall(cache.read())]
    except OSError:
        paths = []
    directories = ["/usr/lib", *filter(None, environ.get("LD_LIBRARY_PATH", "").split(":"))]
    for name in (program, "node"):
        if found := shutil.which(name, path=environ.get("PATH", os.defpath)):
            paths.append(found)
            # Where conda and similar environments keep their own copies.
            directories.append(os.path.join(os.path.dirname(os.path.realpath(found)), "../lib"))
    for directory in directories:
        for pattern in _FILE_NAMES:
            paths += glob.glob(os.path.join(glob.escape(directory), pattern))
    return list(dict.fromkeys(map(os.path.realpath, paths)))


def open_library(path: str) -> Library | None:
    """None if the file is not of this machine's kind, or exports nothing to probe."""
    try:
        fd = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    except OSError:
        return None
    try:
        offsets = dict(_function_offsets(fd)) if stat.S_ISREG(os.fstat(fd).st_mode) else {}
    except (ELFError, OSError, ValueError, OverflowError):
        offsets = {}
    if "SSL_write_ex2" in offsets:
        # From OpenSSL 3.3 one calls the other, and each request would be counted twice.
        offsets.pop("SSL_write_ex", None)
    if not offsets:
        os.close(fd)
        return None
    probes = tuple((_FUNCTIONS[function][1], offset) for function, offset in offsets.items())
    return Library(_FUNCTIONS[next(iter(offsets))][0], path, fd, probes)


def _function_offsets(fd: int) -> Iterator[tuple[str, int]]:
    with open(fd, "rb", closefd=False) as file:
        elf: Any = ELFFile(file)
        if elf.elfclass != 64 or elf.get_machine_arch() not in ("x64", "AArch64"):
            return
        # The hash table finds a name without parsing thousands of other symbols.
        tables = (section for section in elf.iter_sections() if "HASH" in str(section["sh_type"]))
        table = next(tables, None)
        for function in _FUNCTIONS if table else ():
            symbol = table.get_symbol(function) if table else None
            if symbol and symbol["st_shndx"] != "SHN_UNDEF":
                yield from ((function, at) for at in elf.address_offsets(symbol["st_value"]))
