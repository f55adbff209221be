"""Recognises a party's numbers and names in any text, however they are spelt."""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import Final
from urllib.parse import unquote

import phonenumbers
from anyascii import anyascii

from ecnam.numbers import is_plain_nanp, number_in
from ecnam.services.identity import PAI, parse_asserted
from sip_glue.address import Address
from sip_glue.hooks import State
from sip_glue.message import Message, Request

MAX_LEARNT: Final = 32
# Every spelling of a number ends in the same digits, whatever prefix its country dials.
_SHARED_DIGITS: Final = 8
_SHORT_NUMBERS: Final = range(4, 7)  # Extensions. They count only where they stand alone.
_SEPARATORS: Final = str.maketrans("", "", " \t-.()/+")
_DIGITS: Final = re.compile(r"[0-9][0-9 ().\-]{5,30}[0-9]")
_WORD: Final = re.compile(r"[a-z0-9]+")
_ASSERTIONS: Final[tuple[str, ...]] = (PAI, "P-Preferred-Identity", "Remote-Party-ID")
_NO_NAMES: Final = (("anonymous",), ("unavailable",), ("unknown",))


@lru_cache(maxsize=4096)
def _national_digits(number: str) -> str:
    if is_plain_nanp(number):
        return number[2:]
    return str(phonenumbers.parse(number).national_number)


def _plain(text: str) -> str:
    text = unquote(text)
    return (text if text.isascii() else anyascii(text)).lower()


class Traces:
    __slots__ = ("_names", "_numbers", "_region", "_room")

    def __init__(self, region: str, known_as: Iterable[str] = ()) -> None:
        """`known_as` are subscriber keys: E.164, or `sip:user@host`."""
        self._region = region
        self._numbers: tuple[str, ...] = ()
        self._names: tuple[tuple[str, ...], ...] = ()
        for key in known_as:
            self._room = 1
            is_number = key.startswith("+")
            self._learn(_national_digits(key) if is_number else key[4:].rpartition("@")[0])
        self._room = MAX_LEARNT

    def save(self) -> State:
        return self._numbers, self._names, self._room

    @classmethod
    def restore(cls, region: str, state: State) -> "Traces":
        traces = cls(region)
        numbers, names, traces._room = state
        traces._numbers, traces._names = tuple(numbers), tuple(map(tuple, names))
        return traces

    def learn(self, message: Message) -> None:
        """Note everything that a message's sender calls itself, or is called."""
        if isinstance(message, Request):
            self.learn_address(message.from_)
        else:
            self._learn(message.to.name)  # Its URI is what the other side dialled.
        for header in _ASSERTIONS if message.has_any(_ASSERTIONS) else ():
            for value in message.values(header):
                if address := Address.parse_or_none(value) or parse_asserted(value):
                    self.learn_address(address)
                else:
                    for digits in _DIGITS.findall(value):
                        self._learn(digits)
        for contact in message.addresses("Contact"):
            # Its user part is often just a word that the phone chose, unless it is a number.
            self._learn(contact.name)
            if number := number_in(contact.uri, self._region):
                self._learn(_national_digits(number))

    def learn_address(self, address: Address) -> None:
        self._learn(address.name)
        number = number_in(address.uri, self._region)
        self._learn(_national_digits(number) if number else address.uri.subscriber)

    def _learn(self, text: str) -> None:
        if not (text and self._room):
            return
        digits = text.translate(_SEPARATORS)
        if digits.isdigit() and len(digits) >= _SHORT_NUMBERS.stop:
            if (ending := digits[-_SHARED_DIGITS:]) not in self._numbers:
                self._numbers += (ending,)
                self._room -= 1
            return
        words = tuple(_WORD.findall(_plain(text[:200])))
        shortest = _SHORT_NUMBERS.start if digits.isdigit() else 2
        if len("".join(words)) >= shortest and words not in self._names and words not in _NO_NAMES:
            self._names += (words,)
            self._room -= 1

    def number_in(self, text: str) -> bool:
        squeezed = (unquote(text) if "%" in text else text).translate(_SEPARATORS)
        return any(map(squeezed.__contains__, self._numbers))

    def found_in(self, text: str) -> bool:
        if self.number_in(text):
            return True
        if not self._names:
            return False
        plain = _plain(text)
        if not any(name[0] in plain for name in self._names):  # As with most headers.
            return False
        words = set(_WORD.findall(plain))
        return any(words.issuperset(name) or "".join(name) in words for name in self._names)
