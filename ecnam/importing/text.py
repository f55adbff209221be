"""From a file to lines of text. The encoding is marked, evident or given: never guessed."""

import codecs
import io
import re
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from ecnam.errors import UserError

MAX_LINE_LENGTH = 128 * 1024

_MARKS = (  # UTF-32 comes first: its little-endian mark starts with UTF-16's.
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8"),
)
_AS_CSV = "Save it as CSV."
_OTHER_FORMATS = (
    ((b"PK\x03\x04",), "a spreadsheet (xlsx or ods) or a zip archive", _AS_CSV),
    ((b"\xd0\xcf\x11\xe0",), "an Excel workbook (xls)", _AS_CSV),
    ((b"\x1f\x8b",), "compressed with gzip", "Unpack it first."),
    ((b"%PDF-",), "a PDF document", "Export the data as CSV."),
)
_COLOUR_CODE = re.compile(r"\x1b\[[0-9;]*m")  # Left by a program that wrote for a terminal.

# A decoder fails a whole block at a time. Marking the place instead lets us name the row.
_UNDECODABLE = "\udc00"
codecs.register_error("ecnam.mark", lambda error: (_UNDECODABLE, getattr(error, "end", 0)))


@contextmanager
def open_lines(path: Path, encoding: str | None) -> Iterator[Iterator[str]]:
    """Stream a file's lines with their endings. A byte-order mark beats `encoding`."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}.") from error
    with file, closing(_read_lines(file, path, encoding)) as lines:
        yield lines


def _read_lines(
    file: io.BufferedReader, path: Path, given: str | None
) -> Generator[str, None, None]:
    try:
        start = file.peek()
        _refuse_other_formats(start, path)
        encoding = _marked_encoding(start) or given or "utf-8"
        if encoding.lower().replace("-", "") == "utf16" and not _marked_encoding(start):
            encoding = "utf-16-le"
        with _decode(file, encoding) as text:
            for row, line in enumerate(iter(lambda: text.readline(MAX_LINE_LENGTH), ""), 1):
                if _UNDECODABLE in line or "\0" in line or len(line) == MAX_LINE_LENGTH:
                    raise UserError(f"{path}, row {row}: {_fault(line, encoding)}")
                if "\x1b" in line:
                    line = _COLOUR_CODE.sub("", line)
                yield line.lstrip("\ufeff")  # Files joined with cat have a mark at each seam.
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}.") from error
    except UnicodeError as error:
        raise UserError(f"{path} is not in {given}. Check the --encoding option.") from error


def _decode(file: io.BufferedReader, encoding: str) -> io.TextIOWrapper:
    try:
        return io.TextIOWrapper(file, encoding, errors="ecnam.mark", newline="")
    except LookupError:
        raise UserError(
            f"{encoding!r} is not an encoding. Give one such as --encoding cp1252."
        ) from None


def _refuse_other_formats(start: bytes, path: Path) -> None:
    for signatures, kind, advice in _OTHER_FORMATS:
        if start.startswith(signatures):
            raise UserError(f"{path} is {kind}, which cannot be imported. {advice}")


def _marked_encoding(start: bytes) -> str | None:
    for marks, encoding in _MARKS:
        if start.startswith(marks):
            return encoding
    # UTF-16 without a mark shows in its digits and separators, whose high byte is zero.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _fault(line: str, encoding: str) -> str:
    if "\0" in line:
        return "this is binary data, not text. Save the file as CSV."
    if _UNDECODABLE in line:
        start = max(0, line.index(_UNDECODABLE) - 20)
        excerpt = line[start : start + 40].strip().replace(_UNDECODABLE, "?")
        return (
            f"the text {excerpt!r} is not valid {encoding.upper()}. Name the file's encoding, "
            "such as --encoding cp1252 for Western European Windows, or save it as UTF-8."
        )
    return f"the row is longer than {MAX_LINE_LENGTH} characters, so this is not a table."
