"""One package, `honest`, in the formats of apt, Cargo, Go, Maven, RubyGems and Composer."""

import gzip
import hashlib
import json
import zlib
from pathlib import Path

from tests.support.registries.server import tarball, zipped

DEBIAN_MAVEN_REPOSITORY = Path("/usr/share/maven-repo")


def _sha256(content):
    return hashlib.sha256(content).hexdigest()


def publish_deb(registry, name, files, postinst):
    """A flat, unsigned repository: `deb [trusted=yes] URL/debian ./`."""
    control = (
        f"Package: {name}\nVersion: 1.0\nArchitecture: all\n"
        "Maintainer: tests <tests@enforcer.test>\nDescription: a test package\n"
    )
    directories = sorted({f"{parent}/" for path in files for parent in Path(path).parents[:-1]})
    members = {
        "debian-binary": b"2.0\n",
        "control.tar.gz": tarball({"control": control, "postinst": postinst}, "./"),
        "data.tar.gz": tarball({**dict.fromkeys(directories, ""), **files}, "./"),
    }
    package = b"!<arch>\n" + b"".join(
        f"{member:16}{0:<12}{0:<6}{0:<6}{644:<8}{len(data):<10}`\n".encode()
        + data
        + b"\n" * (len(data) % 2)
        for member, data in members.items()
    )
    index = f"{control}Filename: p.deb\nSize: {len(package)}\nSHA256: {_sha256(package)}\n".encode()
    release = (
        f"Date: Wed, 01 Jan 2020 00:00:00 UTC\nSHA256:\n {_sha256(index)} {len(index)} Packages\n"
    )
    registry.publish("/debian/p.deb", package)
    registry.publish("/debian/./Packages", index)
    registry.publish("/debian/./Release", release)


def publish_crate(registry):
    """A sparse index at `/index/`. The build script writes the library's one constant."""
    files = {
        "Cargo.toml": '[package]\nname = "honest"\nversion = "1.0.0"\nedition = "2021"\n',
        "build.rs": "fn main() {\n"
        '    let path = std::env::var("OUT_DIR").unwrap() + "/built.rs";\n'
        '    std::fs::write(path, "pub const ANSWER: u8 = 42;").unwrap();\n}\n',
        "src/lib.rs": 'include!(concat!(env!("OUT_DIR"), "/built.rs"));\n',
    }
    crate = tarball(files, "honest-1.0.0/")
    entry = {"name": "honest", "vers": "1.0.0", "deps": [], "features": {}, "cksum": _sha256(crate)}
    registry.publish("/crates/honest/1.0.0/download", crate)
    registry.publish("/index/config.json", json.dumps({"dl": f"{registry.url}/crates"}))
    registry.publish("/index/ho/ne/honest", json.dumps(entry))


def publish_go_module(registry):
    """A module proxy that has `example.test/honest`, which uses cgo."""
    module, at = "module example.test/honest\n", "/example.test/honest/@v"
    source = (
        "package honest\n\n// static int answer(void) { return 42; }\n"
        'import "C"\n\nfunc Answer() int { return int(C.answer()) }\n'
    )
    files = {"go.mod": module, "honest.go": source}
    registry.publish(f"{at}/list", "v1.0.0\n")
    registry.publish(f"{at}/v1.0.0.info", '{"Version": "v1.0.0"}')
    registry.publish(f"{at}/v1.0.0.mod", module)
    registry.publish(f"{at}/v1.0.0.zip", zipped(files, "example.test/honest@v1.0.0/"))


class _MavenPages(dict):
    def get(self, path, default=None):
        local = DEBIAN_MAVEN_REPOSITORY / path.removeprefix("/maven/").removesuffix(".sha1")
        if not local.is_file():
            return super().get(path, default)
        content = local.read_bytes()
        return hashlib.sha1(content).hexdigest().encode() if path.endswith(".sha1") else content


def publish_maven_repository(registry):
    """Serves at `/maven` the plug-ins and libraries that Debian has installed."""
    registry.pages = _MavenPages()
    # The compiler plug-in's parent imports this list of versions, and uses nothing from it.
    registry.publish(
        "/maven/org/junit/junit-bom/debian/junit-bom-debian.pom",
        "<project><modelVersion>4.0.0</modelVersion><groupId>org.junit</groupId>"
        "<artifactId>junit-bom</artifactId><version>debian</version></project>",
    )


GEM_METADATA = """\
--- !ruby/object:Gem::Specification
name: honest
version: !ruby/object:Gem::Version
  version: '1.0'
platform: ruby
authors: [tests]
summary: a test package
date: 2020-01-01 00:00:00.000000000 Z
dependencies: []
extensions: [ext/extconf.rb]
files: [ext/extconf.rb, ext/honest.c]
require_paths: [lib]
rubygems_version: 3.0.0
specification_version: 4
"""


def publish_gem(registry, marshalled_specification):
    """A compact index. RubyGems also wants the specification as Ruby marshals it."""
    files = {
        "ext/extconf.rb": 'require "mkmf"\ncreate_makefile("honest")\n',
        "ext/honest.c": "void Init_honest(void) {}\n",
    }
    members = {"metadata.gz": gzip.compress(GEM_METADATA.encode()), "data.tar.gz": tarball(files)}
    gem = tarball(members, mode="w")
    registry.publish("/gems/honest-1.0.gem", gem)
    registry.publish("/info/honest", f"---\n1.0 |checksum:{_sha256(gem)}\n")
    registry.publish("/versions", "---\nhonest 1.0 0\n")
    registry.publish("/", "")
    compressed = zlib.compress(marshalled_specification)
    registry.publish("/quick/Marshal.4.8/honest-1.0.gemspec.rz", compressed)


def publish_composer_package(registry):
    manifest = {"name": "test/honest", "version": "1.0.0", "autoload": {"files": ["honest.php"]}}
    files = {"composer.json": json.dumps(manifest), "honest.php": "<?php const ANSWER = 42;\n"}
    dist = {"type": "zip", "url": registry.publish("/honest.zip", zipped(files))}
    index = {"packages": {"test/honest": {"1.0.0": {**manifest, "dist": dist}}}}
    registry.publish("/packages.json", json.dumps(index), "application/json")
