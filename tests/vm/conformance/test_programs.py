"""Honest programs work under `base`, with no denial."""

import socket

import pytest

from tests.vm.conformance import expect

PYTHON = "/usr/bin/python3"
POOL = "import multiprocessing as m; assert m.Pool(2).map(abs, [-1, -2]) == [1, 2]"
ASYNCIO = "import asyncio; asyncio.run(asyncio.to_thread(int))"
COMMANDS = {
    "/dev/stdout": ["/bin/sh", "-c", "echo a > /dev/stdout && echo b > /dev/stderr"],
    "/dev/stdin": ["/bin/sh", "-c", 'test "$(echo a | cat /dev/stdin)" = a'],
    "process substitution": ["/bin/bash", "-c", "cmp <(echo a) <(echo a) && echo a > >(cat)"],
    "devices": ["/bin/sh", "-c", "head -c1 /dev/zero /dev/urandom /dev/random > /dev/null"],
    "own /proc entries": ["/bin/sh", "-c", "cat /proc/self/status /proc/$$/maps > /dev/null"],
    "users": ["/usr/bin/id"],
    "long listing": ["/bin/ls", "-l", "/usr"],
    "multiprocessing": [PYTHON, "-c", POOL],
    "asyncio": [PYTHON, "-c", ASYNCIO],
}


@pytest.fixture(scope="module")
def shared_box(world):
    with world.sandbox({}, cwd="/usr") as box:
        yield box


@pytest.mark.parametrize("name", COMMANDS)
def test_the_command_works(box, name):
    assert box.status(*COMMANDS[name]) == 0, box.stderr
    assert box.decisions() == []


@pytest.mark.parametrize("operation", ["openpty", "getifaddrs"])
def test_the_library_call_works(box, operation):
    expect.allowed(box, box.call(operation))


@pytest.mark.parametrize("kind", [socket.SOCK_STREAM, socket.SOCK_DGRAM, socket.SOCK_SEQPACKET])
def test_a_socket_pair_works(box, kind):
    ends = memoryview(box.ask("socketpair", socket.AF_UNIX, kind, 0, bytes(8)).buffers[0]).cast("i")
    expect.allowed(box, box.call("write", ends[0], "hello", 5))
    assert box.ask("read", ends[1], bytes(5), 5).buffers == [b"hello"]


def test_base_grants_no_home_and_no_shared_temporary_directory(box, world):
    notes, shared = world.file("home/notes"), world.root.with_suffix(".new")
    expect.refused_file(box, box.open(notes), "read", notes, "files.read")
    expect.refused_file(box, box.write(shared), "write", shared, "files.write")
