"""The shipped Prometheus files, judged by promtool."""

import subprocess
import sys
from pathlib import Path

import pytest

HERE = Path(__file__).parent
PROMTOOL = Path(sys.executable).with_name("promtool")


@pytest.mark.parametrize(
    "arguments",
    [
        ("check", "config", HERE.parents[2] / "deploy/prometheus/prometheus.yml"),
        ("test", "rules", HERE / "alert_cases.yml"),
    ],
    ids=["configuration and rules", "alerts"],
)
def test_promtool_accepts(arguments):
    result = subprocess.run([PROMTOOL, *arguments], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
