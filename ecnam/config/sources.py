"""The `[[sources]]` tables: the keys that all sources share, joined with their connector's."""

import re
from difflib import get_close_matches
from functools import cache, reduce
from operator import or_
from typing import TYPE_CHECKING, Annotated, Any, Literal, get_args

from pydantic import (
    AfterValidator,
    Field,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    create_model,
    field_validator,
)
from pydantic_core import InitErrorDetails
from pydantic_core.core_schema import ErrorType

from connectors.base import MAX_RESPONSE_BYTES, ConnectorOptions
from connectors.plugins import PluginError, installed_plugins, load_plugin
from connectors.registry import CONNECTOR_TYPES

_YEAR_S = 365 * 86_400


def _prefix(text: str) -> str:
    prefix = re.sub(r"[\s().-]", "", text).removesuffix("*")
    if not re.fullmatch(r"\+[1-9][0-9]{0,14}", prefix):
        raise ValueError('write a plus sign and the first digits, such as "+1" or "+4420"')
    return prefix


def _text_to_match(text: str) -> str:
    if not any(map(str.isalnum, text)) or text.count("*") > 2:
        raise ValueError('write what the source sends, with up to two *, such as "MOBILE USER*"')
    return text


_Texts = tuple[Annotated[str, AfterValidator(_text_to_match)], ...]


class SourceSettings(ConnectorOptions):
    name: str
    type: str
    tier: int = Field(default=1, ge=1)

    @field_validator("name")
    @classmethod
    def _fit_for_a_label(cls, name: str) -> str:
        if not re.fullmatch(r"\w[\w .-]{0,63}", name):
            raise ValueError('write up to 64 letters, digits, dots and dashes, such as "vendor-1"')
        return name


class RemoteSourceSettings(SourceSettings):
    """A source that has to be waited for."""

    timeout_ms: int | None = Field(default=None, ge=1, le=60_000)  # None: past the deadline.
    # None: the connector's `default_prefixes`. Empty: every number.
    prefixes: tuple[Annotated[str, AfterValidator(_prefix)], ...] | None = None
    max_queries: int = Field(default=500, ge=1)
    max_per_s: float | None = Field(default=None, gt=0, le=1_000_000)
    daily_budget: int | None = Field(default=None, ge=1)
    breaker_failures: int = Field(default=5, ge=0)  # 0: it never opens.
    breaker_pause_s: float = Field(default=5, gt=0, le=3_600)
    max_response_bytes: int = Field(default=MAX_RESPONSE_BYTES, ge=1, le=1 << 24)
    placeholders: _Texts = ()
    no_name_texts: _Texts = ()
    error_texts: _Texts = ()
    recognise_places: bool = False
    cache_ttl_s: float = Field(default=3_600, ge=0, le=_YEAR_S)  # 0: nothing is ever stored.
    cache_miss_ttl_s: float = Field(default=300, ge=0, le=_YEAR_S)
    cache_stale_s: float = Field(default=86_400, ge=0, le=_YEAR_S)
    cache_entries: int = Field(default=100_000, ge=1)


def _model(kind: str, options: type[ConnectorOptions]) -> Any:
    shared = SourceSettings if options.immediate else RemoteSourceSettings
    tag: Any = Literal[kind]
    return create_model(f"{kind.title()}Source", __base__=(options, shared), type=tag)


_MODELS: dict[str, type[SourceSettings]] = {
    kind: _model(kind, options) for kind, options in CONNECTOR_TYPES.items()
}
if TYPE_CHECKING:
    AnySource = SourceSettings
else:
    AnySource = reduce(or_, _MODELS.values())  # The loader learns every key from this type.


def source_model(kind: object) -> type[SourceSettings] | None:
    """Return the model of a source's table, or raise PluginError. No plug-in replaces our own."""
    if not isinstance(kind, str):
        return None
    return _MODELS.get(kind) or _plugin_model(kind)


@cache
def _plugin_model(kind: str) -> type[SourceSettings] | None:
    if (options := load_plugin(kind)) is None:
        return None
    if taken := sorted(options.model_fields.keys() & RemoteSourceSettings.model_fields.keys()):
        raise PluginError(f"the plug-in is broken: its key {taken[0]} is one that ecnam defines")
    model: type[SourceSettings] = _model(kind, options)
    return model


def _read_source(table: Any) -> SourceSettings:
    if isinstance(table, SourceSettings):
        return table
    if not isinstance(table, dict):
        raise ValueError("write a table with a name and a type")
    model = _model_of(table)
    known = {key: value for key, value in table.items() if key in model.model_fields}
    errors = [
        _fix(_unknown_key(key, table["type"], model), key) for key in table if key not in known
    ]
    try:
        source = model.model_validate(known)
    except ValidationError as error:
        errors += _without_input(error)
    except Exception as error:  # A plug-in's validator. Its message may quote a secret.
        errors.append(_fix(f"checking this table raised {type(error).__name__}", "type"))
    if errors:
        raise _invalid(errors)
    return source


def _model_of(table: dict[str, Any]) -> type[SourceSettings]:
    try:
        if model := source_model(table.get("type")):
            return model
        kinds = dict.fromkeys([*_MODELS, *(plugin.name for plugin in installed_plugins())])
        listed = ", ".join(f'"{kind}"' for kind in kinds)
        advice = f"write one of {listed}, or install the plug-in that adds this type"
    except PluginError as error:
        advice = str(error)
    raise _invalid([_fix(advice, "type")])


def _unknown_key(key: str, kind: str, model: type[SourceSettings]) -> str:
    keys = list(model.model_fields)
    if (stem := str(key).removesuffix("_file")) in keys:
        return f"only a secret can be read from a file; write {stem} itself"
    close = get_close_matches(str(key), keys, n=1)
    advice = f"did you mean {close[0]}?" if close else f"it takes {', '.join(keys)}"
    return f'unknown key for a source of type "{kind}"; {advice}'


def _read_sources(tables: Any, validate: ValidatorFunctionWrapHandler) -> Any:
    if not isinstance(tables, list | tuple):
        raise _invalid([_fix("head each source with [[sources]], in double brackets")])
    errors = []
    try:
        sources = validate(tables)
    except ValidationError as error:
        errors = _without_input(error)
    names = [t.get("name") if isinstance(t, dict) else getattr(t, "name", None) for t in tables]
    for index, name in enumerate(names):
        if isinstance(name, str) and name in names[:index]:
            advice = f'another source is called "{name}"; give each its own name'
            errors.append(_fix(advice, index, "name"))
    if errors:
        raise _invalid(errors)
    return sources


def _without_input(error: ValidationError) -> list[InitErrorDetails]:
    """Pydantic quotes its input, which here may be a table with secrets in it."""
    return [
        InitErrorDetails(type=e["type"], loc=e["loc"], ctx=e.get("ctx", {}), input=None)
        if e["type"] in get_args(ErrorType)
        else _fix(e["msg"], *e["loc"])
        for e in error.errors()
    ]


def _fix(advice: str, *location: str | int) -> InitErrorDetails:
    context = {"error": ValueError(advice)}
    return InitErrorDetails(type="value_error", loc=location, ctx=context, input=None)


def _invalid(errors: list[InitErrorDetails]) -> ValidationError:
    return ValidationError.from_exception_data("sources", errors)


Sources = Annotated[
    # The union never validates: it knows no plug-in, and would put its tag into every location.
    tuple[Annotated[AnySource, WrapValidator(lambda table, _: _read_source(table))], ...],
    WrapValidator(_read_sources),
]
DEFAULT_SOURCES: Sources = (_read_source({"name": "local", "type": "directory"}),)
