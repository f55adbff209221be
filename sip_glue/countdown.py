"""Timers that cost next to nothing to start and stop, as a call needs a dozen and few run out.

All that wait for the same time run out in the order in which they began. So they stand in one
queue, and only its head needs a timer of the clock.
"""

from abc import abstractmethod
from collections import OrderedDict

from sip_glue.timing import Clock

_EARLY_S = 0.001  # An event loop's timers are no finer.
_SLACK = 1 / 256  # How late a timer may be, as a share of its time, so that many share a wake-up.


class Timed:
    """Something with one timer. A subclass begins with `countdown = None`."""

    __slots__ = ("countdown",)
    countdown: "Countdown | None"

    @abstractmethod
    def on_time(self) -> None: ...

    def wait_for(self, countdown: "Countdown | None") -> None:
        """Start the timer afresh, or with None stop it."""
        if self.countdown is not None:
            del self.countdown.due[self]
        self.countdown = countdown
        if countdown is not None:
            countdown.due[self] = countdown.now() + countdown.seconds
            if not countdown.is_running:
                countdown.run_in(countdown.seconds)


class Countdown:
    __slots__ = ("_clock", "due", "is_running", "now", "seconds")

    def __init__(self, clock: Clock, seconds: float) -> None:
        self._clock, self.now, self.seconds = clock, clock.time, seconds
        self.due: OrderedDict[Timed, float] = OrderedDict()
        self.is_running = False

    def run_in(self, seconds: float) -> None:
        self.is_running = True
        self._clock.call_later(seconds, self._run)

    def _run(self) -> None:
        due, now = self.due, self.now()
        try:
            while due and due[timed := next(iter(due))] <= now + _EARLY_S:
                del due[timed]
                timed.countdown = None
                timed.on_time()
        finally:
            self.is_running = False
            if due:
                self.run_in(max(next(iter(due.values())) - now, self.seconds * _SLACK))


class Countdowns(dict[float, Countdown]):
    """By their length in seconds, which must come from the settings and not from a message."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock

    def __missing__(self, seconds: float) -> Countdown:
        countdown = self[seconds] = Countdown(self._clock, seconds)
        return countdown
