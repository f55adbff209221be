"""The servers under test. Each run starts a new process on new data, pinned to the server core."""

import http.client
import json
import shutil
import socket
import sqlite3
import sys
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from bench.speed import names
from bench.speed.machine import KAMAILIO_SQLITE, BenchError, free_port, program
from bench.speed.process import Process, is_bound, running

HERE = Path(__file__).resolve().parent
_SPENT_REQUEST = (
    "OPTIONS sip:127.0.0.1 SIP/2.0\r\nVia: SIP/2.0/UDP 127.0.0.1:{port};branch=z9hG4bKready\r\n"
    "Max-Forwards: 0\r\nFrom: <sip:a@127.0.0.1>;tag=1\r\nTo: <sip:b@127.0.0.1>\r\n"
    "Call-ID: ready\r\nCSeq: 1 OPTIONS\r\nContent-Length: 0\r\n\r\n"
)


@dataclass(frozen=True)
class Server:
    process: Process
    sip_port: int
    http_port: int = 0

    def request(self, path: str, put: object = None) -> str:
        """Return the body of a 2xx. Raise OSError for anything else."""
        with closing(http.client.HTTPConnection("127.0.0.1", self.http_port, timeout=30)) as link:
            if put is None:
                link.request("GET", path)
            else:
                link.request("PUT", path, json.dumps(put), {"Content-Type": "application/json"})
            response = link.getresponse()
            if response.status >= 300:
                raise OSError(f"{path} was answered with {response.status}")
            return response.read().decode()

    def metric(self, name: str) -> float:
        """Return the sum of its series."""
        lines = self.request("/metrics").splitlines()
        series = [line for line in lines if line.startswith((f"{name} ", f"{name}{{"))]
        if not series:
            raise BenchError(f"the server has no metric {name}")
        return sum(float(line.rpartition(" ")[2]) for line in series)


@dataclass
class Rig:
    work: Path
    python: str = sys.executable
    core: int | None = None
    directory_size: int = names.DIRECTORY_SIZE

    @contextmanager
    def folder(self) -> Iterator[Path]:
        with tempfile.TemporaryDirectory(dir=self.work) as folder:
            yield Path(folder)

    @contextmanager
    def importing(self, folder: Path, count: int) -> Iterator[Process]:
        """Start to import this many names into `folder / "data"`."""
        names.write_directory(folder / "names.csv", count)
        (folder / "import.toml").touch()
        words = (self.python, "-m", "ecnam", "import", "names", "names.csv", "--config")
        with running([*words, "import.toml"], folder / "import.log", core=self.core) as process:
            yield process
        (folder / "names.csv").unlink()

    @contextmanager
    def ecnam(self, toml: str = "", *, data: Path | None = None) -> Iterator[Server]:
        """`toml` continues the `[sip]` table. The rest is as by default."""
        with self.folder() as folder:
            data = data or shutil.copytree(self._ecnam_data, folder / "data")
            sip_port, http_port = free_port(), free_port()
            (folder / "ecnam.toml").write_text(
                f'data_dir = "{data}"\n[http]\nlisten = "127.0.0.1:{http_port}"\n'
                f'[sip]\nlisten = ["udp:127.0.0.1:{sip_port}"]\nrecord_route = true\n'
                f"udp_mtu = 0\n{toml}"  # Like Kamailio, it keeps a large INVITE on UDP.
            )
            words = (self.python, "-m", "ecnam", "serve", "--config", "ecnam.toml")
            with running(words, folder / "ecnam.log", core=self.core) as process:
                server = Server(process, sip_port, http_port)
                process.wait_until(lambda: server.request("/readyz"))
                yield server

    @contextmanager
    def kamailio(self) -> Iterator[Server]:
        port = free_port()
        with self.folder() as folder:
            words = (
                *(program("kamailio"), "-DD", "-E", "-f", HERE / "kamailio.cfg", "-Y", folder),
                *("-m", 2048, "-x", "tlsf", "-X", "tlsf"),  # Its default allocator is slower.
                *("-A", f"PORT=udp:127.0.0.1:{port}"),
                *("-A", f'DATABASE="directory=>sqlite:///{self._kamailio_data}"'),
            )
            with running(words, folder / "kamailio.log", core=self.core) as process:
                try:
                    process.wait_until(lambda: _answers(port))
                except BenchError:
                    if "db_sqlite" in process.log.read_text("latin-1"):
                        hint = f"Kamailio cannot use SQLite: install Debian's {KAMAILIO_SQLITE}"
                        raise BenchError(hint) from None
                    raise
                yield Server(process, port)

    @contextmanager
    def bare_http(self) -> Iterator[Server]:
        port = free_port()
        words = (self.python, "-P", HERE / "bare_http.py", port)
        with self.folder() as folder, running(words, folder / "bare.log", core=self.core) as bare:
            bare.wait_until(lambda: is_bound("tcp", port))
            yield Server(bare, 0, port)

    @contextmanager
    def source(self, seconds: float) -> Iterator[str]:
        """Run a source that takes this long. Yield the start of its `[[sources]]` table."""
        port = free_port()
        words = (sys.executable, "-P", HERE / "slow_source.py", port, seconds, names.UNKNOWN)
        with self.folder() as folder, running(words, folder / "source.log") as process:
            process.wait_until(lambda: is_bound("tcp", port))
            url = f"http://127.0.0.1:{port}/{{digits}}"
            yield f'[[sources]]\nname = "outside"\ntype = "http"\nurl = "{url}"\n'

    @cached_property
    def _ecnam_data(self) -> Path:
        folder = Path(tempfile.mkdtemp(dir=self.work))
        with self.importing(folder, self.directory_size) as process:
            if process.child.wait():
                raise process.failure("failed")
        return folder / "data"

    @cached_property
    def _kamailio_data(self) -> Path:
        path = self.work / "kamailio.db"
        rows = ((each, names.name_of(each)) for each in names.scattered(self.directory_size))
        with closing(sqlite3.connect(path)) as database, database:
            database.execute("CREATE TABLE names (number TEXT PRIMARY KEY, name TEXT)")
            database.executemany("INSERT INTO names VALUES (?, ?)", rows)
        return path


def _answers(port: int) -> bool:
    with socket.socket(type=socket.SOCK_DGRAM) as asker:
        asker.settimeout(0.5)
        asker.connect(("127.0.0.1", port))
        asker.send(_SPENT_REQUEST.format(port=asker.getsockname()[1]).encode())
        return asker.recv(4096).startswith(b"SIP/2.0")
