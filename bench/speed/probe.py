"""How long the server holds an INVITE, seen from outside.

The probe is caller and callee of a few calls of its own. The kernel stamps each INVITE as it leaves
and as it comes back, so the time does not depend on when the probe itself gets to run.
"""

import math
import random
import re
import select
import socket
import struct
import time
from collections.abc import Iterator
from dataclasses import dataclass

from bench.speed import names, scenarios
from bench.speed.machine import BenchError

RATE = 100
LAST_WAIT_S = 2
# From linux/net_tstamp.h.
SO_TIMESTAMPING, STAMP_SENT, STAMP_RECEIVED, REPORT_STAMPS, NO_PAYLOAD = 37, 2, 8, 16, 2048

_CALL = re.compile(r"^Call-ID: probe-(\d+)", re.MULTILINE)
_SHOWN = re.compile(r'^From: *"(Line \d+)(?: took (\d+))?"', re.MULTILINE)
_TO_TAG = re.compile(r"^To:.*?(;tag=\w+)", re.MULTILINE)
_COPIED = ("Via:", "From:", "To:", "Call-ID:", "CSeq:")


@dataclass
class Sample:
    caller: str
    sent_ns: int
    added_s: float = math.inf  # Without the source's time. It stays so if no right name arrives.
    source_s: float = 0.0


def probe(port: int, callers: Iterator[str], seconds: float) -> list[Sample]:
    with socket.socket(type=socket.SOCK_DGRAM) as link:
        link.bind(("127.0.0.1", 0))
        flags = STAMP_RECEIVED | REPORT_STAMPS | NO_PAYLOAD
        link.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPING, flags)
        phone, pace = _Phone(link, port), random.Random(0)
        due = time.monotonic() + 0.1  # The kernel takes a moment to begin stamping.
        for _ in range(round(RATE * seconds)):
            phone.serve_until(due)
            phone.call(next(callers))
            due += pace.expovariate(RATE)  # At random, so as not to fall in step with SIPp.
        give_up = time.monotonic() + LAST_WAIT_S
        while time.monotonic() < give_up and len(phone.arrived) < len(phone.samples):
            phone.serve_until(time.monotonic() + 0.05)
        return phone.samples


class _Phone:
    def __init__(self, link: socket.socket, port: int) -> None:
        self._link, self._server = link, ("127.0.0.1", port)
        self.samples: list[Sample] = []
        self.arrived: set[int] = set()

    def call(self, caller: str) -> None:
        message = self._fill(scenarios.invite(scenarios.NAMED), len(self.samples), caller)
        stamp_it = (socket.SOL_SOCKET, SO_TIMESTAMPING, struct.pack("I", STAMP_SENT))
        self._link.sendmsg([message], [stamp_it], 0, self._server)
        try:
            notes = self._link.recvmsg(0, 512, socket.MSG_ERRQUEUE | socket.MSG_DONTWAIT)[1]
        except BlockingIOError:
            notes = []
        self.samples.append(Sample(caller, _stamp_in(notes)))

    def serve_until(self, due: float) -> None:
        while select.select([self._link], [], [], max(0, due - time.monotonic()))[0]:
            data, notes, _, _ = self._link.recvmsg(65_535, 512)
            message = data.decode()
            if not (call := _CALL.search(message)):
                continue
            index = int(call[1])
            if message.startswith("INVITE"):
                self._note(index, message, _stamp_in(notes))
                self._link.sendto(_busy(message), self._server)
            elif re.match("SIP/2.0 [3-6]", message) and (tag := _TO_TAG.search(message)):
                ack = scenarios.in_transaction("ACK", tag[1])
                self._link.sendto(self._fill(ack, index, self.samples[index].caller), self._server)

    def _note(self, index: int, invite: str, came_ns: int) -> None:
        sample, shown = self.samples[index], _SHOWN.search(invite)
        if index not in self.arrived and shown and shown[1] == names.name_of(sample.caller):
            sample.source_s = int(shown[2] or 0) / 1e6
            sample.added_s = (came_ns - sample.sent_ns) / 1e9 - sample.source_s
        self.arrived.add(index)

    def _fill(self, template: str, index: int, caller: str) -> bytes:
        own_port = self._link.getsockname()[1]
        text = template.replace("\n", "\r\n")
        values = {
            "field0": caller,
            "called": scenarios.NAMED.called,
            "call_id": f"probe-{index}",
            "call_number": index,
            "pid": 0,
            "local_port": own_port,
            "remote_port": self._server[1],
            "far_end": f"127.0.0.1:{own_port}",
            "len": len(text.partition("\r\n\r\n")[2]),
        }
        return re.sub(r"\[(\w+)\]", lambda keyword: str(values[keyword[1]]), text).encode()


def _busy(invite: str) -> bytes:
    copied = (line for line in invite.split("\r\n") if line.startswith(_COPIED))
    lines = (line + ";tag=probe" * line.startswith("To:") for line in copied)
    return "\r\n".join(["SIP/2.0 486 Busy Here", *lines, "Content-Length: 0\r\n\r\n"]).encode()


def _stamp_in(notes: list[tuple[int, int, bytes]]) -> int:
    for level, kind, data in notes:
        if (level, kind) == (socket.SOL_SOCKET, SO_TIMESTAMPING):
            seconds, nanoseconds = struct.unpack_from("ll", data)
            return int(seconds * 1_000_000_000 + nanoseconds)
    raise BenchError("this kernel does not stamp datagrams on loopback")
