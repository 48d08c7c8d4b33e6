"""The flags of `enforcer run` that report what the command did."""

import argparse

from enforcer.observe.observer import Observer
from enforcer.observe.reporting import LogObserver, TerminalObserver


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reports").add_argument
    add("--events", metavar="FILE", help="append every event to FILE as JSON Lines")
    add("--status-fd", metavar="N", type=int, help="write start and exit to descriptor N as JSON")
    add("-q", "--quiet", action="store_true", help="print no denials and no summary")
    add("--no-summary", action="store_true", help="print denials, but no summary after the run")


def observers_for(arguments: argparse.Namespace) -> list[Observer]:
    """Opens the files that the flags name, so call it before anything else is set up."""
    observers: list[Observer] = []
    if not arguments.quiet:
        observers.append(TerminalObserver(summary=not arguments.no_summary))
    if arguments.events is not None:
        observers.append(LogObserver(arguments.events))
    # Last, so that every report is complete when the caller reads the exit line.
    if arguments.status_fd is not None:
        from enforcer.observe.status import StatusWriter

        observers.append(StatusWriter(arguments.status_fd))
    return observers
