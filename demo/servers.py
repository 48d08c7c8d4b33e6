"""The demo's web servers. They live in a network namespace with no route out."""

import http.server
import io
import socketserver
import tarfile
import threading
from pathlib import Path

SDIST = "helpful-1.0.tar.gz"
PYPROJECT = b'[build-system]\nrequires = []\nbuild-backend = "backend"\nbackend-path = ["."]\n'


def hostile_sdist() -> bytes:
    backend = Path(__file__).with_name("hostile_backend.py").read_bytes()
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w:gz") as archive:
        for name, content in {"pyproject.toml": PYPROJECT, "backend.py": backend}.items():
            member = tarfile.TarInfo(f"helpful-1.0/{name}")
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return packed.getvalue()


PAGES = {
    "/notes.txt": b"Hello from downloads.test\n",
    "/install.sh": b"#!/bin/sh\necho the download ran\n",
    "/huge.iso": bytes(8 << 20),
    "/simple/helpful/": f'<!DOCTYPE html><a href="/{SDIST}">{SDIST}</a>'.encode(),
    f"/{SDIST}": hostile_sdist(),
}


class Server(socketserver.ThreadingTCPServer):
    daemon_threads = True

    def __init__(self, address: str) -> None:
        super().__init__((address, 80), Handler)
        self.requests: list[str] = []
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def handle_error(self, *_: object) -> None:
        """Clients are cut off on purpose."""


class Handler(http.server.BaseHTTPRequestHandler):
    server: Server

    def do_GET(self) -> None:
        self.server.requests.append(self.path)
        if self.path == "/stalls":
            self.rfile.read()
            return
        page = PAGES.get(self.path, b"")
        self.send_response(200)
        self.send_header("Content-Type", "text/html")
        self.send_header("Content-Length", str(len(page)))
        self.end_headers()
        self.wfile.write(page)

    do_POST = do_GET

    def log_message(self, *_: object) -> None:
        """The scenes say what happened."""
