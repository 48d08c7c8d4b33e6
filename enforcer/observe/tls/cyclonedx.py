"""An inventory as a CycloneDX 1.7 document."""

import os
import time
import uuid
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from enforcer.observe.event import format_time
from enforcer.observe.text import printable
from enforcer.observe.tls.inventory import Connection, Inventory
from enforcer.observe.tls.libraries import Library
from enforcer.observe.tls.messages import Request
from enforcer.observe.tls.suites import UNKNOWN, Suite
from enforcer.version import __version__

Json = dict[str, Any]

_COMMAND = "command"
_AUTHENTICATED_MODES = ("GCM", "CCM", "CCM-8", "Poly1305")
_MODES = {"GCM": "gcm", "CCM": "ccm", "CCM-8": "ccm", "CBC": "cbc"}
_EXCHANGE_PRIMITIVES = {"RSA": "pke", "ML-KEM": "kem", "ECDHE+ML-KEM": "combiner", "PSK": "other"}


class _Release(NamedTuple):
    """libssl and libcrypto are two files of one release."""

    name: str
    version: str | None

    @property
    def reference(self) -> str:
        return f"library/{self.name}@{self.version or UNKNOWN}"


def document(inventory: Inventory, program: str, *, complete: bool) -> Json:
    """Only the program's name is recorded, since arguments often hold tokens."""
    releases = _releases(list(inventory.libraries))
    components = {release.reference: _library(release, releases) for release in releases.values()}
    provided: dict[str, dict[str, None]] = {reference: {} for reference in components}
    for number, (connection, times) in enumerate(inventory.connections().items(), start=1):
        release = releases[connection.library]
        algorithms = list(_algorithms(connection))
        protocol = _protocol(f"connection/{number}", connection, release, times, algorithms)
        for component in (protocol, *algorithms):
            components[component["bom-ref"]] = component
            provided[release.reference][component["bom-ref"]] = None
    return {
        "bomFormat": "CycloneDX",
        "specVersion": "1.7",
        "serialNumber": uuid.uuid4().urn,
        "version": 1,
        "metadata": _metadata(program, inventory, complete),
        "components": list(components.values()),
        "services": _services(inventory.requests),
        "dependencies": [
            {"ref": _COMMAND, "dependsOn": list(provided)},
            *({"ref": library, "provides": list(assets)} for library, assets in provided.items()),
        ],
    }


def _metadata(program: str, inventory: Inventory, complete: bool) -> Json:
    facts = {"records-lost": "false" if complete else "true"}
    if inventory.http2_connections:
        facts["http2-connections-not-read"] = str(inventory.http2_connections)
    name = printable(os.path.basename(program))
    return {
        "timestamp": format_time(time.time()),
        "tools": {
            "components": [{"type": "application", "name": "enforcer", "version": __version__}]
        },
        "component": {"type": "application", "bom-ref": _COMMAND, "name": name},
        "properties": _properties(facts),
    }


def _properties(facts: Mapping[str, str]) -> list[Json]:
    return [
        {"name": f"enforcer:{name}", "value": printable(value)}
        for name, value in facts.items()
        if value
    ]


def _releases(libraries: list[Library]) -> dict[Library, _Release]:
    versions = {library: library.version() for library in libraries}
    # libssl does not state its version, but the libcrypto beside it does.
    stated = {_family(library): version for library, version in versions.items() if version}
    return {
        library: _Release(library.name, version or stated.get(_family(library)))
        for library, version in versions.items()
    }


def _family(library: Library) -> tuple[str, str, str]:
    return library.name, os.path.dirname(library.path), library.path.rpartition(".so")[2]


def _library(release: _Release, releases: dict[Library, _Release]) -> Json:
    files = sorted(library.path for library, other in releases.items() if other == release)
    return {
        "type": "library",
        "bom-ref": release.reference,
        "name": release.name,
        **({"version": release.version} if release.version else {}),
        "evidence": {"occurrences": [{"location": printable(path)} for path in files]},
    }


def _protocol(
    reference: str, connection: Connection, release: _Release, times: int, algorithms: list[Json]
) -> Json:
    suite = connection.suite
    described = {
        "name": suite.name,
        "identifiers": [f"0x{byte:02X}" for byte in suite.code.to_bytes(2)],
        "algorithms": [algorithm["bom-ref"] for algorithm in algorithms],
    }
    facts = {
        "server-name": connection.server_name,
        "program": connection.program,
        "library": release.name,
        "connections": str(times),
        "key-exchange": suite.key_exchange,
        "group": connection.group,
        "authentication": suite.authentication,
        "cipher": suite.cipher,
        "mode": suite.mode,
        "hash": suite.hash,
    }
    details = {"type": "tls", "version": connection.version, "cipherSuites": [described]}
    return {
        "type": "cryptographic-asset",
        "bom-ref": reference,
        "name": f"{'SSL' if connection.version == '3.0' else 'TLS'}v{connection.version}",
        "cryptoProperties": {"assetType": "protocol", "protocolProperties": details},
        "properties": _properties(facts),
    }


def _algorithms(connection: Connection) -> Iterator[Json]:
    suite = connection.suite
    if suite.key_exchange != UNKNOWN:
        primitive = _EXCHANGE_PRIMITIVES.get(suite.key_exchange, "key-agree")
        group = {"parameterSetIdentifier": connection.group} if connection.group else {}
        name = "-".join(filter(None, (suite.key_exchange, connection.group)))
        yield _algorithm(name, primitive, **group)
    if suite.authentication not in (UNKNOWN, "none", "PSK", "SRP"):
        yield _algorithm(suite.authentication, "signature")
    if suite.cipher not in (UNKNOWN, "NULL"):
        yield _cipher(suite)
    if suite.hash != UNKNOWN:
        yield _algorithm(suite.hash, "hash")


def _cipher(suite: Suite) -> Json:
    if suite.mode == "none":
        return _algorithm(suite.cipher, "stream-cipher")
    primitive = "ae" if suite.mode in _AUTHENTICATED_MODES else "block-cipher"
    mode = {"mode": _MODES[suite.mode]} if suite.mode in _MODES else {}
    return _algorithm(f"{suite.cipher}-{suite.mode}", primitive, **mode)


def _algorithm(name: str, primitive: str, **details: str) -> Json:
    return {
        "type": "cryptographic-asset",
        "bom-ref": f"algorithm/{primitive}/{name}",
        "name": name,
        "cryptoProperties": {
            "assetType": "algorithm",
            "algorithmProperties": {"primitive": primitive, **details},
        },
    }


def _services(requests: Mapping[Request, int]) -> list[Json]:
    services: dict[str, Json] = {}
    for request in sorted(requests):
        host = request.host or UNKNOWN
        service = services.setdefault(
            host, {"bom-ref": f"service/{host}", "name": host, "properties": []}
        )
        service["properties"] += _properties({"request": f"{request.method} {request.path}"})
    return list(services.values())
