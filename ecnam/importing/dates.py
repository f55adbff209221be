"""Dates as agencies, programs and spreadsheets write them. One with no zone is taken as UTC."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta, timezone
from typing import Literal, NamedTuple

from ecnam.importing.report import Cause, UnusableError, shown

DateOrder = Literal["mdy", "dmy"]

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = (
    r"(?:(?:t|,? |, ?at )(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)?"
    r" ?(?:(?P<half>[ap])\.?m\.?)?"
    r" ?(?:z|utc|gmt)?(?:(?P<sign>[+-])(?P<zone_hours>\d\d):?(?P<zone_minutes>\d\d)?)?)?"
)
_YEAR = r"(?P<year>\d{4}|\d\d)"
_NAME = r"(?P<name>[a-z]{3,9})\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_FORMS = [
    re.compile(day + _CLOCK)
    for day in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        rf"(?P<first>\d\d?)(?P<mark>[-/.])(?P<next>\d\d?)(?P=mark){_YEAR}",
        r"(?P<year>20\d\d)(?P<month>[01]\d)(?P<day>[0-3]\d)",
        rf"{_WEEKDAY}(?P<day>\d\d?)[ -]{_NAME}[ -]{_YEAR}",
        rf"{_WEEKDAY}{_NAME} (?P<day>\d\d?),? {_YEAR}",
        rf"(?P<year>\d{{4}}) {_NAME} (?P<day>\d\d?)",
    )
]
_SERIAL = re.compile(r"[3-7]\d{4}(?:[.,]\d+)?")  # A spreadsheet's days since 1899-12-30.
_UNIX = re.compile(r"(1\d{9})(?:\d{3}|\.\d+)?")
_SERIAL_OF_1970 = 25569


class Moment(NamedTuple):
    time: int  # Unix seconds.
    has_seconds: bool = False


def looks_like_date(cell: str) -> bool:
    return _match(cell) is not None


def is_ambiguous(cell: str) -> bool:
    parts = _match(cell) or {}
    return "first" in parts and not _own_order(parts) and int(parts["first"]) != int(parts["next"])


def order_shown_by(cells: Iterable[str]) -> DateOrder | None:
    """Return the order of day and month, if some of these dates prove it and none denies it."""
    orders = {_own_order(parts) for cell in cells if (parts := _match(cell)) and "first" in parts}
    orders.discard(None)
    return orders.pop() if len(orders) == 1 else None


def read_date(cell: str, order: DateOrder | None) -> Moment:
    if _SERIAL.fullmatch(cell):
        time = round((float(cell.replace(",", ".")) - _SERIAL_OF_1970) * 86400)
        return Moment(time, time % 60 > 0)
    if unix := _UNIX.fullmatch(cell):
        return Moment(int(unix[1]), has_seconds=True)
    if (parts := _match(cell)) is None:
        raise UnusableError(Cause.BAD_DATE, f"{shown(cell)} is not a date; write it as 2025-03-04")
    if "first" in parts:
        order = order or _own_order(parts)
        if order is None and is_ambiguous(cell):
            advice = "give --date-order mdy or dmy"
            raise UnusableError(Cause.BAD_DATE, f"{shown(cell)} could be two days; {advice}")
        day, month = ("next", "first") if order == "mdy" else ("first", "next")
        parts |= {"day": parts[day], "month": parts[month]}
    try:
        # A spreadsheet that has dropped the seconds writes them as zero.
        return Moment(int(_datetime(parts).timestamp()), int(parts.get("second", 0)) > 0)
    except ValueError:
        how = f" in the order {order}" if "first" in parts and order else ""
        raise UnusableError(Cause.BAD_DATE, f"{shown(cell)} is an impossible date{how}") from None


def _match(cell: str) -> dict[str, str] | None:
    text = " ".join(cell[:60].lower().split())
    for form in _FORMS:
        if found := form.fullmatch(text):
            return {name: part for name, part in found.groupdict().items() if part}
    return None


def _own_order(parts: dict[str, str]) -> DateOrder | None:
    first, second = int(parts["first"]), int(parts["next"])
    if second > 12 >= first:
        return "mdy"
    return "dmy" if first > 12 >= second or parts["mark"] == "." else None


def _datetime(parts: dict[str, str]) -> datetime:
    def number(name: str) -> int:
        return int(parts.get(name, 0))

    year = number("year") + (2000 if len(parts["year"]) == 2 else 0)
    month = _MONTHS.index(parts["name"][:3]) + 1 if "name" in parts else number("month")
    hour = number("hour")
    if "half" in parts:
        hour = hour % 12 + (12 if parts["half"] == "p" else 0)
    offset = timedelta(hours=number("zone_hours"), minutes=number("zone_minutes"))
    zone = timezone(-offset if parts.get("sign") == "-" else offset) if offset else UTC
    return datetime(year, month, number("day"), hour, number("minute"), number("second"), 0, zone)
