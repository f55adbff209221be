import pytest
from pydantic import ValidationError

from ecnam.config.settings import Settings

LOCAL = {"name": "local", "type": "directory"}
VENDOR = {
    "name": "vendor",
    "type": "http",
    "url": "https://example.com/{number}?key=s3cret",
    "bearer_token": "s3cret",
}


@pytest.mark.parametrize(
    ("change", "key", "fix"),
    [
        pytest.param({"type": "ldap"}, "type", 'one of "directory", ', id="unknown-type"),
        pytest.param({"type": None}, "type", 'one of "directory", ', id="no-type"),
        pytest.param({"name": "local"}, "name", "its own name", id="same-name-twice"),
        pytest.param({"name": ""}, "name", "letters", id="empty-name"),
        pytest.param(
            {"name_feild": "s3cret"}, "name_feild", "did you mean name_field", id="misspelt"
        ),
        pytest.param(
            {"type": "directory", "bearer_token": None}, "url", "takes", id="another-types-key"
        ),
        pytest.param({"url": None}, "url", "required", id="no-url"),
        pytest.param(
            {"url": "example.com/s3cret/{number}"}, "url", "http or https", id="no-scheme"
        ),
        pytest.param({"url": "http://h:s3cret/{number}"}, "url", "http or https", id="bad-port"),
        pytest.param(
            {"url": "http://{digits}.example.com/"}, "url", "fixed host", id="number-in-host"
        ),
        pytest.param({"url": "http://h/?k=s3cret"}, "url", "put {number}", id="no-placeholder"),
        pytest.param(
            {"url": "http://h/{s3cret}"}, "url", "placeholders are", id="unknown-placeholder"
        ),
        pytest.param(
            {"url": "http://u:s3cret@h/{number}"}, "url", "username", id="password-in-url"
        ),
        pytest.param({"url": "http://h/{number}?k=s3cret#1"}, "url", "%23", id="fragment"),
        pytest.param({"bearer_token": "s3cret\n"}, "bearer_token", "one line", id="line-break"),
        pytest.param(
            {"headers": {"X-Key": "s3cret\n"}}, "headers.X-Key", "one line", id="bad-header"
        ),
        pytest.param({"username": "u"}, "", "only one of", id="two-kinds-of-credentials"),
        pytest.param({"password": "s3cret"}, "", "add the username", id="password-alone"),
        pytest.param({"name_field": "a[0].b"}, "name_field", "results.0.name", id="brackets"),
        pytest.param(
            {"metadata_fields": {"logo": "l"}}, "", "add name_field", id="metadata-from-text"
        ),
        pytest.param({"charset": "klingon"}, "charset", "iso-8859-1", id="unknown-charset"),
        pytest.param({"timeout_ms": 0}, "timeout_ms", "greater than", id="no-time"),
        pytest.param({"prefixes": ["1"]}, "prefixes.0", "plus sign", id="prefix-without-plus"),
        pytest.param({"daily_budget": 0}, "daily_budget", "greater than", id="no-budget"),
        pytest.param({"max_per_s": float("nan")}, "max_per_s", "than", id="rate-not-a-number"),
        pytest.param({"placeholders": ["*"]}, "placeholders.0", "what the source", id="every-name"),
    ],
)
def test_bad_source_names_the_key_and_the_fix_and_no_secret(change, key, fix):
    table = {name: value for name, value in (VENDOR | change).items() if value is not None}
    with pytest.raises(ValidationError) as caught:
        Settings(sources=[LOCAL, table])
    [error] = caught.value.errors()
    assert ".".join(map(str, error["loc"])) == f"sources.1.{key}".rstrip(".")
    assert fix in error["msg"]
    assert "s3cret" not in f"{caught.value} {error}"


def test_single_brackets():
    with pytest.raises(ValidationError, match="double brackets") as caught:
        Settings(sources=VENDOR)
    assert "s3cret" not in str(caught.value)


def test_printed_settings_hold_no_secret():
    printed = repr(Settings(sources=[VENDOR | {"headers": {"X-Key": "s3cret"}}]))
    assert "vendor" in printed
    assert "s3cret" not in printed
