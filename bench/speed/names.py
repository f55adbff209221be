"""Made-up callers. A name repeats its number, so that a callee can tell the right one."""

from collections.abc import Iterator
from pathlib import Path

DIRECTORY_SIZE = 100_000
# Only exchanges that can exist, since analytics suspects the others.
_EXCHANGES = [n for n in range(200, 900) if n % 100 != 11 and n // 10 != 37 and n != 555]
_PER_AREA = len(_EXCHANGES) * 10_000
_PRIME = 2_654_435_761

# Area codes. The directory begins in the first, and runs over into 213.
LISTED, OUTSIDE, PROBED, UNKNOWN, BY_HTTP = 212, 312, 412, 512, 612


def number(index: int, area: int = LISTED) -> str:
    more_areas, within = divmod(index, _PER_AREA)
    return f"+1{area + more_areas}{_EXCHANGES[within // 10_000]}{within % 10_000:04}"


def name_of(caller: str) -> str:
    return f"Line {caller[2:]}"


def scattered(count: int, area: int = LISTED) -> Iterator[str]:
    """Yield the area's first numbers once each, in an order that favours no index or cache."""
    return (number(index * _PRIME % count, area) for index in range(count))


def write_directory(path: Path, count: int) -> None:
    with path.open("w") as file:
        file.write("number,name\n")
        file.writelines(f"{caller},{name_of(caller)}\n" for caller in scattered(count))
