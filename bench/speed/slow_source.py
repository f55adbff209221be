"""An HTTP source that takes its time: python slow_source.py PORT SECONDS UNKNOWN_AREA.

Each name ends with the microseconds that the source really took, counted from the kernel's stamp
on the request. So a wait for its own core is the source's time, and not the server's.
"""

import asyncio
import socket
import struct
import sys
import time
from contextlib import suppress

SO_TIMESTAMPNS = 35


class SlowSource:
    def __init__(self, port: int, seconds: float, unknown_area: str) -> None:
        self._seconds, self._unknown_area = seconds, unknown_area
        self.loop = asyncio.new_event_loop()
        self._listener = socket.create_server(("127.0.0.1", port), backlog=1024)
        self._listener.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
        self._listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.loop.add_reader(self._listener, self._accept)

    def _accept(self) -> None:
        link, _ = self._listener.accept()
        self.loop.add_reader(link, self._read, link)

    def _read(self, link: socket.socket) -> None:
        request = b""
        with suppress(ConnectionError):  # On loopback a small GET comes whole.
            request, stamps, _, _ = link.recvmsg(4096, 64)
        if not request:
            self.loop.remove_reader(link)
            link.close()
            return
        seconds, nanoseconds = struct.unpack("ll", stamps[0][2]) if stamps else (time.time(), 0)
        came = seconds + nanoseconds / 1e9
        national = request.split()[1].decode().removeprefix("/1")
        self.loop.call_later(came + self._seconds - time.time(), self._answer, link, national, came)

    def _answer(self, link: socket.socket, national: str, came: float) -> None:
        name = f"Line {national} took {(time.time() - came) * 1e6:.0f}"
        body = "" if national.startswith(self._unknown_area) else name
        head = f"HTTP/1.1 200 OK\r\nContent-Type: text/plain\r\nContent-Length: {len(body)}"
        with suppress(OSError):
            link.sendall(f"{head}\r\n\r\n{body}".encode())


if __name__ == "__main__":
    SlowSource(int(sys.argv[1]), float(sys.argv[2]), sys.argv[3]).loop.run_forever()
