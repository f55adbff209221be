"""CPU per call of the front and of the workers: python -m bench.front_cost [udp|tcp] [RATE].

SIPp's own scenarios place complete calls on loopback: INVITE, 180, 200, ACK, BYE and 200.
Without a rate they come as fast as they are served, which is when the ceiling matters.
"""

import json
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

from bench.speed.machine import free_port

WORKERS, CALLS, CALLS_AT_ONCE, START_WAIT_S = 2, 3000, 40, 60
_LOOPBACK = ("-i", "127.0.0.1", "-ci", "127.0.0.1", "-mi", "127.0.0.1", "-bind_local")


@contextmanager
def _running(folder: str, *words: object) -> Iterator[subprocess.Popen[bytes]]:
    with subprocess.Popen(list(map(str, words)), cwd=folder, stdout=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.terminate()


def _get(port: int, path: str) -> str:
    deadline = time.monotonic() + START_WAIT_S
    while time.monotonic() < deadline:
        with suppress(OSError):
            url = f"http://127.0.0.1:{port}{path}"
            return str(build_opener(ProxyHandler({})).open(url, timeout=5).read().decode())
        time.sleep(0.1)
    raise SystemExit(f"{path} does not answer")


def _cpu_seconds(port: int) -> tuple[float, float]:
    values = dict(re.findall(r"^(\w+) (\S+)$", _get(port, "/metrics"), re.MULTILINE))
    front = float(values["ecnam_front_cpu_seconds_total"])
    return front, float(values["process_cpu_seconds_total"]) - front


def main(transport: str = "udp", rate: str = "100000") -> None:
    sip, http, caller, callee = (free_port() for _ in range(4))
    sipp = ("sipp", *_LOOPBACK, "-t", f"{transport[0]}1", "-m", CALLS, "-nostdin", "-timeout", 90)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "ecnam.toml").write_text(
            f'workers = {WORKERS}\nlog.level = "warning"\nhttp.listen = "127.0.0.1:{http}"\n'
            f'sip.listen = ["{transport}:127.0.0.1:{sip}"]\n'
            f'sip.next_hop = "sip:127.0.0.1:{callee};transport={transport}"\n'
        )
        with (
            _running(folder, sys.executable, "-m", "ecnam", "serve", "--config", "ecnam.toml"),
            _running(folder, *sipp, "-sn", "uas", "-p", callee),
        ):
            _get(http, "/readyz")
            before = _cpu_seconds(http)
            uac = (
                "-sn",
                "uac",
                "-p",
                caller,
                "-r",
                rate,
                "-l",
                CALLS_AT_ONCE,
                "-s",
                "+13035550188",
            )
            with _running(folder, *sipp, *uac, f"127.0.0.1:{sip}") as calling:
                status = calling.wait()
            after = _cpu_seconds(http)
    front, workers = (round(1000 * (b - a) / CALLS, 3) for a, b in zip(before, after, strict=True))
    print(json.dumps({"front_ms": front, "workers_ms": workers, "all_completed": status == 0}))


if __name__ == "__main__":
    main(*sys.argv[1:])
