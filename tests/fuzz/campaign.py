"""A bounded, coverage-guided run of each parser. `scripts/fuzz` starts this."""

import argparse
import subprocess
import sys
from pathlib import Path

WORK = Path("build/fuzz")
NAMES = ("policy", "endpoint", "wire", "importers", "seccomp", "control", "btf")


def fuzz(name, seconds):
    """Does not return: libFuzzer ends the process."""
    import atheris

    with atheris.instrument_imports(include=["enforcer"]):
        from tests.fuzz.targets import TARGETS

    corpus = WORK / name
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(TARGETS[name].seeds):
        (corpus / f"seed-{number}").write_bytes(seed)
    limits = [f"-max_total_time={seconds}", "-max_len=4096", "-timeout=10"]
    arguments = [sys.argv[0], str(corpus), f"-artifact_prefix={corpus}-", *limits]
    atheris.Setup(arguments, TARGETS[name].check)
    atheris.Fuzz()


def passes(name, seconds):
    command = [sys.executable, "-m", __spec__.name, "--here", f"--seconds={seconds}", name]
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, check=False)
    lines = done.stdout.decode(errors="replace").splitlines()
    print(f"{name}: " + ("\n".join(["FAILED", *lines[-40:]]) if done.returncode else lines[-1]))
    return done.returncode == 0


def main():
    parser = argparse.ArgumentParser(
        prog="scripts/fuzz", description=f"Fuzz the parsers. Failing inputs are left in {WORK}."
    )
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=", ".join(NAMES))
    parser.add_argument("--seconds", type=int, default=60, help="for each target (default: 60)")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.seconds < 1 or not set(arguments.targets) <= set(NAMES):
        parser.error(f"give at least 1 second, and targets from: {', '.join(NAMES)}")
    if arguments.here:
        fuzz(arguments.targets[0], arguments.seconds)
    results = [passes(name, arguments.seconds) for name in arguments.targets or NAMES]
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
