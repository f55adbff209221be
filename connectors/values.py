"""Reading what a source sent. No message repeats a value, since it may be a name or a number."""

from contextlib import suppress
from math import isfinite
from typing import Any

from connectors.base import NumberRejectedError

_NOT_PRIVATE = {"", "0", "f", "false", "n", "no", "none", "public", "allowed"}


def value_at(value: Any, path: str) -> Any:
    """Follow a dotted path into JSON; return None where it leads nowhere."""
    for step in path.split("."):
        if isinstance(value, dict):
            value = value.get(step)
        elif isinstance(value, list) and step.isdecimal() and int(step) < len(value):
            value = value[int(step)]
        else:
            return None
    return value


def text_at(document: Any, path: str) -> str | None:
    value = value_at(document, path) or ""
    if not isinstance(value, str):
        raise NumberRejectedError(f"the response has something other than text at {path}")
    return value.strip() or None


def number_at(document: Any, path: str) -> float | None:
    """Some services put their numbers in quotes."""
    value = value_at(document, path)
    if value is None or value == "":
        return None
    with suppress(TypeError, ValueError, OverflowError):
        if not isinstance(value, bool) and isfinite(number := float(value)):
            return number
    raise NumberRejectedError(f"the response has something other than a number at {path}")


def is_private(mark: object) -> bool:
    """Whatever does not clearly say no counts as yes, because a leak cannot be undone."""
    return mark.strip().lower() not in _NOT_PRIVATE if isinstance(mark, str) else bool(mark)


def decode(data: bytes, charset: str) -> str:
    """Raise ValueError for bad bytes. A label that names no charset counts as UTF-8."""
    try:
        return data.decode(charset)
    except LookupError:
        return data.decode()
