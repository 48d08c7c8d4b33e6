"""The pytest plugin: shared fixtures, and the marks behind the table of rule by kernel."""

import re

import pytest

from tests.support import rules

pytest.register_assert_rewrite("tests.support.probe", "tests.support.sandboxes")

# A test that does not apply is deselected, so that a skip always means that something is wrong.
CONDITIONS = {
    "guest_only": ("could harm a real machine, or needs what only guests have", rules.in_guest),
    "lsm_only": ("needs BPF LSM", rules.has_lsm),
    "native_only": ("needs a kernel without BPF LSM", lambda: not rules.has_lsm()),
}


def pytest_configure(config):
    config.addinivalue_line("markers", "rule(key, *kinds): the policy key that a test proves")
    for name, (meaning, _) in CONDITIONS.items():
        config.addinivalue_line("markers", f"{name}: {meaning}")


def pytest_collection_modifyitems(config, items):
    kept, dropped = [], []
    for item in items:
        for mark in item.iter_markers("rule"):
            key, *kinds = mark.args
            item.user_properties.extend(("rule", f"{key} {kind}") for kind in kinds)
        conditions = [
            CONDITIONS[mark.name] for mark in item.iter_markers() if mark.name in CONDITIONS
        ]
        (kept if all(holds() for _, holds in conditions) else dropped).append(item)
    if dropped:
        config.hook.pytest_deselected(items=dropped)
        items[:] = kept


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if call.excinfo and call.excinfo.errisinstance(rules.NotStarted) and not rules.has_lsm():
        words = {word.strip(".") for word in re.findall(r"[\w.]+", str(call.excinfo.value))}
        keys = {mark.args[0] for mark in item.iter_markers("rule")}
        if named := sorted(key for key in keys if _with_parents(key) & words):
            report.outcome = "skipped"
            report.wasxfail = f"refused by name: {' '.join(named)}"
    return report


def _with_parents(key):
    """`limits.io` names `limits.io.read_bps`, but the bare word `limits` names nothing."""
    parts = key.split(".")
    return {key, *(".".join(parts[:length]) for length in range(2, len(parts)))}


@pytest.fixture(scope="module")
def world():
    """The module's tests run in a private namespace, with a scratch home and their own DNS."""
    from tests.support.world import private_world

    with private_world() as entered:
        yield entered


@pytest.fixture(scope="module")
def control(world):
    """A probe that is not confined."""
    return world.unconfined()
