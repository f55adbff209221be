"""The `[[sources]]` tables: the keys that all sources share, joined with their connector's."""

import re
from difflib import get_close_matches
from functools import reduce
from operator import or_
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import (
    BeforeValidator,
    Field,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    create_model,
    field_validator,
)
from pydantic_core import InitErrorDetails

from connectors.base import ConnectorOptions
from connectors.registry import CONNECTOR_TYPES

_YEAR_S = 365 * 86_400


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
    max_queries: int = Field(default=500, ge=1)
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


def _read_source(table: Any) -> SourceSettings:
    # Left to itself, the union would put its tag into every location: sources.1.http.url.
    if isinstance(table, SourceSettings):
        return table
    if not isinstance(table, dict):
        raise ValueError("write a table with a name and a type")
    kind = table.get("type")
    if not isinstance(kind, str) or kind not in CONNECTOR_TYPES:
        kinds = " or ".join(f'"{known}"' for known in CONNECTOR_TYPES)
        raise _invalid([_fix(f"write {kinds}", "type")])
    model = _MODELS[kind]
    if unknown := [key for key in table if key not in model.model_fields]:
        raise _invalid([_fix(_unknown_key(key, kind), key) for key in unknown])
    return model.model_validate(table)


def _unknown_key(key: str, kind: str) -> str:
    keys = list(_MODELS[kind].model_fields)
    close = get_close_matches(str(key), keys, n=1)
    advice = f"did you mean {close[0]}?" if close else f"it takes {', '.join(keys)}"
    return f'unknown key for a source of type "{kind}"; {advice}'


def _read_sources(tables: Any, validate: ValidatorFunctionWrapHandler) -> Any:
    if not isinstance(tables, list | tuple):
        raise _invalid([_fix("head each source with [[sources]], in double brackets")])
    try:
        sources = validate(tables)
    except ValidationError as error:
        # Pydantic quotes its input, which here may be a table with secrets in it.
        raise _invalid(
            [
                InitErrorDetails(type=e["type"], loc=e["loc"], ctx=e.get("ctx", {}), input=None)
                for e in error.errors()
            ]
        ) from None
    names = [source.name for source in sources]
    for index, name in enumerate(names):
        if name in names[:index]:
            advice = f'another source is called "{name}"; give each its own name'
            raise _invalid([_fix(advice, index, "name")])
    return sources


def _fix(advice: str, *location: str | int) -> InitErrorDetails:
    context = {"error": ValueError(advice)}
    return InitErrorDetails(type="value_error", loc=location, ctx=context, input=None)


def _invalid(errors: list[InitErrorDetails]) -> ValidationError:
    return ValidationError.from_exception_data("sources", errors)


Sources = Annotated[
    tuple[Annotated[AnySource, BeforeValidator(_read_source)], ...],
    WrapValidator(_read_sources),
]
DEFAULT_SOURCES: Sources = (_read_source({"name": "local", "type": "directory"}),)
