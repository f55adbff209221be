"""Selectors, and reading and writing the nodes that they name: RFC 4825 §6 to §8."""

import pytest

from tests.ecnam.xcap.handset import DOCUMENT, NAMESPACE, ROOT, simservs

A1, A2, B = '<a id="1"/>', "<a  id = 'x/y&amp;]' k='>'> two </a >", '<v:b v:k="é" xml:lang="fr"/>'
LIST = f'<list xmlns:v="urn:v(1)">{A1}<!--c-->{A2}{B}\n</list>'
AT = f"{ROOT}/list"
BIND = "?xmlns(p=urn:v(1))"


@pytest.fixture
async def phone(phone):
    assert (await phone.put(DOCUMENT, simservs(LIST))).status == 200
    return phone


@pytest.mark.parametrize(
    ("path", "kind", "expected"),
    [
        pytest.param(AT, "el", LIST, id="by-name"),
        pytest.param(f"{AT}/a[2]", "el", A2, id="by-position"),
        pytest.param(f"{AT}/a%5b@id=%221%22%5d", "el", A1, id="by-attribute"),
        pytest.param(f"{AT}/a[@id='x/y&%2338;]']", "el", A2, id="slash-and-reference-in-value"),
        pytest.param(f'{AT}/a[01][@id="1"]', "el", A1, id="by-position-and-attribute"),
        pytest.param(f"{DOCUMENT}/%7E%7e/*/*[5]/*[3]", "el", B, id="wildcards"),
        pytest.param(f"{AT}/p:b{BIND}", "el", B, id="prefix"),
        pytest.param(
            f"{AT}/p:b?xmlns(p=urn:old)other(x)%20xmlns(p%20=%20urn:v%5E(1%5E))",
            "el",
            B,
            id="xpointer-parts",
        ),
        pytest.param(f"{AT}/a[2]/@id", "att", "'x/y&amp;]'", id="attribute"),
        pytest.param(f"{AT}/p:b/@p:k{BIND}", "att", '"é"', id="prefixed-attribute"),
        pytest.param(f"{AT}/*[3]/@xml:lang", "att", '"fr"', id="xml-prefix"),
        pytest.param(
            f"{AT}/*[3]/namespace::*",
            "ns",
            f'<v:b xmlns="{NAMESPACE}" xmlns:v="urn:v(1)"/>',
            id="namespaces",
        ),
    ],
)
async def test_get_returns_the_node_as_written(phone, path, kind, expected):
    reply = await phone.get(path)
    assert (reply.text, reply.headers["Content-Type"]) == (expected, f"application/xcap-{kind}+xml")
    assert reply.etag == (await phone.get(DOCUMENT)).etag
    assert reply.headers["Cache-Control"] == "no-cache"


@pytest.mark.parametrize(
    ("path", "status"),
    [
        pytest.param(f"{AT}/c", 404, id="no-match"),
        pytest.param(f"{AT}/a", 404, id="two-matches"),
        pytest.param(f"{ROOT}/*/a[1]", 404, id="ambiguous-on-the-way"),
        pytest.param(f"{AT}/b", 404, id="other-namespace"),
        pytest.param(f"{AT}/a[0]", 404, id="position-zero"),
        pytest.param(f"{AT}/a[{'9' * 5000}]", 404, id="huge-position"),
        pytest.param(f'{AT}/a[2][@id="1"]', 404, id="position-comes-first"),
        pytest.param(f"{AT}/@id", 404, id="no-attribute"),
        pytest.param(f"{AT}/text()", 404, id="extension-selector"),
        pytest.param(f"{DOCUMENT}/~~/@id", 404, id="attribute-of-nothing"),
        pytest.param(f"{AT}/v:b", 400, id="unbound-prefix"),
        pytest.param(f"{AT}?xmlns(p=", 400, id="broken-query"),
        pytest.param(f"{AT}//a", 400, id="empty-step"),
        pytest.param(f"{DOCUMENT}/~~", 400, id="empty-selector"),
        pytest.param(f'{AT}/a[@id="&"]', 400, id="broken-value"),
        pytest.param(f"{AT}/%ff", 400, id="not-utf-8"),
    ],
)
async def test_selector_that_names_no_node(phone, path, status):
    assert (await phone.get(path)).status == status
    assert await phone.refused("DELETE", path) == status


NEW = '<a id="n"/>'


@pytest.mark.parametrize(
    ("step", "body", "status", "old", "new"),
    [
        pytest.param("a[2]", NEW, 200, A2, NEW, id="replace"),
        pytest.param("c", "<c/>", 201, "\n", "\n<c/>", id="new-name-goes-last"),
        pytest.param('a[@id="n"]', NEW, 201, A2, A2 + NEW, id="after-its-namesakes"),
        pytest.param("a[3]", NEW, 201, A2, A2 + NEW, id="next-position"),
        pytest.param('a[1][@id="n"]', NEW, 201, A1, NEW + A1, id="first"),
        pytest.param('a[2][@id="n"]', NEW, 201, A1, A1 + NEW, id="as-early-as-possible"),
        pytest.param('*[@id="n"]', NEW, 201, "\n", "\n" + NEW, id="wildcard-goes-last"),
        pytest.param("*[4]", "<v:c/>", 201, B, B + "<v:c/>", id="inherited-prefix"),
        pytest.param("a[1]/c", "<c/>", 201, A1, '<a id="1"><c/></a>', id="into-an-empty-element"),
        pytest.param("a[1]/@id", "'\"'", 200, '"1"', "'\"'", id="replace-attribute"),
        pytest.param("a[1]/@k", '""', 201, A1, '<a id="1" k=""/>', id="new-attribute"),
        pytest.param(
            f"a[1]/@p:k{BIND}", '"z"', 201, A1, '<a id="1" v:k="z"/>', id="namespace-in-scope"
        ),
        pytest.param(
            "a[1]/@p:k?xmlns(p=urn:p)",
            '"z"',
            201,
            A1,
            '<a id="1" xmlns:ns0="urn:p" ns0:k="z"/>',
            id="namespace-not-in-scope",
        ),
    ],
)
async def test_put_changes_one_place(phone, step, body, status, old, new):
    reply = await phone.put(f"{AT}/{step}", body)
    document = await phone.get(DOCUMENT)
    assert (reply.status, reply.etag) == (status, document.etag)
    assert document.text == simservs(LIST.replace(old, new))
    assert (await phone.get(f"{AT}/{step}")).text == body


