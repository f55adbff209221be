"""Node selectors (RFC 4825 §6.3), and the query that binds their prefixes (§6.4)."""

import re
from collections.abc import Mapping, Sequence
from http import HTTPStatus
from typing import NamedTuple

from ecnam.xcap.errors import ConflictError, XcapError
from ecnam.xcap.tree import XML_NAMESPACE, Element, Name, Tree

# Wider than XML's NCName beyond ASCII: a name that XML forbids simply matches nothing.
_NCNAME = r"[A-Za-z_\x80-\U0010ffff][A-Za-z0-9_.\-\x80-\U0010ffff]*+"
_QNAME = rf"{_NCNAME}(?::{_NCNAME})?"
ATT_VALUE = r""""[^"]*+"|'[^']*+'"""

_SEGMENT = re.compile(rf"(?>(?:{ATT_VALUE}|[^/])*)")  # A slash inside quotes splits nothing.
_STEP = re.compile(rf"(\*|{_QNAME})(?:\[([0-9]+)\])?(?:\[@({_QNAME})=({ATT_VALUE})\])?")
_ATTRIBUTE_STEP = re.compile(rf"@({_QNAME})")
_NAMESPACE_STEP = "namespace::*"

_POINTER_PART = re.compile(rf"\s*({_QNAME})\(")
_BINDING = re.compile(rf"({_NCNAME})\s*=\s*(.+)", re.DOTALL)


class Step(NamedTuple):
    name: Name | None  # None: any.
    position: int | None = None
    test: tuple[Name, str] | None = None

    def named(self, siblings: Sequence[Element]) -> list[Element]:
        return [element for element in siblings if self.name in (None, element.name)]

    def matches(self, siblings: Sequence[Element]) -> list[Element]:
        found = self.named(siblings)
        if self.position is not None:
            found = found[self.position - 1 : self.position] if self.position else []
        if self.test:
            attribute, value = self.test
            found = [element for element in found if element.attributes.get(attribute) == value]
        return found


class Selector(NamedTuple):
    steps: tuple[Step, ...]
    attribute: Name | None = None
    namespaces: bool = False


def select(tree: Tree, steps: Sequence[Step]) -> Element | None:
    """Return the element, or None unless every step matches exactly one."""
    element, candidates = None, [tree.root]
    for step in steps:
        found = step.matches(candidates)
        if len(found) != 1:
            return None
        element, candidates = found[0], found[0].children
    return element


def parse_selector(text: str, query: str, default_namespace: str) -> Selector:
    """Read a selector and a query, both already percent-decoded."""
    prefixes = _read_bindings(query)
    *leading, last = segments = _split(text)
    terminal = _ATTRIBUTE_STEP.fullmatch(last)
    if leading and (terminal or last == _NAMESPACE_STEP):
        segments = leading
    return Selector(
        steps=tuple(_read_step(step, prefixes, default_namespace) for step in segments),
        attribute=_expand(terminal[1], prefixes, "") if terminal else None,
        namespaces=last == _NAMESPACE_STEP,
    )


def read_att_value(quoted: str) -> str | None:
    """Return what an XML attribute value stands for, or None if it is not one."""
    if not re.fullmatch(ATT_VALUE, quoted):
        return None
    try:
        return Tree(f"<a v={quoted}/>".encode(), bounded=False).root.attributes[Name("", "v")]
    except ConflictError:
        return None


def _split(text: str) -> list[str]:
    segments, position = [], 0
    while position <= len(text) and (match := _SEGMENT.match(text, position)):
        segments.append(match[0])
        position = match.end() + 1
    return segments


def _read_step(text: str, prefixes: Mapping[str, str], default_namespace: str) -> Step:
    if not text:
        raise XcapError(HTTPStatus.BAD_REQUEST, "The node selector has an empty step")
    match = _STEP.fullmatch(text)
    if match is None:
        # By the grammar any other text is an extension selector, and we know none.
        raise XcapError(HTTPStatus.NOT_FOUND, f"The step {text} is not understood")
    name, digits, attribute, quoted = match.groups()
    test = None
    if attribute:
        value = read_att_value(quoted)
        if value is None:
            raise XcapError(HTTPStatus.BAD_REQUEST, f"{quoted} is not an XML attribute value")
        test = (_expand(attribute, prefixes, ""), value)
    return Step(
        name=None if name == "*" else _expand(name, prefixes, default_namespace),
        # Nine digits are beyond any document already, and `int` refuses thousands of them.
        position=int(digits.lstrip("0")[:9] or 0) if digits else None,
        test=test,
    )


def _expand(qualified: str, prefixes: Mapping[str, str], default_namespace: str) -> Name:
    prefix, _, local = qualified.rpartition(":")
    if prefix and prefix not in prefixes:
        raise XcapError(HTTPStatus.BAD_REQUEST, f"Bind the prefix with ?xmlns({prefix}=...)")
    return Name(prefixes[prefix] if prefix else default_namespace, local)


def _read_bindings(query: str) -> dict[str, str]:
    """Read XPointer parts. The last binding of a prefix wins, and other schemes are ignored."""
    prefixes, position, query = {}, 0, query.rstrip()
    while position < len(query):
        part = _POINTER_PART.match(query, position)
        if part is None:
            raise _bad_query()
        data, position = _read_scheme_data(query, part.end())
        if part[1] == "xmlns":
            binding = _BINDING.fullmatch(data.strip())
            if binding is None:
                raise _bad_query()
            prefixes[binding[1]] = binding[2]
    return prefixes | {"xml": XML_NAMESPACE}


def _read_scheme_data(query: str, start: int) -> tuple[str, int]:
    """Read up to the closing parenthesis. Balanced ones may nest, and `^` escapes any other."""
    data: list[str] = []
    depth, escaped = 0, False
    for position, character in enumerate(query[start:], start):
        if not escaped and character in "()":
            depth += 1 if character == "(" else -1
            if depth < 0:
                return "".join(data), position + 1
        escaped = character == "^" and not escaped
        if not escaped:
            data.append(character)
    raise _bad_query()


def _bad_query() -> XcapError:
    return XcapError(HTTPStatus.BAD_REQUEST, "Write the query as xmlns(prefix=namespace)...")
