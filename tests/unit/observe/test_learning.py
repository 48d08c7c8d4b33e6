"""How paths and addresses become rules."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from enforcer.observe.learning.hosts import HostLearner
from enforcer.observe.learning.paths import PathLearner
from enforcer.observe.places import Places
from enforcer.policy.addresses import parse_address
from enforcer.policy.flags import with_flags
from enforcer.policy.model import Context, Profile
from enforcer.policy.paths import covers, parse_pattern


@pytest.fixture
def learn(tmp_path):
    """Paths are relative to a scratch root. One that ends in `!` is gone after the run."""

    def learn(cwd="home/project", **accesses):
        for name in ("home/project", "tmp"):
            (tmp_path / name).mkdir(parents=True, exist_ok=True)
        context = Context(*(str(tmp_path / name) for name in ("home", cwd, "tmp")), 1000, {})
        learner = PathLearner(Places(context))
        for name in (name for names in accesses.values() for name in names):
            if not name.endswith("!") and not name.startswith("/"):
                (tmp_path / name).mkdir(parents=True, exist_ok=True)
        paths = {
            action: [str(tmp_path / name.rstrip("!")) for name in names]
            for action, names in accesses.items()
        }
        rules = {
            action: [pattern.replace(str(tmp_path), "") for pattern in patterns]
            for action, patterns in learner.rules(paths).items()
            if patterns
        }
        return rules, sorted(path.replace(str(tmp_path), "") for _, path in learner.left_out)

    return learn


def test_project_tool_and_temporary_directories(learn):
    written = [
        *("home/project/out/a", "home/.cache", "home/.cache/pip/a/b", "home/.npm/_logs/1.log"),
        "tmp/pip-build-x81kq/setup.py!",
    ]
    read = ["home/.gitconfig", "home/project/a", "home/.npm/x"]
    assert learn(write=written, read=read) == (
        {"read": ["~/.gitconfig"], "write": ["~/.cache/pip", "~/.npm", "$CWD", "$TMPDIR"]},
        [],
    )


def test_a_temporary_file_that_is_left_behind_is_still_temporary(learn):
    assert learn(write=["tmp/kept"]) == ({"write": ["$TMPDIR"]}, [])


def test_a_crowd_becomes_its_directory_and_a_few_stay_apart(learn):
    read = [f"srv/data/{a}/{b}" for a in "abc" for b in range(300)] + ["srv/one/x", "opt/y"]
    assert learn(read=read) == ({"read": ["/opt/y", "/srv/data", "/srv/one/x"]}, [])


def test_a_home_is_never_granted(learn):
    rules, left_out = learn(
        cwd="home",
        read=["/", "home", "home/.config", *(f"home/{name}" for name in "abcde")],
        write=["home/out.bin", "home/tmpa81bq2c!"],
    )
    assert rules == {"read": [f"~/{name}" for name in "abcde"], "write": ["~/out.bin"]}
    assert left_out == ["/", "/home", "/home/.config", "/home/tmpa81bq2c"]


def test_no_process_id_is_kept(learn):
    read = ["/proc/812/stat", "/proc/813/stat", "/proc/812/task/99/status", "/dev/pts/4"]
    assert learn(read=read)[0] == {"read": ["/dev/pts", "/proc/*/stat", "/proc/*/task/*/status"]}


def test_a_file_named_like_a_wildcard_does_not_become_one(learn):
    rules, left_out = learn(read=["home/*", "home/**/x", "srv/data/a*b"])
    assert rules == {"read": ["/srv/data"]}
    assert left_out == ["/home/*", "/home/**/x"]


def test_running_what_was_written_takes_the_whole_writable_tree(learn):
    rules, _ = learn(write=["home/.tool/bin/x"], execute=["home/.tool/bin/x", "opt/z/run"])
    assert rules == {"write": ["~/.tool"], "execute": ["~/.tool", "/opt/z/run"]}


NAMES = st.sampled_from(["home", "me", "you", "tmp", "root", ".cache", "a", "b", "c", "*", "x\n"])
PATHS = st.lists(st.lists(NAMES, max_size=4).map(lambda names: "/" + "/".join(names)), max_size=12)


@settings(derandomize=True, deadline=None, database=None)
@given(PATHS, PATHS, PATHS, st.sampled_from(["/", "/home", "/home/me", "/home/me/a"]))
def test_whatever_was_touched_no_rule_covers_a_home(read, write, execute, cwd):
    learner = PathLearner(Places(Context("/home/me", cwd, "/tmp", 1000, {})))
    rules = learner.rules({"read": read, "write": write, "execute": execute})
    for pattern in (pattern for patterns in rules.values() for pattern in patterns):
        assert parse_pattern(pattern, grant=True) == pattern
        bound = pattern.replace("~", "/home/me").replace("$CWD", cwd).replace("$TMPDIR", "/tmp")
        assert not any(covers(bound, f"{home}/new") for home in ("/home/me", "/home/you", "/root"))


def learned_hosts(answers, reached, *, allow=(), asked=()):
    learner = HostLearner(with_flags(Profile("p"), allow=allow, cwd="/"), ["tool"])
    for name in asked:
        learner.looked_up(name)
    for name, address in answers:
        learner.looked_up(name)
        learner.answered(name, parse_address(address))
    for target in reached:
        learner.reached(target)
    return learner.hosts()


def test_names_stand_for_their_addresses():
    answers = [("a.test", "198.51.100.1"), ("a.test", "2001:db8::1")]
    reached = ["198.51.100.1:443", "[2001:db8::1]:80", "udp://[2001:db8::9]:123", "0.0.0.0:81"]
    assert learned_hosts(answers, reached) == (
        ["127.0.0.1:81", "udp://[2001:db8::9]:123", "a.test:80,443"],
        [],
        [],
    )


def test_a_private_name_lifts_block_private_only_where_that_opens_nothing_else():
    run = [("a.test", "10.0.0.1")], ["10.0.0.1:80"]
    assert learned_hosts(*run) == (["a.test:80"], ["a.test"], [])
    assert learned_hosts(*run, allow=["*"]) == (["10.0.0.1:80"], [], [])


def test_lookups_alone_open_one_port_and_no_wildcard():
    asked = ["a.test", "a.test.corp.test", "*.test", "_http._tcp.a.test", "bad name"]
    assert learned_hosts([], [], asked=asked) == (["a.test:443"], [], ["a.test"])
