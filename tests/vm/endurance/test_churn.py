"""Many reloads, crashes and sandboxes, with nothing let through and nothing left behind."""

import contextlib
import os
import signal
from concurrent.futures import ThreadPoolExecutor
from errno import EACCES, EPERM
from pathlib import Path
from threading import Event

import pytest

from tests.support.guard import Guard, all_cgroups, guarding, launch, profile, tool
from tests.support.namespaces import A, B, C
from tests.support.probe import AT_FDCWD
from tests.support.recorders import Recorder
from tests.support.sandboxes import wait_until

pytestmark = [pytest.mark.lsm_only, pytest.mark.guest_only, pytest.mark.slow]
pytestmark += [pytest.mark.timeout(1800)]


def light(world, **files):
    """Without the stock lists of secrets, which make each reload slow to emulate."""
    rules = profile(world, files={"read": [world.home], "deny": [world.key], **files})
    return {**rules, "extends": ["base"], "network": {"allow": [A]}}


@contextlib.contextmanager
def steady_traffic(world):
    """Old and new sandboxes use what is allowed and what is not, and every verdict is checked."""
    done, rounds = Event(), []

    def drive(allowed, denied):
        old = launch(world, tool(world, "fetch"))
        while not done.wait(0.1):
            new = launch(world, tool(world, "fetch"))
            for probe in (new, old):
                assert (probe.tcp(A, allowed.port), probe.tcp(B, denied.port)) == (0, EPERM)
                assert probe.must("repeat", 50, EACCES, "openat", AT_FDCWD, world.key, 0) == 50
                assert probe.must("repeat", 50, 0, "truncate", world.work / "own", 0) == 50
            new.process.stdin.close()
            new.process.stdout.close()
            assert (new.process.wait(), allowed.take(), denied.take()) == (0, ["hello"] * 2, [])
            rounds.append(None)
        old.process.stdin.close()

    def keep_pace():
        count = len(rounds)
        wait_until(lambda: len(rounds) > count or driver.done(), "more traffic")
        assert not driver.done(), driver.result()

    world.file("work/own")
    with Recorder.tcp(A) as allowed, Recorder.tcp(B) as denied, ThreadPoolExecutor(1) as pool:
        driver = pool.submit(drive, allowed, denied)
        try:
            yield keep_pace
        finally:
            done.set()
        driver.result()
        print(f"{len(rounds)} rounds of traffic")


def footprint(guard):
    guard.wait_until_idle()
    metrics = guard.metrics()
    return {
        "cgroups": all_cgroups(),
        "descriptors": len(os.listdir(f"/proc/{guard.process.pid}/fd")),
        "series": set(metrics),
        "entries": {name: count for name, count in metrics.items() if "map_entries" in name},
        "files": set(Path("/run/enforcer").glob("guard*/*")),
    }


def test_100_reloads(world):
    def policy(number):
        extra = {f"extra{n}": {} for n in range(number % 3)}
        fetch = light(world, read_only=[f"/srv/{number % 2}"])
        return guarding(world, **extra, fetch=fetch)

    with Guard(world, policy(0)) as guard:
        guard.reload()
        before = footprint(guard)["entries"]
        with steady_traffic(world) as keep_pace:
            for number in range(1, 101):
                guard.reload(policy(number))
                if number % 10 == 0:
                    keep_pace()
        # A profile that a reload removes is kept until the next one.
        guard.reload(policy(0))
        guard.reload()
        assert footprint(guard)["entries"] == before


def test_20_crashes(world):
    with Guard(world, guarding(world, fetch=light(world))) as guard:
        before = footprint(guard)
        with steady_traffic(world) as keep_pace:
            for _ in range(20):
                keep_pace()
                guard.crash()
                keep_pace()
                guard.start()
        wait_until(lambda: footprint(guard)["entries"] == before["entries"], "the maps to empty")
        assert footprint(guard)["cgroups"] == before["cgroups"]


def test_1000_short_sandboxes_and_100_at_once(world):
    world.dns.set("a.test", C)

    def batch(size):
        probes = [launch(world, tool(world, "fetch")) for _ in range(size)]
        assert guard.metric("enforcer_sandboxes", profile="fetch") >= size
        for probe in probes:
            assert (probe.lookup("a.test"), probe.udp(C, 9), probe.udp(B, 9)) == ([C], 0, EPERM)
            probe.process.communicate()

    policy = guarding(world, fetch=profile(world, limits={"wall_clock": "1h"}))
    with Guard(world, policy) as guard:
        for _ in range(3):
            batch(100)
        before, memory = footprint(guard), guard.metric("process_resident_memory_bytes")
        for _ in range(200):
            batch(5)
        batch(100)
        after = footprint(guard)
        # The answers from the policy's load may have expired meanwhile.
        answers = 'enforcer_map_entries{map="answers"}'
        assert after["entries"].pop(answers) <= before["entries"].pop(answers)
        assert after == before
        grown = guard.metric("process_resident_memory_bytes") - memory
        print(f"resident: {memory / 1e6:.1f} MB, then {grown / 1e6:+.2f} MB")
        assert grown < 1e6


def test_100000_denials_while_the_reader_is_paused(world):
    with Guard(world, guarding(world, fetch=profile(world))) as guard:
        probe = launch(world, tool(world, "fetch"))
        before = guard.metric("enforcer_decisions_total", action="read")
        guard.process.send_signal(signal.SIGSTOP)
        assert probe.must("repeat", 100_000, EACCES, "openat", AT_FDCWD, world.key, 0) == 100_000
        assert probe.udp(B, 9) == EPERM
        guard.process.send_signal(signal.SIGCONT)
        assert guard.metric("enforcer_decisions_total", action="read") == before + 100_000
        probe.process.stdin.close()
        guard.wait_until_idle()
        events = guard.new_events()
        assert sum(event["count"] for event in events if event["action"] == "read") == 100_000
        assert f"udp://{B}:9" in [event["target"] for event in events]
