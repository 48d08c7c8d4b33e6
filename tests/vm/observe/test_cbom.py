"""`--cbom` with real clients. Only in guests: the breakpoints are set for the whole machine."""

import json
import ssl
import subprocess
import sys

import pytest

from tests.support.namespaces import A
from tests.support.web import WebServer

pytestmark = pytest.mark.guest_only

TLS_1_2_SUITE = "ECDHE-ECDSA-CHACHA20-POLY1305"
SECRET = "do-not-record"


@pytest.fixture(scope="module")
def servers(world):
    """By name: `new` speaks TLS 1.3, and `old` one suite of TLS 1.2."""
    # Under emulation the resolver's first answer can take longer than the C library waits.
    world.environ["RES_OPTIONS"] = "timeout:30"
    contexts = {name: world.authority.server_context(f"{name}.test") for name in ("new", "old")}
    contexts["old"].maximum_version = ssl.TLSVersion.TLSv1_2
    contexts["old"].set_ciphers(TLS_1_2_SUITE)
    for context in contexts.values():
        context.set_ecdh_curve("secp384r1")
    for name in ("new", "old", "other"):
        world.dns.set(f"{name}.test", A)
    pages = {"/page": b"hello\n"}
    with (
        WebServer(A, 443, pages, contexts["new"]) as new,
        WebServer(A, 8443, pages, contexts["old"]) as old,
    ):
        yield {"new": new, "old": old}


def arguments(world, script, *flags):
    profile = {"network": {"allow": ["*.test"]}, "files": {"read": [world.authority.certificate]}}
    output = world.directory() / "cbom.json"
    return world.command(profile, "sh", "-ec", script, flags=["--cbom", output, *flags]), output


def clients(world):
    authority = world.authority.certificate
    return f"curl -sS --cacert {authority}", f"wget -q -O- --no-hsts --ca-certificate {authority}"


def connections(document):
    """By program and server name: the protocol's details and our properties, in one dict."""
    found = {}
    for component in document["components"]:
        if details := component.get("cryptoProperties", {}).get("protocolProperties"):
            facts = {
                each["name"].removeprefix("enforcer:"): each["value"]
                for each in component["properties"]
            }
            facts.update(version=details["version"], suite=details["cipherSuites"][0]["name"])
            found[facts["program"], facts["server-name"]] = facts
    return found


@pytest.fixture(scope="module")
def recorded(world, servers):
    """curl and wget fetch from both servers, while a curl outside the sandbox does too."""
    curl, wget = clients(world)
    urls = f"'https://new.test/page?key={SECRET}' https://old.test:8443/page"
    script = (
        f"echo started; read go; {curl} -H 'Cookie: {SECRET}' -d {SECRET} {urls}; {wget} {urls}"
    )
    command, output = arguments(world, script, "--cbom-http")
    process = world.start(*command, stderr=subprocess.PIPE)
    assert process.stdout.readline() == b"started\n", process.stderr.read()
    assert world.call("curl", "-sk", "https://other.test/bystander").status == 0
    process.stdin.write(b"\n")
    process.stdin.flush()
    assert (process.wait(200), process.stderr.read()) == (0, b"")
    return output.read_text()


def test_the_suites_are_those_that_the_servers_negotiated(recorded, servers):
    found = connections(json.loads(recorded))
    assert set(found) == {(tool, f"{name}.test") for tool in ("curl", "wget") for name in servers}
    for tool, library, method in (("curl", "OpenSSL", "POST"), ("wget", "GnuTLS", "GET")):
        new, old = (
            next(r for r in server.requests if r.method == method and r.path.startswith("/page"))
            for server in servers.values()
        )
        facts = found[tool, "new.test"]
        assert (facts["suite"], f"TLSv{facts['version']}") == new.cipher[:2]
        assert (facts["key-exchange"], facts["group"]) == ("ECDHE", "secp384r1")
        assert (facts["library"], facts["authentication"]) == (library, "ECDSA")
        assert old.cipher[:2] == (TLS_1_2_SUITE, "TLSv1.2")
        assert found[tool, "old.test"] == {
            "program": tool,
            "server-name": "old.test",
            "library": library,
            "connections": "1",
            "version": "1.2",
            "suite": "TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256",
            "key-exchange": "ECDHE",
            "group": "secp384r1",
            "authentication": "ECDSA",
            "cipher": "ChaCha20",
            "mode": "Poly1305",
            "hash": "SHA-256",
        }


def test_the_libraries_have_the_versions_that_they_state(world, recorded):
    components = json.loads(recorded)["components"]
    listed = sorted((c["name"], c["version"]) for c in components if c["type"] == "library")
    ask = (
        "import ctypes; version = ctypes.CDLL('libgnutls.so.30').gnutls_check_version;"
        "version.restype = ctypes.c_char_p; print(version(None).decode())"
    )
    gnutls = world.call(sys.executable, "-c", ask).stdout.strip()
    openssl = world.call("curl", "--version").stdout.partition("OpenSSL/")[2].split()[0]
    assert listed == [("GnuTLS", gnutls), ("OpenSSL", openssl)]


def test_the_document_is_valid_cyclonedx(recorded, monkeypatch):
    # An optional checker of IRIs, which takes half a minute to import here. There are none.
    monkeypatch.setitem(sys.modules, "rfc3987_syntax", None)
    from cyclonedx.schema import SchemaVersion
    from cyclonedx.validation.json import JsonStrictValidator

    validator = JsonStrictValidator(SchemaVersion.V1_7)
    assert validator.validate_str(recorded) is None
    assert validator.validate_str(recorded.replace('"protocol"', '"no such type"')) is not None


def test_requests_have_only_method_host_and_path(recorded):
    services = json.loads(recorded)["services"]
    assert {each["name"]: [p["value"] for p in each["properties"]] for each in services} == {
        "new.test": ["GET /page", "POST /page"],
        "old.test:8443": ["GET /page", "POST /page"],
    }
    assert SECRET not in recorded


def test_a_process_outside_the_sandbox_is_not_recorded(recorded, servers):
    assert any(request.path == "/bystander" for request in servers["new"].requests)
    assert "other.test" not in recorded and "bystander" not in recorded


def test_requests_are_not_recorded_unless_asked_for(world, servers):
    command, output = arguments(world, f"{clients(world)[0]} https://new.test/page")
    assert world.call(*command).stdout == "hello\n"
    assert set(connections(json.loads(output.read_text()))) == {("curl", "new.test")}
    assert "/page" not in output.read_text()
