"""Real curl and wget under the stock profile `download-strict`."""

import os
import stat
from pathlib import Path

import pytest

from tests.support.namespaces import MS_BIND, PRIVATE, A, B, mounted
from tests.support.web import WebServer
from tests.support.world import NOBODY

DOWNLOADS = Path("/tmp/downloads")
PAGES = {"/file": os.urandom(200_000), "/large": bytes(11 << 20)}
NAMES = {"a.test": A, "b.test": B, "inside.test": PRIVATE}


@pytest.fixture(scope="module")
def downloads(world):
    """The profile's own download directory, without touching the machine's."""
    if not DOWNLOADS.exists():
        DOWNLOADS.mkdir()
        world.cleanup.callback(DOWNLOADS.rmdir)
    world.cleanup.enter_context(mounted(world.directory(), DOWNLOADS, flags=MS_BIND))
    os.chown(DOWNLOADS, NOBODY, NOBODY)
    return DOWNLOADS


@pytest.fixture(scope="module")
def server(world):
    for name, address in NAMES.items():
        world.dns.set(name, address)
    with WebServer("::", 443, PAGES, world.authority.server_context(*NAMES)) as server:
        yield server


@pytest.fixture(scope="module")
def fetch(world, downloads, server):
    authority = world.set_etc("ssl/test-authority.pem", world.authority.certificate.read_text())
    tools = {
        "curl": ["curl", "--silent", "--cacert", authority, "--output"],
        "wget": ["wget", "--quiet", "--ca-certificate", authority, "--output-document"],
    }

    def fetch(tool, name, *urls):
        flags = ["--allow", "a.test", "--allow", "inside.test"]
        return world.run("download-strict", *tools[tool], name, *urls, flags=flags, cwd=downloads)

    return fetch


@pytest.mark.parametrize("tool", ["curl", "wget"])
def test_a_download_over_tls_works_with_no_denial(fetch, downloads, server, tool):
    assert fetch(tool, tool, "https://a.test/file") == (0, "", "", [])
    assert server.requests[-1].cipher
    saved = downloads / tool
    assert saved.read_bytes() == PAGES["/file"]
    assert (saved.stat().st_uid, stat.S_IMODE(saved.stat().st_mode)) == (NOBODY, 0o600)


def test_other_names_private_addresses_and_plain_http_are_refused(fetch, server):
    before = server.connections
    with WebServer(A, 80) as plain:
        urls = "https://b.test/file", "https://inside.test/file", "http://a.test/"
        result = fetch("curl", "refused", *urls)
    assert result.status != 0
    assert (server.connections, plain.connections) == (before, 0)
    assert result.decisions == [
        ("deny", "resolve", "b.test", "network.allow"),
        ("deny", "connect", f"{PRIVATE}:443", "network.block_private"),
        ("deny", "connect", f"{A}:80", "network.deny"),
    ]


def test_a_download_stops_at_10_mib(fetch, downloads):
    result = fetch("wget", "large", "https://a.test/large")
    assert result.status != 0 and (downloads / "large").stat().st_size <= 10 << 20
    assert result.decisions == [("kill", "limit", "file_size", "limits.file_size")]


def test_a_download_cannot_be_run(world, downloads):
    program = downloads / "program"
    program.write_bytes(Path("/usr/bin/true").read_bytes())
    program.chmod(0o755)
    assert world.call("env", program).status == 0
    assert world.run("download-strict", "env", program).status == 126
