"""What the benchmark needs of the machine, and how it describes it."""

import os
import platform
import re
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

PACKAGES = {"sipp": "sip-tester", "kamailio": "kamailio", "wrk": "wrk", "taskset": "util-linux"}
KAMAILIO_SQLITE = "kamailio-sqlite-modules"
SOCKET_BUFFER_BYTES = 4 << 20

_DESCRIBE_PYTHON = """
import platform, sysconfig, aiohttp, ecnam, ecnam_compiled, uvloop
built = sysconfig.get_config_var("CONFIG_ARGS") or ""
flags = [flag for flag in ("--enable-optimizations", "--with-lto") if flag in built]
print(platform.python_implementation(), platform.python_version(), platform.python_compiler(),
      "configured with", " ".join(flags) or "neither --enable-optimizations nor --with-lto")
print(f"uvloop {uvloop.__version__}, aiohttp {aiohttp.__version__}, ecnam in {ecnam.__path__[0]}")
print("The SIP path is", ecnam_compiled.describe())
"""


class BenchError(Exception):
    """A figure cannot be taken. The text says why."""


def program(name: str) -> str:
    path = shutil.which(name, path=f"{os.environ.get('PATH', '')}:/usr/sbin:/sbin")
    if path is None:
        raise BenchError(f"{name} is missing: install Debian's {PACKAGES[name]}")
    return path


def free_port() -> int:
    """Return a loopback port that is free for both UDP and TCP."""
    while True:
        with socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp:
            tcp.bind(("127.0.0.1", 0))
            try:
                udp.bind(tcp.getsockname())
            except OSError:
                continue
            return int(tcp.getsockname()[1])


def split_cores() -> int:
    """Keep this process and all that it starts on one core. Return another, for the servers."""
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < 2:
        raise BenchError("two cores are needed: one for the server and one for the load")
    os.sched_setaffinity(0, {cores[-1]})  # The farthest apart, so seldom two threads of one core.
    return cores[0]


def stolen_s() -> float:
    """The time for which a hypervisor has kept our cores waiting, which no server can help."""
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


def describe(python: str) -> str:
    try:
        with tempfile.TemporaryDirectory() as elsewhere:
            found = subprocess.run(
                [python, "-c", _DESCRIBE_PYTHON], cwd=elsewhere, capture_output=True, text=True
            )
    except OSError as error:
        raise BenchError(f"cannot run {python}: {error.strerror}") from None
    if found.returncode:
        cause = found.stderr.strip().rpartition("\n")[2]
        raise BenchError(f"{python} must have ecnam installed: {cause}")
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    buffer = int(Path("/proc/sys/net/core/rmem_max").read_text())
    return (
        f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores, "
        f"{memory / 1e9:.0f} GB, Linux {platform.release()}, net.core.rmem_max {buffer}\n"
        f"{found.stdout}Load average at the start: {os.getloadavg()[0]:.1f}"
    )


def version_of(name: str) -> str:
    said = subprocess.run([program(name), "-v"], capture_output=True, text=True).stdout
    version = re.search(r"\d+\.\d+\.\d+", said)
    return f"{name} {version[0] if version else '(version unknown)'}"
