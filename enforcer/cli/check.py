"""`enforcer check`: validate a policy."""

import argparse
import json
import sys
from typing import Any

from enforcer.observe.text import printable
from enforcer.policy.cautions import cautions
from enforcer.policy.load import PolicyFile
from enforcer.policy.reader import PolicyReader
from enforcer.policy.schema import profile_as_written


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="enforcer check", description="Validate a policy. Needs no root and no network."
    )
    parser.add_argument("-f", "--file", metavar="POLICY", help="the policy, if not the system's")
    parser.add_argument("-p", "--profile", help="only this profile, which may be a stock one")
    parser.add_argument("--json", action="store_true", help="print the resolved policy")
    return parser


def main(argv: list[str]) -> int:
    arguments = build_parser().parse_args(argv)
    file = PolicyFile(arguments.file)
    reader = file.reader()
    names = _names_in_use(reader) if arguments.profile is None else [arguments.profile]
    warnings = (line for name in names for line in cautions(reader.profile(name)))
    for line in dict.fromkeys(warnings):
        print(f"enforcer: warning: {printable(line)}", file=sys.stderr)
    if arguments.json:
        print(json.dumps(_resolved(reader, names), indent=2))
    else:
        profiles = _counted(len(names), "profile", "profiles")
        entries = _counted(len(reader.guard), "guard entry", "guard entries")
        print(f"{printable(file.path)}: valid ({profiles}, {entries})")
    return 0


def _names_in_use(reader: PolicyReader) -> list[str]:
    return list(dict.fromkeys((*reader.own_names(), *(rule.profile for rule in reader.guard))))


def _counted(number: int, one: str, several: str) -> str:
    return f"{number} {one if number == 1 else several}"


def _resolved(reader: PolicyReader, names: list[str]) -> dict[str, Any]:
    """Itself a valid policy, with the same meaning and no `extends`."""
    guard = [
        {key: value for key, value in rule._asdict().items() if key != "source"}
        for rule in reader.guard
        if rule.profile in names
    ]
    profiles = {name: profile_as_written(reader.profile(name)) for name in names}
    return {"version": 1, "profiles": profiles, "guard": guard}
