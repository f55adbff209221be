"""What an import did."""

from bisect import insort
from dataclasses import dataclass, field

MAX_PROBLEMS = 100


@dataclass(slots=True)
class ImportReport:
    added: int = 0
    changed: int = 0
    unchanged: int = 0
    skipped: int = 0
    # (row, reason) of the first skipped rows. `skipped` counts them all.
    problems: list[tuple[int, str]] = field(default_factory=list)

    def skip(self, row: int, reason: str) -> None:
        self.skipped += 1
        insort(self.problems, (row, reason))
        del self.problems[MAX_PROBLEMS:]
