"""`enforcer guard`: the host-wide service, in the foreground."""

import argparse

DEFAULT_METRICS = "127.0.0.1:9714"


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="enforcer guard",
        description="Confine the programs that the policy's guard list names, whoever starts them.",
    )
    add = parser.add_argument
    add("-f", "--file", metavar="POLICY", help="the policy file")
    add("--audit", action="store_true", help="record what would be refused, and refuse nothing")
    add(
        "--metrics",
        metavar="ADDR:PORT",
        default=DEFAULT_METRICS,
        help="where to serve /metrics, or 'off' (default: %(default)s)",
    )
    add("--events", metavar="FILE", help="append every event to FILE as JSON Lines")
    return parser


def main(argv: list[str]) -> int:
    arguments = build_parser().parse_args(argv)
    from enforcer.guard.service import Options, serve

    metrics = None if arguments.metrics == "off" else arguments.metrics
    serve(Options(arguments.file, arguments.audit, metrics, arguments.events))
    return 0
