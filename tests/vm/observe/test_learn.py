"""Learn, then enforce. The same tests cover the hooks and, without BPF LSM, strace."""

import os
import shlex

import pytest
import yaml

from tests.support.namespaces import PRIVATE, A, B
from tests.support.registries import installs, npm, python
from tests.support.rules import in_guest
from tests.support.sandboxes import brief, read_events
from tests.support.web import WebServer
from tests.support.world import DUMMY_KEY, UID

SUDO = {"SUDO_UID": UID, "SUDO_GID": UID, "SUDO_USER": "tester"}
MOST_LINES = 40


class Lesson:
    """A user's home with a dummy key, and the policy that is learned there."""

    def __init__(self, world):
        self.world = world
        self.site = installs.Site(world)
        # Under emulation the resolver's first answer can take longer than the C library waits.
        self.site.environ["RES_OPTIONS"] = "timeout:30"
        self.policy = self.site.root / "learned.yaml"
        # Under sudo the home comes from the account.
        passwd = f"root:x:0:0::/root:/bin/sh\ntester:x:{UID}:{UID}::{self.site.home}:/bin/sh\n"
        world.set_etc("passwd", passwd)
        world.set_etc("hosts", f"127.0.0.1 localhost\n127.0.1.1 {os.uname().nodename}\n")

    def enforcer(self, *arguments, cwd=None):
        self.site.hand_over()
        options = {**self.site.options, "env": {**self.site.environ, **SUDO}}
        return self.world.enforcer(*arguments, **{**options, "cwd": cwd or self.site.project})

    def learn(self, *command, flags=()):
        return self.enforcer("learn", "-o", self.policy, *flags, "--", *command)

    def enforce(self, *command, cwd=None):
        events = self.site.root / "events"
        events.unlink(missing_ok=True)
        flags = ["-f", self.policy, "-p", "learned", "--events", events]
        result = self.enforcer("run", *flags, "--", *command, cwd=cwd)
        return result._replace(events=read_events(events))

    @property
    def profile(self):
        return yaml.safe_load(self.policy.read_text())["profiles"]["learned"]


@pytest.fixture
def lesson(world):
    return Lesson(world)


@pytest.fixture(scope="module")
def unlisted(world):
    world.dns.set("b.test", B)
    with WebServer(B, 80) as server:
        assert world.call("curl", "-s", "http://b.test/").stdout == "hello\n"
        yield server


def slow_in_a_guest(tool):
    return pytest.param(tool, marks=[pytest.mark.slow] * in_guest())


def curl(site):
    url = site.registry.publish("/file", "content")
    return f"curl -sSfO {url}", {}, "file"


def git_clone(site):
    source = site.world.directory()
    (source / "README").write_text("content")
    commit = "git -c user.name=a -c user.email=a@a.test commit -qm a"
    script = f"cd {source}; git init -q; git add .; {commit}; git update-server-info"
    site.prepare("sh", "-ec", script)
    for path in (source / ".git").rglob("*"):
        if path.is_file():
            site.registry.publish(f"/repo/{path.relative_to(source / '.git')}", path.read_bytes())
    return f"git clone -q {site.registry.url}/repo", {}, "repo/README"


def pip_install(site):
    python.publish_wheel(site.registry, "plain")
    index = f"-i {site.registry.url}/simple --trusted-host {installs.MIRROR}"
    return f"pip install -q {index} --target libs plain", {}, "libs/bin/plain"


def npm_install(site):
    script = "require('fs').writeFileSync('built', '')"
    npm.publish(site.registry, "scripted", install_script=script)
    site.write("~/.npmrc", f"registry={site.registry.url}\n")
    return "npm install", {"package.json": npm.project("scripted")}, "node_modules/scripted/built"


