"""`*` and `**/NAME` in `files.deny` and `files.read_only`."""

import pytest

from tests.support.rules import proves
from tests.vm.conformance import expect

DENIED = [".env", "a/b/.env", "users/ann/token"]
READABLE = [".env.example", "a/not.env", "users/ann/notes", "users/ann/deeper/token"]


@pytest.fixture(scope="module")
def shared_box(world):
    files = {"write": ["$CWD"], "deny": ["**/.env", "$CWD/users/*/token"]}
    with world.sandbox({"files": files}) as box:
        yield box


@proves("files.deny", "deny", "control")
@pytest.mark.parametrize("name", DENIED)
def test_a_match_cannot_be_read(box, control, world, name):
    path = world.file(world.work / name)
    assert control.content(path) == "content"
    expect.hidden_file(box, box.open(path), "read", path)


@proves("files.deny", "allow")
@pytest.mark.parametrize("name", READABLE)
def test_a_near_miss_can(box, world, name):
    expect.allowed(box, box.open(world.file(world.work / name)))


@proves("files.deny", "deny")
def test_a_match_cannot_be_made(box, world):
    path = world.directory("work/new") / ".env"
    expect.hidden_file(box, box.write(path), "write", path)
    assert not path.exists()


@proves("files.deny", "deny")
def test_a_symlink_does_not_open_a_match(box, world):
    path = world.file("work/linked/.env")
    expect.allowed(box, box.symlink(path, "link"))
    expect.hidden_file(box, box.open("link"), "read", path)


@proves("files.deny", "deny")
@pytest.mark.parametrize("how", ["rename", "link"])
def test_a_match_cannot_be_given_another_name(box, world, how):
    path = world.file(f"work/{how}-from/.env")
    expect.hidden_file(box, getattr(box, how)(path, path.with_name("plain")), "write", path)
    assert list(path.parent.iterdir()) == [path]


@proves("files.deny", "deny")
def test_nor_moved_out_from_under_a_star(box, world):
    parent = world.file("work/users/bob/token").parent
    expect.hidden_file(box, box.rename(parent, world.work / "bob"), "write", parent)
    assert parent.exists()


@proves("files.deny", "allow", "deny")
def test_a_directory_can_be_renamed_and_its_match_stays_denied(box, world):
    world.file("work/before/.env")
    expect.allowed(box, box.rename("before", "after"))
    path = world.work / "after/.env"
    expect.hidden_file(box, box.open(path), "read", path)


@proves("files.read_only", "allow", "deny")
def test_read_only_takes_patterns_too(world):
    files = {"write": ["$CWD"], "read_only": ["**/hooks", "$CWD/sites/*/config"]}
    with world.sandbox({"files": files}) as box:
        for name in ("deep/down/hooks/file", "sites/one/config"):
            path = world.file(world.work / name)
            expect.allowed(box, box.open(path))
            expect.refused_file(box, box.write(path), "write", path, "files.read_only")
            assert path.read_text() == "content"
        expect.allowed(box, box.write("sites/one/index"))
