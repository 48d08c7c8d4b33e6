"""The tables that decide which programs the guard takes."""

import fnmatch

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from enforcer.errors import PolicyError
from enforcer.guard.automaton import walk
from enforcer.guard.matching import compile_matchers
from enforcer.policy.model import GuardRule, Source

NAMES = [None, "pip", "npm", "get", "go", "fetch"]
IDS = {name: number for number, name in enumerate(NAMES)}


def rule(profile, **lists):
    return GuardRule(profile, Source("test", 1), **lists)


def ended(words):
    return b"".join(word.encode() + b"\0" for word in words)


@pytest.fixture(scope="module")
def matchers():
    rules = [
        rule("pip", commands=("pip", "pip3", "pip3.[0-9]*", "python* -m pip")),
        rule("npm", commands=("npm",)),
        rule("get", commands=("go get", "a-rather-long-tool-name fetch")),
        rule("go", commands=("go",)),
        rule("fetch", commands=("go vet",), executables=("/usr/bin/curl",)),
        rule("fetch", cgroups=("system.slice/backup-*.service", "/**/docker-*.scope/")),
    ]
    return compile_matchers(rules, IDS)


@pytest.mark.parametrize(
    ("command", "profile"),
    [
        ("pip install x", "pip"),
        ("pip3.11", "pip"),
        ("python -m pip", "pip"),
        ("python3 -I -m pip install x", "pip"),
        ("python3.12 -mpip", "pip"),
        ("python3 -Im pip", "pip"),
        ("python3 -sEmpip", "pip"),
        ("python3 -W ignore -X dev -uXutf8 -m pip", "pip"),
        ("python3 --check-hash-based-pycs never -m pip.__main__", "pip"),
        ("python /venv/bin/pip install", "pip"),
        ("python3 -I ./pip3", "pip"),
        ("node --no-warnings /usr/bin/npm ci", "npm"),
        ("go get x", "get"),
        ("go getter", "go"),
        ("go", "go"),
        ("go vet", "go"),
        ("pipx", None),
        ("gopls", None),
        ("cat /usr/bin/pip", None),
        ("sh -c go", None),
        ("python3", None),
        ("python3 -m pipx", None),
        ("python3 -m venv pip", None),
        ("python3 tool.py -m pip", None),
        ("python3 tool.py /venv/bin/pip", None),
        ("python3 /srv/pip/tool.py", None),
        ("python3 /srv/mypip", None),
        ("python3 -c pass -m pip", None),
        ("python3 -W -m pip", None),
        ("python3 -X /srv/pip tool.py", None),
    ],
)
def test_binaries(matchers, command, profile):
    assert NAMES[walk(matchers.binaries, ended(command.split()))] == profile


@pytest.mark.parametrize(
    ("command", "profile"),
    [
        ("pip /venv/bin/pip install", "pip"),
        ("npm node /usr/bin/npm", "npm"),
        ("go -e /opt/go get", "get"),
        ("go go get", "get"),
        ("go /opt/go build get", "go"),
        ("python /shims/python -m pip", "pip"),
        ("tool.py /srv/tool.py pip", None),
    ],
)
def test_scripts(matchers, command, profile):
    assert NAMES[walk(matchers.scripts, ended(command.split()))] == profile


@pytest.mark.parametrize(
    ("path", "profile"),
    [
        ("/system.slice/backup-db.service", "fetch"),
        ("/system.slice/backup-db.service/worker/1", "fetch"),
        ("/docker-1f.scope", "fetch"),
        ("/a/b/docker-1f.scope", "fetch"),
        ("/system.slice/backup-db.service2", None),
        ("/system.slice/backup-a/b.service", None),
        ("/user.slice/system.slice/backup-db.service", None),
        ("/a/my-docker-1f.scope", None),
        ("/", None),
    ],
)
def test_cgroups(matchers, path, profile):
    assert NAMES[matchers.for_cgroup(path)] == profile


@pytest.mark.parametrize(
    ("executable", "name", "command_line", "profile"),
    [
        ("/usr/bin/curl", b"x", b"x\0", "fetch"),
        ("/tmp/curl", b"curl", b"curl\0", None),
        ("/usr/bin/python3", b"pip", b"/venv/bin/python\0/venv/bin/pip\0list\0", "pip"),
        ("/usr/bin/python3", b"python3", b"python3\0-mpip\0", "pip"),
        ("/usr/bin/node", b"npm install x", b"npm install x\0\0\0\0", "npm"),
        ("/opt/awk", b"a-rather-long-t", b"awk\0-f\0/b/a-rather-long-tool-name\0fetch\0", "get"),
        ("/usr/bin/less", b"less", b"less\0/venv/bin/pip\0", None),
        ("", b"kthreadd", b"", None),
    ],
)
def test_running_processes(matchers, executable, name, command_line, profile):
    assert NAMES[matchers.for_running(executable, name, command_line)] == profile


def test_an_executable_is_known_by_its_real_path(tmp_path):
    (tmp_path / "link").symlink_to("real")
    matchers = compile_matchers([rule("fetch", executables=(f"{tmp_path}/link",))], IDS)
    assert matchers.executables == {f"{tmp_path}/real": IDS["fetch"]}


def test_an_empty_list_matches_nothing():
    matchers = compile_matchers([], IDS)
    assert (matchers.for_running("/bin/sh", b"sh", b"sh\0"), matchers.for_cgroup("/a")) == (0, 0)


def test_patterns_that_explode_are_refused():
    with pytest.raises(PolicyError, match="cgroups patterns need more than"):
        compile_matchers([rule("go", cgroups=("*a" + "?" * 20,))], IDS)


GLOB = st.lists(st.sampled_from(["a", "b", "*", "?", "[ab]", "[!a]"]), min_size=1, max_size=3)
COMMAND = st.lists(GLOB.map("".join), min_size=1, max_size=2)


@settings(max_examples=100, derandomize=True, deadline=None)
@given(
    st.lists(COMMAND, min_size=1, max_size=3),
    st.lists(st.lists(st.text("abc", max_size=3), min_size=1, max_size=3), min_size=8, max_size=8),
)
def test_the_first_rule_that_fnmatch_accepts_wins(commands, samples):
    rules = [rule(NAMES[n], commands=(" ".join(words),)) for n, words in enumerate(commands, 1)]
    states = compile_matchers(rules, IDS).binaries
    for words in samples:
        matching = (
            number
            for number, globs in enumerate(commands, 1)
            if len(words) >= len(globs) and all(map(fnmatch.fnmatchcase, words, globs))
        )
        assert walk(states, ended(words)) == next(matching, 0)