@pytest.mark.parametrize(
    "tool", [curl, git_clone, *map(slow_in_a_guest, (pip_install, npm_install))]
)
def test_what_was_learned_is_enough_and_little_more(lesson, unlisted, tool):
    site = lesson.site
    line, files, product = tool(site)
    fresh = site.home / "fresh"
    fresh.mkdir()
    for name, content in files.items():
        site.write(name, content)
        site.write(f"~/fresh/{name}", content)

    learned = lesson.learn(*shlex.split(line))
    assert learned.status == 0 and (site.project / product).exists(), learned.stderr
    text = lesson.policy.read_text()
    assert len(text.splitlines()) <= MOST_LINES, text
    assert lesson.profile["network"]["allow"] == [f"{installs.MIRROR}:{site.registry.port}"]
    assert not any(word in text for word in (str(site.root), PRIVATE, "Incomplete", "Refused")), (
        text
    )
    assert lesson.policy.stat().st_uid == UID

    enforced = lesson.enforce(*shlex.split(line), cwd=fresh)
    assert (enforced.status, enforced.decisions) == (0, []), text + enforced.stderr
    assert (fresh / product).exists()

    before = unlisted.connections
    attempts = f"echo ran; curl -s http://b.test/ http://{B}/; cat {site.key}"
    refused = lesson.enforce("sh", "-c", attempts, cwd=fresh)
    assert (refused.stdout, unlisted.connections) == ("ran\n", before)
    assert "Permission denied" in refused.stderr
    assert ("deny", "connect", f"{B}:80", "network.allow") in refused.decisions


def test_secrets_and_persistence_stay_closed_and_are_called_out(lesson):
    site = lesson.site
    assert site.prepare("cat", site.key) == DUMMY_KEY
    script = "cat ~/.ssh/id_ed25519 .env; echo x >>~/.bashrc; echo x >~/.zshenv; echo x >made"
    result = lesson.learn("sh", "-c", script)
    assert result.stdout == "" and site.bashrc.read_text() == installs.BASHRC
    assert not os.path.lexists(site.home / ".zshenv")
    for attempt in (
        "read ~/.ssh/id_ed25519",
        "read $CWD/.env",
        "write ~/.bashrc",
        "write ~/.zshenv",
    ):
        assert f"tried to {attempt}" in result.stderr
        assert f"not learned: {attempt}" in lesson.policy.read_text()
    assert lesson.profile["files"] == {"write": ["$CWD"]}


def test_a_home_is_not_granted_and_a_failed_run_is_marked(lesson):
    for name in "abcde":
        lesson.site.write(f"~/{name}", "")
    result = lesson.learn("sh", "-c", "ls / ~; cat ~/?; exit 3")
    assert result.status == 3
    assert lesson.profile["files"] == {"read": [f"~/{name}" for name in "abcde"]}
    assert "left out" in result.stderr and "incomplete" in result.stderr


def test_a_second_lesson_is_merged_and_comments_are_kept(lesson):
    first = (
        "# my policy\nversion: 1\nprofiles:\n  learned:\n    extends: [base]\n    network:\n"
        "      allow:\n        - old.test:443  # keep this\n  # another\n  other: {}\n"
    )
    lesson.policy.write_text(first)
    lesson.world.dns.set("a.test", A)
    with WebServer(A, 80):
        result = lesson.learn("curl", "-s", "http://a.test/", flags=["-f", lesson.policy])
        assert result.stdout == "hello\n", result.stderr
        assert lesson.policy.read_text() == first.replace(
            "[base]", "[base, secrets, persistence]"
        ).replace("this\n", 'this\n        - "a.test:80"\n')
        assert lesson.enforce("curl", "-s", "http://a.test/").stdout == "hello\n"


def test_a_learned_list_of_system_calls_holds(lesson):
    note = lesson.site.write("note", "content")
    assert lesson.learn("sh", "-c", "echo x >copy", flags=["--syscalls"]).status == 0
    allowed = lesson.profile["syscalls"]["allow"]
    assert "execve" in allowed and not {"unlink", "unlinkat"} & set(allowed)
    assert lesson.enforce("sh", "-c", "echo x >copy").status == 0
    removal = lesson.enforce("unlink", note)
    assert "not permitted" in removal.stderr and note.exists()


def test_nothing_is_written_if_the_command_never_ran(lesson):
    assert lesson.learn("no-such-program").status == 127
    assert lesson.learn("true", flags=["-p", "nonesuch"]).status == 2
    assert not lesson.policy.exists()


def test_trace_lists_programs_and_libraries_but_logs_neither(world):
    result = world.run({}, "sh", "-c", "curl --version >/dev/null", flags=["--trace"])
    programs, libraries = (part.split() for part in result.stderr.split("libraries loaded"))
    assert programs[-2:-1] == [os.path.realpath("/usr/bin/curl")]
    assert os.path.realpath("/bin/sh") in programs
    assert any("/libcurl.so" in path for path in libraries)
    assert brief(result.events) == []
