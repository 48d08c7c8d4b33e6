"""What `learn` does when it cannot see everything."""

import os
import signal

import yaml

from tests.support.namespaces import A
from tests.support.probe import PATIENCE
from tests.support.rules import ENFORCER
from tests.support.world import AS_USER, UID

FLOOD = f"""
import socket
sender = socket.socket(type=socket.SOCK_DGRAM)
print("started", flush=True)
input()
for port in range(1, 65536):
    sender.sendto(b"", ("{A}", port))
print("done", flush=True)
"""


def test_lost_events_make_the_result_incomplete(world):
    policy = world.directory() / "learned.yaml"
    process = world.start(ENFORCER, "learn", "-o", policy, "--", "python3", "-c", FLOOD)
    assert process.stdout.readline() == b"started\n"
    process.send_signal(signal.SIGSTOP)
    try:
        process.stdin.write(b"\n")
        process.stdin.flush()
        assert process.stdout.readline() == b"done\n"
    finally:
        process.send_signal(signal.SIGCONT)
    assert process.wait(PATIENCE) == 0
    assert "# Incomplete: events were lost" in policy.read_text()


def test_without_root_files_are_learned_and_the_network_is_said_to_be_off(world):
    world.file("home/data/note")
    for directory in (world.work, world.home):
        os.chown(directory, UID, UID)
    script = "cat ~/data/note >copy"
    result = world.enforcer("learn", "-o", "p.yaml", "--", "sh", "-c", script, **AS_USER)
    assert result.status == 0 and "the network is off" in result.stderr
    profile = yaml.safe_load((world.work / "p.yaml").read_text())["profiles"]["learned"]
    assert profile["files"] == {"read": ["~/data/note"], "write": ["$CWD"]}
