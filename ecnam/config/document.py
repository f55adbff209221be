"""A configuration before it is validated: its tables, each with the shape that it should have."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from connectors.plugins import PluginError
from ecnam.config.settings import Settings
from ecnam.config.shape import Key, Shape
from ecnam.config.sources import source_model

ROOT = Shape(Settings)


def value_at(key: Key, document: dict[str, Any]) -> Any:
    value: Any = document
    try:
        for step in key:
            value = value[step]
    except (LookupError, TypeError):
        return None
    return value


def shape_at(key: Key, document: dict[str, Any]) -> Shape:
    """A source has the shape of its own type, which may be a plug-in's."""
    shape = ROOT
    for depth, step in enumerate(key):
        shape = shape.at(step)
        if depth == 1 and key[0] == "sources":
            with suppress(PluginError):  # Validation reports it.
                if model := source_model(value_at((*key[:2], "type"), document)):
                    shape = Shape(model)
    return shape


def tables_in(
    document: dict[str, Any], key: Key = ()
) -> Iterator[tuple[Key, dict[str, Any], Shape]]:
    """Yield every table that has a place in the settings. Its keys may be changed meanwhile."""
    value, shape = value_at(key, document), shape_at(key, document)
    if isinstance(value, dict) and shape.is_table:
        yield key, value, shape
        for name in value:
            yield from tables_in(document, (*key, name))
    elif isinstance(value, list) and shape.is_array:
        for index in range(len(value)):
            yield from tables_in(document, (*key, index))
