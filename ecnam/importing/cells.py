"""Numbers, text and blanks as spreadsheets leave them, and text that is safe to give them."""

import json
import re
from contextlib import suppress

from ecnam.display import clean_text
from ecnam.importing.report import Cause, UnusableError, shown

# What spreadsheets and database dumps write where they have nothing.
NO_VALUE = frozenset(
    {"", "#N/A", "#REF!", "#VALUE!", "#NAME?", "#DIV/0!", "#NUM!", "#NULL!", "NULL", "\\N"}
)
EXACT = "json:"  # Before a JSON string or null that is to be stored as it stands.
COLOUR_CODE = re.compile(r"\x1b\[[0-9;]*m")  # Left by a program that wrote for a terminal.

_GUARDED = re.compile(r"""'(.*)|="(.*)"|=(\+.*)""")  # Ways to say "this is text".
_DECIMAL = re.compile(r"(\+?[0-9]{7,}|[0-9]{1,3}(?:,[0-9]{3})+)(?:[.,]00?)?")
_SCIENTIFIC = re.compile(r"\+?([1-9])(?:[.,]([0-9]+))?e\+?([0-9]{1,2})", re.IGNORECASE)
EXTENSION = re.compile(
    r"(?<=[0-9])[\s,;]{0,3}(?:x|ext\.?|extension|#)[\s=:]*[0-9]+$", re.IGNORECASE
)
# Phones put direction marks around a number, and they come along when it is copied.
_INVISIBLE = re.compile("[\u200b-\u200f\u202a-\u202e\u2060-\u2069\ufeff]")
_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")
# Where the semicolon is the separator, a spreadsheet would start a cell here.
_INNER_FORMULA = re.compile(r';[\s"]*[=+@-]')
# UTF-8 that was read as Windows-1252: "Ã«" for "ë".
_GARBLED = re.compile(
    "Ã[\x80-\xbf€‚ƒ„…†‡ˆ‰Š‹ŒŽ‘“•–—˜™š›œžŸ]|â€|[ÄÅ][\xa1-\xbf‚„…‡™›]|[ÐÑ][°-¿].?[ÐÑ]"
)


def plain_number(cell: str) -> str:
    """Undo a spreadsheet's formatting, where that can be done without a guess."""
    if not cell.isascii():
        cell = _INVISIBLE.sub("", cell)
    if guarded := _GUARDED.fullmatch(cell):
        cell = "".join(guarded.groups(""))
    if decimal := _DECIMAL.fullmatch(cell):
        return decimal[1].replace(",", "")
    if scientific := _SCIENTIFIC.fullmatch(cell):
        first, fraction, exponent = scientific.groups("")
        whole = int(exponent)
        if len(fraction) >= whole and not fraction[whole:].strip("0"):
            return first + fraction[:whole]
    return cell


def is_rounded(cell: str) -> bool:
    """Say whether a cell held a number until a spreadsheet rounded it."""
    return _SCIENTIFIC.fullmatch(plain_number(cell)) is not None


def no_number(cell: str) -> UnusableError:
    """Explain a cell that could not be read as a telephone number."""
    if not cell:
        return UnusableError(Cause.NO_NUMBER, "the number is blank")
    if is_rounded(cell):
        return UnusableError(
            Cause.ROUNDED,
            f"{shown(cell)} was rounded by a spreadsheet, and its last digits are lost; "
            "format the column as text and export it again",
        )
    if EXTENSION.search(cell):
        return UnusableError(
            Cause.EXTENSION,
            f"{shown(cell)} has an extension, which a caller's number never carries",
        )
    return UnusableError(Cause.BAD_NUMBER, f"{shown(cell)} is not a whole telephone number")


def read_text(cell: str) -> str:
    """Return a cell's text, clean, and without the apostrophe that keeps it from being run."""
    if cell in NO_VALUE:
        return ""
    if "\x1b" in cell:
        cell = COLOUR_CODE.sub("", cell)
    return clean_text(cell[1:] if cell[:1] == "'" and cell[1:2] in _FORMULA_STARTS else cell)


def damage_in(text: str) -> str | None:
    """Say what a wrong encoding has done to a text before it reached us."""
    if text.isascii():
        return None
    if "\ufffd" in text:
        return f"{shown(text)} lost a letter when its encoding was changed"
    if _GARBLED.search(text):
        return f"{shown(text)} is UTF-8 that was read as a code page; check --encoding, or mend it"
    return None


def read_exact(cell: str, max_length: int) -> str | None:
    """Return the value of a cell that starts with EXACT."""
    literal = cell.removeprefix(EXACT)
    if literal == "null":
        return None
    with suppress(ValueError):
        text: str = json.loads(literal if literal.startswith('"') else "")
        text.encode()  # Half a surrogate pair cannot be stored.
        if len(text) <= max_length:
            return text
    raise UnusableError(
        Cause.BAD_VALUE, f"{shown(cell)} is not a JSON string of up to {max_length} characters"
    )


def write_text(text: str | None, max_length: int) -> str:
    """Return a cell that no spreadsheet runs, and that an import reads as this very text."""
    if text is None:
        return ""
    cell = f"'{text}" if text.startswith(_FORMULA_STARTS) else text
    is_plain = 0 < len(text) <= max_length and read_text(cell) == text and not damage_in(text)
    if is_plain and not text.startswith(EXACT) and not _INNER_FORMULA.search(text):
        return cell
    return EXACT + json.dumps(text).replace(";", "\\u003b")
