"""The OpenAPI 3.1 document, made from the table of routes and their models."""

import re
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from ecnam.api.lists import Listed
from ecnam.api.models import Problem
from ecnam.api.replies import PROBLEM_JSON
from ecnam.api.routes import Content, Route, is_for_pbx

Json = dict[str, Any]

_REFERENCE = "#/components/schemas/{model}"
_PATH_PARAMETERS = {
    "number": "A number in E.164 or national form, or a tel: or sip: URI.",
    "list": "allow, block or dno.",
    "identity": "A number in any spelling, or a sip: URI.",
}
_KEY_SCHEMES = {
    "bearer": {"type": "http", "scheme": "bearer"},
    "basic": {"type": "http", "scheme": "basic", "description": "The key is the password."},
    "query": {"type": "apiKey", "in": "query", "name": "key"},
}


def describe(routes: Sequence[Route]) -> Json:
    paths: Json = {}
    for route in routes:
        paths.setdefault(route.path, {})[route.method.lower()] = _operation(route)
    used: list[type[BaseModel]] = [Problem]
    used += (c for route in routes for c in (route.body, route.reply) if isinstance(c, type))
    _, schemas = models_json_schema(
        [(model, "validation") for model in dict.fromkeys(used)],
        ref_template=_REFERENCE,
    )
    return {
        "openapi": "3.1.0",
        "info": {"title": "ecnam", "version": version("ecnam")},
        "paths": paths,
        "components": {"schemas": schemas["$defs"], "securitySchemes": _KEY_SCHEMES},
    }


def _operation(route: Route) -> Json:
    for_pbx = is_for_pbx(route.path)
    failure = {} if for_pbx else _content(Problem, PROBLEM_JSON)
    responses = {
        str(status): {"description": text, **(_content(route.reply) if status < 400 else failure)}
        for status, text in route.statuses.items()
    }
    if route.scope:
        responses["429"] = {"description": "The key's rate is spent; see Retry-After.", **failure}
    operation: Json = {
        "operationId": route.handler.__name__,
        "summary": route.summary,
        "parameters": _parameters(route),
        "responses": responses | {"default": {"description": "An error.", **failure}},
    }
    if route.body:
        operation["requestBody"] = {"required": route.body is not Listed, **_content(route.body)}
    if route.scope:
        schemes = _KEY_SCHEMES if for_pbx else ["bearer"]
        operation["security"] = [{scheme: [route.scope]} for scheme in schemes]
    return operation


def _parameters(route: Route) -> list[Json]:
    text = {"schema": {"type": "string"}}
    in_path = [
        {"name": name, "in": "path", "required": True, "description": _PATH_PARAMETERS[name]}
        for name in re.findall(r"{(\w+)}", route.path)
    ]
    in_query = [
        {"name": name, "in": "query", "required": False, "description": field.description}
        for name, field in (route.query.model_fields if route.query else {}).items()
    ]
    return [parameter | text for parameter in in_path + in_query]


def _content(content: Content | None, json_type: str = "application/json") -> Json:
    if content is None:
        return {}
    if isinstance(content, str):
        return {"content": {content: {}}}
    return {"content": {json_type: {"schema": {"$ref": _REFERENCE.format(model=content.__name__)}}}}
