"""Telephone numbers and blanks as spreadsheets leave them."""

import re

# What spreadsheets and database dumps write where they have nothing.
NO_VALUE = frozenset({"", "#N/A", "#REF!", "#VALUE!", "#NAME?", "#DIV/0!", "NULL", "\\N"})

_GUARDED = re.compile(r"""'(.*)|="(.*)"|=(\+.*)""")  # Ways to say "this is text".
_DECIMAL = re.compile(r"(\+?[0-9]{7,}|[0-9]{1,3}(?:,[0-9]{3})+)(?:[.,]00?)?")
_SCIENTIFIC = re.compile(r"\+?([1-9])(?:[.,]([0-9]+))?e\+?([0-9]{1,2})", re.IGNORECASE)
_EXTENSION = re.compile(r"[0-9][\s,;]*(?:x|ext\.?|extension|#)[\s=]*[0-9]+$", re.IGNORECASE)
# Phones put direction marks around a number, and they come along when it is copied.
_INVISIBLE = re.compile("[\u200b-\u200f\u202a-\u202e\u2060-\u2069\ufeff]")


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


def why_no_number(cell: str) -> str:
    """Explain a cell that could not be read as a telephone number."""
    shown = repr(cell if len(cell) <= 40 else f"{cell[:40]}...")
    if not cell:
        return "the number is blank"
    if is_rounded(cell):
        return (
            f"{shown} was rounded by a spreadsheet, and its last digits are lost; "
            "format the column as text and export it again"
        )
    if _EXTENSION.search(cell):
        return f"{shown} has an extension, which a caller's number never carries"
    return f"{shown} is not a whole telephone number"
