"""Settings from the environment: `sources[1].url` is ECNAM_SOURCES__1__URL."""

import re
import tomllib
from collections.abc import Mapping
from typing import Any

from ecnam.config.problems import NOT_IN_THIS_RELEASE, ROOT
from ecnam.config.shape import Key, Shape, closest, spell
from ecnam.config.sources import DEFAULT_SOURCES

PREFIX = "ECNAM_"
CONFIG_VARIABLE = "ECNAM_CONFIG"

# The tests' own, and those that Kubernetes sets for a service named ecnam or ecnam-something.
_NOT_SETTINGS = re.compile(
    r"ECNAM_(CONFIG|TEST_\w+|PORT\w*|SERVICE_\w+"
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
    # A table comes before its keys, and item 2 before item 10.
    for variable in sorted(ours, key=lambda name: [part.zfill(9) for part in name.split("__")]):
        key = _key_of(variable)
        try:
            _set(document, key, _read_value(environ[variable], _shape_of(key)))
            origins[key] = variable
        except ValueError as error:
            errors.append(f"{variable}: {error}")
    return origins, errors


def ignored_variables(environ: Mapping[str, str]) -> list[str]:
    """Return the ECNAM_ variables that resemble no setting, and so may be another program's."""
    return [
        variable
        for variable in _prefixed(environ)
        if "__" not in variable
        and _key_of(variable)[0] not in NOT_IN_THIS_RELEASE
        and not _guess(_key_of(variable))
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


def _guess(key: Key) -> str | None:
    index = next((step for step in key if isinstance(step, int)), 0)
    known = [
        variable_for(each).removeprefix(PREFIX).replace("__0__", f"__{index}__")
        for each in ROOT.all_keys()
    ]
    guess = closest(variable_for(key).removeprefix(PREFIX), known, cutoff=0.8)
    return guess and PREFIX + guess


def _shape_of(key: Key) -> Shape:
    if key[0] in NOT_IN_THIS_RELEASE:
        raise ValueError(NOT_IN_THIS_RELEASE[str(key[0])])
    shape = ROOT
    for step in key:
        shape = shape.at(step)
        if isinstance(step, int) and shape.exists and not shape.is_table:
            raise ValueError("set the whole array in one variable, with commas between its items")
    if not shape.exists:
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
    if key[0] == "sources" and len(key) > 1:
        defaults = [{"name": source.name, "type": source.type} for source in DEFAULT_SOURCES]
        document.setdefault("sources", defaults)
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
