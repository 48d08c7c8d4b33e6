import subprocess
import sys

SLOW = {"argparse", "bcc", "dataclasses", "dns", "json", "pathlib", "rich", "subprocess", "yaml"}


def test_a_warm_run_imports_nothing_slow(tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "enforcer", "run", "--", "true"]
    subprocess.run(command, cwd=tmp_path, capture_output=True, check=True)
    warm = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in warm.stderr.splitlines()}
    assert "enforcer.sandbox.sandbox" in imported
    assert not imported & SLOW
