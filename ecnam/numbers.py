"""Telephone numbers and user identities, brought to one spelling."""

import re
import unicodedata
from functools import lru_cache
from typing import Final
from urllib.parse import unquote

import phonenumbers

from sip_glue.errors import ParseError
from sip_glue.uri import Uri

# No letters: phonenumbers would read the user "alice2025550143" or "1-800-FLOWERS" as a number.
_DIALLABLE: Final = re.compile(r"[ (]*\+?[0-9 ()./\-\u2010-\u2015\u2212]+")
MAX_KEY_LENGTH: Final = 256
_LONGEST_SPELLING: Final = 40


def is_plain_nanp(text: str) -> bool:
    """In E.164 already, and of the only length."""
    is_whole = len(text) == 12 and text.startswith("+1") and text.isascii() and text[1:].isdigit()
    return is_whole and text[2] not in "01"


def to_e164(text: str, region: str) -> str | None:
    """Return the number as `+` and digits, or None if it cannot be a whole number."""
    if is_plain_nanp(text):
        return text
    return _to_e164(text, region) if len(text) <= _LONGEST_SPELLING else None


@lru_cache(maxsize=1 << 16)
def _to_e164(text: str, region: str) -> str | None:
    text = unicodedata.normalize("NFKC", text).strip()
    if not _DIALLABLE.fullmatch(text):
        return None
    number = _parse(text, region)
    if "+" not in text and not (number and phonenumbers.is_valid_number(number)):
        # Some trunks and PBXs drop the plus sign. Ten digits in North America are national
        # even when invalid: spoofed numbers often are, and they must not turn foreign.
        foreign = _parse(f"+{text}", region)
        if foreign and phonenumbers.is_valid_number(foreign) and not _is_nanp(number):
            number = foreign
    if number is None:
        return None
    return phonenumbers.format_number(number, phonenumbers.PhoneNumberFormat.E164)


def _parse(text: str, region: str) -> phonenumbers.PhoneNumber | None:
    try:
        number = phonenumbers.parse(text, region)
    except phonenumbers.NumberParseException:
        return None
    verdict = phonenumbers.is_possible_number_with_reason(number)
    return number if verdict == phonenumbers.ValidationResult.IS_POSSIBLE else None


def _is_nanp(number: phonenumbers.PhoneNumber | None) -> bool:
    return number is not None and number.country_code == 1


def number_in(uri: Uri, region: str) -> str | None:
    """Return the E.164 number in a tel URI or in the user part of a SIP URI."""
    digits = uri.subscriber
    if is_plain_nanp(digits):
        return digits
    context = "" if digits.startswith("+") else unquote(uri.user_params.get("phone-context") or "")
    if context.startswith("+"):
        # RFC 3966 §5.1.5: the context may be the number's prefix, or merely name its area.
        return to_e164(context + digits, region) or to_e164(digits, _region_of(context) or region)
    return to_e164(digits, region)


def _region_of(prefix: str) -> str | None:
    for length in (1, 2, 3):
        code = prefix[1 : 1 + length]
        if (
            code.isascii()
            and code.isdigit()
            and int(code) in phonenumbers.COUNTRY_CODE_TO_REGION_CODE
        ):
            return phonenumbers.region_code_for_country_code(int(code))
    return None


def read_number(text: str, region: str) -> str | None:
    """Return the E.164 number in what a person or a program gave: digits, or a URI."""
    identity = read_identity(text, region)
    return identity if identity and identity.startswith("+") else None


def identity_of(uri: Uri, region: str) -> str | None:
    """Return the key of a user: the E.164 number, or else `sip:user@host`."""
    if number := number_in(uri, region):
        return number
    if uri.is_sip and uri.user:
        return f"sip:{uri.subscriber}@{uri.host}"
    return None


def can_be_key(text: str) -> bool:
    return 0 < len(text) <= MAX_KEY_LENGTH and text.isprintable()


def read_identity(text: str, region: str) -> str | None:
    """Return the key of a user given as digits or as a URI, or None if it is neither."""
    if ":" not in text:
        return to_e164(text, region)
    try:
        identity = identity_of(Uri.parse(text.strip().removeprefix("<").removesuffix(">")), region)
    except ParseError:
        return None
    return identity if identity and identity.isprintable() else None
