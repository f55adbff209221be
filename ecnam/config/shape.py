"""What may stand at each place in the configuration, read from the settings' own types."""

from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from types import NoneType, UnionType
from typing import Annotated, Any, Union, get_args, get_origin

from pydantic import BaseModel, PlainValidator, SecretStr

# The way to a value, such as ("sources", 1, "url").
Key = tuple[str | int, ...]

FILE_SUFFIX = "_file"


def spell(key: Key) -> str:
    """Write a key as the docs do: `sources[1].url`."""
    return "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in key).lstrip(".")


def closest(word: str, choices: list[str], *, cutoff: float = 0.7) -> str | None:
    return next(iter(get_close_matches(word, choices, n=1, cutoff=cutoff)), None)


class Shape:
    """The types allowed at one place. A source has one for each kind of connector."""

    def __init__(self, *annotations: Any) -> None:
        types = [each for annotation in annotations for each in _unwrap(annotation)]
        self._models = [t for t in types if isinstance(t, type) and issubclass(t, BaseModel)]
        self._items = [get_args(t)[0] for t in types if get_origin(t) in (tuple, frozenset, list)]
        self._values = [get_args(t)[1] for t in types if get_origin(t) in (dict, Mapping)]
        self.exists = bool(types)
        self.is_array = bool(self._items)
        self.is_table = bool(self._models or self._values)
        self.is_secret = SecretStr in types
        self.is_number = bool(types) and all(t in (int, float) for t in types)

    @property
    def names(self) -> list[str]:
        """The keys that a table here may have."""
        return list({name: None for model in self._models for name in model.model_fields})

    def at(self, step: str | int) -> "Shape":
        if isinstance(step, int):
            return Shape(*self._items)
        fields = (model.model_fields.get(step) for model in self._models)
        return Shape(*(field.rebuild_annotation() for field in fields if field), *self._values)

    def secret_in_file(self, name: str | int) -> str | None:
        """Return the secret key of this table whose file `name` gives: `key` for `key_file`."""
        if not isinstance(name, str) or not name.endswith(FILE_SUFFIX) or name in self.names:
            return None
        stem = name.removesuffix(FILE_SUFFIX)
        return stem if self.at(stem).is_secret else None

    def all_keys(self, prefix: Key = ()) -> Iterator[Key]:
        """Every key below here, with the first table of an array standing for all."""
        if self.is_array and self.at(0).is_table:
            yield from self.at(0).all_keys((*prefix, 0))
        for name in self.names:
            yield (*prefix, name)
            if self.at(name).is_secret:
                yield (*prefix, name + FILE_SUFFIX)
            yield from self.at(name).all_keys((*prefix, name))


def _unwrap(annotation: Any) -> list[Any]:
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        # An address is a tuple once parsed, but it is written as text.
        is_text = any(isinstance(mark, PlainValidator) for mark in arguments[1:])
        return [str] if is_text else _unwrap(arguments[0])
    if origin in (Union, UnionType):
        return [each for choice in arguments if choice is not NoneType for each in _unwrap(choice)]
    return [annotation]
