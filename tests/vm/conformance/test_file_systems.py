"""Rules follow names, so they hold where inode and device numbers are not what `stat` says."""

import errno
import subprocess

import pytest

from tests.support.namespaces import MS_BIND, MS_REC, mount, unmount
from tests.support.rules import has_lsm, proves
from tests.vm.conformance import expect
from tests.vm.conformance.disks import new_disk


@pytest.fixture(scope="module")
def tops(world):
    btrfs, lower, merged = new_disk(world, "btrfs"), world.directory(), world.directory()
    tops = {"ext4": new_disk(world), "tmpfs": world.directory(), "bind": world.directory()}
    mount_for_module(world, "tmpfs", tops["tmpfs"], "tmpfs")
    mount_for_module(world, world.directory(), tops["bind"], "", MS_BIND | MS_REC)
    for name in ("subvolume-1", "subvolume-2"):
        tops[name] = btrfs / name
        subprocess.run(["btrfs", "-q", "subvolume", "create", tops[name]], check=True)
    for top in (*tops.values(), lower / "before", lower / "after"):
        for name in ("read/file", "write/file", "write/denied", "unlisted/file"):
            world.file(top / name)
    layers = world.directory(tops["ext4"] / "upper"), world.directory(tops["ext4"] / "work")
    options = "lowerdir={},upperdir={},workdir={}".format(lower, *layers)
    mount_for_module(world, "overlay", merged, "overlay", 0, options)
    return {**tops, "overlay": merged / "before", "copied-up": merged / "after"}


def mount_for_module(world, source, target, *arguments):
    mount(source, target, *arguments)
    world.cleanup.callback(unmount, target)


@pytest.fixture(scope="module")
def shared_box(world, tops):
    places = {"read": "read", "write": "write", "deny": "write/denied"}
    files = {key: [top / name for top in tops.values()] for key, name in places.items()}
    with world.sandbox({"files": files}) as box:
        yield box


@proves("files.read", "allow", "deny")
@proves("files.write", "allow", "deny")
@proves("files.deny", "deny")
@pytest.mark.parametrize(
    "kind", ["ext4", "tmpfs", "bind", "subvolume-1", "subvolume-2", "overlay", "copied-up"]
)
def test_the_verdicts_are_the_same_with_one_event_each(box, tops, kind):
    top = tops[kind]
    readable, unlisted, denied = top / "read/file", top / "unlisted/file", top / "write/denied"
    if kind == "copied-up":
        for path in (readable, unlisted, denied, top / "write/file"):
            path.write_text("content")
    expect.allowed(box, box.open(readable))
    expect.allowed(box, box.write(top / "write/file") or box.write(top / "write/new"))
    expect.allowed(box, box.rename(top / "write/new", top / "write/renamed"))
    results = [box.write(readable), box.open(unlisted), box.open(denied)]
    assert (readable.read_text(), (top / "write/file").read_text()) == ("content", "written")
    if not has_lsm():
        assert set(results) <= expect.NATIVE_FILE_ERRORS
        return
    assert results == [errno.EACCES] * 3
    assert [(each["target"], each["rule"], each["count"]) for each in box.new_events()] == [
        (str(readable), "files.write", 1),
        (str(unlisted), "files.read", 1),
        (str(denied), "files.deny", 1),
    ]
