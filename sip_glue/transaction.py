"""What the four transaction machines share."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

from sip_glue.endpoint import Flow
from sip_glue.network import Network
from sip_glue.stats import Stats
from sip_glue.timing import STOPPED, Clock, Timer, Timing


class State(Enum):
    """The states of RFC 3261 §17, and Accepted from RFC 6026."""

    CALLING = auto()
    TRYING = auto()
    PROCEEDING = auto()
    ACCEPTED = auto()
    COMPLETED = auto()
    CONFIRMED = auto()
    TERMINATED = auto()


@dataclass(frozen=True, slots=True)
class Surroundings:
    network: Network
    clock: Clock
    timing: Timing
    stats: Stats


class Transaction:
    __slots__ = ("_around", "_expiry", "_forget", "_resending", "flow", "state")

    def __init__(
        self, around: Surroundings, flow: Flow, state: State, forget: Callable[[], object]
    ) -> None:
        self._around, self.flow, self.state, self._forget = around, flow, state, forget
        self._expiry: Timer = STOPPED
        self._resending: Timer = STOPPED

    def _enter(self, state: State) -> None:
        self.state = state
        self._expiry.cancel()
        self._resending.cancel()
        self._expiry = self._resending = STOPPED

    def _linger(self, state: State, seconds: float) -> None:
        """Stay for the messages that may still be on their way, then end."""
        self._enter(state)
        self._expiry = self._around.clock.call_later(seconds, self.terminate)

    def _absorb(self, state: State, seconds: float) -> None:
        """Stay for retransmissions, of which a reliable transport has none: D, I, J and K."""
        if self.flow.reliable:
            self.terminate()
        else:
            self._linger(state, seconds)

    def terminate(self) -> None:
        if self.state is not State.TERMINATED:
            self._enter(State.TERMINATED)
            self._forget()
