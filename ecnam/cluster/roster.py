"""Which other nodes there are, so that we can tell "nobody has it" from "somebody is silent"."""

from dataclasses import dataclass, field

BEAT_S = 1.0
SILENT_S = 3 * BEAT_S
# A silent node may be dead, or cut off and still serving. After this long we take it for dead.
GONE_S = 300.0
MAX_NODES = MAX_PROCESSES = 256


@dataclass(slots=True)
class _Node:
    workers: int = 1
    heard: dict[str, float] = field(default_factory=dict)  # By process. The latest last.

    @property
    def last_heard(self) -> float:
        return max(self.heard.values(), default=-GONE_S)


class Roster:
    """It is told the time. Only while we could have heard a node does its silence count."""

    def __init__(self) -> None:
        self._nodes: dict[str, _Node] = {}
        self._listening_since = 0.0
        self.ever_met = False

    def listen(self, *, now: float) -> None:
        self._listening_since = now

    def hear(self, node: str, process: str, workers: int, *, now: float) -> bool:
        """Say whether the process is new to us."""
        self.ever_met = True
        entry = self._nodes.pop(node, _Node())
        self._nodes[node] = entry
        is_new = entry.heard.pop(process, None) is None
        entry.workers, entry.heard[process] = workers, now
        if len(entry.heard) > MAX_PROCESSES:
            del entry.heard[next(iter(entry.heard))]
        if len(self._nodes) > MAX_NODES:
            del self._nodes[next(iter(self._nodes))]
        return is_new

    def leave(self, node: str, process: str, *, now: float) -> None:
        """A node leaves with the last of its workers."""
        if entry := self._nodes.get(node):
            entry.heard.pop(process, None)
            if now - entry.last_heard > SILENT_S:
                del self._nodes[node]

    def expected(self, *, now: float) -> dict[str, int]:
        """The nodes that may be serving calls, with the workers that each has."""
        if now - self._listening_since > GONE_S:
            self._nodes = {k: n for k, n in self._nodes.items() if now - n.last_heard <= GONE_S}
        return {name: node.workers for name, node in self._nodes.items()}

    def lively(self, *, now: float) -> dict[str, int]:
        """Those of them that are worth waiting for."""
        return {k: n.workers for k, n in self._nodes.items() if now - n.last_heard <= SILENT_S}
