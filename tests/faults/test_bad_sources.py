"""Every source hangs or returns rubbish: no call fails, is late, or is given a false name."""

import socketserver
import threading
from contextlib import ExitStack, contextmanager, suppress

from tests.support.load import under_load
from tests.support.process import serve
from tests.support.scrape import metric
from tests.support.sipp_calls import short_call
from tests.support.sipp_steps import Caller

DEADLINE_S, LEEWAY_S = 0.3, 0.7  # The sources would take 5 s, and the machine may be busy.
EVERYONE = Caller("Stranger", "+4930123456[call_number]")
_OK = b"HTTP/1.1 200 OK\r\nContent-Type: application/json\r\n"
# What a server sends at once, and what it then goes on sending.
MANNERS = {
    "silent": (b"", b""),
    "dripping": (_OK + b"Content-Length: 9000\r\n\r\n", b" "),
    "endless": (_OK + b"\r\n", b"[" * 50_000),
    "not-http": (bytes(range(256)), None),
    "cut-off": (_OK + b'Content-Length: 90\r\n\r\n{"name": "Half', None),
    "error-page": (b"HTTP/1.1 200 OK\r\nContent-Type: text/html\r\n\r\n<h1>Oops</h1>", None),
    "deep": (_OK + b"\r\n" + b"[" * 20_000, None),
}


@contextmanager
def bad_server(first, more):
    over = threading.Event()

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            with suppress(OSError):
                self.request.recv(4096)
                self.request.sendall(first)
                while more is not None and not over.wait(0.1):
                    self.request.sendall(more)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield server.server_address[1]
        finally:
            over.set()
            server.shutdown()


def source(name, kind, *lines):
    """With no breaker, so that every call meets the fault."""
    common = (f'name = "{name}"', f'type = "{kind}"', "timeout_ms = 5000", "breaker_failures = 0")
    return "\n".join(("[[sources]]", *common, *lines, ""))


def test_calls_go_on_at_the_deadline(tmp_path):
    with ExitStack() as running:
        ports = {name: running.enter_context(bad_server(*how)) for name, how in MANNERS.items()}
        toml = f"lookup.deadline_ms = {DEADLINE_S * 1000:.0f}\n"
        for name, port in ports.items():
            url = f'url = "http://127.0.0.1:{port}/{{number}}"'
            toml += source(name, "http", url, 'name_field = "name"')
        database = f'url = "postgresql://ecnam@127.0.0.1:{ports["silent"]}/names"'
        toml += source("sql", "sql", database, 'query = "SELECT name FROM t WHERE n = :number"')
        server = running.enter_context(serve(tmp_path, toml))

        with under_load(tmp_path, server.sip_port, short_call, caller=EVERYONE, rate=20) as load:
            pass

        assert len(load.delays) == 60
        assert DEADLINE_S - 0.02 < min(load.delays) <= max(load.delays) < DEADLINE_S + LEEWAY_S
        assert {invite.from_.name for invite in load.callee.all("INVITE")} == {"Unavailable"}
        for name in MANNERS.keys() - {"silent", "dripping"}:
            assert metric(server, "ecnam_source_queries_total", source=name, status="error") > 50
