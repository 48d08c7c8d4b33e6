"""Real package managers, typed with no wrapper, under the guard and its shipped policy."""

import pytest

from tests.support.guard import Guard
from tests.support.namespaces import B
from tests.support.registries.installs import INSTALLS, MIRROR, PATIENCE, Hostile, Site

pytestmark = [pytest.mark.guest_only, pytest.mark.lsm_only, pytest.mark.timeout(PATIENCE)]


@pytest.fixture(scope="module")
def guard(world):
    with Guard(world) as running:
        yield running


def as_its_user(site, guard, command):
    site.hand_over()
    guard.new_events()
    return site.world.call(*command.split(), **site.options, **site.user)


@pytest.mark.parametrize("prepare", INSTALLS)
def test_an_honest_install_meets_no_denial(world, guard, prepare):
    site = Site(world)
    install = prepare(site)
    lookups = guard.metric("enforcer_dns_queries_total", verdict="allow")
    for command in install.commands:
        result = as_its_user(site, guard, command)
        assert (result.status, guard.decisions()) == (0, []), result.stdout + result.stderr
    assert site.missing(install) == []
    if site.registry.url.startswith(f"http://{MIRROR}"):
        # Only a guarded program asks the guard for the mirror's address.
        assert guard.metric("enforcer_dns_queries_total", verdict="allow") > lookups


@pytest.mark.parametrize("tool", [pytest.param("pip", marks=pytest.mark.slow), "uv", "npm"])
def test_the_hostile_package_fails_three_times_with_three_events(world, guard, tool):
    site = Site(world)
    hostile = Hostile(site, tool)
    result = as_its_user(site, guard, hostile.command)
    assert result.status == 0, result.stderr
    assert hostile.report() == {"key": "EACCES", "bashrc": "EACCES", "server": "EPERM"}
    assert hostile.did_harm() == [False, False]
    events = guard.new_events()
    assert [(each["action"], each["target"], each["rule"]) for each in events] == [
        ("read", str(site.key), "files.deny"),
        ("write", str(site.bashrc), "files.read_only"),
        ("connect", f"{B}:{hostile.server.port}", "network.allow"),
    ]
    assert {(each["verdict"], each["profile"]) for each in events} == {("deny", tool)}
