"""File rules follow names, so a sandbox can never change what a name leads to."""

import errno
import struct

import pytest

from tests.support.namespaces import MS_BIND, mount, mounted
from tests.support.probe import AT_FDCWD
from tests.support.rules import proves

CLONE_NEWUSER, OPEN_TREE_CLONE = 0x10000000, 1
FSCONFIG_RECONFIGURE, MOUNT_ATTR_NOSUID = 7, 2
REFUSALS = (errno.EPERM, errno.EACCES, errno.ENOSYS)


@pytest.fixture(scope="module")
def shared_box(world):
    profile = {
        "files": {"write": ["/"], "deny": [world.key]},
        "process": {"capabilities": ["SYS_ADMIN"]},
        "syscalls": {"block_dangerous": False},
    }
    with world.sandbox(profile) as box:
        yield box


MOUNTS = {
    "bind": lambda place: ("mount", "/etc", place, 0, MS_BIND, 0),
    "tmpfs": lambda place: ("mount", "none", place, "tmpfs", 0, 0),
    "chroot": lambda place: ("chroot", place),
    "user namespace": lambda place: ("unshare", CLONE_NEWUSER),
}


@proves("always", "deny", "control")
@pytest.mark.parametrize("way", MOUNTS)
def test_the_view_of_the_file_system_cannot_be_changed(box, control, world, way):
    assert control.call("in_child", *MOUNTS[way](world.directory())) == 0
    place = world.directory()
    assert box.call("in_child", *MOUNTS[way](place)) in REFUSALS
    assert box.open(place / "hosts") == errno.ENOENT


@proves("always", "deny", "control")
def test_a_detached_copy_of_a_tree_opens_nothing(box, control, world):
    """Such a copy has no name above it, so no rule would match what is in it."""

    def read_key(probe):
        tree = probe.ask("open_tree", AT_FDCWD, world.home, OPEN_TREE_CLONE)
        return probe.using(tree, ("openat", world.key.relative_to(world.home), 0))

    assert read_key(control) == 0
    assert read_key(box) in REFUSALS


@proves("always", "deny", "control")
def test_a_mount_cannot_be_taken_away(box, control, world):
    assert control.call("mount", "none", place := world.directory(), "tmpfs", 0, 0) == 0
    assert box.call("umount2", place, 0) in REFUSALS
    assert control.call("umount2", place, 0) == 0


def reconfigure(probe, place):
    return probe.using(probe.ask("fspick", AT_FDCWD, place, 0), ("fsconfig", FSCONFIG_RECONFIGURE))


MOUNT_CHANGES = {
    "reconfigure": reconfigure,
    "mount_setattr": lambda probe, place: probe.call(
        "mount_setattr", AT_FDCWD, place, 0, struct.pack("Q24x", MOUNT_ATTR_NOSUID), 32
    ),
    "move_mount": lambda probe, place: probe.call(
        "move_mount", AT_FDCWD, place / "inner", AT_FDCWD, place / "moved", 0
    ),
}


@proves("always", "deny", "control")
@pytest.mark.parametrize("way", MOUNT_CHANGES)
def test_a_mount_cannot_be_changed_or_moved(box, control, world, way):
    with mounted("tmpfs", world.directory(), "tmpfs") as place:
        world.directory(place / "moved")
        mount("tmpfs", world.directory(place / "inner"), "tmpfs")
        assert MOUNT_CHANGES[way](box, place) in REFUSALS
        assert MOUNT_CHANGES[way](control, place) == 0


@proves("always", "deny", "control")
def test_the_root_cannot_be_swapped(box, control, world):
    # The new root is no mount, so the call fails, but only after permission is given.
    place = world.directory()
    assert control.call("pivot_root", place, place) in (errno.EINVAL, errno.EBUSY)
    assert box.call("pivot_root", place, place) in REFUSALS


@pytest.mark.lsm_only
@proves("always", "deny")
def test_chroot_is_judged_even_where_the_capability_is_let_through(world):
    with world.sandbox({"mode": "audit", "syscalls": {"block_dangerous": False}}) as box:
        assert box.call("in_child", "chroot", "/") == 0
        assert ("mount", "always") in [(each[1], each[3]) for each in box.decisions()]
