"""Fuzz each parser with atheris: python -m fuzz [SECONDS] [TARGET...]."""

import argparse
import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

from ecnam_compiled import SWITCH
from fuzz import TARGETS

FINDINGS = Path(__file__).parent / "findings"
LIMITS = ("-max_len=4096", "-timeout=10", "-rss_limit_mb=1024")


def fuzz(target: str, seconds: int) -> bool:
    """Return whether it held. libFuzzer ends its process, so each target has its own."""
    kept = FINDINGS / target
    kept.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(prefix="ecnam-fuzz-") as folder:
        command = [sys.executable, "-m", "fuzz.engine", target, folder, *LIMITS]
        command += [f"-max_total_time={seconds}", f"-artifact_prefix={kept}/"]
        env = {SWITCH: "0", **os.environ}  # Only interpreted code tells atheris what it covers.
        run = subprocess.run(command, env=env, capture_output=True, errors="replace", check=False)
    lines = run.stderr.splitlines()
    if run.returncode:
        print(f"{target}: FAILED", run.stdout, *lines[-8:], sep="\n", flush=True)
    else:
        print(f"{target}: {lines[-1]}", flush=True)
    return not run.returncode


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m fuzz", description=__doc__)
    parser.add_argument("seconds", nargs="?", type=int, default=60, help="for each target")
    parser.add_argument("targets", nargs="*", default=TARGETS, help=", ".join(TARGETS))
    given = parser.parse_args()
    if given.seconds < 1:  # To libFuzzer, 0 means for ever.
        parser.error("give 1 second or more")
    if unknown := set(given.targets) - set(TARGETS):
        parser.error(f"{min(unknown)} is not one of {', '.join(TARGETS)}")
    if find_spec("atheris") is None:
        parser.error("it needs atheris: pip install atheris")
    held = [fuzz(target, given.seconds) for target in given.targets]
    sys.exit(0 if all(held) else 1)


if __name__ == "__main__":
    main()
