"""What tests need from outside Python: Debian's programs, and the public data files."""

import os
import shutil
import socket
from pathlib import Path

import pytest


def program(name, package):
    """Return a program's path. Without it a test is skipped, except under CI, where it fails."""
    path = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin:/sbin")
    if path is None:
        message = f"{name} is missing: install Debian's {package}"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(message)
    return path


def public_data(relative):
    """Return a path in the folder of public data, which is not part of the project."""
    folder = os.environ.get("ECNAM_TEST_DATA")
    if not folder:
        pytest.skip("ECNAM_TEST_DATA does not name the folder of public data")
    return Path(folder) / relative


def free_port():
    """Return a loopback port that is free for both UDP and TCP."""
    while True:
        with socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp:
            tcp.bind(("127.0.0.1", 0))
            try:
                udp.bind(tcp.getsockname())
            except OSError:
                continue
            return tcp.getsockname()[1]
