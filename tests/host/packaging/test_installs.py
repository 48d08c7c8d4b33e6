"""The project, installed as users install it, confines curl with no checkout in sight."""

import shutil
import subprocess
import sys

import pytest

from tests.support.namespaces import A, B
from tests.support.web import WebServer
from tests.support.world import private_world
from tests.vm.harness.common import CHECKOUT

HIDE_CHECKOUT = [
    "unshare",
    "--mount",
    "sh",
    "-c",
    'mount -t tmpfs none "$0" && exec "$@"',
    CHECKOUT,
]


def call(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """A git repository of the work tree as it is now, committed or not."""
    path = tmp_path_factory.mktemp("repository")
    listing = ["ls-files", "-z", "--cached", "--others", "--exclude-standard"]
    for name in call("git", "-c", f"safe.directory={CHECKOUT}", *listing, cwd=CHECKOUT).split("\0"):
        if (CHECKOUT / name).is_file():
            (path / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(CHECKOUT / name, path / name)
    author = ["-c", "user.name=test", "-c", "user.email=test@example.test"]
    for arguments in (["init"], ["add", "."], [*author, "commit", "--no-gpg-sign", "-m", "Test"]):
        call("git", *arguments, cwd=path)
    return path


def wheel(repository, directory):
    # With no option, build makes an sdist and then the wheel from it, which checks both.
    call(sys.executable, "-m", "build", "--outdir", directory, repository)
    (built,) = directory.glob("*.whl")
    return built


def git_url(repository, _):
    return f"git+file://{repository}"


@pytest.mark.parametrize("source", [wheel, git_url])
def test_an_installed_enforcer_confines_curl(source, repository, tmp_path):
    venv = tmp_path / "venv"
    call(sys.executable, "-m", "venv", "--without-pip", venv)
    pip = [sys.executable, "-m", "pip", "--python", venv / "bin/python"]
    call(*pip, "install", "--no-compile", source(repository, tmp_path))

    with private_world() as world, WebServer(A, 80) as allowed, WebServer(B, 80) as denied:
        # With no pins to reuse, the installed copy has to find and compile its own C sources.
        call("mount", "-t", "tmpfs", "-o", "mode=755", "none", "/run/enforcer")
        enforcer = [*HIDE_CHECKOUT, venv / "bin/enforcer"]
        curl = [*enforcer, "run", "-p", "default", "--allow", f"{A}:80", "--", "curl", "-sS"]
        fetched, refused = world.call(*curl, A), world.call(*curl, B)
        assert (fetched.status, fetched.stdout) == (0, "hello\n"), fetched.stderr
        assert refused.status == 7
        assert f"{B}:80" in refused.stderr
        assert (allowed.connections, denied.connections) == (1, 0)
        assert world.call("curl", "-sS", B).stdout == "hello\n"
        assert world.call(*enforcer, "check").status == 0
