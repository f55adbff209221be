"""XML as bytes, with a tree that says where each element lies in them.

XCAP returns a node exactly as it was written, with its whitespace and prefixes and without
inherited namespace declarations (RFC 4825 §8.3). A serialiser cannot promise that, so we read
by slicing the bytes and edit by splicing them.
"""

import re
from dataclasses import dataclass, field
from typing import NamedTuple
from xml.parsers import expat

from ecnam.xcap.errors import ConflictError

MAX_BYTES = 64 * 1024
MAX_ELEMENTS = 1000
MAX_DEPTH = 32
XML_NAMESPACE = "http://www.w3.org/XML/1998/namespace"

# These see only what expat has accepted, so they need not check anything.
_START_TAG = re.compile(rb"""<([^\s/>]+)(?>(?:[^>"']++|"[^"]*+"|'[^']*+')*)>""")
_ATTRIBUTE = re.compile(rb"""\s++([^\s=]++)\s*+=\s*+("[^"]*+"|'[^']*+')""")


class Name(NamedTuple):
    namespace: str  # Empty: none.
    local: str


class AttributeSpan(NamedTuple):
    start: int  # With the whitespace before the name.
    value_start: int  # At the opening quote.
    end: int


@dataclass(slots=True, eq=False)
class Element:
    name: Name
    written_name: bytes  # With its prefix.
    attributes: dict[Name, str]
    declared: dict[str, str]  # Namespaces by prefix. The default one has an empty prefix.
    parent: "Element | None"
    start: int
    content_start: int
    content_end: int = 0
    end: int = 0
    text: str = ""
    children: list["Element"] = field(default_factory=list)

    @property
    def is_self_closing(self) -> bool:
        return self.content_start == self.end

    @property
    def name_end(self) -> int:
        return self.start + len(b"<") + len(self.written_name)

    @property
    def namespaces(self) -> dict[str, str]:
        """Every binding in scope."""
        return (self.parent.namespaces if self.parent else {}) | self.declared


class Tree:
    """A well-formed UTF-8 document without a DTD. Anything else raises ConflictError."""

    def __init__(self, data: bytes, *, bounded: bool = True) -> None:
        """Only XML of our own making may go without the bounds."""
        if bounded and len(data) > MAX_BYTES:
            raise _too_much(f"{MAX_BYTES} bytes")
        self.data = data
        self.root = _Builder(data, bounded).build()

    def source(self, element: Element) -> bytes:
        return self.data[element.start : element.end]

    def span(self, element: Element, attribute: Name) -> AttributeSpan:
        written = _ATTRIBUTE.finditer(self.data, element.name_end, element.content_start)
        # expat reports attributes in the order written, and namespace declarations apart.
        plain = [match for match in written if match[1].partition(b":")[0] != b"xmlns"]
        match = plain[list(element.attributes).index(attribute)]
        return AttributeSpan(match.start(), match.start(2), match.end())

    def splice(self, start: int, end: int, text: bytes) -> bytes:
        return self.data[:start] + text + self.data[end:]

    def append(self, parent: Element, text: bytes) -> bytes:
        """Return the document with `text` as the last content of `parent`."""
        if parent.is_self_closing:
            closed = b">%s</%s>" % (text, parent.written_name)
            return self.splice(parent.end - len(b"/>"), parent.end, closed)
        return self.splice(parent.content_end, parent.content_end, text)


def require_utf8(data: bytes) -> str:
    # Without a byte-order mark UTF-16 can pass for UTF-8, but its zero bytes give it away.
    if b"\0" in data:
        raise ConflictError("not-utf-8", "The body holds a zero byte: send UTF-8, not UTF-16")
    try:
        return data.decode()
    except UnicodeDecodeError as error:
        raise ConflictError("not-utf-8", f"Byte {error.start} is not UTF-8") from None


def _too_much(limit: str) -> ConflictError:
    return ConflictError("constraint-failure", f"A document may have at most {limit}")


def _name(expanded: str) -> Name:
    namespace, _, local = expanded.rpartition(" ")
    return Name(namespace, local)


class _Builder:
    def __init__(self, data: bytes, bounded: bool) -> None:
        self._data, self._bounded = data, bounded
        self._elements: list[Element] = []
        self._open: list[Element] = []
        self._declared: dict[str, str] = {}
        self._parser = expat.ParserCreate("UTF-8", namespace_separator=" ")
        self._parser.buffer_text = True
        self._parser.XmlDeclHandler = self._on_declaration
        self._parser.StartDoctypeDeclHandler = self._on_doctype
        self._parser.StartNamespaceDeclHandler = self._on_namespace
        self._parser.StartElementHandler = self._on_start
        self._parser.EndElementHandler = self._on_end
        self._parser.CharacterDataHandler = self._on_text

    def build(self) -> Element:
        require_utf8(self._data)
        try:
            self._parser.Parse(self._data, True)
        except expat.ExpatError as error:
            raise ConflictError("not-well-formed", str(error)) from None
        return self._elements[0]

    def _on_declaration(self, _version: str, encoding: str | None, _standalone: int) -> None:
        if encoding and encoding.upper() != "UTF-8":
            raise ConflictError("not-utf-8", f"The declared encoding is {encoding}")

    def _on_doctype(self, *_: object) -> None:
        # Entities can be declared only here, so nothing is ever expanded or fetched.
        raise ConflictError("constraint-failure", "A DOCTYPE is not allowed")

    def _on_namespace(self, prefix: str | None, namespace: str | None) -> None:
        self._declared[prefix or ""] = namespace or ""

    def _on_start(self, name: str, attributes: dict[str, str]) -> None:
        if self._bounded and len(self._elements) >= MAX_ELEMENTS:
            raise _too_much(f"{MAX_ELEMENTS} elements")
        if self._bounded and len(self._open) >= MAX_DEPTH:
            raise _too_much(f"{MAX_DEPTH} levels")
        tag = _START_TAG.match(self._data, self._parser.CurrentByteIndex)
        assert tag is not None
        element = Element(
            name=_name(name),
            written_name=tag[1],
            attributes={_name(attribute): value for attribute, value in attributes.items()},
            declared=self._declared,
            parent=self._open[-1] if self._open else None,
            start=tag.start(),
            content_start=tag.end(),
        )
        if element.parent:
            element.parent.children.append(element)
        self._elements.append(element)
        self._open.append(element)
        self._declared = {}

    def _on_end(self, _name: str) -> None:
        element = self._open.pop()
        if self._data.endswith(b"/>", element.start, element.content_start):
            element.content_end = element.end = element.content_start
        else:
            element.content_end = self._parser.CurrentByteIndex
            element.end = self._data.index(b">", element.content_end) + 1

    def _on_text(self, text: str) -> None:
        self._open[-1].text += text
