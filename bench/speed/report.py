"""The table of results."""

import math
import sys
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

Verdict = Literal["yes, and the aim", "yes", "NO", "unsure"]


@dataclass(frozen=True, kw_only=True)
class Row:
    measure: str
    ours: str = ""
    baseline: str = ""
    figure: str = ""
    bound: str = ""
    verdict: Verdict
    note: str = ""

    @property
    def reached(self) -> bool:
        return self.verdict.startswith("yes")


def percentile(values: Sequence[float], percent: int) -> float:
    """By nearest rank, so it is always a value that was measured."""
    return sorted(values)[math.ceil(len(values) * percent / 100) - 1]


def at_most(figure: float, bound: float, aim: float = -math.inf, *, failed: int = 0) -> Verdict:
    if failed or not figure <= bound:
        return "NO"
    return "yes, and the aim" if figure <= aim else "yes"


def at_least(figure: float, bound: float, aim: float, *, failed: int = 0) -> Verdict:
    return at_most(-figure, -bound, -aim, failed=failed)


def progress(text: str) -> None:
    print(f"  {text}", file=sys.stderr, flush=True)


def table(rows: Sequence[Row]) -> str:
    cells = [("Measure", "ecnam", "Baseline", "Figure", "Bound (aim)", "Reached")]
    cells += [(r.measure, r.ours, r.baseline, r.figure, r.bound, r.verdict) for r in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [f"| {' | '.join(map(str.ljust, line, widths))} |" for line in cells]
    lines.insert(1, f"| {' | '.join('-' * width for width in widths)} |")
    notes = (f"- {row.measure}: {row.note}" for row in rows if row.note)
    wrapped = (textwrap.fill(note, 100, subsequent_indent="  ") for note in notes)
    return "\n".join([*lines, "", *wrapped])
