"""Runs a script in a network namespace of its own, where loopback is all there is."""

import fcntl
import os
import runpy
import socket
import struct
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.needs import program

_MARK = "TESTS_LOOPBACK_ONLY"
_SIOCSIFFLAGS, _IFF_UP = 0x8914, 1


def is_loopback_only():
    return _MARK in os.environ


def run_on_loopback_only(script, *arguments):
    """Return what the script printed. If it fails, so does the test."""
    # With its own process namespace too, nothing that it started can outlive it.
    unshare = [
        program("unshare", "util-linux"),
        "--map-root-user",
        "--net",
        "--pid",
        "--kill-child",
    ]
    trial = subprocess.run([*unshare, "true"], capture_output=True, text=True, check=False)
    if trial.returncode:
        message = f"this machine allows no network namespace: {trial.stderr}"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(message)
    result = subprocess.run(
        [*unshare, sys.executable, "-m", __name__, script, *arguments],
        cwd=Path(__file__).parents[2],
        env=os.environ | {_MARK: "1"},
        capture_output=True,
        encoding="utf-8",
        timeout=120,
        check=False,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


if __name__ == "__main__":
    with socket.socket() as handle:
        fcntl.ioctl(handle, _SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", _IFF_UP))
    del sys.argv[0]
    runpy.run_path(sys.argv[0], run_name="__main__")
