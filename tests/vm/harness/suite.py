"""scripts/test: runs every stage, two at a time, and prints the table of rule by kernel."""

import argparse
import os
import platform
import shlex
import subprocess
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from .common import CHECKOUT
from .results import Case, Outcome, read_report, rule_table

REPORTS = CHECKOUT / "build/test"
PYTHON = str(CHECKOUT / ".venv/bin/python")
CONFORMANCE = "tests/vm/conformance"
GUARD = "tests/vm/guard"
SYSTEMD = "tests/vm/guard/systemd"
ONE_KERNEL_IS_ENOUGH = ("tests/vm/tools", "tests/vm/observe")
SECONDS_PER_TEST = 300
SECONDS_PER_SLOW_TEST = 1800


class Stage(NamedTuple):
    name: str
    title: str
    paths: tuple[str, ...]
    # Options of scripts/vm, or None for this machine.
    guest: str | None = None
    needs_root: bool = False
    left_out: tuple[str, ...] = (SYSTEMD,)


THIS_MACHINE = f"this machine ({'.'.join(platform.release().split('.')[:2])})"
# Longest first, so that the lanes end together.
STAGES = (
    Stage("6.12", "6.12", ("tests/vm",), "--kernel 6.12"),
    Stage("6.1", "6.1", ("tests/vm",), "--kernel 6.1", left_out=(SYSTEMD, *ONE_KERNEL_IS_ENOUGH)),
    Stage("6.12-nobpf", "6.12, no BPF LSM", (CONFORMANCE, GUARD), "--kernel 6.12 --no-bpf-lsm"),
    Stage("host", THIS_MACHINE, (CONFORMANCE, "tests/host"), needs_root=True),
    Stage("systemd", "6.12, systemd", (SYSTEMD,), "--kernel 6.12 --systemd", left_out=()),
    Stage("unit", "unit", ("tests/unit",)),
)
SLOW_STAGES = (Stage("6.1-nobpf", "6.1, no BPF LSM", (CONFORMANCE,), "--kernel 6.1 --no-bpf-lsm"),)
# For a machine that is itself a throw-away guest, such as the Vagrantfile's.
DISPOSABLE = Stage("disposable", THIS_MACHINE, ("tests/vm",), needs_root=True)
BY_NAME = {stage.name: stage for stage in (*STAGES, *SLOW_STAGES, DISPOSABLE)}


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="scripts/test", description="Run the tests.")
    parser.add_argument("stages", nargs="*", metavar="STAGE", help=f"of: {', '.join(BY_NAME)}")
    parser.add_argument("--all", action="store_true", help="add the slow and endurance tests")
    parser.add_argument("-k", metavar="EXPRESSION", help="choose tests by name, as pytest does")
    parser.add_argument("--lanes", type=int, default=2, choices=range(1, 8), metavar="N")
    return parser


def _level(options: argparse.Namespace) -> str:
    return "all" if options.all else "test"


def _pytest(stage: Stage, options: argparse.Namespace) -> list[str]:
    command = [PYTHON, "-m", "pytest", "-q", "-ra", "--tb=short", "--durations=15"]
    command += ["-p", "no:cacheprovider", "--continue-on-collection-errors", *stage.paths]
    command += [f"--timeout={SECONDS_PER_SLOW_TEST if options.all else SECONDS_PER_TEST}"]
    command += [f"--ignore={path}" for path in stage.left_out]
    command += [] if options.all else ["-m", "not slow"]
    return command + (["-k", options.k] if options.k else [])


