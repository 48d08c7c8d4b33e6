"""Runs in the guest, and serves one client at a time over a virtio serial port.

Each message is a line of JSON with the id of its command. A client can die in mid-line and the
next one connect unnoticed, so both ends skip lines that do not parse or that carry another id.
"""

import binascii
import contextlib
import fcntl
import glob
import json
import os
import queue
import select
import shutil
import signal
import subprocess
import threading
from collections.abc import Iterator
from typing import IO, Any

OUT = "/var/tmp/vm-out"
CHUNK = 1 << 18
GRACE_SECONDS = 5

Message = dict[str, Any]


class Port:
    def __init__(self) -> None:
        (path,) = glob.glob("/dev/vport*p1")
        self._fd = os.open(path, os.O_RDWR)
        self._sending = threading.Lock()
        # Reads do not block while no client is connected. The port raises SIGIO when one comes.
        signal.signal(signal.SIGIO, lambda *_: None)
        self._woken, wake = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        signal.set_wakeup_fd(wake, warn_on_full_buffer=False)
        fcntl.fcntl(self._fd, fcntl.F_SETOWN, os.getpid())
        fcntl.fcntl(self._fd, fcntl.F_SETFL, os.O_ASYNC)

    def send(self, message: Message) -> None:
        data = memoryview(f"\n{json.dumps(message)}\n".encode())
        with self._sending:
            while data:
                data = data[os.write(self._fd, data) :]

    def messages(self) -> Iterator[Message | None]:
        """Yield None when the client has gone."""
        pending = b""
        while True:
            chunk = os.read(self._fd, CHUNK)
            if not chunk:
                yield None
                select.select([self._woken], [], [])
                os.read(self._woken, CHUNK)
            *lines, pending = (pending + chunk).split(b"\n")
            for line in filter(None, lines):
                with contextlib.suppress(ValueError):
                    if isinstance(message := json.loads(line), dict):
                        yield message


class Command:
    def __init__(self, port: Port, request: Message) -> None:
        self._port = port
        self._id = request["id"]
        self._heartbeat = request["heartbeat"]
        self.input: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        shutil.rmtree(OUT, ignore_errors=True)
        os.makedirs(OUT, exist_ok=True)
        os.makedirs(request["cwd"], exist_ok=True)
        self._process = subprocess.Popen(
            # env gives the shell's statuses for a command that cannot be run.
            ["/usr/bin/env", "--", *request["command"]],
            cwd=request["cwd"],
            env={**request["environment"], "VM_OUT": OUT},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            bufsize=0,
            start_new_session=True,
        )
        self._ended = os.pidfd_open(self._process.pid)
        threading.Thread(target=self._feed, args=[self._process.stdin], daemon=True).start()
        threading.Thread(target=self._report, daemon=True).start()

    def abandon(self) -> None:
        """Interrupt first, so that test fixtures can clean up a guest that stays in use."""
        if self._process.poll() is None:
            with contextlib.suppress(ProcessLookupError, subprocess.TimeoutExpired):
                os.killpg(self._process.pid, signal.SIGINT)
                self._process.wait(GRACE_SECONDS)
            for pid in map(int, filter(str.isdigit, os.listdir("/proc"))):
                with contextlib.suppress(ProcessLookupError):
                    if os.getsid(pid) == self._process.pid:
                        os.kill(pid, signal.SIGKILL)

    def _send(self, kind: str, data: bytes = b"", **fields: object) -> None:
        encoded = binascii.b2a_base64(data, newline=False).decode()
        self._port.send({"id": self._id, "kind": kind, "data": encoded, **fields})

    def _feed(self, pipe: IO[bytes]) -> None:
        with contextlib.suppress(BrokenPipeError), pipe:
            while data := self.input.get():
                pipe.write(data)

    def _report(self) -> None:
        self._relay_output()
        status = self._process.wait()
        os.close(self._ended)
        self.input.put(b"")
        self._send_results()
        self._send("exit", status=128 - status if status < 0 else status)

    def _relay_output(self) -> None:
        """Stop when the command ends, though a daemon that it left may hold the pipes."""
        assert self._process.stdout and self._process.stderr
        pipes = {self._process.stdout.fileno(): "stdout", self._process.stderr.fileno(): "stderr"}
        ready: list[int] = []
        while self._ended not in ready:
            ready = select.select([*pipes, self._ended], [], [], self._heartbeat)[0]
            if not ready:
                self._send("alive")
            for pipe in pipes.keys() & ready:
                if data := os.read(pipe, CHUNK):
                    self._send(pipes[pipe], data)
                else:
                    del pipes[pipe]

    def _send_results(self) -> None:
        for directory, _, names in os.walk(OUT):
            for path in filter(os.path.isfile, (os.path.join(directory, name) for name in names)):
                with open(path, "rb") as file:
                    self._send("file", file.read(), path=os.path.relpath(path, OUT))


def update_file(message: Message) -> None:
    path = message["path"]
    if not message.get("offset"):
        if os.path.isdir(path) and not os.path.islink(path):
            shutil.rmtree(path)
        elif os.path.lexists(path):
            os.unlink(path)
    if message["kind"] == "remove":
        return
    os.makedirs(os.path.dirname(path), exist_ok=True)
    if message["kind"] == "link":
        os.symlink(message["target"], path)
        return
    with open(path, "ab") as file:
        file.write(binascii.a2b_base64(message["data"]))
    os.chmod(path, message["mode"])
    os.utime(path, ns=(message["mtime"], message["mtime"]))


def serve() -> None:
    port = Port()
    command = None
    for message in port.messages():
        if command and (message is None or message["kind"] == "hello"):
            command.abandon()
            command = None
        if message is None:
            continue
        if message["kind"] == "hello":
            port.send({"id": message["id"], "kind": "ready"})
        elif message["kind"] == "run":
            command = Command(port, message)
        elif message["kind"] == "stdin":
            if command:
                command.input.put(binascii.a2b_base64(message["data"]))
        else:
            update_file(message)


if __name__ == "__main__":
    serve()
