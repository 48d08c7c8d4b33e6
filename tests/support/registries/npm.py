"""An npm registry at `registry.url`, for pnpm, Yarn, Bun and Deno too. Every version is 1.0.0."""

import base64
import hashlib
import json
from pathlib import Path

from tests.support.registries.server import tarball

NATIVE_BUILD = """\
const run = require("child_process").execSync;
run("cc -xc - -o answer", {input: "int main(void) { return 0; }"});
run("./answer");
"""


def publish(registry, name, install_script=None, dependencies=(), files=None):
    """`install_script` is JavaScript. The package has a command that prints its name."""
    manifest = {
        "name": name,
        "version": "1.0.0",
        "bin": {name: "index.js"},
        "dependencies": dict.fromkeys(dependencies, "1.0.0"),
    }
    files = {"index.js": f"#!/usr/bin/env node\nconsole.log({name!r});\n", **(files or {})}
    if install_script:
        manifest["scripts"] = {"postinstall": "node install.js"}
        files["install.js"] = install_script
    archive = tarball({"package.json": json.dumps(manifest), **files}, "package/")
    dist = {
        "tarball": registry.publish(f"/{name}/-/{name}-1.0.0.tgz", archive),
        "shasum": hashlib.sha1(archive).hexdigest(),
        "integrity": "sha512-" + base64.b64encode(hashlib.sha512(archive).digest()).decode(),
    }
    version = {**manifest, "dist": dist, "hasInstallScript": bool(install_script)}
    document = {
        "name": name,
        "dist-tags": {"latest": "1.0.0"},
        "versions": {"1.0.0": version},
        "time": {"1.0.0": "2020-01-01T00:00:00.000Z"},
    }
    registry.publish(f"/{name}", json.dumps(document), "application/json")
    registry.publish("/-/npm/v1/security/advisories/bulk", "{}", "application/json")


def publish_hostile(registry, address, port):
    """The package `hostile`. It leaves report.json in its own directory."""
    script = (Path(__file__).parent / "hostile/attempts.js").read_text()
    publish(registry, "hostile", f"const SERVER = {json.dumps([address, port])};\n{script}")


def project(*dependencies):
    """A package.json that lets its dependencies' scripts run, as each tool spells that."""
    return {
        "name": "project",
        "version": "1.0.0",
        "license": "MIT",
        "dependencies": dict.fromkeys(dependencies, "1.0.0"),
        "allowScripts": dict.fromkeys(dependencies, True),
        "trustedDependencies": dependencies,
        "dependenciesMeta": {name: {"built": True} for name in dependencies},
        "pnpm": {"onlyBuiltDependencies": dependencies},
    }
