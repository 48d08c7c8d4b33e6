"""Compiles, loads and pins everything, once per boot. runtime.py opens the result."""

import errno
import os
from collections.abc import Iterable

from enforcer.errors import SetupError
from enforcer.kernel import bpf, layout, linker, pins
from enforcer.kernel.attach_types import (
    CGROUP_PROGRAMS,
    CLOSE_METER,
    METERS,
    NATIVE_ONLY,
    SIZE_METER,
    SYSCALL_METER,
    WRITE_METERS,
)
from enforcer.kernel.btf import KERNEL_BTF, Btf, BtfWriter
from enforcer.kernel.cgroup_mounts import unified_root
from enforcer.kernel.compiler import compile_file

BPF_F_NO_PREALLOC = 1
BPF_F_MMAPABLE = 1 << 10
# The kind in layout.MAPS: (map type, flags).
MAP_TYPES = {
    "hash": (1, BPF_F_NO_PREALLOC),
    "array": (2, 0),
    "shared array": (2, BPF_F_MMAPABLE),
    "cache": (9, 0),
    "trie": (11, BPF_F_NO_PREALLOC),
    "rings": (12, 0),
    "socket storage": (24, BPF_F_NO_PREALLOC),
    "task storage": (29, BPF_F_NO_PREALLOC),
}

BPF_PROG_TYPE_RAW_TRACEPOINT = 17
BPF_PROG_TYPE_TRACING = 26
BPF_PROG_TYPE_LSM = 29
# A function's prefix: (program type, attach type, prefix of the kernel function).
TRAMPOLINES = {
    "lsm": (BPF_PROG_TYPE_LSM, 27, "bpf_lsm_"),
    "fentry": (BPF_PROG_TYPE_TRACING, 24, ""),
    "fexit": (BPF_PROG_TYPE_TRACING, 25, ""),
}
ATTACHED_AT_LOAD = ("lsm", "fentry", "rawtp", "cgroup")
CANARY = "lsm_file_fcntl__canary"


def load_into(directory: str) -> None:
    """Fill an empty directory of the BPF file system. Its `tier` note is written last."""
    try:
        btf = Btf.of_kernel()
    except FileNotFoundError:
        raise SetupError(
            f"this kernel has no BTF ({KERNEL_BTF} is missing)",
            "use a kernel built with CONFIG_DEBUG_INFO_BTF=y, as the large distributions' are",
        ) from None
    loader = Loader(directory, btf)
    try:
        loader.load()
    except linker.Rejected as error:
        raise SetupError(
            f"the kernel refused the program {error.filename}: {error.strerror}\n{error.filename2}",
            "enforcer needs Linux 6.1 or later; if this is one, please report it",
        ) from None
    finally:
        loader.close()


def create_map(name: str, shape: layout.MapShape) -> int:
    map_type, flags = MAP_TYPES[shape.kind]
    sizes = (shape.key, shape.value, shape.capacity)
    if shape.kind == "rings":
        model = bpf.create_ring(os.sysconf("SC_PAGESIZE"))
        try:
            return bpf.create_map(name, map_type, sizes, inner=model)
        finally:
            os.close(model)
    if not shape.kind.endswith("storage"):
        return bpf.create_map(name, map_type, sizes, flags=flags)
    writer = BtfWriter()
    value_type = writer.opaque(shape.value)
    types = (bpf.load_btf(writer.blob()), writer.INT_TYPE, value_type)
    try:
        return bpf.create_map(name, map_type, sizes, flags=flags, types=types)
    finally:
        os.close(types[0])


