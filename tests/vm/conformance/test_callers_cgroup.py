"""On cgroup v2, limits need controllers that a cgroup with processes cannot hand down."""

import os
import subprocess
from pathlib import Path

import pytest

from enforcer.kernel.cgroup_mounts import unified_root
from tests.support.rules import ENFORCER

pytestmark = pytest.mark.guest_only


@pytest.fixture
def unit():
    """A cgroup with a process of its own, as a login session has."""
    path = Path(unified_root(), f"unit-{os.getpid()}")
    path.mkdir()
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as neighbour:
        (path / "cgroup.procs").write_text(str(neighbour.pid))
        yield path, neighbour.pid
    path.rmdir()


def test_a_limited_sandbox_stays_in_its_unit_and_leaves_it_as_it_was(world, unit):
    path, neighbour = unit
    show = 'own=$(sed -n "s/^0:://p" /proc/self/cgroup); echo $own; cat "$0$own/memory.max"'
    script = f'echo $$ > {path}/cgroup.procs; exec {ENFORCER} run --memory 64MiB -- sh -c "$@"'
    result = world.call("sh", "-c", script, "sh", show, unified_root())
    own, limit = result.stdout.split()
    assert own.startswith(f"/{path.name}/enforcer-")
    assert int(limit) == 64 << 20
    assert not [child for child in path.iterdir() if child.is_dir()]
    assert (path / "cgroup.procs").read_text().split() == [str(neighbour)]
    assert not (path / "cgroup.subtree_control").read_text().strip()
