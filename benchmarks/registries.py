"""A local package index and npm registry, with packages made up on the spot."""

import base64
import hashlib
import io
import json
import tarfile
import zipfile

from benchmarks.servers import serve_pages

NAMES = tuple(f"sample{number}" for number in range(20))
FILES_PER_PACKAGE = 50
FUNCTIONS_PER_FILE = 40


def serve_registries() -> str:
    """Return the URL. The package index is beneath it, at /simple."""
    pages: dict[str, bytes] = {}
    url = f"http://127.0.0.1:{serve_pages(pages)}"
    for name in NAMES:
        wheel = f"{name}-1.0-py3-none-any.whl"
        pages[f"/{wheel}"] = _wheel(name)
        pages[f"/simple/{name}/"] = f'<!DOCTYPE html><a href="/{wheel}">{wheel}</a>'.encode()
        pages[f"/{name}.tgz"] = _tarball(name)
        pages[f"/{name}"] = _packument(name, f"{url}/{name}.tgz", pages[f"/{name}.tgz"])
    return url


def _sources(directory: str, suffix: str, function: str) -> dict[str, str]:
    text = "".join(function.replace("N", str(number)) for number in range(FUNCTIONS_PER_FILE))
    return {f"{directory}/part{n % 5}/file{n}{suffix}": text for n in range(FILES_PER_PACKAGE)}


def _wheel(name: str) -> bytes:
    about = f"{name}-1.0.dist-info"
    files = _sources(name, ".py", "def stepN(value):\n    return value + N\n")
    files[f"{about}/METADATA"] = f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n"
    files[f"{about}/WHEEL"] = "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n"
    files[f"{about}/RECORD"] = ""
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as wheel:
        for path, text in files.items():
            wheel.writestr(path, text)
    return packed.getvalue()


def _tarball(name: str) -> bytes:
    files = _sources("package", ".js", "exports.stepN = (value) => value + N;\n")
    files["package/package.json"] = json.dumps({"name": name, "version": "1.0.0"})
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w:gz") as archive:
        for path, text in files.items():
            member = tarfile.TarInfo(path)
            member.size = len(text)
            archive.addfile(member, io.BytesIO(text.encode()))
    return packed.getvalue()


def _packument(name: str, url: str, tarball: bytes) -> bytes:
    integrity = f"sha512-{base64.b64encode(hashlib.sha512(tarball).digest()).decode()}"
    version = {"name": name, "version": "1.0.0", "dist": {"tarball": url, "integrity": integrity}}
    document = {"name": name, "dist-tags": {"latest": "1.0.0"}, "versions": {"1.0.0": version}}
    return json.dumps(document).encode()
