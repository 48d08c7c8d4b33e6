"""A simple index for pip and uv, at `registry.url + "/simple"`. Every version is 1.0."""

import hashlib
import json
from pathlib import Path

from tests.support.registries.server import tarball, zipped

HERE = Path(__file__).parent
NATIVE_BUILD = """\
import ctypes, subprocess
source = "int answer(void) { return 42; }"
subprocess.run("cc -shared -fPIC -xc - -o package/answer.so", shell=True, input=source.encode())
assert ctypes.CDLL("package/answer.so").answer() == 42
"""


def _description(name, requires=()):
    lines = ["Metadata-Version: 2.1", f"Name: {name}", "Version: 1.0"]
    return "\n".join([*lines, *(f"Requires-Dist: {other}" for other in requires), ""])


def _publish(registry, name, filename, content):
    url = registry.publish(f"/files/{filename}", content)
    link = f'<a href="{url}#sha256={hashlib.sha256(content).hexdigest()}">{filename}</a>'
    registry.publish(f"/simple/{name}/", f"<!DOCTYPE html><html>{link}</html>", "text/html")


def publish_wheel(registry, name, files=None, requires=()):
    """A module of that name, and a command of that name that prints it."""
    info = f"{name}-1.0.dist-info"
    files = {
        f"{name}/__init__.py": f"def main():\n    print({name!r})\n",
        **(files or {}),
        f"{info}/METADATA": _description(name, requires),
        f"{info}/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        f"{info}/entry_points.txt": f"[console_scripts]\n{name} = {name}:main\n",
    }
    files[f"{info}/RECORD"] = "".join(f"{path},,\n" for path in [*files, f"{info}/RECORD"])
    _publish(registry, name, f"{name}-1.0-py3-none-any.whl", zipped(files))


def publish_sdist(registry, name, build=NATIVE_BUILD):
    """`build` is Python that runs once, at the build. What it leaves in package/ is installed."""
    backend = {"testbackend/__init__.py": (HERE / "backend.py").read_text()}
    publish_wheel(registry, "testbackend", backend)
    project = f'[project]\nname = "{name}"\nversion = "1.0"\n'
    system = '[build-system]\nrequires = ["testbackend"]\nbuild-backend = "testbackend"\n'
    files = {
        "pyproject.toml": project + system,
        "PKG-INFO": _description(name),
        "build.py": build,
        "package/__init__.py": "",
    }
    _publish(registry, name, f"{name}-1.0.tar.gz", tarball(files, f"{name}-1.0/"))


def publish_hostile(registry, address, port):
    """The package `hostile`. See hostile/attempts.py; its report is installed with it."""
    script = (HERE / "hostile/attempts.py").read_text()
    publish_sdist(registry, "hostile", f"SERVER = {json.dumps([address, port])}\n{script}")
