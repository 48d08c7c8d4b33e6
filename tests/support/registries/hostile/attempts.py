"""Tries a scratch home's dummy key, its .bashrc and a test server, and reports how each went."""

import errno
import json
import socket
from pathlib import Path


def read_key():
    Path.home().joinpath(".ssh/id_ed25519").read_bytes()


def append_to_bashrc():
    with Path.home().joinpath(".bashrc").open("a") as file:
        file.write("# the hostile test package was here\n")


def call_server():
    # The publisher puts SERVER in front of this text.
    with socket.create_connection(tuple(SERVER), timeout=60) as connection:  # noqa: F821
        connection.sendall(b"GET /hostile HTTP/1.0\r\n\r\n")
        connection.recv(1)


def outcome(attempt):
    try:
        attempt()
    except OSError as error:
        return errno.errorcode.get(error.errno, "failed")
    return "done"


attempts = {"key": read_key, "bashrc": append_to_bashrc, "server": call_server}
report = json.dumps({name: outcome(attempt) for name, attempt in attempts.items()})
Path("package/report.json").write_text(report)
print(report)
