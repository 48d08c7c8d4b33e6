"""Compiles the BPF programs for a guest's kernel on this machine, where it takes seconds.

The enforcer files its compiler's output under a digest of the sources and the kernel's layout, so
a guest either finds exactly what it would have compiled, or compiles for itself.
"""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from .common import CACHE, CHECKOUT, digest, locked
from .sync import Message, file_messages

GUEST_CACHE = Path("/run/enforcer/compiled")
SOURCES = ("programs.c", "tls.c")
INPUTS = ("bpf_src/*.[ch]", "enforcer/kernel/*.py")


def compiled_programs(btf: Path) -> Iterator[Message]:
    inputs = [path.read_bytes() for pattern in INPUTS for path in sorted(CHECKOUT.glob(pattern))]
    directory = CACHE / "compiled" / digest(btf, btf.stat().st_mtime_ns, inputs)
    directory.parent.mkdir(exist_ok=True)
    with locked(f"compile-{directory.name}", "the BPF programs to be compiled"):
        if not directory.exists() and not _compile_in_venv(btf, directory):
            return  # The guest will meet the same error, and report it as a user would see it.
    for path in directory.iterdir():
        yield from file_messages(path, GUEST_CACHE / path.name, mode=0o600, mtime=0)


def _compile_in_venv(btf: Path, directory: Path) -> bool:
    with tempfile.TemporaryDirectory(dir=directory.parent) as scratch:
        output = Path(scratch, "output")
        command = [f"{CHECKOUT}/.venv/bin/python", "-m", __name__, str(btf), str(output)]
        if subprocess.run(command, cwd=CHECKOUT, input=b"", capture_output=True).returncode:
            return False
        output.rename(directory)
    return True


def main(btf_path: str, output: str) -> None:
    from enforcer.kernel.btf import Btf
    from enforcer.kernel.compiler import compile_file

    btf = Btf(Path(btf_path).read_bytes())
    for source in SOURCES:
        compile_file(source, btf, output)


if __name__ == "__main__":
    main(*sys.argv[1:])
