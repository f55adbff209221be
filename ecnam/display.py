"""Names and metadata as a phone may show them: plain text of a bounded length."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Final

from anyascii import anyascii

from connectors.base import MetadataField
from ecnam.config.settings import EcnamSettings

ASCII_PROFILE_LENGTH: Final = 15
# With these bounds all metadata together stay far below what a UDP datagram holds.
MAX_TEXT_LENGTH: Final = 200
MAX_LOGO_LENGTH: Final = 2048

_JOINERS: Final = "\u200c\u200d"  # Invisible, but Persian and Indic spelling needs them.
_FLAG_HALVES: Final = "".join(map(chr, range(0x1F1E6, 0x1F200)))
_UNSHOWABLE: Final[tuple[str, ...]] = ("Cc", "Cf", "Cs", "Co")
_VERIFIED_MARK: Final = re.compile(r"[\[(]\s*v(?:erified)?\s*[\])]|[✓✔✅☑√]\ufe0f?", re.IGNORECASE)
_LOGO: Final = re.compile(r"(?:https?://|data:image/)[!#-;=?-~]+", re.IGNORECASE)


def clean_text(text: str) -> str:
    """Remove control characters, direction overrides and broken bytes; squeeze spaces."""
    if text.isascii() and text.isprintable() and "  " not in text:
        return text.strip()
    text = " ".join(text.split())
    if not (text.isascii() and text.isprintable()):
        kept = (c for c in text if c in _JOINERS or unicodedata.category(c) not in _UNSHOWABLE)
        text = " ".join(unicodedata.normalize("NFC", "".join(kept)).split()).strip(_JOINERS + " ")
    return text


def strip_marks(name: str) -> str:
    """Remove "[V]" and ticks, with which a caller would pose as verified."""
    name, removed = clean_text(name[:MAX_TEXT_LENGTH]), 1
    while removed:  # Removing one from "[[V]V]" makes another.
        name, removed = _VERIFIED_MARK.subn("", name)
    return name


def fit_name(name: str, policy: EcnamSettings) -> str:
    """Clean a name and cut it to the operator's length and character set."""
    name = clean_text(name)
    if policy.profile == "ascii":
        return cut(clean_text(anyascii(name)), min(policy.max_length, ASCII_PROFILE_LENGTH))
    return cut(name, policy.max_length)


def cut(text: str, length: int) -> str:
    """Cut between characters as a reader sees them: a letter keeps its marks or goes too."""
    if len(text) <= length:
        return text
    while length and _continues(text, length):
        length -= 1
    return text[:length].rstrip()


def _continues(text: str, index: int) -> bool:
    character = text[index]
    if character in _FLAG_HALVES:
        run = index - len(text[:index].rstrip(_FLAG_HALVES))
        return run % 2 == 1
    return (
        unicodedata.category(character).startswith("M")
        or character in _JOINERS
        or text[index - 1] == "\u200d"
        or "\U0001f3fb" <= character <= "\U0001f3ff"  # Skin tones.
    )


def is_logo(value: str) -> bool:
    """Say whether a value is an image URI that can stand between angle brackets."""
    return len(value) <= MAX_LOGO_LENGTH and _LOGO.fullmatch(value) is not None


def clean_metadata(
    metadata: Mapping[MetadataField, str], chosen: Iterable[MetadataField]
) -> dict[MetadataField, str]:
    """Keep the operator's chosen fields. Missing ones are left out (TS 24.196 §4.5.3.3.1)."""
    cleaned: dict[MetadataField, str] = {}
    for key in chosen if metadata else ():
        value = clean_text(metadata.get(key, ""))
        if key != "logo":
            value = cut(value, MAX_TEXT_LENGTH)
        if value and (key != "logo" or is_logo(value)):
            cleaned[key] = value
    return cleaned
