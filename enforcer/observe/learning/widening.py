"""The profile that a command runs under while it is watched. Every prohibition stays."""

import os

from enforcer.policy.model import ALL_PORTS, Files, PathRule, Profile, Source
from enforcer.policy.stock_files import stock_path

# Each absent start-up file or secret in a writable tree needs a stand-in for the length of the
# run. The system's own directories, and other people's homes, are no place to put those.
_LEFT_READ_ONLY = ("boot", "dev", "etc", "home", "proc", "root", "run", "sys", "usr", "var")
_WRITABLE_WITHIN = ("/usr/local", "/var/cache", "/var/lib", "/var/log", "/var/tmp")


def learning_profile(profile: Profile, tier: str, *, syscalls: bool) -> Profile:
    files = profile.files._replace(quiet=())
    if tier != "lsm":
        files = _widened(files)
    network = profile.network._replace(listen=ALL_PORTS) if tier == "native" else profile.network
    filters = profile.syscalls
    if syscalls and filters and filters.allow:
        filters = filters._replace(allow=(), default=None)
    return profile._replace(mode="enforce", files=files, network=network, syscalls=filters)


def _widened(files: Files) -> Files:
    """Landlock has no mode that records and lets pass, so the grants themselves must be wide."""
    source = Source(stock_path("base"), 0)
    tops = [f"/{name}" for name in os.listdir("/") if name not in _LEFT_READ_ONLY]
    trees = [path for path in (*tops, *_WRITABLE_WITHIN) if _is_plain_directory(path)]
    own = ["~", "$TMPDIR"] + ["$CWD"] * (os.path.dirname(os.path.realpath(".")) != "/")
    return files._replace(
        write=(*files.write, *(PathRule(path, source) for path in (*trees, *own))),
        execute=(PathRule("/", source),),
    )


def _is_plain_directory(path: str) -> bool:
    return os.path.isdir(path) and not os.path.islink(path) and "*" not in path