@pytest.mark.parametrize(
    ("step", "gone"),
    [
        pytest.param("a[2]", A2, id="last-of-its-name"),
        pytest.param('a[@id="1"]', A1, id="by-attribute"),
        pytest.param("a[2]/@k", " k='>'", id="attribute"),
    ],
)
async def test_delete_removes_one_node(phone, step, gone):
    reply = await phone.send("DELETE", f"{AT}/{step}")
    document = await phone.get(DOCUMENT)
    assert (reply.status, reply.etag) == (200, document.etag)
    assert document.text == simservs(LIST.replace(gone, ""))


async def test_delete_must_be_idempotent(phone):
    assert await phone.refused("DELETE", f"{AT}/a[1]") == "cannot-delete"


@pytest.mark.parametrize(
    ("path", "body", "condition"),
    [
        pytest.param(DOCUMENT, "<simservs>", "not-well-formed", id="unclosed-document"),
        pytest.param(f"{AT}/c", "<c>", "not-xml-frag", id="unclosed-element"),
        pytest.param(f"{AT}/c", "<c/><c/>", "not-xml-frag", id="two-elements"),
        pytest.param(f"{AT}/c", "<c/>text", "not-xml-frag", id="text-beside"),
        pytest.param(f"{AT}/c", "<c/></a><a>", "not-xml-frag", id="unbalanced"),
        pytest.param(f"{AT}/c", "<c><u:d/></c>", "not-xml-frag", id="unbound-prefix"),
        pytest.param(f"{AT}/@k", '"a<b"', "not-xml-att-value", id="bracket"),
        pytest.param(f"{AT}/@k", '"a" j="b"', "not-xml-att-value", id="two-attributes"),
        pytest.param(f"{AT}/c", b"<c>\xe9</c>", "not-utf-8", id="latin-1"),
        pytest.param(f"{AT}/@k", b'"\xe9"', "not-utf-8", id="latin-1-attribute"),
        pytest.param(DOCUMENT, simservs().encode("utf-16-le"), "not-utf-8", id="utf-16"),
        pytest.param(
            DOCUMENT, '<?xml version="1.0" encoding="latin1"?><a/>', "not-utf-8", id="declared"
        ),
        pytest.param(f"{AT}/c/d", "<d/>", "no-parent", id="no-parent"),
        pytest.param(f"{AT}/a/d", "<d/>", "no-parent", id="two-parents"),
        pytest.param(f"{AT}/c/@k", '"z"', "no-parent", id="no-element"),
        pytest.param(f"{AT}/c", "<d/>", "cannot-insert", id="other-name"),
        pytest.param(f"{AT}/a[1]", "<d/>", "cannot-insert", id="sibling-would-move-up"),
        pytest.param(f"{AT}/a", NEW, "cannot-insert", id="ambiguous"),
        pytest.param(f"{AT}/a[4]", NEW, "cannot-insert", id="gap"),
        pytest.param(f'{AT}/a[@id="m"]', NEW, "cannot-insert", id="other-attribute"),
        pytest.param(f'{AT}/a[@id="1"]/@id', '"2"', "cannot-insert", id="moves-itself"),
        pytest.param(f"{AT}/*[3]/@xmlns", '"urn:x"', "cannot-insert", id="xmlns"),
        pytest.param(f"{DOCUMENT}/~~/c", "<c/>", "cannot-insert", id="second-root"),
    ],
)
async def test_put_conflict(phone, path, body, condition):
    assert await phone.refused("PUT", path, body) == condition


@pytest.mark.parametrize(
    "path", [DOCUMENT, AT, f"{AT}/@k"], ids=["document", "element", "attribute"]
)
async def test_empty_body_is_not_well_formed(phone, path):
    assert await phone.refused("PUT", path, b"") == "not-well-formed"


async def test_entities_are_never_read(phone, tmp_path):
    (tmp_path / "note").write_text("local text")
    for declaration in ('"inner text"', f'SYSTEM "{(tmp_path / "note").as_uri()}"'):
        doctype = f"<!DOCTYPE simservs [<!ENTITY e {declaration}>]>"
        body = doctype + simservs("<c>&e;</c>")
        assert await phone.refused("PUT", DOCUMENT, body) == "constraint-failure"
        assert await phone.refused("PUT", f"{AT}/c", f"{doctype}<c>&e;</c>") == "not-xml-frag"


@pytest.mark.parametrize(
    ("body", "outcome"),
    [
        pytest.param("<c>" * 31 + "</c>" * 31, "constraint-failure", id="depth"),
        pytest.param(f"<c>{'<d/>' * 995}</c>", "constraint-failure", id="elements"),
        pytest.param(f"<c>{'x' * 65_400}</c>", "constraint-failure", id="document-size"),
        pytest.param(f"<c>{'x' * 66_000}</c>", 413, id="body-size"),
    ],
)
async def test_bounds(phone, body, outcome):
    assert await phone.refused("PUT", f"{AT}/c", body) == outcome
