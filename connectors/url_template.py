"""A URL with a place for the number. It may hold a secret, so no message repeats it."""

import re
from urllib.parse import quote, urlsplit

import phonenumbers
from yarl import URL

_PLACEHOLDER = re.compile(r"\{(?:number|digits|national)\}")
# What the operator has already percent-encoded stays so.
_UNTOUCHED = "%/?:@!$&'()*+,;={}"


class UrlTemplate:
    def __init__(self, text: str, region: str) -> None:
        self._template = encode_template(text)
        self._home = f"+{phonenumbers.country_code_for_region(region)}"
        # Without its country code, a foreign number would fetch the name of someone at home.
        self.reach = self._home if "{national}" in text else ""

    def fill(self, number: str) -> URL | None:
        """Return the URL for an E.164 number, or None if the template cannot express it."""
        if not number.startswith(self.reach):
            return None
        digits, national = number[1:], number.removeprefix(self._home)
        url = self._template.format(number=f"%2B{digits}", digits=digits, national=national)
        return URL(url, encoded=True)


def encode_template(text: str) -> str:
    """Return the template as it goes on the wire; raise ValueError with the fix."""
    try:
        parts = urlsplit(text.strip())
        origin = URL(f"{parts.scheme}://{parts.netloc}")
        usable = origin.scheme in ("http", "https") and origin.host and origin.port
    except ValueError:
        usable = False
    if not usable or re.search(r"[{}\s]", parts.netloc):
        raise ValueError(
            'write an http or https URL with a fixed host, such as "https://example.com/{number}"'
        )
    if "@" in parts.netloc:
        raise ValueError("move the credentials before the @ to the keys username and password")
    if "#" in text:
        raise ValueError("write # as %23, or what follows it is never sent")
    target = (parts.path or "/") + (f"?{parts.query}" if parts.query else "")
    rest, placeholders = _PLACEHOLDER.subn("", target)
    if "{" in rest or "}" in rest:
        raise ValueError(
            "the placeholders are {number}, {digits} and {national}; "
            "write any other brace as %7B or %7D"
        )
    if not placeholders:
        raise ValueError("put {number}, {digits} or {national} where the caller's number goes")
    return str(origin).removesuffix("/") + quote(target, safe=_UNTOUCHED)
