"""Writes out the `__init__` of dataclasses, in the copy of the source that is compiled.

mypyc leaves a generated `__init__` to the interpreter, and a call makes some fifty such objects.
Each is put on the blank line after the last field, so that tracebacks keep their line numbers.
"""

import ast


def with_constructors(source: str) -> str:
    lines = [*source.split("\n"), ""]
    for node in ast.parse(source).body:
        if isinstance(node, ast.ClassDef) and _is_plain_dataclass(node):
            fields = [each for each in node.body if isinstance(each, ast.AnnAssign)]
            after = fields[-1].end_lineno or 0
            if lines[after].strip():
                raise ValueError(f"{node.name} needs a blank line after its last field")
            lines[after] = _constructor(node, fields)
    return "\n".join(lines)


def _is_plain_dataclass(node: ast.ClassDef) -> bool:
    """One with a base may inherit fields, and these options would change its constructor."""
    marks = [mark for mark in map(ast.unparse, node.decorator_list) if mark.startswith("dataclass")]
    unusual = any(word in mark for mark in marks for word in ("frozen", "kw_only", "init"))
    return bool(marks) and not (unusual or node.bases or _defines(node, "__init__"))


def _defines(node: ast.ClassDef, method: str) -> bool:
    return any(isinstance(each, ast.FunctionDef) and each.name == method for each in node.body)


def _constructor(node: ast.ClassDef, fields: list[ast.AnnAssign]) -> str:
    parameters, steps = ["self"], []
    for field in fields:
        name, kind = ast.unparse(field.target), ast.unparse(field.annotation)
        match _options(field.value):
            case {"init": "False", **others} if not others:
                continue
            case {"default_factory": factory, **others} if not (others or "None" in kind):
                parameters.append(f"{name}: {kind} | None = None")
                steps.append(f"self.{name} = {factory}() if {name} is None else {name}")
            case options if set(options) <= {"default"} and "Var[" not in kind:
                parameters.append(" = ".join([f"{name}: {kind}", *options.values()]))
                steps.append(f"self.{name} = {name}")
            case _:
                raise ValueError(f"{node.name}.{name} is a kind of field that is not supported")
    if _defines(node, "__post_init__"):
        steps.append("self.__post_init__()")
    return f"    def __init__({', '.join(parameters)}) -> None: {'; '.join(steps)}"


def _options(value: ast.expr | None) -> dict[str | None, str]:
    if isinstance(value, ast.Call) and ast.unparse(value.func) == "field":
        return {option.arg: ast.unparse(option.value) for option in value.keywords}
    return {"default": ast.unparse(value)} if value else {}
