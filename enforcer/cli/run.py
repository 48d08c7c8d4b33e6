"""`enforcer run`: one command in a sandbox."""

import argparse
import os
import sys
from typing import NoReturn

from enforcer.cli import isolation_flags, run_reports
from enforcer.cli.backends import choose_backend
from enforcer.errors import EnforcerError, SetupError
from enforcer.observe.observer import Observer
from enforcer.policy.load import load_profile
from enforcer.sandbox.run import NOT_SET_UP, Job, report_failure, run_command, warn

_LISTS = (
    ("read", "PATH", "may be read"),
    ("write", "PATH", "may be read and written"),
    ("execute", "PATH", "may be read and executed"),
    ("deny", "PATH", "is out of reach"),
    ("allow", "ENDPOINT", "may be connected to, as in example.test:443"),
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """Status 2 could be the command's own."""
        self.exit(NOT_SET_UP, f"enforcer: {message}\n  see: enforcer run --help\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="enforcer run",
        usage="%(prog)s [-f POLICY] [-p PROFILE] [flags] -- COMMAND...",
        description="Run one command in a sandbox.",
        epilog="Exits with the command's status, 124 at the wall clock, 137 at another limit, 125 "
        "if the sandbox could not be set up, 126 if not executable and 127 if not found.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("-f", "--policy", metavar="POLICY", help="the policy file")
    add("-p", "--profile", metavar="PROFILE", help="default: the guard's for the command, if any")
    add("--best-effort", action="store_true", help="run even if a rule cannot be held, and list it")
    add("command", nargs=argparse.REMAINDER, help=argparse.SUPPRESS)
    add = parser.add_argument_group("additions to the profile").add_argument
    for name, metavar, text in _LISTS:
        add(f"--{name}", action="append", default=[], metavar=metavar, help=text)
    add("--timeout", metavar="TIME", help="the wall-clock limit, as in 30s")
    add("--memory", metavar="SIZE", help="the memory limit, as in 100MiB")
    add("--audit", action="store_true", help="record what would be refused, and refuse nothing")
    run_reports.add_arguments(parser)
    isolation_flags.add_arguments(parser)
    return parser


def main(argv: list[str]) -> int:
    _occupy_closed_streams()
    parser = build_parser()
    arguments = parser.parse_args(argv)
    command = arguments.command[1:] if arguments.command[:1] == ["--"] else arguments.command
    if not command:
        parser.error("no command to run")
    observers: list[Observer] = []
    try:
        observers = run_reports.observers_for(arguments)
        job = _job(arguments, command)._replace(observers=observers)
        backend, obstacle = choose_backend()
    except EnforcerError as error:
        return report_failure(observers, error)
    if obstacle:
        cause = obstacle.cause.splitlines()[0]
        warn(f"running with no network and no cgroup: {cause}\n  {obstacle.fix}")
    status = run_command(job, backend)
    if outlet := sys.modules.get("enforcer.observe.outlet"):
        outlet.stderr.flush()
    return status


def _occupy_closed_streams() -> None:
    """Our own descriptors must not take their numbers. The command finds them closed again."""
    while (fd := os.open(os.devnull, os.O_RDWR)) <= 2:
        pass
    os.close(fd)


def _job(arguments: argparse.Namespace, command: list[str]) -> Job:
    try:
        cwd = os.getcwd()
    except FileNotFoundError:
        raise SetupError("the working directory has been removed", "change to another") from None
    profile = load_profile(arguments.policy, arguments.profile, command)
    names = (*(name for name, _, _ in _LISTS), "timeout", "memory", "audit")
    flags = {name: getattr(arguments, name) for name in names}
    if any(value or value == "" for value in flags.values()):
        from enforcer.policy.flags import with_flags

        profile = with_flags(profile, cwd=cwd, **flags)
    profile, cwd = isolation_flags.with_isolation_flags(profile, arguments, cwd)
    return Job(command, profile, cwd, best_effort=arguments.best_effort)
