"""A local package registry. The modules beside this one publish to it in each tool's format."""

import io
import tarfile
import zipfile

from tests.support.web import WebServer


class Registry(WebServer):
    """`host` is what its URLs call it, if not its address."""

    def __init__(self, address="127.0.0.1", port=0, host=None):
        super().__init__(address, port, pages={})
        self.RequestHandlerClass = _with_head(self.RequestHandlerClass)
        self.url = f"http://{host or address}:{self.port}"

    def publish(self, path, content, kind="application/octet-stream"):
        body = _encoded(content)
        self.pages[path] = lambda request: request.reply(200, body, **{"Content-Type": kind})
        return self.url + path


def _with_head(handler):
    """uv and RubyGems ask for headers first."""

    class Handler(handler):
        def do_HEAD(self):
            self.reply(200 if self.server.pages.get(self.path) else 404, b"")

    return Handler


def _encoded(content):
    return content if isinstance(content, bytes) else content.encode()


def tarball(files, prefix="", mode="w:gz"):
    """`files` maps names to contents. Scripts are made executable."""
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode=mode, format=tarfile.GNU_FORMAT) as archive:
        for name, content in files.items():
            entry, data = tarfile.TarInfo(prefix + name), _encoded(content)
            entry.size, entry.mode, entry.mtime = len(data), 0o644, 1_700_000_000
            if name.endswith("/") or data.startswith(b"#!"):
                entry.mode = 0o755
            if name.endswith("/"):
                entry.type = tarfile.DIRTYPE
            archive.addfile(entry, io.BytesIO(data))
    return buffer.getvalue()


def zipped(files, prefix=""):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(prefix + name, content)
    return buffer.getvalue()
