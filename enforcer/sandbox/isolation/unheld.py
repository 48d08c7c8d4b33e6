"""The rules of a profile that this machine cannot hold."""

import os
import stat
from collections.abc import Iterator

from enforcer.policy.model import IoLimits, PathRule
from enforcer.policy.paths import components, covers, is_within
from enforcer.sandbox.isolation.request import Layers, is_users_own

# The policy key, why it is not held, and the fix.
Unheld = tuple[str, str, str]

_NEEDS_HOOKS = "boot with BPF LSM (see `enforcer doctor`)"
_NEEDS_ROOT = "run enforcer with sudo, or start the guard"
_LOOPBACK_V4 = 0xFFFF7F


def find_unheld(layers: Layers) -> list[Unheld]:
    found = list(_network_namespace(layers))
    if layers.tier == "rootless" and layers.profile.mode == "audit":
        found.append(("mode", "without root, audit mode records nothing", _NEEDS_ROOT))
    if layers.without_hooks:
        found += [*_missing_layers(layers), *_patterns(layers), *_unix(layers), *_signals(layers)]
        if layers.tier == "rootless":
            found += [*_rootless_network(layers), *_rootless_limits(layers)]
    return list(dict.fromkeys(found))


def _network_namespace(layers: Layers) -> Iterator[Unheld]:
    if "network" not in layers.isolate.namespaces:
        return
    for entry in layers.profile.network.allow:
        if entry.kind != "network" or (entry.address != 1 and entry.address >> 24 != _LOOPBACK_V4):
            why = f"{entry.text} cannot be reached from a new network namespace"
            yield "network.allow", why, "take network out of isolate.namespaces"
            return


def _missing_layers(layers: Layers) -> Iterator[Unheld]:
    if not layers.landlock_abi:
        fix = "boot Linux 5.19 or later with landlock in lsm="
        for key in ("files.read", "files.write", "files.execute"):
            yield key, "this kernel has no Landlock", fix
    if layers.can_unshare:
        return
    from enforcer.sandbox.isolation.rootless import NO_USER_NAMESPACES_FIX

    reasons = {
        "files.read": "all of /proc can be read",
        "files.write": "modes and times can be changed outside the writable paths",
        "files.execute": "readable files can be run through the dynamic loader",
        "files.deny": "paths inside a writable one stay open",
        "files.read_only": "paths inside a writable one stay writable",
    }
    if layers.profile.limits.wall_clock is not None:
        reasons["limits.wall_clock"] = "the command's children may outlive it"
    for key, why in reasons.items():
        yield key, f"without a user namespace, {why}", NO_USER_NAMESPACES_FIX


def _patterns(layers: Layers) -> Iterator[Unheld]:
    files = layers.profile.files
    for key in ("read", "write", "execute", "read_only", "deny"):
        rule: PathRule
        for rule in getattr(files, key):
            if ("*" in rule.pattern or rule.pattern.startswith("/proc/")) and is_users_own(rule):
                judge = _restriction_gap if key in ("read_only", "deny") else _grant_gap
                if why := judge(key, rule.pattern, layers):
                    fix = f"name the paths in full, or {_NEEDS_HOOKS}"
                    yield f"files.{key}", f"{rule.pattern} ({rule.source}) {why}", fix


def _is_part_of_a_process(pattern: str) -> bool:
    names = components(pattern)
    return len(names) > 2 and names[0] == "proc" and names[1] in ("self", "thread-self", "*")


def _grant_gap(key: str, pattern: str, layers: Layers) -> str:
    files = layers.profile.files
    if "**" in components(pattern):
        return "cannot be granted at any depth"
    if key == "write" and pattern.endswith("/*"):
        return "cannot be granted for names that do not exist yet"
    wider = files.write if key == "write" else (*files.read, *files.write)
    if _is_part_of_a_process(pattern) and not any(covers(r.pattern, "/proc/self") for r in wider):
        # The links in /proc/self/fd are judged by what they lead to.
        return "" if is_within(pattern, "/proc/self/fd") else "can only be granted as /proc/self"
    return ""


def _restriction_gap(key: str, pattern: str, layers: Layers) -> str:
    from enforcer.policy.isolation_binding import remainders

    names = components(pattern)
    if "**" in names:
        return "covers only the matches that exist at the start"
    if key == "deny" and (_is_part_of_a_process(pattern) or pattern == "/proc/self"):
        return "cannot be denied for each process"
    # Every rule for ~ is repeated for /home/*, which the homes that exist now are enough for.
    if pattern.startswith("/home/*/") and "*" not in names[2:]:
        return ""
    for grant in layers.profile.files.write:
        if any("*" in rest for rest in remainders(names, components(grant.pattern))):
            return "covers only the matches that exist at the start"
    return ""


def _unix(layers: Layers) -> Iterator[Unheld]:
    for rule in filter(is_users_own, layers.profile.network.unix):
        if not layers.judges_unix_sockets:
            fix = _NEEDS_ROOT if layers.tier == "rootless" else f"use Linux 6.7, or {_NEEDS_HOOKS}"
            yield "network.unix", "unix sockets can only be all open or all closed here", fix
        elif _could_become_a_link(rule.pattern, layers):
            why = f"{rule.pattern} ({rule.source}) is writable, and could be linked to any socket"
            yield (
                "network.unix",
                why,
                f"keep the socket in a read-only directory, or {_NEEDS_HOOKS}",
            )


def _could_become_a_link(pattern: str, layers: Layers) -> bool:
    from enforcer.policy.isolation_binding import remainders

    try:
        if pattern.startswith("@") or stat.S_ISSOCK(os.lstat(pattern).st_mode):
            return False
    except OSError:
        pass
    names = components(pattern)
    return any(remainders(names, components(rule.pattern)) for rule in layers.profile.files.write)


def _signals(layers: Layers) -> Iterator[Unheld]:
    process = layers.profile.process
    if not layers.signal_layer:
        yield "process.signals", "any process of this user can be signalled", _NEEDS_ROOT
    elif process.signals and layers.tier == "rootless" and layers.can_unshare:
        yield "process.signals", "without root, no signal can leave the sandbox", _NEEDS_ROOT
    elif process.signals and layers.signal_layer != "seccomp":
        why = "no signal can leave a sandbox that may fork"
        yield "process.signals", why, f"set process.fork to false, or {_NEEDS_HOOKS}"


def _rootless_network(layers: Layers) -> Iterator[Unheld]:
    if "network" in layers.isolate.namespaces:
        keys = ["deny", "max_connections", "connection_timeout"]
        why = "without root, the private loopback is not judged"
    else:
        keys = ["allow", "listen"]
        why = "without root, the network is off"
    for key in keys:
        if getattr(layers.profile.network, key) not in ((), None):
            yield f"network.{key}", why, _NEEDS_ROOT


def _rootless_limits(layers: Layers) -> Iterator[Unheld]:
    limits = layers.profile.limits
    needs_cgroup = {
        "memory": limits.memory is not None,
        "cpu": limits.cpu is not None,
        "io": limits.io != IoLimits(),
        "total_written": limits.total_written is not None,
        # RLIMIT_CPU is for each process, and RLIMIT_NPROC does not bind root.
        "cpu_time": limits.cpu_time is not None and layers.profile.process.fork,
        "processes": limits.processes is not None and (os.getuid() == 0 or not layers.can_unshare),
    }
    for key, needed in needs_cgroup.items():
        if needed:
            yield f"limits.{key}", "it needs a cgroup, which needs root", _NEEDS_ROOT
