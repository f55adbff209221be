"""Settings from the environment: `sources[1].url` is ECNAM_SOURCES__1__URL.

A table that has a name can be given by it instead: ECNAM_SOURCES__VENDOR__URL.
"""

import re
import tomllib
from collections.abc import Mapping
from typing import Any

from connectors.registry import CONNECTOR_TYPES
from ecnam.config.document import ROOT, shape_at, value_at
from ecnam.config.shape import Key, Shape, closest, spell
from ecnam.config.sources import DEFAULT_SOURCES

PREFIX = "ECNAM_"
CONFIG_VARIABLE = "ECNAM_CONFIG"

# The tests' own, and those that Kubernetes sets for a service named ecnam or ecnam-something.
_NOT_SETTINGS = re.compile(
    r"ECNAM_(CONFIG|COMPILED|TEST_\w+|PORT\w*|SERVICE_\w+"
    r"|\w+_SERVICE_(HOST|PORT\w*)|\w+_PORT_\d+_\w+)=.*|\w+_PORT=(tcp|udp|sctp)://.*",
    re.DOTALL,
)


def variable_for(key: Key) -> str:
    return PREFIX + "__".join(map(str, key)).upper()


def apply_environment(
    document: dict[str, Any], environ: Mapping[str, str]
) -> tuple[dict[Key, str], list[str]]:
    """Lay the variables over the file's contents. Return which set each key, and the errors."""
    origins: dict[Key, str] = {}
    errors = []
    ours = set(_prefixed(environ)) - set(ignored_variables(environ))
    for variable in sorted(ours, key=_order):
        key = _key_of(variable)
        if key[0] == "sources" and len(key) > 1:
            defaults = [{"name": source.name, "type": source.type} for source in DEFAULT_SOURCES]
            document.setdefault("sources", defaults)
        try:
            key = _with_indexes(key, document)
            _set(document, key, _read_value(environ[variable], _shape_of(key, document)))
            origins[key] = variable
        except ValueError as error:
            errors.append(f"{variable}: {error}")
    return origins, errors


def ignored_variables(environ: Mapping[str, str]) -> list[str]:
    """Return the ECNAM_ variables that resemble no setting, and so may be another program's."""
    return [
        variable
        for variable in _prefixed(environ)
        if "__" not in variable and not _guess(_key_of(variable))
    ]


def _prefixed(environ: Mapping[str, str]) -> list[str]:
    return [
        name
        for name, value in environ.items()
        if name.startswith(PREFIX) and not _NOT_SETTINGS.fullmatch(f"{name}={value}")
    ]


def _key_of(variable: str) -> Key:
    steps = variable.removeprefix(PREFIX).lower().split("__")
    return tuple(int(step) if step.isdecimal() else step for step in steps)


def _order(variable: str) -> list[tuple[int, int | str]]:
    """A table comes before its keys, indexes before names, and a type before what it allows."""
    return [
        (0, step) if isinstance(step, int) else (1 if step == "type" else 2, step)
        for step in _key_of(variable)
    ]


def _with_indexes(key: Key, document: dict[str, Any]) -> Key:
    """Replace the name of a source or of an API key with its place in the array."""
    for depth, step in enumerate(key):
        array = shape_at(key[:depth], document)
        if isinstance(step, int) or not (array.is_array and array.at(0).is_table):
            continue
        tables = value_at(key[:depth], document)
        names = [
            re.sub(r"[\W_]+", "_", str(table.get("name", "") if isinstance(table, dict) else ""))
            for table in (tables if isinstance(tables, list) else ())
        ]
        found = [index for index, name in enumerate(names) if name.lower() == step]
        if len(found) != 1:
            known = ", ".join(name.upper() for name in names if name) or "there is none yet"
            fault = "several tables have" if found else "no table has"
            raise ValueError(
                f"in {spell(key[:depth])}, {fault} this name; "
                f"write an index from 0, or a name ({known})"
            )
        key = (*key[:depth], found[0], *key[depth + 1 :])
    return key


def _guess(key: Key) -> str | None:
    index = next((step for step in key if isinstance(step, int)), 0)
    known = [
        variable_for(each).removeprefix(PREFIX).replace("__0__", f"__{index}__")
        for each in ROOT.all_keys()
    ]
    guess = closest(variable_for(key).removeprefix(PREFIX), known, cutoff=0.8)
    return guess and PREFIX + guess


def _shape_of(key: Key, document: dict[str, Any]) -> Shape:
    for depth, step in enumerate(key, 1):
        shape = shape_at(key[:depth], document)
        if isinstance(step, int) and shape.exists and not shape.is_table:
            raise ValueError("set the whole array in one variable, with commas between its items")
    if shape_at(key[:-1], document).secret_in_file(key[-1]):
        return Shape(str)
    if not shape.exists:
        kind = value_at((*key[:2], "type"), document) if key[0] == "sources" else None
        if isinstance(kind, str) and kind not in CONNECTOR_TYPES:
            return Shape(str)  # Checking the table says more: the plug-in's keys, or its fault.
        if key[0] == "sources" and len(key) == 3 and ROOT.at("sources").at(0).at(key[2]).exists:
            return Shape(str)  # Likewise: it is a key of another type.
        guess = _guess(key)
        hint = f"did you mean {guess}?" if guess else f"they are spelt like {PREFIX}SIP__MODE"
        raise ValueError(f"no such setting; {hint}")
    return shape


def _read_value(text: str, shape: Shape) -> Any:
    """Take a value as it stands, unless the setting is an array or a table."""
    if not (shape.is_array or shape.is_table):
        return text
    try:
        value = tomllib.loads(f"value = {text}")["value"]
        if isinstance(value, list | dict):
            return value
    except tomllib.TOMLDecodeError:
        pass
    if shape.is_table or shape.at(0).is_table:
        example = '{name = "value"}' if shape.is_table else '[{name = "value"}]'
        raise ValueError(f"write inline TOML, such as {example}")
    return [item.strip() for item in text.split(",") if item.strip()]


def _set(document: dict[str, Any], key: Key, value: Any) -> None:
    place: Any = document
    for depth, step in enumerate(key):
        is_last = depth == len(key) - 1
        if isinstance(step, int) and isinstance(place, list):
            if step > len(place):
                raise ValueError(f"items count from 0 with no gaps, so the next is {len(place)}")
            if step == len(place):
                place.append({})
        elif isinstance(step, str) and isinstance(place, dict):
            place.setdefault(step, [] if not is_last and isinstance(key[depth + 1], int) else {})
        else:
            raise ValueError(f"cannot be applied until {spell(key[:depth])} is mended")
        holder: Any = place
        place = holder[step]
    holder[key[-1]] = value
