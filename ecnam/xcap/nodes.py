"""GET, PUT and DELETE of one node in any document (RFC 4825 §8.2 to §8.4). No I/O."""

import re
from codecs import BOM_UTF8
from http import HTTPStatus
from itertools import count
from typing import NamedTuple
from xml.sax.saxutils import quoteattr

from ecnam.xcap.errors import ConflictError, XcapError
from ecnam.xcap.selector import Selector, Step, read_att_value, select
from ecnam.xcap.tree import XML_NAMESPACE, Element, Name, Tree, require_utf8

_XML_DECLARATION = re.compile(rb"<\?xml\s[^>]*\?>")
_WHITESPACE = b" \t\r\n"


class Written(NamedTuple):
    tree: Tree
    at: range  # The bytes that were written. Empty, and at its place, for a node that is gone.
    created: bool = False


def get(tree: Tree, selector: Selector) -> bytes:
    element = _existing(tree, selector)
    if selector.namespaces:
        return b"<%s%s/>" % (element.written_name, _declarations(element.namespaces))
    if selector.attribute:
        span = tree.span(element, selector.attribute)
        return tree.data[span.value_start : span.end]
    return tree.source(element)


def put_document(body: bytes) -> Written:
    tree = Tree(body.removeprefix(BOM_UTF8))
    return Written(tree, range(len(tree.data)))


def put(tree: Tree, selector: Selector, body: bytes) -> Written:
    body = body.removeprefix(BOM_UTF8)
    if selector.attribute:
        return _put_attribute(tree, selector.steps, selector.attribute, body)
    return _put_element(tree, selector.steps, body)


def delete(tree: Tree, selector: Selector) -> Written:
    element = _existing(tree, selector)
    if selector.attribute:
        span = tree.span(element, selector.attribute)
        return Written(Tree(tree.splice(span.start, span.end, b"")), range(span.start, span.start))
    if element.parent is None:
        raise ConflictError("constraint-failure", "The root element cannot be deleted")
    after = Tree(tree.splice(element.start, element.end, b""))
    if select(after, selector.steps):
        raise ConflictError("cannot-delete", "The same URI would then select another element")
    return Written(after, range(element.start, element.start))


def with_attribute(tree: Tree, element: Element, name: Name, quoted: bytes) -> bytes:
    """Return the document with one attribute set."""
    if name in element.attributes:
        span = tree.span(element, name)
        return tree.splice(span.value_start, span.end, quoted)
    written, declaration = name.local, b""
    if name.namespace:
        bound = element.namespaces | {"xml": XML_NAMESPACE}
        prefix = next((p for p, uri in bound.items() if p and uri == name.namespace), None)
        if prefix is None:
            prefix = next(f"ns{n}" for n in count() if f"ns{n}" not in bound)
            declaration = _declarations({prefix: name.namespace})
        written = f"{prefix}:{name.local}"
    tag_end = element.content_start - len(b"/>" if element.is_self_closing else b">")
    return tree.splice(tag_end, tag_end, b"%s %s=%s" % (declaration, written.encode(), quoted))


def _existing(tree: Tree, selector: Selector) -> Element:
    element = select(tree, selector.steps)
    if element is None or (selector.attribute and selector.attribute not in element.attributes):
        raise XcapError(HTTPStatus.NOT_FOUND, "The selector does not match exactly one node")
    return element


def _declarations(namespaces: dict[str, str]) -> bytes:
    return "".join(
        f" xmlns{':' if prefix else ''}{prefix}={quoteattr(namespace)}"
        for prefix, namespace in namespaces.items()
        if namespace
    ).encode()


def _put_element(tree: Tree, steps: tuple[Step, ...], body: bytes) -> Written:
    parent = select(tree, steps[:-1])
    if parent is None and len(steps) > 1:
        raise _no_parent()
    fragment = _read_fragment(body, parent.namespaces if parent else {})
    old = select(tree, steps)
    if old:
        start, data = old.start, tree.splice(old.start, old.end, fragment)
    elif parent:
        start, data = _insert(tree, parent, steps[-1], fragment)
    else:
        raise ConflictError("cannot-insert", "A document has only one root element")
    after = Tree(data)
    new = select(after, steps)
    if new is None or new.start != start:
        raise _not_selected()
    return Written(after, range(new.start, new.end), created=old is None)


def _read_fragment(body: bytes, namespaces: dict[str, str]) -> bytes:
    """Return the one element in the body, read with the prefixes of the place it is to go."""
    require_utf8(body)
    # Some serialisers write a declaration before any element. It can be checked and dropped.
    if declaration := _XML_DECLARATION.match(body):
        Tree(declaration[0] + b"<a/>")
        body = body[declaration.end() :]
    body = body.strip(_WHITESPACE)
    try:
        context = Tree(b"<a%s>%s</a>" % (_declarations(namespaces), body))
    except ConflictError as error:
        if error.condition != "not-well-formed":
            raise
        # The position in expat's message counts our wrapper too, so it would mislead.
        raise ConflictError("not-xml-frag", error.phrase.partition(": line")[0]) from None
    if [context.source(child) for child in context.root.children] != [body]:
        raise ConflictError("not-xml-frag", "The body must be exactly one element")
    return body


def _insert(tree: Tree, parent: Element, step: Step, fragment: bytes) -> tuple[int, bytes]:
    """Return where a new element starts, and the document with it (RFC 4825 §8.2.3)."""
    siblings = step.named(parent.children)
    preceding = len(siblings) if step.position is None else step.position - 1
    if not 0 <= preceding <= len(siblings):
        raise ConflictError("cannot-insert", "There are too few siblings for that position")
    if not siblings or (step.name is None and step.position is None):
        start = parent.end - len(b"/") if parent.is_self_closing else parent.content_end
        return start, tree.append(parent, fragment)
    start = siblings[preceding - 1].end if preceding else siblings[0].start
    return start, tree.splice(start, start, fragment)


def _put_attribute(tree: Tree, steps: tuple[Step, ...], name: Name, body: bytes) -> Written:
    old = select(tree, steps)
    if old is None:
        raise _no_parent()
    quoted = _read_attribute_body(body)
    try:
        after = Tree(with_attribute(tree, old, name, quoted))
    except ConflictError as error:
        if error.condition == "constraint-failure":
            raise
        raise ConflictError("cannot-insert", "XML does not allow that attribute") from None
    new = select(after, steps)
    if new is None or new.start != old.start or name not in new.attributes:
        raise _not_selected()
    return Written(after, range(new.start, new.content_start), created=name not in old.attributes)


def _read_attribute_body(body: bytes) -> bytes:
    text = require_utf8(body.strip(_WHITESPACE))
    if not text.startswith(('"', "'")):
        text = f'"{text}"'  # The quotes belong to the body (§7.7), but clients leave them out.
    if read_att_value(text) is None:
        raise ConflictError("not-xml-att-value", 'Send one XML attribute value, such as "true"')
    return text.encode()


def _no_parent() -> ConflictError:
    return ConflictError("no-parent", "The selector does not match exactly one parent element")


def _not_selected() -> ConflictError:
    return ConflictError("cannot-insert", "The URI would not select what was sent")
