"""`files.created_mode` is the most that a created file may have."""

import errno
import os
import stat

import pytest

from tests.support.probe import AT_FDCWD
from tests.support.rules import proves
from tests.vm.conformance import expect

KEY = "files.created_mode"


@pytest.fixture(scope="module")
def shared_box(world):
    with world.sandbox({"files": {"write": ["$CWD"], "created_mode": "0600"}}) as box:
        yield box


def mode_of(path):
    return stat.S_IMODE(path.stat().st_mode)


@proves(KEY, "control")
def test_a_wide_mode_works_unconfined(control, world):
    control.must("umask", 0)
    assert control.write("control", mode=0o666) == 0
    assert mode_of(world.work / "control") == 0o666


@proves(KEY, "allow")
def test_an_ordinary_create_works_and_is_narrowed(box, world):
    expect.allowed(box, box.write("ordinary", mode=0o666))
    assert mode_of(world.work / "ordinary") == 0o600
    expect.allowed(box, box.call("fchmodat", AT_FDCWD, "ordinary", 0o400))


@proves(KEY, "allow")
def test_a_new_directory_can_be_used(box, world):
    expect.allowed(box, box.mkdir("directory", 0o777) or box.write("directory/file"))
    assert mode_of(world.work / "directory") & 0o077 == 0


@proves(KEY, "deny")
@pytest.mark.parametrize("mode", [0o644, 0o700, 0o4600], ids=oct)
def test_chmod_cannot_widen_it(box, world, mode):
    path = world.work / f"chmod-{mode:o}"
    assert box.write(path) == 0
    expect.refused_file(box, box.call("fchmodat", AT_FDCWD, path, mode), "write", path, KEY)
    assert mode_of(path) == 0o600


@proves(KEY, "deny")
@pytest.mark.parametrize("mode", [0o666, 0o700], ids=oct)
@pytest.mark.parametrize("way", ["open", "mknod", "tmpfile"])
def test_clearing_the_umask_gains_nothing(box, world, way, mode):
    path = world.work / f"{way}-{mode:o}"
    before = box.ask("umask", 0)
    if way == "open":
        result = box.write(path, mode=mode)
    elif way == "mknod":
        result = box.call("mknodat", AT_FDCWD, path, stat.S_IFREG | mode, 0)
    else:
        opened = box.ask("openat", AT_FDCWD, ".", os.O_TMPFILE | os.O_WRONLY, mode)
        result = opened.errno or box.link(f"/proc/self/fd/{opened.value}", path, 0x400)
    box.call("umask", before.value)
    assert result in (0, errno.EACCES, errno.EPERM)
    assert mode_of(path) & ~0o600 == 0 if result == 0 else not path.exists()
