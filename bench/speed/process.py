"""A child process that cannot outlive its `with`, and what /proc says of it."""

import os
import re
import signal
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from bench.speed.machine import BenchError, program
from ecnam_compiled import SWITCH

START_WAIT_S, STOP_WAIT_S = 60, 5


@dataclass(frozen=True)
class Process:
    child: subprocess.Popen[bytes]
    log: Path

    def cpu_s(self) -> float:
        """User and system time so far, of all its threads and of the processes that it forked."""
        ticks = 0
        for entry in Path("/proc").glob("[0-9]*"):
            with suppress(OSError):
                if os.getsid(int(entry.name)) == self.child.pid:
                    after_name = (entry / "stat").read_text().rsplit(")", 1)[1].split()
                    ticks += sum(map(int, after_name[11:15]))
        return ticks / os.sysconf("SC_CLK_TCK")

    def resident_bytes(self, *, peak: bool = False) -> int:
        status = Path(f"/proc/{self.child.pid}/status").read_text()
        size = re.search(rf"{'VmHWM' if peak else 'VmRSS'}:\s*(\d+)", status)
        if size is None:
            raise self.failure("has ended")
        return int(size[1]) * 1024

    def wait_until(self, is_ready: Callable[[], object]) -> None:
        deadline = time.monotonic() + START_WAIT_S
        while self.child.poll() is None and time.monotonic() < deadline:
            with suppress(OSError):
                if is_ready():
                    return
            time.sleep(0.05)
        raise self.failure("did not start")

    def failure(self, what: str) -> BenchError:
        return BenchError(f"{self.log.stem} {what}:\n{self.log.read_text('latin-1')[-1500:]}")

    def stop(self) -> None:
        self.child.terminate()
        try:
            self.child.wait(STOP_WAIT_S)
        except subprocess.TimeoutExpired:
            os.killpg(self.child.pid, signal.SIGKILL)
            self.child.wait()


def _without_settings(variables: Mapping[str, str]) -> dict[str, str]:
    return {
        name: text
        for name, text in variables.items()
        if name == SWITCH or not name.startswith("ECNAM_")
    }


@contextmanager
def running(words: Sequence[object], log: Path, *, core: int | None = None) -> Iterator[Process]:
    """Run it in the log's folder, without the ECNAM_ settings of whoever runs the benchmark."""
    pinned = [] if core is None else [program("taskset"), "-c", core]
    with log.open("wb") as output:
        child = subprocess.Popen(
            [str(word) for word in (*pinned, *words)],
            cwd=log.parent,
            env=_without_settings(os.environ),
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    process = Process(child, log)
    try:
        yield process
    finally:
        process.stop()


def is_bound(protocol: str, port: int) -> bool:
    """Say whether a socket has this port, without sending it anything."""
    rows = Path(f"/proc/net/{protocol}").read_text().splitlines()[1:]
    return any(row.split()[1].endswith(f":{port:04X}") for row in rows)