class Loader:
    def __init__(self, directory: str, btf: Btf) -> None:
        self._directory = directory
        self._btf = btf
        self._compiled = compile_file("programs.c", btf)
        self._maps: dict[str, int] = {}

    def load(self) -> None:
        for part in ("maps", "programs", "links"):
            os.mkdir(f"{self._directory}/{part}")
        for name, shape in layout.MAPS.items():
            self._maps[name] = create_map(name, shape)
            bpf.pin(self._maps[name], f"{self._directory}/maps/{name}")
        obstacle = self._try_canary()
        self._write_settings(native=bool(obstacle))
        if obstacle:
            self._load_native()
        else:
            self._load_hooks()
        self._load_meters(required=not obstacle)
        links = " ".join(sorted(os.listdir(f"{self._directory}/links")))
        pins.write_note(self._directory, "hooks", links or "none")
        pins.write_note(self._directory, "tier", f"native {obstacle}" if obstacle else "lsm")

    def close(self) -> None:
        for fd in self._maps.values():
            os.close(fd)

    def _write_settings(self, *, native: bool) -> None:
        words = bytearray(layout.SETTINGS_SIZE)
        keys = slice(8 * layout.SETTING_HASH_KEYS, 8 * layout.SETTING_MATCHERS)
        words[keys] = os.urandom(8 * layout.HASH_KEY_COUNT)
        layout.U64.pack_into(words, 8 * layout.SETTING_EPOCH, pins.new_epoch())
        layout.U64.pack_into(words, 8 * layout.SETTING_NATIVE, native)
        bpf.Map("settings", self._maps["settings"], 4, len(words)).set(bytes(4), bytes(words))

    def _try_canary(self) -> str:
        """Why LSM programs do not work here, or nothing if one really refused a call."""
        if self._btf.function("bpf_lsm_file_open") is None:
            return "not-built"
        if self._btf.function("bpf_lsm_path_mknod") is None:
            return "no-path-hooks"
        try:
            self._attach(CANARY)
        except OSError as error:
            return "refused" if error.errno == errno.EPERM else "unsupported"
        if pins.canary_is_refused():
            return ""
        os.unlink(f"{self._directory}/links/{CANARY}")
        return "inactive"

    def _load_hooks(self) -> None:
        pins.write_note(self._directory, "cgroup", str(os.stat(unified_root()).st_ino))
        for name in self._compiled.functions:
            kind = name.partition("_")[0]
            if kind == "request" or name == CLOSE_METER:
                self._keep(name)
            elif kind in ATTACHED_AT_LOAD and name not in (CANARY, *METERS, *NATIVE_ONLY):
                self._attach(name)

    def _load_native(self) -> None:
        for name in self._compiled.functions.keys() & CGROUP_PROGRAMS:
            self._keep(name)

    def _load_meters(self, *, required: bool) -> None:
        """Without them, the limits that need them are refused by name."""
        self._keep_all([SIZE_METER], required=required)
        fallback = self._compiled.functions.keys() & {SYSCALL_METER}
        if not self._keep_all(WRITE_METERS, required=required):
            self._keep_all(fallback, required=False)

    def _keep_all(self, names: Iterable[str], *, required: bool) -> bool:
        programs = {}
        try:
            for name in names:
                programs[name] = self._load(name)
            for name, program in programs.items():
                bpf.pin(program, f"{self._directory}/programs/{name}")
        except OSError:
            if required:
                raise
            return False
        finally:
            for program in programs.values():
                os.close(program)
        return True

    def _load(self, name: str) -> int:
        program = linker.link(self._compiled, name, list(self._maps.values()))
        kind, _, target = name.partition("_")
        if kind == "cgroup":
            return linker.load(program, *CGROUP_PROGRAMS[name])
        if kind not in TRAMPOLINES:
            return linker.load(program, BPF_PROG_TYPE_RAW_TRACEPOINT)
        program_type, attach_type, prefix = TRAMPOLINES[kind]
        function = self._btf.function(prefix + target.partition("__")[0])
        if function is None:
            raise linker.Rejected(errno.ENOENT, "it has no such function", name, None, "")
        return linker.load(program, program_type, attach_type, function)

    def _keep(self, name: str) -> None:
        pins.pin_and_close(self._load(name), f"{self._directory}/programs/{name}")

    def _attach(self, name: str) -> None:
        program = self._load(name)
        try:
            link = pins.attach_by_name(program, name)
        finally:
            os.close(program)
        pins.pin_and_close(link, f"{self._directory}/links/{name}")
