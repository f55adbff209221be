"""Recognises a party's numbers and names in any text, however they are spelt."""

import re
from functools import lru_cache
from urllib.parse import unquote

import phonenumbers

from ecnam.numbers import number_in
from ecnam.services.identity import asserted, is_anonymous_uri
from sip_glue.address import Address
from sip_glue.message import Message, Request

MAX_TRACES = 64
_SHORTEST_NUMBER = 5  # Fewer digits turn up everywhere by chance.
_SEPARATORS = str.maketrans("", "", " \t-.()/+")
_WORD = re.compile(r"[^\W_]+")
_NO_NAMES = (("anonymous",), ("unavailable",), ("unknown",))


@lru_cache(maxsize=4096)
def _national_digits(number: str) -> str:
    """The part that the international and the national spellings share."""
    return str(phonenumbers.parse(number).national_number)


class Traces:
    __slots__ = ("_names", "_numbers", "_region")

    def __init__(self, region: str) -> None:
        self._region = region
        self._numbers: tuple[str, ...] = ()
        self._names: tuple[tuple[str, ...], ...] = ()

    def learn(self, message: Message) -> None:
        """Note everything that a message's sender calls itself, or is called."""
        addresses = asserted(message)
        if isinstance(message, Request):
            addresses.append(message.from_)
        else:
            self._learn_text(message.to.name)  # Its URI is what the other side dialled.
        addresses += message.addresses("P-Preferred-Identity")
        addresses += message.addresses("Remote-Party-ID")
        for address in addresses:
            self.learn_address(address)
        for contact in message.addresses("Contact"):
            # Its user part is often just a word that the phone chose, unless it is a number.
            self._learn_text(contact.name)
            self._learn_number(number_in(contact.uri, self._region))

    def learn_address(self, address: Address) -> None:
        self._learn_text(address.name)
        if number := number_in(address.uri, self._region):
            self._learn_number(number)
        elif not is_anonymous_uri(address.uri):
            self._learn_text(address.uri.subscriber)

    def learn_identity(self, key: str) -> None:
        """Note a subscriber's key: E.164, or `sip:user@host`."""
        if key.startswith("+"):
            self._learn_number(key)
        else:
            self._learn_text(key.partition(":")[2].rpartition("@")[0])

    def _learn_number(self, number: str | None) -> None:
        if number:
            self._learn_text(_national_digits(number))

    def _learn_text(self, text: str) -> None:
        if not text or len(self._numbers) + len(self._names) >= MAX_TRACES:
            return
        digits = text.translate(_SEPARATORS)
        if digits.isdigit():
            if len(digits) >= _SHORTEST_NUMBER and digits not in self._numbers:
                self._numbers += (digits,)
            return
        words = tuple(_WORD.findall(unquote(text[:200]).casefold()))
        if len("".join(words)) > 1 and words not in self._names and words not in _NO_NAMES:
            self._names += (words,)

    def number_in(self, text: str) -> bool:
        squeezed = unquote(text).translate(_SEPARATORS)
        return any(number in squeezed for number in self._numbers)

    def found_in(self, text: str) -> bool:
        if self.number_in(text):
            return True
        words = set(_WORD.findall(unquote(text).casefold())) if self._names else set()
        return any(words.issuperset(name) or "".join(name) in words for name in self._names)