def _command(stage: Stage, options: argparse.Namespace) -> list[str]:
    pytest = _pytest(stage, options)
    if stage.guest is not None:
        script = f'exec {shlex.join(pytest)} --junitxml="$VM_OUT/{stage.name}.xml"'
        guest = [*stage.guest.split(), "--packages", _level(options)]
        return ["scripts/vm", *guest, "--out", str(REPORTS), "--", "sh", "-c", script]
    pytest.append(f"--junitxml={REPORTS / stage.name}.xml")
    if stage is DISPOSABLE:
        pytest = ["env", "ENFORCER_TEST_GUEST=1", "ENFORCER_TEST_TIER=lsm", *pytest]
    if stage.needs_root and os.geteuid() != 0:
        # With sudo's variables, `enforcer run` would run every test's command as the caller.
        forget_sudo = ["env", "-uSUDO_UID", "-uSUDO_GID", "-uSUDO_USER"]
        return ["sudo", *forget_sudo, "PYTHONDONTWRITEBYTECODE=1", *pytest]
    return pytest


def _run_stage(stage: Stage, options: argparse.Namespace) -> list[Case]:
    log, report = REPORTS / f"{stage.name}.log", REPORTS / f"{stage.name}.xml"
    report.unlink(missing_ok=True)
    print(f"{stage.name}: started, log in {log.relative_to(CHECKOUT)}", flush=True)
    started = time.monotonic()
    with log.open("wb") as output:
        command = _command(stage, options)
        status = subprocess.call(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
    cases = read_report(report, strict=bool(os.environ.get("CI"))) if report.exists() else []
    nothing_chosen = status == 5 and options.k
    if (status or not cases) and not nothing_chosen and not _failures(cases):
        cases.append(Case(f"the stage itself (exit status {status})", Outcome.FAILED))
    details = log.read_text(errors="replace") if _failures(cases) else ""
    seconds = time.monotonic() - started
    print(f"{details}{stage.name}: took {seconds:.0f} s ({_tally(cases)})", flush=True)
    return cases


def _failures(cases: list[Case]) -> list[Case]:
    return [case for case in cases if case.outcome is Outcome.FAILED]


def _tally(cases: list[Case]) -> str:
    counts = Counter(case.outcome for case in cases)
    return ", ".join(f"{counts[outcome]} {outcome}" for outcome in Outcome if counts[outcome])


def _compile_for_guests() -> None:
    """Build the C probe and pytest's rewritten bytecode here, where it is quick."""
    environment = {**os.environ, "PYTHONDONTWRITEBYTECODE": "", "ENFORCER_TEST_TIER": "lsm"}
    for arguments in (["tests.support.probe"], ["pytest", "--collect-only", "tests/vm"]):
        # Whatever fails here fails again in the stages, which report it.
        subprocess.run([PYTHON, "-m", *arguments], env=environment, capture_output=True)


def _summarise(results: dict[Stage, list[Case]]) -> bool:
    print(f"\n{rule_table({stage.title: cases for stage, cases in results.items()})}\n")
    for stage, cases in results.items():
        for case in _failures(cases):
            print(f"FAILED in {stage.name}: {case.name}")
    counts = Counter(case.outcome for cases in results.values() for case in cases)
    passed = counts[Outcome.PASSED] + counts[Outcome.REFUSED]
    print(f"{passed} passed, {counts[Outcome.FAILED]} failed, {counts[Outcome.SKIPPED]} skipped")
    return passed > 0 and not counts[Outcome.FAILED]


def main() -> int:
    parser = build_parser()
    options = parser.parse_args()
    if unknown := set(options.stages) - BY_NAME.keys():
        parser.error(f"no stage {unknown.pop()}: choose from {', '.join(BY_NAME)}")
    stages = [BY_NAME[name] for name in dict.fromkeys(options.stages)]
    stages = stages or [*STAGES, *(SLOW_STAGES if options.all else ())]
    os.chdir(CHECKOUT)
    subprocess.run(["scripts/setup", _level(options)], check=True)
    REPORTS.mkdir(parents=True, exist_ok=True)
    if any(stage.guest for stage in stages):
        _compile_for_guests()
    with ThreadPoolExecutor(options.lanes) as lanes:
        cases = list(lanes.map(lambda stage: _run_stage(stage, options), stages))
    return 0 if _summarise(dict(zip(stages, cases, strict=True))) else 1


if __name__ == "__main__":
    try:
        sys.exit(main())
    except subprocess.CalledProcessError as error:
        sys.exit(error.returncode)
