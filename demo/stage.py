"""The demo's surroundings: a scratch home, two servers, and a shell that shows what it runs."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from demo.servers import Server

HOSTS = {"downloads.test": "198.51.100.10", "elsewhere.test": "203.0.113.20"}
BOLD, PLAIN = ("\033[1m", "\033[0m") if sys.stdout.isatty() else ("", "")


class Stage:
    """Needs root, in network and mount namespaces of its own."""

    def __init__(self, scratch: Path) -> None:
        self.home = scratch / "home"
        self.work = self.home / "project"
        self.failures = 0
        self._furnish_home()
        _set_up_network(scratch)
        self.downloads, self.elsewhere = map(Server, HOSTS.values())
        tools = scratch / "bin"
        tools.mkdir()
        (tools / "enforcer").symlink_to(Path(sys.executable).with_name("enforcer"))
        self._environment = {
            "PATH": f"{tools}:/usr/sbin:/usr/bin:/sbin:/bin",
            "HOME": str(self.home),
            "DEMO_HOME": str(self.home),
            "PIP_INDEX_URL": "http://downloads.test/simple",
            "PIP_TRUSTED_HOST": "downloads.test",
            "PIP_CONFIG_FILE": os.devnull,
            "PIP_DISABLE_PIP_VERSION_CHECK": "1",
            "PIP_NO_CACHE_DIR": "1",
        }

    def _furnish_home(self) -> None:
        self.work.mkdir(parents=True)
        (self.home / ".ssh").mkdir()
        (self.home / ".ssh/id_ed25519").write_text("a dummy key\n")
        (self.home / ".bashrc").touch()
        shutil.copy(Path(__file__).with_name("policy.yaml"), self.home)

    def scene(self, title: str) -> None:
        print(f"\n{BOLD}{title}{PLAIN}", flush=True)
        self.downloads.requests.clear()
        self.elsewhere.requests.clear()

    def shell(self, command: str) -> subprocess.CompletedProcess[str]:
        print(f"  $ {command}", flush=True)
        done = subprocess.run(
            ["sh", "-c", command],
            cwd=self.work,
            env=self._environment,
            input="",
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        for line in done.stdout.splitlines():
            print(f"    {line}")
        if done.returncode:
            print(f"    (exit status {done.returncode})")
        return done

    def expect(self, claim: str, *, holds: bool) -> None:
        self.failures += not holds
        print(f"  {'ok' if holds else 'NOT AS EXPECTED'}: {claim}", flush=True)


def _set_up_network(scratch: Path) -> None:
    if os.readlink("/proc/self/ns/net") == os.readlink(f"/proc/{os.getppid()}/ns/net"):
        sys.exit("start the demo with scripts/demo, which gives it a network of its own")
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    for address in HOSTS.values():
        subprocess.run(["ip", "address", "add", address, "dev", "lo"], check=True)
    hosts = scratch / "hosts"
    names = {"localhost": "127.0.0.1", **HOSTS}
    hosts.write_text("".join(f"{address} {name}\n" for name, address in names.items()))
    subprocess.run(["mount", "--bind", hosts, "/etc/hosts"], check=True)
