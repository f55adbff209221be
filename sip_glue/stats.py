"""Counts of traffic, with bounded keys, for whoever exports metrics."""

from itertools import product

METHODS = (
    *("INVITE", "ACK", "BYE", "CANCEL", "OPTIONS", "REGISTER", "PRACK", "UPDATE", "INFO"),
    *("REFER", "SUBSCRIBE", "NOTIFY", "MESSAGE", "PUBLISH", "other"),
)
_COUNTED = frozenset(METHODS)
DIRECTIONS = ("in", "out")
REFUSALS = ("malformed", "untrusted", "overloaded", "stray", "internal_error")


class Stats:
    def __init__(self) -> None:
        self.requests = dict.fromkeys(product(DIRECTIONS, METHODS), 0)
        self.responses = dict.fromkeys(product(DIRECTIONS, range(1, 7)), 0)  # By first digit.
        self.retransmissions = dict.fromkeys(DIRECTIONS, 0)
        self.refused = dict.fromkeys(REFUSALS, 0)

    def count_request(self, direction: str, method: str) -> None:
        self.requests[direction, method if method in _COUNTED else "other"] += 1

    def count_response(self, direction: str, status: int) -> None:
        self.responses[direction, status // 100] += 1
