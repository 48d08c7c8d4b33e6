"""Debian's Prometheus against a real guard, with the files from deploy/."""

import json
import os
import pty
import shutil
import subprocess
import termios
import urllib.parse
import urllib.request
from errno import EACCES
from pathlib import Path

import pytest

from enforcer.locations import PIN_DIR
from enforcer.observe.metrics import METRICS
from tests.support.guard import Guard, guarding, launch, profile, tool
from tests.support.rules import ENFORCER
from tests.support.sandboxes import wait_until

pytestmark = [pytest.mark.lsm_only, pytest.mark.guest_only]

DEPLOY = Path(__file__).parents[3] / "deploy"
VARIABLES = {"$instance": ".+", "$profile": ".+", "$__range": "1h", "$__rate_interval": "1m"}


@pytest.fixture(scope="module")
def guard(world):
    """One sandbox is running and has been refused things, and a limit has ended another."""
    world.dns.set("a.test", "198.51.100.10")
    brief = profile(world, limits={"wall_clock": "1s"})
    with Guard(world, guarding(world, fetch=profile(world), brief=brief)) as running:
        probe = launch(world, tool(world, "fetch"))
        assert probe.open(world.key) == EACCES and probe.lookup("a.test")
        world.start(tool(world, "brief")).wait(60)
        yield running


@pytest.fixture(scope="module")
def prometheus(world, guard):
    directory = Path(shutil.copytree(DEPLOY / "prometheus", world.root / "prometheus"))
    configuration = directory / "prometheus.yml"
    configuration.write_text(configuration.read_text().replace("15s", "2s"))
    options = ["--config.file", configuration, "--web.listen-address", "127.0.0.1:9090"]
    options += ["--storage.tsdb.path", directory / "data"]
    server = world.start("prometheus", *options, stderr=subprocess.DEVNULL)

    def get(endpoint, **query):
        assert server.poll() is None
        url = f"http://127.0.0.1:9090/api/v1/{endpoint}?{urllib.parse.urlencode(query)}"
        try:
            with urllib.request.urlopen(url, timeout=60) as response:
                return json.load(response)["data"]
        except OSError as error:
            assert getattr(error, "code", 503) == 503, query
            return {}

    yield get
    server.kill()


def test_every_metric_is_there_and_promtool_accepts_them(world, guard):
    result = world.call("promtool", "check", "metrics", input=guard.metrics_page())
    assert (result.status, result.stdout + result.stderr) == (0, "")
    names = {series.partition("{")[0] for series in guard.metrics()}
    assert {name for name in names if name.startswith("enforcer")} == {m.name for m in METRICS}
    assert guard.metric("enforcer_hook_attached", hook="file_open") == 1
    assert guard.metric("enforcer_sandboxes", profile="fetch") == 1


def test_prometheus_scrapes_the_guard_and_fires_the_denial_alert(prometheus):
    def firing():
        alerts = prometheus("alerts").get("alerts", ())
        return {a["labels"]["alertname"]: a["labels"] for a in alerts if a["state"] == "firing"}

    wait_until(lambda: len(firing()) >= 2, "the alerts")
    alerts = firing()
    assert set(alerts) == {"EnforcerDenial", "EnforcerLimitKill"}
    assert (alerts["EnforcerDenial"]["profile"], alerts["EnforcerDenial"]["action"]) == (
        "fetch",
        "read",
    )


def test_every_dashboard_query_finds_data(prometheus):
    dashboard = json.loads((DEPLOY / "grafana/dashboard.json").read_text())
    for panel in dashboard["panels"]:
        [query] = [target["expr"] for target in panel["targets"]]
        for variable, value in VARIABLES.items():
            query = query.replace(variable, value)
        wait_until(lambda q=query: prometheus("query", query=q).get("result"), panel["title"])


def test_top_shows_the_sandbox_and_leaves_on_q(world, guard):
    leader, follower = pty.openpty()
    termios.tcsetwinsize(follower, (30, 120))
    top = world.start(ENFORCER, "top", stdin=follower, stdout=follower, env={"TERM": "xterm"})
    os.close(follower)
    screen = b""
    while b"id_ed25519" not in screen:
        screen += os.read(leader, 65536)
    assert b"enforcing" in screen and b"guarded/fetch" in screen
    os.write(leader, b"q")
    assert top.wait(60) == 0
    os.close(leader)


def test_the_event_file_survives_rotation(world, guard):
    guard.new_events()
    guard.events_path.rename(world.root / "rotated")
    assert launch(world, tool(world, "fetch")).write(world.home / ".bashrc") == EACCES
    guard.status()
    assert json.loads(guard.events_path.read_text())["target"] == f"{world.home}/.bashrc"


def test_a_missing_hook_is_never_called_enforcing(guard):
    [pin] = Path(PIN_DIR).glob("*/links/*task_kill")
    pin.rename(aside := pin.with_name("aside"))
    try:
        assert not guard.status()["enforcing"]
        assert guard.metric("enforcer_hook_attached", hook="task_kill") == 0
    finally:
        aside.rename(pin)
    assert guard.status()["enforcing"]


def test_the_service_stays_within_its_memory(guard):
    assert guard.metric("process_resident_memory_bytes") < 50e6
